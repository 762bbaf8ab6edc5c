"""Ridge regression on many rows, with a measure of how far a point is from them.

    minimise |F W - Y|^2 + ridge |diag(F^T F)^(1/2) W|^2

With the Cholesky factor L of that system, |f L^-T e| for random e is about the standard deviation
of the prediction at a point with the features f. That is the fit's uncertainty.

Source: Rasmussen and Williams, "Gaussian Processes for Machine Learning", section 2.1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastrom._solvers.latent_map import N_UNCERTAINTY_COLUMNS, Features, Regression

ROWS_AT_ONCE = 2000
RIDGES = (1e-11, 1e-8, 1e-6, 1e-4)
HOLD_OUT_EVERY = 10  # One point in so many judges the ridges.


class Points(NamedTuple):
    """The arguments of `Features`, at some points."""

    z: np.ndarray  # (point, dim)
    inputs: np.ndarray  # (point, input at the start and at the end of a step)
    times: np.ndarray  # (point,)
    mus: np.ndarray  # (point, parameter)

    def take(self, rows: np.ndarray | slice) -> "Points":
        return Points._make(array[rows] for array in self)

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        return Points._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))


class NormalEquations:
    """F^T F and F^T Y, summed over the points that have been added."""

    def __init__(self, features: Features, n_results: int) -> None:
        n_weights = features.count + len(features.terms)
        self.features = features
        self.gram = np.zeros((n_weights, n_weights), order="F")  # its lower triangle only
        self.right_side = np.zeros((n_weights, n_results))

    def add(self, points: Points, results: np.ndarray, weights: np.ndarray) -> None:
        """Add points with their `results`, (point, result). `weights` multiplies each one's row."""
        for first in range(0, len(results), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            values = self.features(*points.take(rows)) * weights[rows, None]
            scipy.linalg.blas.dsyrk(
                1.0, values.T, beta=1.0, c=self.gram, lower=True, overwrite_c=True
            )
            self.right_side += values.T @ (results[rows] * weights[rows, None])

    def solved(self, ridge: float) -> np.ndarray:
        """W, (feature + term, column): a column for each result, then those of the uncertainty."""
        diagonal = self.gram.diagonal()
        scales = np.divide(1, np.sqrt(diagonal), out=np.zeros(diagonal.size), where=diagonal > 0)
        scales = scales[:, None]
        system = np.asfortranarray(self.gram * scales * scales.T)
        system[np.diag_indices_from(system)] += ridge
        factor = scipy.linalg.cholesky(system, lower=True, overwrite_a=True, check_finite=False)

        forward = scipy.linalg.solve_triangular(
            factor, self.right_side * scales, lower=True, check_finite=False
        )
        noise = np.random.default_rng(0).standard_normal((len(factor), N_UNCERTAINTY_COLUMNS))
        scaled_weights = scipy.linalg.solve_triangular(
            factor, np.hstack([forward, noise]), trans="T", lower=True, check_finite=False
        )
        return np.ascontiguousarray(scales * scaled_weights)


def fit(
    features: Features, points: Points, results: np.ndarray, weights: np.ndarray
) -> tuple[Regression, float]:
    """The regression whose ridge best predicts held-out points, and their root-mean-square error.

    The other arguments are those of `NormalEquations.add`.
    """
    is_held = np.arange(len(results)) % HOLD_OUT_EVERY == 1
    equations = NormalEquations(features, results.shape[1])
    equations.add(points.take(~is_held), results[~is_held], weights[~is_held])

    held_features = features(*points.take(is_held))
    errors: dict[float, float] = {}
    for ridge in RIDGES:
        predictions = held_features @ equations.solved(ridge)[:, :-N_UNCERTAINTY_COLUMNS]
        misfits = (predictions - results[is_held]) * weights[is_held, None]
        errors[ridge] = float(np.sqrt(np.sum(misfits**2) / max(len(misfits), 1)))
        if errors[ridge] > min(errors.values()):
            break
    best_ridge = min(errors, key=lambda ridge: errors[ridge])

    equations.add(points.take(is_held), results[is_held], weights[is_held])
    return Regression(features, equations.solved(best_ridge)), errors[best_ridge]
