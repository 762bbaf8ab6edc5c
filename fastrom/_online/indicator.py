"""The error indicator: a monotone map from a solve's accumulated residual to its error."""

from dataclasses import dataclass

import numpy as np

TINY = 1e-16
# So an estimate that is low by a factor of 3 still flags ten times the validation error.
FLAG_FACTOR = 10 / 3


@dataclass(frozen=True)
class Calibration:
    """Piecewise linear in logarithms, and proportional beyond the calibrated range."""

    log_residuals: np.ndarray
    log_errors: np.ndarray
    validation_error: float  # the typical error inside the training box

    @staticmethod
    def fit(residuals: np.ndarray, errors: np.ndarray, inside: np.ndarray) -> "Calibration":
        from scipy.optimize import isotonic_regression  # slow to import, and offline only

        x, y = np.log(np.maximum([residuals, errors], TINY))
        # Medians of runs of neighbours keep one odd solve from bending the curve.
        groups = np.array_split(np.argsort(x), max(1, round(x.size**0.5) if x.size > 8 else 1))
        knots, values = (np.array([np.median(v[group]) for group in groups]) for v in (x, y))
        typical = np.median(errors[inside] if inside.any() else errors)
        return Calibration(knots, isotonic_regression(values).x, float(typical))

    def estimate(self, residual: float) -> float:
        x = np.log(max(residual, TINY))
        beyond = x - min(max(x, self.log_residuals[0]), self.log_residuals[-1])
        return float(np.exp(np.interp(x, self.log_residuals, self.log_errors) + beyond))

    def complaint(self, estimate: float) -> str:
        if estimate <= FLAG_FACTOR * self.validation_error:
            return ""
        return (
            f"the estimated error is {estimate:.2g}, against {self.validation_error:.2g} "
            "in validation"
        )
