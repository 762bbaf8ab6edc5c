"""Moving fronts from few runs: the coordinate decoder beside the paper's, POD and interpolation.

    python -m bench.few_runs

Errors are the paper's, at the test points and five random ones. Training runs lie on square grids.
"""

import time
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import fastrom
from fastrom.problems import Burgers1D, Burgers2D
from fastrom.problems._benchmarks import BURGERS_1D, BURGERS_2D, Benchmark
from fastrom_training import train

from .make_models import PAPER_FILTERS
from .reporting import CACHE, FIGURES, alternate, field_error, read_results, run_parts

SIDES, SEED, POD_DIM = (2, 3, 4, 6), 1618, 50
COORDINATE_STEPS, CONV_SECONDS, STEPS_IN_2D = 25_000, 120, 8000
OPTIONS: dict[str, Any] = {"progress": False, "validation_fraction": 0.02}


def fresh_points(benchmark: Benchmark) -> list[Any]:
    return [*benchmark.test_points, *benchmark.scaled(np.random.default_rng(SEED).random((5, 2)))]


def errors(rom: Any, truths: list[fastrom.Solution]) -> list[float | None]:
    """None stands for a solve that failed."""
    found = fastrom.solve_many(rom, [truth.mu for truth in truths], **BURGERS_1D.time)
    return [
        fastrom.relative_error(each, truth) if each.success else None
        for each, truth in zip(found, truths, strict=True)
    ]


def burgers() -> dict[str, Any]:
    model, results = Burgers1D(), {}
    truths = fastrom.solve_many(model, fresh_points(BURGERS_1D), **BURGERS_1D.time)
    for side in SIDES:
        snapshots = fastrom.collect(
            model, BURGERS_1D.training_points((side, side)), **BURGERS_1D.time
        )
        coordinate = train(snapshots, 3, "coordinate", steps=COORDINATE_STEPS, **OPTIONS)
        conv = train(
            snapshots, 5, time_budget=CONV_SECONDS, decoder_filters=PAPER_FILTERS, **OPTIONS
        )
        roms = {
            "coordinate, interpolated": fastrom.interpolate(coordinate, snapshots),
            "coordinate, LSPG": fastrom.ReducedModel(model, coordinate),
            "the paper's decoder, LSPG": fastrom.ReducedModel(model, conv),
            f"POD {POD_DIM}, LSPG": fastrom.ReducedModel(model, fastrom.pod(snapshots, POD_DIM)),
            "interpolated modes": fastrom.interpolate(fastrom.pod(snapshots, 150), snapshots),
        }
        results[str(side**2)] = {name: errors(rom, truths) for name, rom in roms.items()}
    shipped = fastrom.pretrained("burgers1d-conv", device="cpu")
    return results | {"80": {"the paper's decoder, trained at length": errors(shipped, truths)}}


def burgers2d() -> dict[str, Any]:
    """Compared at every fifth step."""
    model, span, found = Burgers2D(), BURGERS_2D.time, {}
    snapshots = fastrom.collect(
        model, BURGERS_2D.training_points(), **span, every=3, keep_first=6, dtype="float32"
    )
    began, checkpoint = time.process_time(), CACHE / "burgers2d-coordinate.checkpoint"
    manifold = train(
        snapshots, 3, "coordinate", steps=STEPS_IN_2D, checkpoint=checkpoint, **OPTIONS
    )
    seconds = time.process_time() - began
    guesses = {
        "errors": fastrom.interpolate(manifold, snapshots),
        "errors of interpolated modes": fastrom.interpolate(fastrom.pod(snapshots, 150), snapshots),
    }
    guesses["errors"].save(CACHE / "burgers2d-coordinate.fastrom")
    for mu in fresh_points(BURGERS_2D):
        truth = fastrom.collect(model, [mu], **span, every=5)
        for name, guess in guesses.items():
            guessed = fastrom.solve(guess, mu, times=truth.times)
            found.setdefault(name, []).append(fastrom.relative_error(guessed, truth.states))
            found.setdefault(f"field {name}", []).append(
                field_error(guessed.states, truth.states, 2)
            )
    return found | {"training seconds": seconds}


def burgers2d_times() -> dict[str, Any]:
    guess, mu = fastrom.load(CACHE / "burgers2d-coordinate.fastrom"), BURGERS_2D.test_points[0]
    solve = partial(fastrom.solve, guess, mu, **BURGERS_2D.time)
    full = partial(fastrom.collect, Burgers2D(), [mu], **BURGERS_2D.time, every=500)
    calls = {"full": full, "latent": solve, "last state": lambda: solve().decode(-1)}
    calls["all states"] = lambda: solve().states
    with threadpool_limits(1):
        solve(), full()
        seconds = np.median(alternate(*calls.values(), rounds=1), axis=1)
    return dict(zip(calls, seconds, strict=True))


def plot() -> dict[str, Any]:
    results, figure = read_results("few_runs")["burgers"], Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name in dict.fromkeys(name for each in results.values() for name in each):
        points = [(int(n), np.array(r[name], float).max()) for n, r in results.items() if name in r]
        axes.loglog(*np.transpose(points), "o-", label=name)
    axes.set(xlabel="training runs", ylabel="largest error at seven unseen points")
    axes.set_xticks(list(map(int, results)), list(results))
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    figure.legend(fontsize="small", loc="outside lower center", ncols=2)
    figure.savefig(FIGURES / "error-against-runs.png", dpi=90)
    return {}


if __name__ == "__main__":
    CACHE.mkdir(exist_ok=True)
    run_parts("few_runs", __doc__, [burgers, burgers2d, burgers2d_times, plot])
