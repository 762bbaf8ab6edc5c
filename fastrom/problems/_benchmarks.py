"""The parameters and time grids on which each problem is trained and judged."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Benchmark:
    low: tuple[float, float]
    high: tuple[float, float]
    training_shape: tuple[int, int]
    test_points: tuple[tuple[float, float], ...]
    time: dict[str, Any]

    def training_points(self, shape: tuple[int, int] | None = None) -> np.ndarray:
        axes = map(np.linspace, self.low, self.high, shape or self.training_shape)
        return np.array(list(itertools.product(*axes)))

    def scaled(self, unit_points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Points of the unit square in the training box, widened by `margin` on every side."""
        return self.low + (unit_points * (1 + 2 * margin) - margin) * np.subtract(
            self.high, self.low
        )


BURGERS_1D = Benchmark(
    (4.25, 0.015),
    (5.5, 0.03),
    (10, 8),
    ((4.3, 0.021), (5.15, 0.0285)),
    {"dt": 0.07, "n_steps": 500, "scheme": "backward_euler"},
)
BURGERS_2D = Benchmark(
    BURGERS_1D.low,
    BURGERS_1D.high,
    (3, 3),
    ((4.56, 0.019),),
    {"dt": 0.05, "n_steps": 500, "scheme": "trapezoidal"},
)
# The paper's training grid stops at A = 5.61e12, short of the domain that it states.
FLAME = Benchmark(
    (2.3375e12, 5625.0),
    (5.61e12, 9000.0),
    (8, 8),
    ((2.5e12, 5850.0), (3.2e12, 7250.0)),
    {"dt": 1e-4, "n_steps": 600, "scheme": "bdf2"},
)
