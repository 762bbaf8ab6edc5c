"""A pivoting sparse LU of alpha I - beta A, for matrices of one pattern."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from .goal import Goal


class SparseLU:
    """Unless alpha is zero, the pattern holds the diagonal."""

    def __init__(self, pattern: sp.csr_matrix) -> None:
        numbers = np.arange(1.0, pattern.nnz + 1), pattern.indices, pattern.indptr
        self._matrix = sp.csr_matrix(numbers, pattern.shape).tocsc()
        self._order, self._rows = self._matrix.data.astype(int) - 1, self._matrix.indices
        self._columns = np.repeat(np.arange(pattern.shape[1]), np.diff(self._matrix.indptr))
        self._is_diagonal = self._rows == self._columns
        self._factored: Any = None

    def solve(
        self,
        values: np.ndarray,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        goal: Goal,
    ) -> bool:
        """Rows are equilibrated, so that pivots are not chosen by their units."""
        entries, last = alpha * self._is_diagonal - beta * values[self._order], self._factored
        if last is None or not (np.abs(entries - last[0]) <= 1e-13 * np.abs(last[0])).all():
            terms = np.abs(entries) * (goal.weights**-0.5)[self._columns]
            sizes = np.bincount(self._rows, terms, b.size)
            scales = 1.0 / np.where(sizes > 0, sizes, 1.0)
            self._matrix.data[:] = entries * scales[self._rows]
            try:
                self._factored = entries, scales, spla.splu(self._matrix)
            except RuntimeError:
                return False
        _, scales, factors = self._factored
        x[:] = factors.solve(scales * b)
        return True
