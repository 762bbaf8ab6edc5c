"""Hyper-reduced models beside the full solver, a NumPy one, and POD-DEIM in pyMOR.

    python -m bench.speed

Everything runs on one thread. Large models are made first if bench/cache lacks them, which takes
about 45 minutes. Online times leave out decoding, which is listed separately.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import fastrom
from fastrom._manifolds.decoder import Decoder

from . import baseline
from .make_models import CACHE, SPECS, load_or_make, snapshots_of
from .reporting import FIGURES, alternate, median_seconds, read_results, write_results

CASES = ("flame-factored", "flame-256x128", "burgers2d-factored", "burgers2d-250x250")
# (modes, sampled cells) for our POD, and (modes, interpolation points) for pyMOR's.
POD_SIZES = {
    "flame-factored": ((5, 20), (10, 30), (15, 45), (20, 60), (30, 90)),
    "burgers2d-250x250": ((25, 200), (50, 400)),
}
DEIM_SIZES = {
    "flame-factored": (
        (5, 10),
        (10, 20),
        (15, 30),
        (20, 30),
        (20, 40),
        (30, 45),
        (30, 60),
        (40, 80),
    ),
    "burgers2d-250x250": ((50, 100), (100, 200), (200, 300)),
}
NUMPY_STEPS = 3


def measure(name: str) -> dict[str, Any]:
    spec, rom = SPECS[name], load_or_make(name)
    span, points = spec.benchmark.time, spec.benchmark.test_points
    rivals = _rivals(name)
    rows = []
    for mu in points:
        solve_full, solve_reduced = (
            partial(fastrom.solve, m, mu, **span) for m in (spec.model, rom)
        )
        truth, solution = solve_full(), solve_reduced()
        rounds = alternate(solve_full, solve_reduced)
        full, online = np.median(rounds, axis=1)
        ratios = np.divide(*rounds)
        row = {
            "mu": mu,
            "error": fastrom.relative_error(solution, truth),
            "worst channel": fastrom.relative_error(solution, truth, per_channel=True).max(),
            "full seconds": full,
            "online seconds": online,
            "speed-up": np.median(ratios),
            "speed-up, lowest and highest round": [ratios.min(), ratios.max()],
            "decoding seconds": median_seconds(solution.decode, 0.5),
        }
        if name == "flame-256x128":
            coarse = partial(fastrom.solve, load_or_make("flame-factored"), mu, **span)
            coarse()
            row["online time over that at 64 x 32"] = np.median(
                np.divide(*alternate(solve_reduced, coarse))
            )
        if name == "burgers2d-250x250":
            row["NumPy seconds, extrapolated"] = _numpy_seconds(spec.model, mu, span)
        for label, (solve, decode) in rivals.items():
            try:
                error = fastrom.relative_error(decode(solve(mu)), truth)
                theirs, ours = alternate(partial(solve, mu), solve_reduced)
                row[label] = {
                    "error": error,
                    "seconds": np.median(theirs),
                    "over the factored model's": np.median(theirs / ours),
                }
            except (fastrom.FastromError, FloatingPointError, ValueError):
                row[label] = None
        rows.append(row)
    return {"cells": rom.sampling.cells.size, "dim": rom.manifold.dim, "points": rows}


def _numpy_seconds(model: Any, mu: tuple[float, float], span: dict[str, Any]) -> float:
    """A few steps are timed and scaled up to the whole solve."""
    physics, start = baseline.burgers2d(mu, model.nx), np.ones(model.n_dofs)
    found: list[np.ndarray] = []
    seconds = median_seconds(
        lambda: found.append(baseline.full_solve(physics, start, span["dt"], NUMPY_STEPS, 0.5)), 0.1
    )
    ours = fastrom.solve(model, mu, **span | {"n_steps": NUMPY_STEPS}).states[-1]
    np.testing.assert_allclose(found[0][-1].reshape(2, -1).T.ravel(), ours, rtol=1e-5)
    return seconds * span["n_steps"] / NUMPY_STEPS


def _rivals(name: str) -> dict[str, tuple[Callable[..., Any], Callable[..., Any]]]:
    """Linear models from the same snapshots, each as (solve, decode). Their set-up is cached."""
    if name not in POD_SIZES:
        return {}
    from .pymor_deim import PodDeim, bases

    spec, snapshots, rivals = SPECS[name], snapshots_of(name), {}
    span, file = spec.benchmark.time, CACHE / f"{name}.bases.npz"
    if not file.exists():
        modes, collateral = bases(spec.model, snapshots, *np.max(DEIM_SIZES[name], axis=0))
        np.savez(
            file,
            modes=modes,
            collateral=collateral,
            scale=snapshots.layout.spread(snapshots.statistics.scale),
        )
    with np.load(file) as stored:
        modes, collateral, scale = stored["modes"], stored["collateral"], stored["scale"]
    for dim, points in DEIM_SIZES[name]:
        deim = PodDeim(spec.model, scale, modes[:, :dim], collateral[:, :points], span)
        rivals[f"pyMOR POD-DEIM/{dim} modes, {points} points"] = deim.solve, deim.decode
    for dim, cells in POD_SIZES[name]:
        file = CACHE / f"{name}.pod{dim}"
        if not file.exists():
            manifold = _pod_of(modes[:, :dim] * scale[:, None], snapshots.layout, scale)
            rom = fastrom.ReducedModel(spec.model, manifold, "galerkin")
            fastrom.hyperreduce(rom, snapshots, n_cells=cells).save(file)
        solve = partial(fastrom.solve, fastrom.load(file, device="cpu"), **span)
        rivals[f"fastrom POD/{dim} modes, {cells} cells"] = solve, lambda solution: solution
    return rivals


def _pod_of(basis: np.ndarray, layout: Any, scale: np.ndarray) -> fastrom.Manifold:
    """What `fastrom.pod` would give, without decomposing the snapshots again."""
    start, channel_scale = np.zeros(basis.shape[1]), layout.by_cell(scale)[0]
    return fastrom.Manifold("pod", Decoder(None, basis), layout, start, None, channel_scale)


def plot(results: dict[str, Any]) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    titles = {"flame-factored": "Flame, 64 x 32", "burgers2d-250x250": "Burgers2D, 250 x 250"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        if name not in results:
            continue
        row = results[name]["points"][0]
        for family in "pyMOR POD-DEIM", "fastrom POD":
            found = {
                k.split("/")[1].split()[0]: v for k, v in row.items() if k.startswith(family) and v
            }
            axes.loglog(
                [v["seconds"] for v in found.values()],
                [v["error"] for v in found.values()],
                "o-",
                label=family,
            )
            for modes, v in found.items():
                axes.annotate(
                    modes, (v["seconds"], v["error"]), (4, 4), textcoords="offset points", size=8
                )
        label = "fastrom factored"
        axes.loglog(
            row["online seconds"], row["error"], "*", color="C3", markersize=15, label=label
        )
        axes.axvline(row["full seconds"], color="0.4", linestyle="--", label="full solve")
        axes.set(
            title=f"{title} (numbers are POD modes)",
            xlabel="online time (s)",
            ylabel="relative error",
        )
        axes.tick_params(which="minor", labelbottom=False)
        axes.margins(0.08)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "error-against-time.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    warnings.simplefilter("ignore", fastrom.FastromWarning)
    results = read_results("speed")
    for name in parser.parse_args().cases:
        load_or_make(name)
        with threadpool_limits(1):
            results[name] = measure(name)
        write_results("speed", results)
        for row in results[name]["points"]:
            print(name, *(f"  {key}: {value}" for key, value in row.items()), sep="\n", flush=True)
    plot(results)


if __name__ == "__main__":
    main()
