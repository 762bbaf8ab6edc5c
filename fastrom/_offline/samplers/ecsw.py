"""Energy-conserving sampling and weighting (ECSW).

    minimise |G w - b| over sparse w >= 0

Column c of G is cell c's share of the projection's inner products at training states, and b has
their sums over the mesh.

Source: Farhat, Avery, Chapman and Cortial, Int. J. Numer. Meth. Engng 98 (2014).
"""

import math
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from fastrom._offline.integrands import Integrands

from . import Samples

ROWS_AT_ONCE = 500  # of G, which is never held whole
RIDGE = 1e-12  # on a Gram matrix whose diagonal is 1


def ecsw(integrands: Integrands, sizes: Iterable[int], rng: np.random.Generator) -> Samples:
    """Energy-conserving sampling and weighting: a sparse non-negative fit of the sums."""
    n_cells = integrands.cells.size
    gram = np.zeros((n_cells, n_cells), order="F")  # G^T G
    target = np.zeros(n_cells)  # G^T b
    n_blocks = math.ceil(integrands.sums.size / ROWS_AT_ONCE)
    for states in np.array_split(np.arange(len(integrands.sums)), n_blocks):
        tests = integrands.tests[states]
        vectors = integrands.vectors[states]
        block = np.einsum("sicx,sjcx->sijc", tests, vectors, dtype=float).reshape(-1, n_cells)
        scipy.linalg.blas.dsyrk(1.0, block.T, beta=1.0, c=gram, overwrite_c=True)
        target += integrands.sums[states].ravel() @ block
    gram += np.triu(gram, 1).T  # dsyrk fills the upper triangle only.
    return _growing_nnls(gram.T, target, sizes)


def _growing_nnls(gram: np.ndarray, target: np.ndarray, sizes: Iterable[int]) -> Samples:
    """Non-negative least squares on normal equations, reported as its set reaches each size.

    SciPy's `nnls` cannot stop early, and the early, sparse iterates are the point here. `gram` is
    overwritten.
    """
    column_norms = np.sqrt(np.maximum(gram.diagonal(), 1e-14 * gram.diagonal().max()))
    gram /= column_norms
    gram /= column_norms[:, None]
    active = _ActiveSet(gram, target / column_norms)
    for size in sizes:
        active.grow_to(size)
        order = np.argsort(active.columns)
        weights = active.weights / column_norms[active.columns]
        yield active.columns[order], weights[order]
        if active.columns.size < size:
            return


class _ActiveSet:
    """Lawson and Hanson's method: the columns with positive weights, and their best fit."""

    def __init__(self, gram: np.ndarray, target: np.ndarray) -> None:
        self.gram = gram
        self.target = target
        self.columns = np.empty(0, dtype=int)
        self.weights = np.empty(0)
        self.factor = np.empty((0, 0))  # the upper Cholesky factor of `gram` on those columns

    def grow_to(self, size: int) -> None:
        """Add the column of steepest descent, until there are `size` or none would help."""
        for _ in range(3 * size):  # Columns also leave, so this could cycle.
            descent = self.target - self.weights @ self.gram[self.columns]
            descent[self.columns] = 0.0
            best = int(descent.argmax())
            if self.columns.size >= size or descent[best] <= 1e-10 * self.target.max():
                return
            self._add(best)
            self._refit()

    def _add(self, column: int) -> None:
        above = scipy.linalg.solve_triangular(
            self.factor, self.gram[column, self.columns], trans="T", check_finite=False
        )
        diagonal = np.sqrt(max(1 + RIDGE - above @ above, RIDGE))
        self.factor = np.pad(self.factor, (0, 1))
        self.factor[:, -1] = np.append(above, diagonal)
        self.columns = np.append(self.columns, column)
        self.weights = np.append(self.weights, 0.0)

    def _refit(self) -> None:
        """Move towards the unconstrained fit, dropping each column whose weight reaches zero."""
        unconstrained = self._unconstrained_weights()
        while unconstrained.min() <= 0:
            step_to_zero = np.full(unconstrained.size, np.inf)
            fall = self.weights - unconstrained + 1e-300
            np.divide(self.weights, fall, out=step_to_zero, where=unconstrained <= 0)
            blocking = int(step_to_zero.argmin())
            self.weights = self.weights + step_to_zero[blocking] * (unconstrained - self.weights)
            self._remove(blocking)
            unconstrained = self._unconstrained_weights()
        self.weights = unconstrained

    def _unconstrained_weights(self) -> np.ndarray:
        is_lower = False
        target = self.target[self.columns]
        return scipy.linalg.cho_solve((self.factor, is_lower), target, check_finite=False)

    def _remove(self, position: int) -> None:
        identity = np.eye(self.columns.size, order="F")
        _, factor = scipy.linalg.qr_delete(
            identity, self.factor, position, which="col", check_finite=False
        )
        self.factor = factor[:-1]
        self.columns = np.delete(self.columns, position)
        self.weights = np.delete(self.weights, position)
