"""Solving (alpha M - beta A) x = b with the fastest method that A's structure allows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from .direct import SparseLU
from .goal import Goal
from .krylov import FORCING, Krylov
from .sweeps import PairSweep, Tridiagonal

MATRIX_FREE, LARGEST_ASSEMBLED = "matrix-free GMRES", 20_000


class ShiftedSolver:
    """Keeps the analysis of a pattern for as long as the Jacobian stays within it.

    If a structured method breaks down, a pivoting sparse LU takes over; `name` says so.
    """

    def __init__(self, mass: sp.csr_matrix | None, direct: bool = False) -> None:
        """`direct` is for algebraic rows, whose residuals would not bound an iteration's error."""
        self._direct = direct
        self.name: str | None = None
        self._mass = mass
        self._mass_factors: Any = None
        self._pattern: sp.csr_matrix | None = None
        self._method: Any = None
        self._matrix: Any = None
        self._lu: SparseLU | None = None
        self._joined: tuple[Any, ...] = ()

    def apply(self, jacobian: Any, alpha: float, beta: float, x: np.ndarray) -> np.ndarray:
        product = alpha * (x if self._mass is None else self._mass @ x)
        return product - beta * (jacobian @ x) if beta else product

    def solve(
        self,
        jacobian: Any,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        goal: Goal,
    ) -> bool:
        """Fill `x`, or return False for a singular matrix. Without beta, A is not looked at."""
        if not beta or (jacobian is not self._matrix and not sp.issparse(jacobian)):
            if callable(jacobian):
                return self._solve_matrix_free(jacobian, alpha, beta, b, x, goal)
            return self._solve_dense_or_mass(jacobian, alpha, beta, b, x)
        steady = alpha == 0
        if self._mass is not None:
            jacobian, alpha, beta = self._less_mass(jacobian, alpha / beta), 0.0, beta
        if jacobian is not self._matrix:
            jacobian = self._on_pattern(jacobian)
        values = jacobian.data
        if self._method and self._method.solve(values, alpha, beta, b, x, goal, steady):
            return True
        if not np.isfinite(values).all():
            x[:] = np.nan
            return True
        if self._method:
            self.name, self._method = f"{self._method.name}, then sparse LU", None
        self._lu = self._lu or SparseLU(jacobian)
        return self._lu.solve(values, alpha, beta, b, x, goal)

    def _less_mass(self, jacobian: sp.csr_matrix, share: float) -> sp.csr_matrix:
        """In place on their joint pattern, since SciPy's sum takes longer than a small solve."""
        jacobian.sum_duplicates()
        if not self._joined or not _same_pattern(jacobian, self._joined[0]):
            mass = sp.csr_matrix(self._mass, copy=True)
            mass.sum_duplicates()
            both = _ones(_ones(jacobian) + _ones(mass) + sp.eye(mass.shape[0]))
            keys, masses = _keys(both), np.zeros(both.nnz)
            masses[np.searchsorted(keys, _keys(mass))] = mass.data
            self._joined = _ones(jacobian), both, np.searchsorted(keys, _keys(jacobian)), masses
        _, both, places, masses = self._joined
        np.multiply(masses, -share, out=both.data)
        both.data[places] += jacobian.data
        return both

    def _on_pattern(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        """`matrix` on the analysed pattern, which first grows to hold it and the diagonal."""
        matrix.sum_duplicates()
        pattern = self._pattern
        if pattern is None or not _same_pattern(matrix, pattern):
            grown = _ones(matrix) + (sp.eye(matrix.shape[0]) if pattern is None else pattern)
            if pattern is None or grown.nnz > pattern.nnz:
                pattern = self._pattern = _ones(grown.tocsr())
                methods: list[Any] = [Tridiagonal, PairSweep] + [Krylov] * (not self._direct)
                self._method = next((m(pattern) for m in methods if m.fits(pattern)), None)
                self.name, self._matrix = self._method.name if self._method else "sparse LU", None
                self._lu = None
        if _same_pattern(matrix, pattern):
            self._matrix = matrix
            return matrix
        embedded = pattern * 0.0
        embedded.data[np.searchsorted(_keys(pattern), _keys(matrix))] = matrix.data
        return embedded

    def _solve_dense_or_mass(
        self, jacobian: Any, alpha: float, beta: float, b: np.ndarray, x: np.ndarray
    ) -> bool:
        try:
            if not beta:
                self._mass_factors = self._mass_factors or spla.splu(sp.csc_matrix(self._mass))
                x[:] = self._mass_factors.solve(b) / alpha
            else:
                self.name = "dense LU"
                mass = np.eye(b.size) if self._mass is None else self._mass.toarray()
                x[:] = np.linalg.solve(alpha * mass - beta * jacobian, b)
        except (RuntimeError, np.linalg.LinAlgError):
            return False
        return True

    def _solve_matrix_free(
        self, jacobian: Any, alpha: float, beta: float, b: np.ndarray, x: np.ndarray, goal: Goal
    ) -> bool:
        """If GMRES stalls, the matrix is assembled from its action, column by column."""
        system = spla.LinearOperator(
            jacobian.shape, lambda v: self.apply(jacobian, alpha, beta, v), dtype=float
        )
        if self.name in (None, MATRIX_FREE):
            self.name = MATRIX_FREE
            x[:], stalled = spla.gmres(system, b, rtol=FORCING / 100, restart=100, maxiter=20)
            if not stalled or not np.isfinite(x).all():
                return True
            if np.linalg.norm(system @ x - b) <= 10 * FORCING * np.linalg.norm(b):
                return True
        if b.size > LARGEST_ASSEMBLED:
            return False
        self.name = f"{MATRIX_FREE}, then sparse LU"
        columns = [
            sp.csc_matrix((system @ np.eye(1, b.size, j)[0])[:, None]) for j in range(b.size)
        ]
        matrix = sp.hstack(columns, format="csr")
        return SparseLU(matrix).solve(matrix.data, 0.0, -1.0, b, x, goal)


def _same_pattern(a: sp.csr_matrix, b: sp.csr_matrix) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


def _ones(matrix: sp.csr_matrix) -> sp.csr_matrix:
    ones = sp.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    return ones.sorted_indices()


def _keys(matrix: sp.csr_matrix) -> np.ndarray:
    n = matrix.shape[0]
    return np.repeat(np.arange(n, dtype=np.int64) * n, np.diff(matrix.indptr)) + matrix.indices
