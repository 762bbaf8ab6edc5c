"""`reduce` on simulators that step, with only bounds, a tolerance and a budget.

    python -m bench.steps

Each is then solved at fresh points, and timed beside the simulator's own loop on one thread. The
last two need `pip install ".[bench]"`.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import fastrom
from examples.simulators import packages, stepping
from fastrom._support.executors import cores

from .reporting import CACHE, alternate, run_cases

TOLERANCE, FRESH, STRESSED = 5e-3, 6, 200
CASES: dict[str, Callable[[], Any]] = {
    "cavity": stepping.Cavity,
    "vortices": stepping.Vortices,
    "basin": stepping.Basin,
    "channel": stepping.Channel,
    "plate": stepping.Plate,
    "soil": stepping.Soil,
    "FiPy": packages.Tracer,
    "py-pde": packages.Invasion,
}


def wrapped(simulator: Any) -> fastrom.StepModel:
    n_inputs = len(getattr(simulator, "input_bounds", ()))
    grid = getattr(simulator, "cells", None)
    return fastrom.StepModel(
        simulator.step, simulator.initial_state, simulator.dt, n_inputs, grid=grid
    )


def fresh_cases(simulator: Any, count: int, seed: int = 2718) -> Iterator[tuple[np.ndarray, Any]]:
    """Each signal is the mean of two sines, with 0.5 to 4 periods in the run."""
    rng, times = np.random.default_rng(seed), simulator.dt * np.arange(simulator.n_steps + 1)
    low, high = np.reshape(getattr(simulator, "input_bounds", ()), (-1, 2)).T
    for _ in range(count):
        periods, phases = rng.uniform(0.5, 4, (2, 1, low.size)), rng.random((2, 1, low.size))
        wave = np.sin(2 * np.pi * (periods * times[:, None] / times[-1] + phases)).mean(axis=0)
        signal = times, low + (high - low) * (1 + wave) / 2
        yield rng.uniform(*np.transpose(simulator.bounds)), signal if low.size else None


def own_loop(simulator: Any, mu: np.ndarray, signal: Any) -> Any:
    x = simulator.initial_state(mu)
    for i in range(simulator.n_steps):
        x = simulator.step(x, i * simulator.dt, mu, *([signal[1][i]] if signal else []))
    return x


def build(name: str, budget: float, cases: Any = CASES, **options: Any) -> dict[str, Any]:
    simulator = cases[name]()
    model, began = wrapped(simulator), time.perf_counter()
    rom = fastrom.reduce(
        model,
        simulator.bounds,
        n_steps=simulator.n_steps,
        time_budget=budget,
        input_bounds=getattr(simulator, "input_bounds", None),
        **{"tolerance": TOLERANCE} | options,
    )
    seconds, errors = time.perf_counter() - began, []
    rom.save(CACHE / f"steps-{name}.fastrom")
    for mu, signal in fresh_cases(simulator, FRESH):
        truth = fastrom.solve(model, mu, n_steps=simulator.n_steps, inputs=signal)
        errors.append(
            max(fastrom.field_errors(fastrom.solve(rom, mu, inputs=signal), truth).values())
        )
    stressed = [
        fastrom.solve(rom, mu, inputs=signal)
        for mu, signal in fresh_cases(simulator, STRESSED, 2719)
    ]
    return {
        "unknowns": rom.manifold.n_dofs,
        "cores": cores(),
        "seconds": seconds,
        "choice": rom.report.choice,
        "runs": rom.report.n_runs,
        "probes": rom.report.n_probes,
        "reported error": rom.report.error,
        "fresh errors": errors,
        "left their region": sum("latent" in each.warnings for each in stressed),
        "flagged": sum(bool(each.warnings) for each in stressed),
        "interpolation error": (rom.report.details["rival"] or [None])[0],
    }


def times(name: str, cases: Any = CASES) -> dict[str, Any]:
    simulator, rom = cases[name](), fastrom.load(CACHE / f"steps-{name}.fastrom")
    mu, signal = next(fresh_cases(simulator, 1))
    solve = partial(fastrom.solve, rom, mu, inputs=signal)
    (
        solve(),
        simulator.step(simulator.initial_state(mu), 0.0, mu, *([signal[1][0]] if signal else [])),
    )
    with threadpool_limits(1):
        own, online, decoded = alternate(
            partial(own_loop, simulator, mu, signal),
            solve,
            lambda: solve().states,
            rounds=1 if rom.report.full_seconds > 1 else 3,
        )
    return {
        "own loop seconds": np.median(own),
        "online seconds": np.median(online),
        "speed-up": np.median(own / online),
        "speed-up with the states": np.median(own / decoded),
    }


if __name__ == "__main__":
    run_cases("steps", __doc__, CASES, build, times)
