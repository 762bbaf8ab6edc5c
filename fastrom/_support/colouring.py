"""Colouring the columns of a sparse Jacobian.

Columns of one colour share no row, so one Jacobian-vector product gives them all.
"""

import numpy as np
import scipy.sparse as sp

from .jit import kernel


def colour_columns(pattern: sp.csr_matrix) -> np.ndarray:
    """(column,): colours from 0, which differ for any two columns that share a row."""
    conflicts = sp.csr_matrix(pattern.T @ pattern)
    indptr = conflicts.indptr.astype(np.int64)
    indices = conflicts.indices.astype(np.int64)
    colours = np.full(pattern.shape[1], -1)
    barred_for = np.full(pattern.shape[1], -1)
    _colour_greedily(indptr, indices, colours, barred_for)
    return colours


@kernel
def _colour_greedily(
    indptr: np.ndarray, indices: np.ndarray, colours: np.ndarray, barred_for: np.ndarray
) -> None:
    """Give each column the lowest colour that no column in conflict with it has.

    `barred_for` is (colour,): the last column that could not take it.
    """
    for column in range(colours.size):
        for k in range(indptr[column], indptr[column + 1]):
            if colours[indices[k]] >= 0:
                barred_for[colours[indices[k]]] = column
        colour = 0
        while barred_for[colour] == column:
            colour += 1
        colours[column] = colour
