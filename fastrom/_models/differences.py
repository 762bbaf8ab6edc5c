"""Finite-difference Jacobians."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fastrom._support.jit import kernel

Function = Callable[[np.ndarray], np.ndarray]
RELATIVE_STEP = float(np.sqrt(np.finfo(float).eps))


def typical_sizes(x: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """For each unknown, a size that is never far below that of its channel."""
    largest = np.zeros(channels.max() + 1)
    np.maximum.at(largest, channels, np.abs(x))
    return np.maximum(np.abs(x), 1e-2 * np.where(largest > 0, largest, 1.0)[channels])


def directional(
    function: Function, x: np.ndarray, value: np.ndarray, direction: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    reach = np.abs(direction / sizes).max()
    if reach == 0:
        return np.zeros_like(value)
    step = 10 * RELATIVE_STEP / reach
    return (function(x + step * direction) - value) / step


def by_columns(function: Function, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    value, steps = function(x), (x + RELATIVE_STEP * sizes) - x
    columns = np.empty((x.size, value.size))
    for j, step in enumerate(steps):
        moved = x.copy()
        moved[j] += step
        columns[j] = (function(moved) - value) / step
    return columns.T


def by_colours(
    function: Function,
    x: np.ndarray,
    sizes: np.ndarray,
    pattern: sp.csr_matrix,
    colours: np.ndarray,
) -> sp.csr_matrix:
    """Columns of one colour share no row, so one evaluation serves them all."""
    value, steps = function(x), (x + RELATIVE_STEP * sizes) - x
    changes = np.array(
        [function(x + steps * (colours == c)) - value for c in range(colours.max() + 1)]
    )
    rows, columns = np.repeat(np.arange(value.size), np.diff(pattern.indptr)), pattern.indices
    values = changes[colours[columns], rows] / steps[columns]
    return sp.csr_matrix((values, columns.copy(), pattern.indptr.copy()), shape=pattern.shape)


def colour_columns(pattern: sp.csr_matrix) -> np.ndarray:
    conflicts = sp.csr_matrix(pattern.T @ pattern)
    colours, taken = np.full((2, pattern.shape[1]), -1)
    _greedy(conflicts.indptr.astype(np.int64), conflicts.indices.astype(np.int64), colours, taken)
    return colours


@kernel
def _greedy(
    indptr: np.ndarray, indices: np.ndarray, colours: np.ndarray, taken: np.ndarray
) -> None:
    for j in range(colours.size):
        for k in range(indptr[j], indptr[j + 1]):
            if colours[indices[k]] >= 0:
                taken[colours[indices[k]]] = j
        colour = 0
        while taken[colour] == j:
            colour += 1
        colours[j] = colour
