"""The benchmarks that are not built in."""

import numpy as np

import fastrom
from examples.simulators import euler, flame
from fastrom.problems._benchmarks import FLAME, Benchmark

from .user_loops import riemann_in_numba

RIEMANN = Benchmark(
    (1.2, 1.1),
    (1.8, 1.3),
    (5, 5),
    ((1.43, 1.21), (1.71, 1.13)),
    {"dt": 8e-4, "n_steps": 750, "scheme": "ssprk3"},
)
SOD = Benchmark(
    (0.8, 0.8),
    (1.2, 1.2),
    (6, 6),
    ((1.0, 1.0), (0.87, 1.13)),
    {"dt": 1e-3, "n_steps": 200, "scheme": "rk4"},
)
FORCED_MU, FORCED_TIME = FLAME.test_points[1], FLAME.time | {"n_steps": 1800}


def wrapped(
    simulator: object, channels: int, velocity: object = None, **options: object
) -> fastrom.FunctionModel:
    return fastrom.FunctionModel(
        velocity or simulator.velocity,
        simulator.initial_state,
        grid=simulator.grid,
        n_channels=channels,
        **options,
    )


def riemann(n: int, in_numba: bool = False) -> fastrom.FunctionModel:
    return wrapped(euler.Riemann(n), 4, riemann_in_numba(n) if in_numba else None)


def sod() -> fastrom.FunctionModel:
    return wrapped(euler.ShockTube(400), 3)


def numpy_flame(forced: bool = False) -> fastrom.FunctionModel:
    return wrapped(flame.Flame(), 4, n_inputs=2 * forced)


def flame_signals(count: int, seed: int = 0) -> list:
    rng = np.random.default_rng(seed)
    return [flame.forcing(rng) for _ in range(count)]
