"""The demo's figure: one row per problem."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, SubFigure

from fastrom._online.solution import Solution
from fastrom._support.errors import InputError
from fastrom._support.paths import replacing


def save_plot(results: dict[str, dict[str, Solution]], full_name: str, path: str) -> None:
    """Draw `results`, by problem and then by model. `full_name` is the key of the full model."""
    drawers = {"numpy": _draw_plate, "burgers": _draw_burgers, "flame": _draw_flame}
    figure = Figure(figsize=(13, 3.6 * len(results)), layout="constrained")
    rows = figure.subfigures(len(results), 1, squeeze=False)[:, 0]
    for row, (problem, solutions) in zip(rows, results.items(), strict=True):
        reduced = {name: solution for name, solution in solutions.items() if name != full_name}
        drawers[problem](row, solutions[full_name], reduced)
    with replacing(path) as temporary:
        try:
            figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=110)
        except ValueError as error:
            raise InputError(f"cannot save the plot as {path}: {error}") from error


def _draw_burgers(row: SubFigure, truth: Solution, reduced: dict[str, Solution]) -> None:
    """Draw each model's profiles at three times, and its error over time."""
    profiles, errors = row.subplots(1, 2)
    x = (np.arange(256) + 0.5) * 100 / 256
    steps = [100, 250, 400]
    lines = profiles.plot(x, truth.states[steps].T, color="0.75", linewidth=4)
    lines[0].set_label("full model")
    true_norms = np.linalg.norm(truth.states, axis=1)
    for i, (name, solution) in enumerate(reduced.items()):
        lines = profiles.plot(x, solution.states[steps].T, color=f"C{i}", linewidth=1)
        lines[0].set_label(name)
        relative_errors = np.linalg.norm(solution.states - truth.states, axis=1) / true_norms
        errors.semilogy(truth.times[1:], relative_errors[1:])
    profiles.set(title="Burgers at t = 7, 17.5 and 28, with 5 unknowns", xlabel="x", ylabel="u")
    profiles.legend(loc="upper left", ncols=3, fontsize="small")
    profiles.set_ylim(top=7)
    errors.set(title="Relative error", xlabel="t")


def _draw_plate(row: SubFigure, truth: Solution, reduced: dict[str, Solution]) -> None:
    ((name, solution),) = reduced.items()
    images = {
        "Final state, NumPy simulator": truth.decode(-1).reshape(64, 64),
        name: solution.decode(-1).reshape(64, 64),
    }
    _draw_comparison(row, images, extent=(0, 1, 0, 1), unit="")


def _draw_flame(row: SubFigure, truth: Solution, reduced: dict[str, Solution]) -> None:
    ((name, solution),) = reduced.items()
    images = {
        "Final temperature (K), full model": _final_temperature(truth),
        f"{name}, 3 unknowns": _final_temperature(solution),
    }
    _draw_comparison(row, images, extent=(0, 1.8, 0, 0.9), unit=" (cm)")


def _final_temperature(flame: Solution) -> np.ndarray:
    return flame.decode(-1).reshape(32, 64, 4)[..., 0]


def _draw_comparison(
    row: SubFigure, images: dict[str, np.ndarray], *, extent: tuple[float, ...], unit: str
) -> None:
    """Draw the full and the reduced model's images under their titles, and then the error."""
    full, reduced = images.values()
    panels = images | {"Absolute error": np.abs(full - reduced)}
    colour_maps = ("inferno", "inferno", "viridis")
    for axes, title, colour_map in zip(row.subplots(1, 3), panels, colour_maps, strict=True):
        image = axes.imshow(panels[title], origin="lower", extent=extent, cmap=colour_map)
        axes.set(title=title, xlabel=f"x{unit}", ylabel=f"y{unit}")
        row.colorbar(image, ax=axes, shrink=0.55)
