"""Direct solvers for (alpha I - beta A) x = b when A's pattern allows a single sweep.

`values` are A's entries in CSR order. Neither solver pivots, and each returns False when a pivot
is too small to trust. They are exact, so they ignore the arguments that stop an iteration.

Source: Golub and Van Loan, "Matrix Computations", sections 3.1 and 4.3.
"""

import numpy as np
import scipy.sparse as sp

from fastrom._support.jit import kernel, unsigned

from .patterns import entry_rows
from .stopping import StoppingCriterion

SMALLEST_PIVOT = 1e-8  # relative to the entries beside it


class Tridiagonal:
    """Thomas's algorithm, for a pattern that is the whole of the three central diagonals."""

    name = "tridiagonal"

    def __init__(self, pattern: sp.csr_matrix) -> None:
        self._ratios = np.zeros(pattern.shape[0])

    @staticmethod
    def fits(pattern: sp.csr_matrix) -> bool:
        if pattern.nnz != 3 * pattern.shape[0] - 2:
            return False
        return np.abs(entry_rows(pattern) - pattern.indices).max() <= 1

    def solve(
        self,
        values: np.ndarray,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        criterion: StoppingCriterion,
        *,
        is_steady: bool,
    ) -> bool:
        return _thomas(values, alpha, beta, b, x, self._ratios)


@kernel
def _thomas(
    values: np.ndarray, alpha: float, beta: float, b: np.ndarray, x: np.ndarray, ratios: np.ndarray
) -> bool:
    """Eliminate downwards and substitute upwards. `ratios` get each upper entry over its pivot."""
    n = b.size
    ratio = 0.0
    previous = 0.0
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
        ratio = upper * inverse
        ratios[i] = ratio
        previous = b[i] * inverse - lower * inverse * previous
        x[i] = previous
    for i in range(n - 2, -1, -1):
        if ratios[i] != 0.0:
            x[i] -= ratios[i] * x[i + 1]
    return True


class PairSweep:
    """Forward substitution, for a lower triangular pattern with full 2 x 2 diagonal blocks."""

    name = "block sweep"

    def __init__(self, pattern: sp.csr_matrix) -> None:
        self._indptr = unsigned(pattern.indptr)
        self._indices = unsigned(pattern.indices)

    @staticmethod
    def fits(pattern: sp.csr_matrix) -> bool:
        """Whether every row ends with the two columns of its own block."""
        n = pattern.shape[0]
        if n % 2 or np.diff(pattern.indptr).min() < 2:
            return False
        block_ends = np.arange(n) | 1
        row_ends = pattern.indptr[1:]
        last = pattern.indices[row_ends - 1]
        second_last = pattern.indices[row_ends - 2]
        return bool((last == block_ends).all() and (second_last == block_ends - 1).all())

    def solve(
        self,
        values: np.ndarray,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        criterion: StoppingCriterion,
        *,
        is_steady: bool,
    ) -> bool:
        return _sweep_pairs(self._indptr, self._indices, values, alpha, beta, b, x)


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
    """Solve for each pair of unknowns in turn, by Cramer's rule on its block [[p, q], [r, s]]."""
    two = np.uint32(2)
    for pair in range(b.size // 2):
        i = 2 * pair
        # Where the block starts in its two rows. The entries before it are of solved unknowns.
        top = np.uint32(indptr[i + 1] - two)
        bottom = np.uint32(indptr[i + 2] - two)
        top_sum = 0.0
        bottom_sum = 0.0
        for k in range(indptr[i], top):
            top_sum += values[k] * x[indices[k]]
        for k in range(indptr[i + 1], bottom):
            bottom_sum += values[k] * x[indices[k]]
        top_side = b[i] + beta * top_sum
        bottom_side = b[i + 1] + beta * bottom_sum

        p = alpha - beta * values[top]
        q = -beta * values[top + 1]
        r = -beta * values[bottom]
        s = alpha - beta * values[bottom + 1]
        determinant = p * s - q * r
        if not abs(determinant) > SMALLEST_PIVOT * abs(p * s):
            return False
        inverse = 1.0 / determinant
        x[i] = (s * top_side - q * bottom_side) * inverse
        x[i + 1] = (p * bottom_side - r * top_side) * inverse
    return True
