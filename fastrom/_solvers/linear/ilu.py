"""Incomplete LU factors of alpha I - beta A on A's own pattern.

    L U = alpha I - beta A,    at the entries of the pattern

Source: Saad, "Iterative Methods for Sparse Linear Systems", section 10.3.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._support.jit import inlined, kernel, unsigned


class Factors(NamedTuple):
    """L and U apart and in single precision, since applying them is bound by memory."""

    lower_indptr: np.ndarray
    lower_indices: np.ndarray
    lower: np.ndarray
    upper_indptr: np.ndarray
    upper_indices: np.ndarray
    upper: np.ndarray  # divided by the pivots
    inverse_pivots: np.ndarray


def allocate(pattern: sp.csr_matrix) -> Factors:
    ones = sp.csr_matrix((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    arrays: list[np.ndarray] = []
    for part in sp.tril(ones, -1, format="csr"), sp.triu(ones, 1, format="csr"):
        part.sort_indices()
        arrays += [unsigned(part.indptr), unsigned(part.indices), np.zeros(part.nnz, np.float32)]
    return Factors._make([*arrays, np.zeros(pattern.shape[0])])


@kernel
def factorise(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    alpha: float,
    beta: float,
    f: Factors,
    row: np.ndarray,
) -> bool:
    """Fill `f`, with `row` as scratch. Fill-in lands on entries of `row` that are never read."""
    for i in range(row.size):
        for k in range(indptr[i], indptr[i + 1]):
            row[indices[k]] = -beta * values[k]
        row[i] += alpha
        for k in range(f.lower_indptr[i], f.lower_indptr[i + 1]):
            j = f.lower_indices[k]
            entry = row[j]
            f.lower[k] = entry * f.inverse_pivots[j]
            for position in range(f.upper_indptr[j], f.upper_indptr[j + 1]):
                row[f.upper_indices[position]] -= entry * f.upper[position]
        if not abs(row[i]) > 0.0:
            return False
        inverse = f.inverse_pivots[i] = 1.0 / row[i]
        for k in range(f.upper_indptr[i], f.upper_indptr[i + 1]):
            f.upper[k] = row[f.upper_indices[k]] * inverse
    return True


@inlined
def solve(f: Factors, b: np.ndarray, x: np.ndarray) -> None:
    for i in range(x.size):
        total = b[i]
        for k in range(f.lower_indptr[i], f.lower_indptr[i + 1]):
            total -= f.lower[k] * x[f.lower_indices[k]]
        x[i] = total
    for from_end in range(x.size):
        row = np.uint32(x.size - 1 - from_end)
        total = x[row] * f.inverse_pivots[row]
        # Far columns first: the nearest one was computed last, and is waited for.
        position, first = f.upper_indptr[row + 1], f.upper_indptr[row]
        while position > first:
            position = np.uint32(position - 1)
            total -= f.upper[position] * x[f.upper_indices[position]]
        x[row] = total
