"""Direct solvers for (alpha I - beta A) x = b when A's pattern allows a single sweep.

Neither pivots. Each returns False when a pivot is too small to trust.

Source: Golub and Van Loan, "Matrix Computations", sections 3.1 and 4.3.
"""

import numpy as np
import scipy.sparse as sp

from fastrom._support.jit import kernel, unsigned

SMALLEST_PIVOT = 1e-8


def _rows(pattern: sp.csr_matrix) -> np.ndarray:
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))


class Tridiagonal:
    """Thomas's algorithm, for a pattern that is the whole of the three central diagonals."""

    name = "tridiagonal"

    def __init__(self, pattern: sp.csr_matrix) -> None:
        self._ratios = np.zeros(pattern.shape[0])

    @staticmethod
    def fits(pattern: sp.csr_matrix) -> bool:
        whole = pattern.nnz == 3 * pattern.shape[0] - 2
        return whole and np.abs(_rows(pattern) - pattern.indices).max() <= 1

    def solve(
        self,
        values: np.ndarray,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        *_: object,
    ) -> bool:
        return _thomas(values, alpha, beta, b, x, self._ratios)


@kernel
def _thomas(
    values: np.ndarray, alpha: float, beta: float, b: np.ndarray, x: np.ndarray, ratios: np.ndarray
) -> bool:
    n = b.size
    ratio = previous = 0.0
    for i in range(n):
        lower = -beta * values[3 * i - 1] if i > 0 else 0.0
        upper = -beta * values[3 * i + 1] if i < n - 1 else 0.0
        pivot = alpha - beta * values[3 * i]
        # The branch spares upwind rows the wait for the previous row's division.
        if ratio != 0.0:
            pivot -= lower * ratio
        if not abs(pivot) > SMALLEST_PIVOT * (abs(lower) + abs(upper)):
            return False
        inverse = 1.0 / pivot
        ratio = ratios[i] = upper * inverse
        previous = x[i] = b[i] * inverse - lower * inverse * previous
    for i in range(n - 2, -1, -1):
        if ratios[i] != 0.0:
            x[i] -= ratios[i] * x[i + 1]
    return True


class PairSweep:
    """Forward substitution, for a lower triangular pattern with full 2 x 2 diagonal blocks."""

    name = "block sweep"

    def __init__(self, pattern: sp.csr_matrix) -> None:
        self._pattern = unsigned(pattern.indptr), unsigned(pattern.indices)

    @staticmethod
    def fits(pattern: sp.csr_matrix) -> bool:
        if pattern.shape[0] % 2 or np.diff(pattern.indptr).min() < 2:
            return False
        last, ends = np.arange(pattern.shape[0]) | 1, pattern.indptr[1:]
        columns = pattern.indices
        return bool((columns[ends - 1] == last).all() and (columns[ends - 2] == last - 1).all())

    def solve(
        self,
        values: np.ndarray,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        *_: object,
    ) -> bool:
        return _sweep_pairs(*self._pattern, values, alpha, beta, b, x)


@kernel
def _sweep_pairs(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    alpha: float,
    beta: float,
    b: np.ndarray,
    x: np.ndarray,
) -> bool:
    two = np.uint32(2)
    for pair in range(b.size // 2):
        i = 2 * pair
        top, bottom = np.uint32(indptr[i + 1] - two), np.uint32(indptr[i + 2] - two)
        first = second = 0.0
        for k in range(indptr[i], top):
            first += values[k] * x[indices[k]]
        for k in range(indptr[i + 1], bottom):
            second += values[k] * x[indices[k]]
        first, second = b[i] + beta * first, b[i + 1] + beta * second
        p, q = alpha - beta * values[top], -beta * values[top + 1]
        r, s = -beta * values[bottom], alpha - beta * values[bottom + 1]
        determinant = p * s - q * r
        if not abs(determinant) > SMALLEST_PIVOT * abs(p * s):
            return False
        inverse = 1.0 / determinant
        x[i] = (s * first - q * second) * inverse
        x[i + 1] = (p * second - r * first) * inverse
    return True
