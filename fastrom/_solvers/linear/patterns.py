"""Sparsity patterns. A pattern is a square CSR matrix of ones, with sorted columns in each row."""

import numpy as np
import scipy.sparse as sp


def pattern_of(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Ones at all the stored entries of `matrix`, even those that are zero."""
    ones = sp.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    return ones.sorted_indices()


def same_pattern(a: sp.csr_matrix, b: sp.csr_matrix) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


def entry_rows(matrix: sp.csr_matrix) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))


class Embedding:
    """The places that the entries of `matrix` have in a wider `pattern`, which holds them all."""

    def __init__(self, matrix: sp.csr_matrix, pattern: sp.csr_matrix) -> None:
        self._pattern = pattern
        self.places = np.searchsorted(_flat_indices(pattern), _flat_indices(matrix))

    def widened(self, values: np.ndarray) -> sp.csr_matrix:
        """A new matrix on the wider pattern, with `values` in those places and zeros elsewhere."""
        matrix = self._pattern * 0.0
        matrix.data[self.places] = values
        return matrix


def _flat_indices(matrix: sp.csr_matrix) -> np.ndarray:
    """The index that each stored entry would have in the flattened dense matrix."""
    n = matrix.shape[0]
    row_starts = np.arange(n, dtype=np.int64) * n
    return np.repeat(row_starts, np.diff(matrix.indptr)) + matrix.indices
