"""The table of docs/performance.md: each reduced model beside the fastest full solve.

    python -m bench.speed

Models are made first if bench/cache lacks them, which takes over an hour. Everything is timed on
one thread, without decoding. `--parts errors` needs no idle machine.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import fastrom
from fastrom._manifolds.decoders.product import Product

from . import problems, user_loops
from .make_models import CACHE, SPECS, Spec, load_or_make, snapshots_of
from .reporting import alternate, field_error, median_seconds, read_results, record

CASES = (
    "flame-factored",
    "flame-pod",
    "forced-flame",
    "burgers2d-250x250",
    "riemann-256",
    "sod",
    "flame-3d",
)
SEED = 31415  # of the random parameters and signals, and used nowhere else
# It keeps its sample, and takes longer steps as the flame settles.
LONGER_STEPS = {
    "flame-factored": np.r_[0:260, 260:360:2, 360:601:4],
}
MOST_VALUES = 10**8  # of a trajectory; a larger one is compared at every k-th step


def cases_of(name: str) -> list[tuple[Any, Any]]:
    """Parameters and signals: the test points, then the random ones."""
    spec = SPECS[name]
    if spec.n_signals:
        return [(problems.FORCED_MU, signal) for signal in problems.flame_signals(10, SEED)]
    unit = np.random.default_rng(SEED).random((3 if name == "flame-3d" else 10, 2))
    return [(mu, None) for mu in (*spec.benchmark.test_points, *spec.benchmark.scaled(unit))]


def full_time(spec: Spec) -> dict[str, Any]:
    return problems.FORCED_TIME if spec.n_signals else spec.benchmark.time


def reduced_solve(name: str, rom: fastrom.ReducedModel, mu: Any, signal: Any) -> Callable[[], Any]:
    spec = SPECS[name]
    time = full_time(spec)
    times = time["dt"] * np.arange(time["n_steps"] + 1)
    if name in LONGER_STEPS:
        time = {"times": times[LONGER_STEPS[name]], "scheme": time["scheme"], "t_eval": times}
    elif spec.online:
        time = {"t_eval": times}
    if signal is not None:  # As samples, so that the time is not that of a Python function.
        signal = times, np.array([signal(t) for t in times])
    return partial(
        fastrom.solve, rom, mu, **time | spec.online, inputs=signal, tolerance=spec.tolerance
    )


def linear_part(manifold: fastrom.Manifold, dim: int | None = None) -> fastrom.Manifold:
    """What `fastrom.pod` would give, without decomposing the snapshots again."""
    basis = manifold.decoder.basis[:, :dim].astype(float)
    start = np.zeros(basis.shape[1])
    return fastrom.Manifold(
        "pod", Product(basis=basis), manifold.layout, start, None, manifold.channel_scale
    )


def interpolant_of(name: str) -> fastrom.Interpolant:
    """On the same snapshots and modes. A signal counts as the eight numbers that define it."""
    spec, file = SPECS[name], CACHE / f"{name}.interpolant"
    if not file.exists():
        snapshots = snapshots_of(name)
        if spec.n_signals:
            snapshots = fastrom.read_snapshots(
                [snapshots.trajectory(i) for i in range(spec.n_signals)],
                model=spec.model,
                times=snapshots.times[: snapshots.lengths[0]],
            )
            snapshots.parameters = np.array(
                [*map(_numbers, problems.flame_signals(spec.n_signals))]
            )
        fastrom.interpolate(linear_part(load_or_make(name).manifold), snapshots).save(file)
    return fastrom.load(file)


def _numbers(signal: Any) -> np.ndarray:
    return np.ravel(signal.args)


def errors(name: str) -> dict[str, Any]:
    spec, rom, guess = SPECS[name], load_or_make(name), interpolant_of(name)
    time = full_time(spec)
    every = -(-time["n_steps"] * rom.manifold.n_dofs // MOST_VALUES)
    found: dict[str, list[float]] = {"errors": [], "field errors": [], "interpolation errors": []}
    for mu, signal in cases_of(name):
        full = fastrom.collect(
            spec.faster_model or rom.model, [mu], **time, every=every, inputs=signal
        )
        truth, steps = full.states, np.rint(full.times / time["dt"]).astype(int)
        states = reduced_solve(name, rom, mu, signal)().decode(steps)
        found["errors"].append(fastrom.relative_error(states, truth))
        found["field errors"].append(field_error(states, truth, rom.layout.n_channels))
        known = full.times <= guess.times[-1] * (1 + 1e-9)
        guessed = fastrom.solve(guess, _numbers(signal) if signal else mu, times=full.times[known])
        found["interpolation errors"].append(
            field_error(guessed.states, truth[known], rom.layout.n_channels)
        )
    return found | {
        "compared every": every,
        "unknowns": rom.manifold.n_dofs,
        "dim": rom.manifold.dim,
        "sample": str(rom.sampling),
    }


def full_solves(spec: Spec, online: Any) -> dict[str, Callable[[], Any]]:
    """Ours, and the explicit loops that a user would write. None keeps every state."""
    (rom, mu), time, signal = online.args, full_time(spec), online.keywords["inputs"]
    loops = {"fastrom": partial(fastrom.collect, rom.model, [mu], **time, every=time["n_steps"])}
    if rom.manifold.n_dofs < 10**4:  # Where `collect` is mostly overhead.
        loops["fastrom"] = partial(fastrom.solve, rom.model, mu, **time, inputs=signal)
    for label, model in ("NumPy loop", spec.model), ("Numba loop", spec.faster_model):
        if model is not None and "rk" in time["scheme"]:
            velocity, start = model.functions.velocity, model.initial_state(mu)
            velocity(start, 0.0, mu)
            rate = partial(lambda x, t, f: f(x, t, mu), f=velocity)
            loops[label] = partial(user_loops.explicit, rate, start, **time, every=time["n_steps"])
    return loops


def times(name: str) -> dict[str, Any]:
    spec, rom, guess = SPECS[name], load_or_make(name), interpolant_of(name)
    (mu, signal), time = cases_of(name)[0], spec.benchmark.time
    online = reduced_solve(name, rom, mu, signal)
    guessed = partial(fastrom.solve, guess, _numbers(signal) if signal else mu, **time)
    loops, solution = full_solves(spec, online), online()
    fastrom.solve(rom.model, mu, time["dt"], 2, time["scheme"], inputs=signal)
    guessed()
    rounds = 5 if rom.manifold.n_dofs < 200_000 else 1
    *full, ours, theirs = alternate(*loops.values(), online, guessed, rounds=rounds)
    fastest, costs = np.median(full, axis=1).min(), read_results("offline")
    runs = snapshots_of(name).lengths.size
    offline = runs * fastest * time["n_steps"] / full_time(spec)["n_steps"]
    offline += sum(seconds for key, seconds in costs.items() if key.startswith(f"{name}:"))
    some = np.empty((60, rom.manifold.n_dofs), np.float32)
    decoding = median_seconds(lambda: solution.decode(slice(1, 61), out=some), 0.5)
    return {
        "full seconds": dict(zip(loops, np.median(full, axis=1), strict=True)),
        "online seconds": np.median(ours),
        "speed-up": dict(zip(loops, np.median(full / ours, axis=1), strict=True)),
        "rounds": rounds,
        "interpolation seconds": np.median(theirs),
        "seconds to decode 60 states in float32": decoding,
        "training runs": runs,
        "offline seconds": offline,
        "break-even": offline / (fastest - np.median(ours)),
    }


def main() -> None:
    parts = {"errors": errors, "times": times}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fastrom.FastromWarning)
    for name in arguments.cases:
        load_or_make(name)
        for part in arguments.parts:
            with threadpool_limits(1):
                record("speed", name, parts[part](name))


if __name__ == "__main__":
    main()
