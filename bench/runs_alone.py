"""`reduce` on 24 runs with no simulator, beside opinf on the same runs.

    python -m bench.runs_alone

Both are judged by the largest field error on new parameters and signals. opinf gets every form,
size and regularisation below, and keeps the best on four of the runs. It needs the `bench` extra.
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import opinf

import fastrom
from examples.simulators import stepping
from fastrom.problems._benchmarks import FLAME

from . import problems
from .reporting import record
from .steps import fresh_cases, wrapped

RUNS, HELD_OUT, FRESH, TOLERANCE = 24, 4, 6, 2e-2
SIZES, RIDGES = (4, 6, 8, 12, 16, 24, 32), np.logspace(-6, 2, 5)


def problem(name: str) -> tuple[Any, fastrom.Model, dict[str, Any]]:
    if name == "soil":
        return (soil := stepping.Soil()), wrapped(soil), {"n_steps": soil.n_steps}
    model = fastrom.trace(problems.numpy_flame(forced=True), problems.FORCED_MU)
    return None, model, FLAME.time


def draw(soil: Any, count: int, seed: int) -> list[Any]:
    """Parameters, each with its signals at every step. The flame's parameters are fixed."""
    if soil:
        return list(fresh_cases(soil, count, seed))
    times = FLAME.time["dt"] * np.arange(FLAME.time["n_steps"] + 1)
    signals = problems.flame_signals(count, seed)
    return [
        (np.array(problems.FORCED_MU), (times, np.array([u(t) for t in times]))) for u in signals
    ]


def operator_inference(runs: fastrom.Snapshots, cases: list[Any]) -> Any:
    """A discrete quadratic model whose inputs are the signals and the parameters."""
    start, scale = runs.trajectory(0)[0], runs.layout.spread(runs.statistics.scale)
    scaled = [(runs.trajectory(i) - start).T / scale[:, None] for i in range(RUNS)]
    basis = opinf.basis.PODBasis(
        num_vectors=SIZES[-1], max_vectors=SIZES[-1], svdsolver="randomized", random_state=0
    )
    basis.fit(np.hstack(scaled[HELD_OUT:]))
    low, high = runs.parameters.min(axis=0), runs.parameters.max(axis=0)

    def inputs(mu: np.ndarray, signal: Any) -> np.ndarray:
        unit = np.tile(
            2 * (mu - low)[high > low] / (high - low)[high > low] - 1, (len(signal[0]), 1)
        )
        u = np.hstack(
            [(signal[1] + np.roll(signal[1], -1, 0)) / 2 if is_implicit else signal[1], unit]
        )
        return u.T

    def predict(model: Any, size: int, mu: np.ndarray, signal: Any) -> np.ndarray:
        path = model.predict(np.zeros(size), len(signal[0]), inputs(mu, signal))
        return start + scale * (basis.entries[:, :size] @ path).T

    is_implicit, best = runs.solved_on.scheme != "step", (np.inf,)
    latents = [basis.compress(each) for each in scaled]
    for form, size, ridge in product(("cAB", "cABN", "cAHB", "cAHBN"), SIZES, RIDGES):
        model = opinf.models.DiscreteModel(form, solver=opinf.lstsq.L2Solver(ridge))
        own = [z[:size] for z in latents[HELD_OUT:]]
        model.fit(
            np.hstack([z[:, :-1] for z in own]),
            np.hstack([z[:, 1:] for z in own]),
            np.hstack([inputs(*case)[:, :-1] for case in cases[HELD_OUT:]]),
        )
        with np.errstate(all="ignore"):
            paths = [
                model.predict(np.zeros(size), latents[0].shape[1], inputs(*case))
                for case in cases[:HELD_OUT]
            ]
            error = np.max(
                [
                    np.linalg.norm(np.pad(p, [(0, len(z) - size), (0, 0)]) - z) / np.linalg.norm(z)
                    for p, z in zip(paths, latents, strict=False)
                ]
            )
        if error < best[0]:
            best = error, model, size, f"{form}, {size} modes, ridge {ridge:g}"
    return lambda *case: predict(best[1], best[2], *case), best[3]


def worst(states: np.ndarray, truth: fastrom.Solution) -> float:
    return (
        max(fastrom.field_errors(states, truth).values()) if np.isfinite(states).all() else np.inf
    )


def measure(name: str, seed: int) -> dict[str, Any]:
    simulator, model, time = problem(name)
    cases = draw(simulator, RUNS, seed=1)
    runs = fastrom.collect(model, [mu for mu, _ in cases], inputs=[u for _, u in cases], **time)
    rom = fastrom.reduce(runs, simulator and simulator.bounds, tolerance=TOLERANCE)
    rival, choice = operator_inference(runs, cases)
    ours, theirs = [], []
    for mu, signal in draw(simulator, FRESH, seed):
        truth = fastrom.solve(model, mu, inputs=signal, **time)
        ours.append(worst(fastrom.solve(rom, mu, inputs=signal).states, truth))
        theirs.append(worst(rival(mu, signal), truth))
    return {
        "choice": rom.report.choice,
        "reported error": rom.report.error,
        "fresh errors": ours,
        "opinf choice": choice,
        "opinf errors": theirs,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=("soil", "flame"), default=("soil", "flame"))
    parser.add_argument("--seed", type=int, default=2718, help="of the fresh points")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for chosen in arguments.cases:
        record("runs_alone", chosen, measure(chosen, arguments.seed))
