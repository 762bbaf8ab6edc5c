"""The parameters and time grids on which each problem is trained and judged."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Benchmark:
    """A box of two parameters with a training grid and test points, and the time steps."""

    low: tuple[float, float]
    high: tuple[float, float]
    training_shape: tuple[int, int]  # the number of training values of each parameter
    test_points: tuple[tuple[float, float], ...]
    time: dict[str, Any]  # the time arguments of `solve`

    def training_points(self, shape: tuple[int, int] | None = None) -> np.ndarray:
        """A uniform grid over the box, (point, parameter). By default it has `training_shape`."""
        axes = map(np.linspace, self.low, self.high, shape or self.training_shape)
        return np.array(list(itertools.product(*axes)))

    def scaled(self, unit_points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Points of the unit square in the training box, widened by `margin` on every side."""
        widened = unit_points * (1 + 2 * margin) - margin
        return self.low + widened * np.subtract(self.high, self.low)


BURGERS_1D = Benchmark(
    low=(4.25, 0.015),
    high=(5.5, 0.03),
    training_shape=(10, 8),
    test_points=((4.3, 0.021), (5.15, 0.0285)),
    time={"dt": 0.07, "n_steps": 500, "scheme": "backward_euler"},
)
BURGERS_2D = Benchmark(
    low=BURGERS_1D.low,
    high=BURGERS_1D.high,
    training_shape=(3, 3),
    test_points=((4.56, 0.019),),
    time={"dt": 0.05, "n_steps": 500, "scheme": "trapezoidal"},
)
# The paper's training grid stops at A = 5.61e12, short of the domain that it states.
FLAME = Benchmark(
    low=(2.3375e12, 5625.0),
    high=(5.61e12, 9000.0),
    training_shape=(8, 8),
    test_points=((2.5e12, 5850.0), (3.2e12, 7250.0)),
    time={"dt": 1e-4, "n_steps": 600, "scheme": "bdf2"},
)
