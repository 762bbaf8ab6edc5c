"""Incomplete LU factors of alpha I - beta A on A's own pattern.

    L U = alpha I - beta A,    at the entries of the pattern

Source: Saad, "Iterative Methods for Sparse Linear Systems", section 10.3.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._support.jit import inlined, kernel, unsigned

from .patterns import pattern_of


class Factors(NamedTuple):
    """The strict triangles of L and U as CSR arrays, and U's diagonal. L's diagonal is 1.

    They are kept apart and in single precision, since applying them is bound by memory.
    """

    lower_indptr: np.ndarray
    lower_indices: np.ndarray
    lower: np.ndarray
    upper_indptr: np.ndarray
    upper_indices: np.ndarray
    upper: np.ndarray  # divided by the pivots
    inverse_pivots: np.ndarray


def allocate(matrix: sp.csr_matrix) -> Factors:
    """Blank factors for matrices with the pattern of `matrix`."""
    pattern = pattern_of(matrix)
    lower = sp.tril(pattern, -1, format="csr")
    upper = sp.triu(pattern, 1, format="csr")
    lower.sort_indices()
    upper.sort_indices()
    return Factors(
        lower_indptr=unsigned(lower.indptr),
        lower_indices=unsigned(lower.indices),
        lower=np.zeros(lower.nnz, np.float32),
        upper_indptr=unsigned(upper.indptr),
        upper_indices=unsigned(upper.indices),
        upper=np.zeros(upper.nnz, np.float32),
        inverse_pivots=np.zeros(pattern.shape[0]),
    )


@kernel
def factorise(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    alpha: float,
    beta: float,
    factors: Factors,
    row: np.ndarray,
) -> bool:
    """Fill `factors` from the CSR arrays of A. Returns False at a pivot that is zero or NaN.

    `row` is scratch for one dense row. Fill-in lands on entries of it that are never read.
    """
    for i in range(row.size):
        for k in range(indptr[i], indptr[i + 1]):
            row[indices[k]] = -beta * values[k]
        row[i] += alpha
        for k in range(factors.lower_indptr[i], factors.lower_indptr[i + 1]):
            j = factors.lower_indices[k]
            entry = row[j]
            factors.lower[k] = entry * factors.inverse_pivots[j]
            for position in range(factors.upper_indptr[j], factors.upper_indptr[j + 1]):
                row[factors.upper_indices[position]] -= entry * factors.upper[position]
        if not abs(row[i]) > 0.0:
            return False
        inverse_pivot = 1.0 / row[i]
        factors.inverse_pivots[i] = inverse_pivot
        for k in range(factors.upper_indptr[i], factors.upper_indptr[i + 1]):
            factors.upper[k] = row[factors.upper_indices[k]] * inverse_pivot
    return True


@inlined
def solve(factors: Factors, b: np.ndarray, x: np.ndarray) -> None:
    """x = (L U)^-1 b, by forward and then backward substitution."""
    for i in range(x.size):
        total = b[i]
        for k in range(factors.lower_indptr[i], factors.lower_indptr[i + 1]):
            total -= factors.lower[k] * x[factors.lower_indices[k]]
        x[i] = total
    for from_end in range(x.size):
        row = np.uint32(x.size - 1 - from_end)
        total = x[row] * factors.inverse_pivots[row]
        # Far columns first: the nearest one was computed last, and is waited for.
        position = factors.upper_indptr[row + 1]
        first = factors.upper_indptr[row]
        while position > first:
            position = np.uint32(position - 1)
            total -= factors.upper[position] * x[factors.upper_indices[position]]
        x[row] = total
