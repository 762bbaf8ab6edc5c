"""The error indicator: a monotone map from a solve's accumulated residual to its error."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

TINY = 1e-16  # the least residual or error whose logarithm is taken
# So an estimate that is low by a factor of 3 still flags ten times the validation error.
FLAG_FACTOR = 10 / 3
# An estimate is at most this factor below the smallest calibrated error. A sample with no more
# equations than unknowns leaves only the solver's residual, which a tighter tolerance removes.
LARGEST_DECLINE = 3.0
# Steps within this factor of the checked ones count as the same.
STEP_MARGIN = 1.2
MOST_FOR_ONE_KNOT = 8  # So few solves give the curve a single knot.


@dataclass(frozen=True)
class CheckedGrid:
    """The times that a model was checked on, and how its solves look when they end sooner."""

    scheme: Any  # as it is saved
    steps: tuple[float, float]  # the shortest and the longest
    span: tuple[float, float]  # the first time and the last
    # (3, duration): logarithms of a duration, and of the residual and error by then over their
    # final values.
    horizons: np.ndarray

    def log_fractions(self, duration: float) -> tuple[float, float]:
        """Logarithms of the residual and the error after `duration`, over their final values."""
        log_duration = math.log(max(duration, 1e-300))
        durations, residuals, errors = self.horizons
        residual = np.interp(log_duration, durations, residuals)
        error = np.interp(log_duration, durations, errors)
        return float(residual), float(error)

    def is_unchecked(self, lengths: np.ndarray) -> np.ndarray:
        """For each step length, whether it is outside those that were checked."""
        shortest, longest = self.steps
        return (lengths < shortest / STEP_MARGIN) | (lengths > longest * STEP_MARGIN)


@dataclass(frozen=True)
class Calibration:
    """The curve from a whole solve's residual to its error.

    It is piecewise linear in logarithms between its knots, and proportional above and just below
    them.
    """

    log_residuals: np.ndarray  # (knot,)
    log_errors: np.ndarray  # (knot,)
    validation_error: float  # the typical error inside the training box
    grid: CheckedGrid | None = None  # None if steady, or from a file of format version 1

    @staticmethod
    def fit(residuals: np.ndarray, errors: np.ndarray, inside: np.ndarray) -> "Calibration":
        """Fit the curve to some solves. `inside` says which had a mu in the training box."""
        from scipy.optimize import isotonic_regression  # slow to import, and offline only

        log_residuals, log_errors = np.log(np.maximum([residuals, errors], TINY))
        n_solves = log_residuals.size
        n_knots = round(n_solves**0.5) if n_solves > MOST_FOR_ONE_KNOT else 1
        # Medians of runs of neighbours keep one odd solve from bending the curve.
        groups = np.array_split(np.argsort(log_residuals), n_knots)
        knots = np.array([np.median(log_residuals[group]) for group in groups])
        values = np.array([np.median(log_errors[group]) for group in groups])
        typical_error = np.median(errors[inside] if inside.any() else errors)
        return Calibration(knots, isotonic_regression(values).x, float(typical_error))

    def estimate(self, residual: float, duration: float) -> float:
        """The error of a solve that has accumulated `residual` over `duration`."""
        # The curve is for whole solves: scale the residual up to one, and its error back down.
        residual_shift = 0.0
        error_shift = 0.0
        if self.grid is not None:
            residual_shift, error_shift = self.grid.log_fractions(duration)
        log_residual = math.log(max(residual, TINY)) - residual_shift
        within_knots = min(max(log_residual, self.log_residuals[0]), self.log_residuals[-1])
        beyond_knots = log_residual - within_knots
        if residual > 0:
            beyond_knots = max(beyond_knots, -math.log(LARGEST_DECLINE))
        log_error = np.interp(log_residual, self.log_residuals, self.log_errors)
        return float(np.exp(log_error + beyond_knots + error_shift))

    def warning(self, estimate: float, duration: float) -> str:
        """A sentence if the estimate is far above the error in validation, or an empty one."""
        early_factor = 1.0  # The checked solves may have had a larger error early than at the end.
        if self.grid is not None:
            _, error_shift = self.grid.log_fractions(duration)
            early_factor = math.exp(max(error_shift, 0.0))
        if estimate <= FLAG_FACTOR * self.validation_error * early_factor:
            return ""
        return (
            f"the estimated error is {estimate:.2g}, against {self.validation_error:.2g} "
            "in validation"
        )
