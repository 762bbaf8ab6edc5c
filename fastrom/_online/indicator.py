"""The error indicator: a monotone map from a solve's accumulated residual to its error."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

TINY = 1e-16
# So an estimate that is low by a factor of 3 still flags ten times the validation error.
FLAG_FACTOR = 10 / 3
# An estimate is at most this factor below the smallest calibrated error. A sample with no more
# equations than unknowns leaves only the solver's residual, which a tighter tolerance removes.
LARGEST_DECLINE = 3.0

# Steps within this factor of the checked ones count as the same.
STEP_MARGIN = 1.2


@dataclass(frozen=True)
class CheckedGrid:
    """The times that a model was checked on, and how its solves look when they end sooner."""

    scheme: Any  # as it is saved
    steps: tuple[float, float]  # the shortest and the longest
    span: tuple[float, float]
    # Logarithms of a duration, and of the residual and error by then over their final values.
    horizons: np.ndarray

    def shifts(self, duration: float) -> tuple[float, float]:
        at, (durations, residuals, errors) = math.log(max(duration, 1e-300)), self.horizons
        return float(np.interp(at, durations, residuals)), float(np.interp(at, durations, errors))

    def is_other_step(self, steps: np.ndarray) -> np.ndarray:
        return (steps < self.steps[0] / STEP_MARGIN) | (steps > self.steps[1] * STEP_MARGIN)


@dataclass(frozen=True)
class Calibration:
    """Piecewise linear in logarithms, and proportional above and just below that range."""

    log_residuals: np.ndarray
    log_errors: np.ndarray
    validation_error: float  # the typical error inside the training box
    grid: CheckedGrid | None = None  # None if steady, or from a file of format version 1

    @staticmethod
    def fit(residuals: np.ndarray, errors: np.ndarray, inside: np.ndarray) -> "Calibration":
        from scipy.optimize import isotonic_regression  # slow to import, and offline only

        x, y = np.log(np.maximum([residuals, errors], TINY))
        # Medians of runs of neighbours keep one odd solve from bending the curve.
        groups = np.array_split(np.argsort(x), max(1, round(x.size**0.5) if x.size > 8 else 1))
        knots, values = (np.array([np.median(v[group]) for group in groups]) for v in (x, y))
        typical = np.median(errors[inside] if inside.any() else errors)
        return Calibration(knots, isotonic_regression(values).x, float(typical))

    def estimate(self, residual: float, duration: float) -> float:
        less_residual, less_error = self.grid.shifts(duration) if self.grid else (0.0, 0.0)
        x = math.log(max(residual, TINY)) - less_residual
        beyond = x - min(max(x, self.log_residuals[0]), self.log_residuals[-1])
        if residual > 0:
            beyond = max(beyond, -math.log(LARGEST_DECLINE))
        return float(
            np.exp(np.interp(x, self.log_residuals, self.log_errors) + beyond + less_error)
        )

    def complaint(self, estimate: float, duration: float) -> str:
        early = math.exp(max(self.grid.shifts(duration)[1], 0.0)) if self.grid else 1.0
        if estimate <= FLAG_FACTOR * self.validation_error * early:
            return ""
        return (
            f"the estimated error is {estimate:.2g}, against {self.validation_error:.2g} "
            "in validation"
        )
