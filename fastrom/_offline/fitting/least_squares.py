"""Ridge regression on many rows, with a measure of how far a point is from them.

    minimise |F W - Y|^2 + ridge |diag(F^T F)^(1/2) W|^2

With the Cholesky factor L of that system, |f L^-T e| for random e is about the standard deviation
of the prediction at a point with the features f.

Source: Rasmussen and Williams, "Gaussian Processes for Machine Learning", section 2.1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastrom._solvers.latent_map import N_UNCERTAINTY_COLUMNS, Features, Regression

ROWS_AT_ONCE = 2000
RIDGES, HELD_OUT = (1e-11, 1e-8, 1e-6, 1e-4), 10


class Points(NamedTuple):
    """A row for each. These are the arguments of `Features`."""

    z: np.ndarray
    inputs: np.ndarray
    times: np.ndarray
    mus: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Points":
        return Points(*(each[rows] for each in self))

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        return Points(*map(np.concatenate, zip(*parts, strict=True)))


class NormalEquations:
    def __init__(self, features: Features, n_results: int) -> None:
        n = features.count + len(features.terms)
        self.features, self.gram, self.right = (
            features,
            np.zeros((n, n), order="F"),
            np.zeros((n, n_results)),
        )

    def add(self, points: Points, results: np.ndarray, weights: np.ndarray) -> None:
        for first in range(0, len(results), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            values = self.features(*points.take(rows)) * weights[rows, None]
            scipy.linalg.blas.dsyrk(1.0, values.T, 1.0, self.gram, lower=True, overwrite_c=True)
            self.right += values.T @ (results[rows] * weights[rows, None])

    def solved(self, ridge: float) -> np.ndarray:
        """The weights for each result, and then for the doubts."""
        diagonal = self.gram.diagonal()
        scales = np.divide(1, np.sqrt(diagonal), out=np.zeros(diagonal.size), where=diagonal > 0)[
            :, None
        ]
        system = np.asfortranarray(self.gram * scales * scales.T)
        system[np.diag_indices_from(system)] += ridge
        factor = scipy.linalg.cholesky(system, lower=True, overwrite_a=True, check_finite=False)
        halfway = scipy.linalg.solve_triangular(
            factor, self.right * scales, lower=True, check_finite=False
        )
        halfway = np.hstack(
            [
                halfway,
                np.random.default_rng(0).standard_normal((len(factor), N_UNCERTAINTY_COLUMNS)),
            ]
        )
        return np.ascontiguousarray(
            scales
            * scipy.linalg.solve_triangular(
                factor, halfway, trans="T", lower=True, check_finite=False
            )
        )


def fit(
    features: Features, points: Points, results: np.ndarray, weights: np.ndarray
) -> tuple[Regression, float]:
    """With the ridge that best predicts rows held out, and the root mean square of their errors."""
    equations, is_held = (
        NormalEquations(features, results.shape[1]),
        np.arange(len(results)) % HELD_OUT == 1,
    )
    equations.add(points.take(~is_held), results[~is_held], weights[~is_held])
    held, errors = features(*points.take(is_held)), {}
    for ridge in RIDGES:
        misses = (
            held @ equations.solved(ridge)[:, :-N_UNCERTAINTY_COLUMNS] - results[is_held]
        ) * weights[is_held, None]
        errors[ridge] = float(np.sqrt(np.sum(misses**2) / max(len(held), 1)))
        if errors[ridge] > min(errors.values()):
            break
    ridge = min(errors, key=errors.__getitem__)
    equations.add(points.take(is_held), results[is_held], weights[is_held])
    return Regression(features, equations.solved(ridge)), errors[ridge]
