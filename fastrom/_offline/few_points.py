"""Predicting many values y from a few features f, chosen for that.

    y = mean + B W (f_P - its mean),    with B the leading modes of y, and P the chosen points

Source: gappy POD, Everson and Sirovich, J. Opt. Soc. Am. A 12 (1995); the points are chosen by
orthogonal least squares, Chen, Billings and Luo, Int. J. Control 50 (1989).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

HOLD_OUT_EVERY = 8  # One example in so many judges the points, and does not choose them.
EXAMPLES_PER_POINT = 2.5
MOST_POINTS = 600
# Of the largest feature's square. Without it, a point where nothing happens could get any weight.
RIDGE = 1e-2


class FewPoints(NamedTuple):
    """The prediction y = modes @ [1, weights @ [1, f[points]]]."""

    points: np.ndarray
    weights: np.ndarray  # (mode, 1 + point): the constant term comes first
    modes: np.ndarray  # (value, 1 + mode): likewise
    error: float  # on examples that were held out, relative to the values' size


def few_points(features: np.ndarray, values: np.ndarray, tolerance: float) -> FewPoints:
    """Fit `values`, (example, value), to as few of `features`, (example, feature), as will do.

    The columns of both are scaled by how much they matter.
    """
    squared_size = max(float(np.einsum("ij,ij->", values, values, dtype=float)), 1e-300)
    feature_mean = features.mean(axis=0)
    value_mean = values.mean(axis=0, dtype=float)
    features = features - feature_mean
    values = values - value_mean.astype(values.dtype)

    # In the modes' coordinates the work no longer grows with the mesh.
    modes, coefficients = _leading_modes(values, (tolerance / 2) ** 2 * squared_size)
    ridge = RIDGE * tolerance**2 * float((features**2).sum(axis=0).max(initial=0)) + 1e-300
    points, error = _choose_points(
        features, coefficients, ridge=ridge, tolerance=tolerance, squared_size=squared_size
    )

    # Ridge regression on the chosen points, now with all examples.
    matrix = np.vstack([features[:, points], np.sqrt(ridge) * np.eye(points.size)])
    right_side = np.pad(coefficients, [(0, points.size), (0, 0)])
    weights = scipy.linalg.lstsq(matrix, right_side)[0].T
    constant_term = -weights @ feature_mean[points]
    return FewPoints(points, np.c_[constant_term, weights], np.c_[value_mean, modes], error)


def _leading_modes(values: np.ndarray, squared_error: float) -> tuple[np.ndarray, np.ndarray]:
    """POD by the method of snapshots: modes, (value, mode), and coefficients, (example, mode)."""
    eigenvalues, eigenvectors = np.linalg.eigh((values @ values.T).astype(float))
    truncation_errors = np.cumsum(np.maximum(eigenvalues, 0))
    rank = int(np.count_nonzero(truncation_errors > squared_error))
    singular_values = np.sqrt(eigenvalues[::-1][:rank])
    left_vectors = eigenvectors[:, ::-1][:, :rank]
    modes = values.T @ (left_vectors / singular_values).astype(values.dtype)
    return modes, left_vectors * singular_values


def _choose_points(
    features: np.ndarray,
    targets: np.ndarray,
    *,
    ridge: float,
    tolerance: float,
    squared_size: float,
) -> tuple[np.ndarray, float]:
    """The features that best predict `targets`, and their error on the held-out examples.

    Each round takes the feature that explains most of what is left, and orthogonalises the others
    against it. That is a pivoted Cholesky factorisation of the features' Gram matrix.
    """
    n_examples, n_features = features.shape
    if targets.shape[1] == 0:
        return np.zeros(0, int), 0.0
    is_held = np.arange(n_examples) % HOLD_OUT_EVERY == 0
    training = features[~is_held]
    held = features[is_held]
    most_points = int(min(MOST_POINTS, len(training) / EXAMPLES_PER_POINT, n_features))
    if most_points == 0:
        return np.zeros(0, int), 1.0

    points = np.zeros(most_points, int)
    factor = np.zeros((most_points, n_features))
    # Of each feature's part that is orthogonal to the chosen ones:
    squared_norms = (training**2).sum(axis=0) + ridge
    correlations = training.T @ targets[~is_held]
    # On the held-out examples: the chosen features, orthogonalised, and what they leave.
    held_basis = np.zeros((most_points, len(held)))
    held_residuals = targets[is_held]
    errors = []
    for k in range(most_points):
        best = np.argmax(np.einsum("ij,ij->i", correlations, correlations) / squared_norms)
        points[k] = best
        pivot = np.sqrt(squared_norms[best])
        factor[k] = (training[:, best] @ training - factor[:k, best] @ factor[:k]) / pivot
        held_basis[k] = (held[:, best] - factor[:k, best] @ held_basis[:k]) / pivot
        coefficients = correlations[best] / pivot

        correlations -= np.outer(factor[k], coefficients)
        squared_norms = np.maximum(squared_norms - factor[k] ** 2, ridge)
        squared_norms[best] = np.inf  # It is not chosen twice.
        held_residuals = held_residuals - np.outer(held_basis[k], coefficients)
        errors.append(np.sqrt(np.sum(held_residuals**2) / is_held.mean() / squared_size))
        if errors[-1] <= tolerance:
            break
    return np.sort(points[: np.argmin(errors) + 1]), min(errors)
