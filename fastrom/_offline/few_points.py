"""Predicting many values from a few others, chosen for that.

    y = mean + B W (f_P - its mean),    with B the leading modes of y, and P the chosen points

Source: gappy POD, Everson and Sirovich, J. Opt. Soc. Am. A 12 (1995); the points are chosen by
orthogonal least squares, Chen, Billings and Luo, Int. J. Control 50 (1989).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

HELD_OUT, ROWS_PER_POINT, MOST_POINTS = 8, 2.5, 600
# Of the largest feature's square. Without it, a point where nothing happens could get any weight.
RIDGE = 1e-2


class FewPoints(NamedTuple):
    points: np.ndarray
    weights: np.ndarray  # (mode, 1 + point): the constant term comes first
    modes: np.ndarray  # (value, 1 + mode): likewise
    error: float  # on rows that were held out, relative to the values' size


def few_points(features: np.ndarray, values: np.ndarray, error: float) -> FewPoints:
    """Both have a row for each example, and columns that are scaled by how much they matter."""
    size = max(float(np.einsum("ij,ij->", values, values, dtype=float)), 1e-300)
    centre, mean = features.mean(axis=0), values.mean(axis=0, dtype=float)
    features, values = features - centre, values - mean.astype(values.dtype)
    # In the modes' coordinates the work no longer grows with the mesh.
    squares, left = np.linalg.eigh((values @ values.T).astype(float))
    tails = np.cumsum(np.maximum(squares, 0))
    rank = int(np.count_nonzero(tails > (error / 2) ** 2 * size))
    roots, left = np.sqrt(squares[::-1][:rank]), left[:, ::-1][:, :rank]
    modes, targets = values.T @ (left / roots).astype(values.dtype), left * roots

    is_held = np.arange(len(features)) % HELD_OUT == 0
    ridge = RIDGE * error**2 * float((features**2).sum(axis=0).max(initial=0)) + 1e-300
    known, held = features[~is_held], features[is_held]
    most = int(min(MOST_POINTS, len(known) / ROWS_PER_POINT, features.shape[1])) * bool(rank)
    points, factor = np.zeros(most, int), np.zeros((most, features.shape[1]))
    left_over, products = (known**2).sum(axis=0) + ridge, known.T @ targets[~is_held]
    unseen, misses, errors = np.zeros((most, len(held))), targets[is_held], []
    for k in range(most):
        j = points[k] = np.argmax(np.einsum("ij,ij->i", products, products) / left_over)
        pivot = np.sqrt(left_over[j])
        factor[k] = (known[:, j] @ known - factor[:k, j] @ factor[:k]) / pivot
        unseen[k], gain = (held[:, j] - factor[:k, j] @ unseen[:k]) / pivot, products[j] / pivot
        products -= np.outer(factor[k], gain)
        left_over, misses = (
            np.maximum(left_over - factor[k] ** 2, ridge),
            misses - np.outer(unseen[k], gain),
        )
        left_over[j] = np.inf
        errors.append(np.sqrt(np.sum(misses**2) / is_held.mean() / size))
        if errors[-1] <= error:
            break

    points = np.sort(points[: np.argmin(errors) + 1 if errors else 0])
    chosen = features[:, points]
    stacked = np.vstack([chosen, np.sqrt(ridge) * np.eye(points.size)])
    weights = scipy.linalg.lstsq(stacked, np.pad(targets, [(0, points.size), (0, 0)]))[0].T
    return FewPoints(
        points,
        np.c_[-weights @ centre[points], weights],
        np.c_[mean, modes],
        min(errors, default=float(rank > 0)),
    )
