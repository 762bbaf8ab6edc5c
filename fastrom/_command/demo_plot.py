"""The demo's figure: one row per problem."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastrom._online.solution import Solution
from fastrom._support.errors import InputError
from fastrom._support.paths import replacing


def save_plot(results: dict[str, dict[str, Solution]], full: str, path: str) -> None:
    figure = Figure(figsize=(13, 3.6 * len(results)), layout="constrained")
    rows = figure.subfigures(len(results), 1, squeeze=False)[:, 0]
    for row, (problem, solutions) in zip(rows, results.items(), strict=True):
        reduced = {name: solution for name, solution in solutions.items() if name != full}
        draw = {"numpy": _plate, "burgers": _burgers, "flame": _flame}[problem]
        draw(row, solutions[full], reduced)
    with replacing(path) as temporary:
        try:
            figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=110)
        except ValueError as error:
            raise InputError(f"cannot save the plot as {path}: {error}") from error


def _burgers(row: Any, truth: Solution, reduced: dict[str, Solution]) -> None:
    profiles, errors = row.subplots(1, 2)
    x, steps = (np.arange(256) + 0.5) * 100 / 256, [100, 250, 400]
    profiles.plot(x, truth.states[steps].T, color="0.75", linewidth=4)[0].set_label("full model")
    for i, (name, solution) in enumerate(reduced.items()):
        profiles.plot(x, solution.states[steps].T, color=f"C{i}", linewidth=1)[0].set_label(name)
        gaps = np.linalg.norm(solution.states - truth.states, axis=1)
        errors.semilogy(truth.times[1:], (gaps / np.linalg.norm(truth.states, axis=1))[1:])
    profiles.set(title="Burgers at t = 7, 17.5 and 28, with 5 unknowns", xlabel="x", ylabel="u")
    profiles.legend(loc="upper left", ncols=3, fontsize="small")
    profiles.set_ylim(top=7)
    errors.set(title="Relative error", xlabel="t")


def _plate(row: Any, truth: Solution, reduced: dict[str, Solution]) -> None:
    ((name, solution),) = reduced.items()
    exact, found = (each.decode(-1).reshape(64, 64) for each in (truth, solution))
    _compare(row, {"Final state, NumPy simulator": exact, name: found}, (0, 1, 0, 1), "")


def _flame(row: Any, truth: Solution, reduced: dict[str, Solution]) -> None:
    ((name, solution),) = reduced.items()
    exact, found = (each.decode(-1).reshape(32, 64, 4)[..., 0] for each in (truth, solution))
    fields = {"Final temperature (K), full model": exact, f"{name}, 3 unknowns": found}
    _compare(row, fields, (0, 1.8, 0, 0.9), " (cm)")


def _compare(row: Any, fields: dict[str, np.ndarray], extent: tuple[float, ...], unit: str) -> None:
    panels = fields | {"Absolute error": np.abs(np.subtract(*fields.values()))}
    colours = "inferno", "inferno", "viridis"
    for axes, title, colour in zip(row.subplots(1, 3), panels, colours, strict=True):
        image = axes.imshow(panels[title], origin="lower", extent=extent, cmap=colour)
        axes.set(title=title, xlabel=f"x{unit}", ylabel=f"y{unit}")
        row.colorbar(image, ax=axes, shrink=0.55)
