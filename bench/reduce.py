"""`reduce` on simulators written as users write them, with only bounds, tolerance and a budget.

    python -m bench.reduce

Each is then solved at fresh parameters, and timed beside the simulator's own loop on one thread.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import fastrom
from examples.simulators import disc, euler, flame, reactor, shallow_water, waves
from fastrom._support.executors import cores
from fastrom.problems._benchmarks import FLAME

from . import user_loops
from .reporting import CACHE, FIGURES, alternate, run_cases

FRESH = 5


class Case(NamedTuple):
    """A simulator, and what `reduce` is asked for it."""

    simulator: Any
    bounds: Any
    time: dict[str, Any]
    tolerance: float = 3e-3
    options: Any = None  # of FunctionModel
    input_bounds: Any = None
    max_runs: int | None = None


def steps(dt: float, n_steps: int, scheme: str) -> dict[str, Any]:
    return {"dt": dt, "n_steps": n_steps, "scheme": scheme}


CASES: dict[str, Callable[[], Case]] = {
    "Sod": lambda: Case(euler.ShockTube(400), [(0.8, 1.2)] * 2, steps(1e-3, 200, "rk4"), 2e-2),
    "Riemann 128 x 128": lambda: Case(
        euler.Riemann(128), [(1.2, 1.8), (1.1, 1.3)], steps(1.25e-3, 480, "forward_euler"), 2e-2
    ),
    "shallow water": lambda: Case(
        shallow_water.ShallowWater(64), [(8, 11), (2, 4), (0.08, 0.16)], steps(0.01, 200, "rk4")
    ),
    "flame": lambda: Case(flame.Flame(), np.c_[FLAME.low, FLAME.high], FLAME.time),
    "tubular reactor": lambda: Case(
        reactor, [], steps(0.01, 400, "bdf2"), options={"n_inputs": 1}, input_bounds=[(0.5, 1.1)]
    ),
    "advection": lambda: Case(
        waves.Advection(), [(0.5, 1.0), (0.05, 0.08)], steps(2.5e-4, 2000, "rk4")
    ),
    "FitzHugh-Nagumo": lambda: Case(
        waves.FitzHughNagumo(), [(0.08, 0.15), (0.005, 0.015)], steps(0.05, 800, "rk4")
    ),
    "scikit-fem": lambda: Case(
        fem := disc.Disc(4000),
        [(0.02, 0.05), (2, 4)],
        steps(0.02, 50, "bdf2"),
        options={"mass": fem.mass},
    ),
}


def function_model(case: Case) -> fastrom.FunctionModel:
    simulator = case.simulator
    return fastrom.FunctionModel(simulator.velocity, simulator.initial_state, **case.options or {})


def own_loop(case: Case, model: fastrom.Model, mu: np.ndarray, signal: Any) -> Callable[[], Any]:
    """An explicit loop, the simulator's own, or SciPy's BDF with the Jacobian's pattern."""
    simulator, start = case.simulator, case.simulator.initial_state(mu)

    def rate(x: np.ndarray, t: float) -> np.ndarray:
        return simulator.velocity(x, t, mu, *([[signal(t)]] if signal else []))

    if hasattr(simulator, "run"):
        return lambda: simulator.run(mu, case.time["dt"], case.time["n_steps"])
    if "bdf" not in case.time["scheme"]:
        return lambda: user_loops.explicit(rate, start, **case.time)
    pattern = model.jacobian(start, 0.0, mu, [0.8] * model.n_inputs)
    pattern.data[:] = 1
    times = case.time["dt"] * np.arange(case.time["n_steps"] + 1)
    return lambda: solve_ivp(
        lambda t, x: rate(x, t),
        times[[0, -1]],
        start,
        "BDF",
        times,
        jac_sparsity=pattern,
        rtol=case.tolerance / 10,
    )


def fresh_cases(case: Case) -> Iterator[tuple[np.ndarray, Any]]:
    rng = np.random.default_rng(2718)
    for _ in range(FRESH):
        mu, (rate, phase) = rng.uniform(*np.reshape(case.bounds, (-1, 2)).T), rng.uniform(1, 6, 2)
        yield mu, case.input_bounds and partial(_feed, rate, phase)


def _feed(rate: float, phase: float, t: Any) -> Any:
    return 0.8 + 0.25 * np.sin(rate * t + phase) * np.cos(t)


def build(name: str, budget: float, cases: Any = CASES) -> dict[str, Any]:
    model = function_model(case := cases[name]())
    began = time.perf_counter()
    rom = fastrom.reduce(
        model,
        case.bounds,
        **case.time,
        tolerance=case.tolerance,
        time_budget=budget,
        input_bounds=case.input_bounds,
        max_runs=case.max_runs,
    )
    seconds, errors = time.perf_counter() - began, []
    rom.save(CACHE / f"reduce-{name}.fastrom")
    for mu, signal in fresh_cases(case):
        exact = rom.model if "bdf" in case.time["scheme"] and rom.rule.needs_model else model
        truth = fastrom.solve(exact, mu, **case.time, inputs=signal)
        errors.append(
            max(fastrom.field_errors(fastrom.solve(rom, mu, inputs=signal), truth).values())
        )
    return {
        "unknowns": rom.manifold.n_dofs,
        "tolerance": case.tolerance,
        "budget": budget,
        "cores": cores(),
        "seconds": seconds,
        "choice": rom.report.choice,
        "met": rom.report.met,
        "runs": rom.report.n_runs,
        "reported error": rom.report.error,
        "fresh errors": errors,
        "interpolation error": (rom.report.details["rival"] or [None])[0],
        "advice": rom.report.advice,
    }


def times(name: str, cases: Any = CASES) -> dict[str, Any]:
    case, rom = cases[name](), fastrom.load(CACHE / f"reduce-{name}.fastrom")
    mu, signal = next(fresh_cases(case))
    grid = rom.remembered.asked.times
    samples = signal and (grid, signal(grid))
    full = fastrom.trace(function_model(case), mu)
    solves = (
        own_loop(case, full, mu, signal),
        partial(fastrom.solve, full, mu, **case.time, inputs=samples),
        partial(fastrom.solve, rom, mu, inputs=samples),
    )
    solves[1](), solves[2]()
    with threadpool_limits(1):
        own, ours, online, decoded = alternate(
            *solves, lambda: solves[2]().states, rounds=1 if rom.report.full_seconds > 2 else 3
        )
    return {
        "own loop seconds": np.median(own),
        "full seconds": np.median(ours),
        "online seconds": np.median(online),
        "speed-up over the own loop": np.median(own / online),
        "speed-up over the faster": np.median(np.minimum(own, ours) / online),
        "speed-up with the states": np.median(np.minimum(own, ours) / decoded),
    }


def plot() -> None:
    """The first channel of each reduced model's last state."""
    figure = Figure(figsize=(12, 5.4), layout="constrained")
    for axes, name in zip(figure.subplots(2, 4).ravel(), CASES, strict=True):
        case, rom = CASES[name](), fastrom.load(CACHE / f"reduce-{name}.fastrom")
        mu, signal = next(fresh_cases(case))
        state = rom.layout.by_cell(fastrom.solve(rom, mu, inputs=signal).decode(-1))[:, 0]
        if len(grid := getattr(case.simulator, "grid", ())) == 2:
            axes.imshow(state[: np.prod(grid)].reshape(grid), origin="lower")
        elif name == "scikit-fem":
            axes.tripcolor(*case.simulator.points, case.simulator.triangles, state)
        else:
            axes.plot(state)
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(FIGURES / "simulators.png", dpi=75)


if __name__ == "__main__":
    run_cases("reduce", __doc__, CASES, build, times)
    if all((CACHE / f"reduce-{name}.fastrom").exists() for name in CASES):
        plot()
