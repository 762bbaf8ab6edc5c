"""Linear models, ours and pyMOR's POD-DEIM, beside the factored ones.

    python -m bench.rivals

All have the same snapshots, scheme and channel scaling, and are judged by `relative_error` at the
first test point, on one thread. Only the factored Burgers2D model takes longer steps.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import fastrom

from .make_models import CACHE, SPECS, load_or_make, snapshots_of
from .pymor_deim import PodDeim, velocity_modes
from .reporting import FIGURES, alternate, read_results, write_results
from .speed import interpolant_of, linear_part, reduced_solve

TITLES = {"flame-factored": "Flame, 64 x 32", "burgers2d-250x250": "Burgers2D, 250 x 250"}
# (modes, sampled cells) for our POD, and (modes, interpolation points) for pyMOR's.
POD_SIZES = {
    "flame-factored": ((5, 20), (10, 30), (20, 40), (30, 50), (40, 70)),
    "burgers2d-250x250": ((25, 200), (50, 400)),
}
DEIM_SIZES = {
    "flame-factored": ((5, 10), (10, 20), (15, 30), (20, 40), (30, 60), (40, 80)),
    "burgers2d-250x250": ((50, 100), (100, 200), (200, 300)),
}
FAMILIES = "pyMOR POD-DEIM", "fastrom POD", "fastrom factored", "interpolation"


def models(name: str) -> Iterator[tuple[str, int, Callable[..., Any], Callable[..., Any]]]:
    """Each as (family, modes, solve, decode). Their set-up is cached."""
    spec, snapshots, factored = SPECS[name], snapshots_of(name), load_or_make(name)
    span, file = spec.benchmark.time, CACHE / f"{name}.velocity-modes.npy"
    if not file.exists():
        np.save(file, velocity_modes(spec.model, snapshots, DEIM_SIZES[name][-1][1]))
    scale, collateral = snapshots.layout.spread(factored.manifold.channel_scale), np.load(file)
    for dim, points in DEIM_SIZES[name]:
        modes = np.linalg.qr(factored.manifold.decoder.basis[:, :dim] / scale[:, None])[0]
        deim = PodDeim(spec.model, scale, modes, collateral[:, :points], span)
        yield FAMILIES[0], dim, deim.solve, deim.decode
    for dim, cells in POD_SIZES[name]:
        file = CACHE / f"{name}.pod{dim}"
        if not file.exists():
            manifold = linear_part(factored.manifold, dim)
            rom = fastrom.ReducedModel(spec.model, manifold, "galerkin", weights=spec.weights)
            fastrom.hyperreduce(rom, snapshots, n_cells=cells).save(file)
        yield FAMILIES[1], dim, partial(fastrom.solve, fastrom.load(file), **span), lambda s: s
    yield FAMILIES[2], factored.manifold.dim, factored_solve(name, factored), lambda s: s
    guess = interpolant_of(name)
    yield FAMILIES[3], guess.manifold.dim, partial(fastrom.solve, guess, **span), lambda s: s


def factored_solve(name: str, rom: fastrom.ReducedModel) -> Callable[..., Any]:
    """On the steps that its sample was made for."""
    spec = SPECS[name]
    time = reduced_solve(name, rom, None, None).keywords if spec.online else spec.benchmark.time
    return partial(fastrom.solve, rom, **time)


def measure(name: str) -> dict[str, Any]:
    spec, rows = SPECS[name], []
    mu, span = spec.benchmark.test_points[0], spec.benchmark.time
    truth = fastrom.solve(spec.model, mu, **span)
    factored = partial(factored_solve(name, load_or_make(name)), mu)
    factored()
    for family, dim, solve, decode in list(models(name)):
        row: dict[str, Any] = {"family": family, "dim": dim, "error": None}
        try:
            with np.errstate(over="raise", invalid="raise"):
                row["error"] = fastrom.relative_error(decode(solve(mu)), truth)
            ratios = np.divide(*alternate(partial(solve, mu), factored, rounds=2))
            row["time over the factored model's"] = np.median(ratios)
        except (fastrom.FastromError, FloatingPointError, ValueError):  # It diverged.
            pass
        rows.append(row)
        print(name, row, flush=True)
    return {"models": rows}


def plot(results: dict[str, Any]) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, 2), TITLES.items(), strict=True):
        for family in FAMILIES:
            rows = [
                row for row in results.get(name, {}).get("models", []) if row["family"] == family
            ]
            points = {
                row["dim"]: (row["time over the factored model's"], row["error"])
                for row in rows
                if row["error"]
            }
            axes.loglog(*np.reshape([*points.values()], (-1, 2)).T, "o-", label=family)
            for dim, point in points.items():
                axes.annotate(dim, point, (4, 4), textcoords="offset points", size=8)
        axes.set(title=f"{title} (numbers are dimensions)", ylabel="relative error")
        axes.set(xlabel="online time over the factored model's")
        axes.tick_params(which="minor", labelbottom=False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(FIGURES / "error-against-time.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=TITLES, default=TITLES)
    warnings.simplefilter("ignore", fastrom.FastromWarning)
    for chosen in parser.parse_args().cases:
        with threadpool_limits(1):
            found = measure(chosen)
        write_results("rivals", read_results("rivals") | {chosen: found})
    plot(read_results("rivals"))
