"""A pivoting sparse LU of alpha I - beta A, for matrices of one pattern."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from .stopping import StoppingCriterion

# The last factors serve again if no entry has changed by more than this part of itself.
SAME_ENTRY = 1e-13


class _Factorisation(NamedTuple):
    """The LU factors of a matrix whose rows were scaled first."""

    entries: np.ndarray  # before the scaling, in CSC order
    row_scales: np.ndarray
    lu: Any


class SparseLU:
    """Solves (alpha I - beta A) x = b by SuperLU, and keeps the factors while the matrix stays.

    Unless alpha is zero, A's pattern must hold the diagonal.
    """

    def __init__(self, pattern: sp.csr_matrix) -> None:
        # SuperLU wants CSC. Converting the entries' numbers shows where each one goes.
        numbers = np.arange(1.0, pattern.nnz + 1)
        numbered = sp.csr_matrix((numbers, pattern.indices, pattern.indptr), pattern.shape)
        self._matrix = numbered.tocsc()
        self._csc_order = self._matrix.data.astype(int) - 1
        self._rows = self._matrix.indices
        self._columns = np.repeat(np.arange(pattern.shape[1]), np.diff(self._matrix.indptr))
        self._diagonal_mask = self._rows == self._columns
        self._last: _Factorisation | None = None

    def solve(
        self,
        values: np.ndarray,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        criterion: StoppingCriterion,
    ) -> bool:
        """Fill `x`, or return False for a singular matrix. `values` are A's, in CSR order."""
        entries = alpha * self._diagonal_mask - beta * values[self._csc_order]
        if self._last is None or not _are_same(entries, self._last.entries):
            try:
                self._last = self._factorise(entries, criterion.weights)
            except RuntimeError:
                return False
        x[:] = self._last.lu.solve(self._last.row_scales * b)
        return True

    def _factorise(self, entries: np.ndarray, weights: np.ndarray) -> _Factorisation:
        """Equilibrate the rows, so that pivots are not chosen by their units, and factorise."""
        unknown_scales = weights**-0.5
        terms = np.abs(entries) * unknown_scales[self._columns]
        row_sizes = np.bincount(self._rows, weights=terms, minlength=self._matrix.shape[0])
        row_scales = 1.0 / np.where(row_sizes > 0, row_sizes, 1.0)
        self._matrix.data[:] = entries * row_scales[self._rows]
        return _Factorisation(entries, row_scales, spla.splu(self._matrix))


def _are_same(entries: np.ndarray, last_entries: np.ndarray) -> bool:
    return bool((np.abs(entries - last_entries) <= SAME_ENTRY * np.abs(last_entries)).all())
