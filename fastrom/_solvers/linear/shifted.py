"""Solving (alpha M - beta A) x = b with the fastest method that A's structure allows.

A may be a CSR matrix, a dense array, or a `LinearOperator` that gives only its action.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from .direct import SparseLU
from .krylov import FORCING, Krylov
from .patterns import Embedding, pattern_of, same_pattern
from .stopping import StoppingCriterion
from .sweeps import PairSweep, Tridiagonal

MATRIX_FREE = "matrix-free GMRES"
# The most unknowns for which a matrix is assembled from its action, at one product for each.
LARGEST_ASSEMBLED = 20_000


class ShiftedSolver:
    """Solves (alpha M - beta A) x = b for one mass matrix M, and Jacobians A that change.

    It keeps the analysis of a pattern for as long as the Jacobian stays within it. If a structured
    method breaks down, a pivoting sparse LU takes over; `name` says so.
    """

    def __init__(self, mass: sp.csr_matrix | None, direct: bool = False) -> None:
        """`direct` is for algebraic rows, whose residuals would not bound an iteration's error."""
        self.name: str | None = None
        self._candidates: list[Any] = [Tridiagonal, PairSweep]  # fastest first
        if not direct:
            self._candidates.append(Krylov)
        self._mass = mass
        self._mass_factors: Any = None
        self._less_mass: _JacobianLessMass | None = None
        # The analysed pattern, its method if it has one, and the fallback.
        self._pattern: sp.csr_matrix | None = None
        self._method: Any = None
        self._lu: SparseLU | None = None
        # The last matrix with just that pattern. A model that refills it is not checked again.
        self._checked: Any = None

    def apply(self, jacobian: Any, alpha: float, beta: float, x: np.ndarray) -> np.ndarray:
        """(alpha M - beta A) x"""
        product = alpha * (x if self._mass is None else self._mass @ x)
        return product - beta * (jacobian @ x) if beta else product

    def solve(
        self,
        jacobian: Any,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        criterion: StoppingCriterion,
    ) -> bool:
        """Fill `x`, or return False for a singular matrix. Without beta, A is not looked at."""
        if not beta or (jacobian is not self._checked and not sp.issparse(jacobian)):
            if callable(jacobian):
                return self._solve_matrix_free(jacobian, alpha, beta, b, x, criterion)
            return self._solve_dense_or_mass(jacobian, alpha, beta, b, x)

        is_steady = alpha == 0
        if self._mass is not None:
            # The methods know only alpha I - beta A, and this is -beta (A - (alpha / beta) M).
            jacobian = self._subtract_mass(jacobian, alpha / beta)
            alpha = 0.0
        if jacobian is not self._checked:
            jacobian = self._on_pattern(jacobian)
        values = jacobian.data
        method = self._method
        if method and method.solve(values, alpha, beta, b, x, criterion, is_steady=is_steady):
            return True

        if not np.isfinite(values).all():  # That is no fault of the method, which stays.
            x[:] = np.nan
            return True
        if method:
            self.name = f"{method.name}, then sparse LU"
            self._method = None
        if self._lu is None:
            self._lu = SparseLU(jacobian)
        return self._lu.solve(values, alpha, beta, b, x, criterion)

    def _subtract_mass(self, jacobian: sp.csr_matrix, factor: float) -> sp.csr_matrix:
        """A - factor M, in a matrix that the next call overwrites."""
        jacobian.sum_duplicates()
        if self._less_mass is None or not same_pattern(jacobian, self._less_mass.jacobian_pattern):
            self._less_mass = _JacobianLessMass(jacobian, self._mass)
        return self._less_mass.fill(jacobian, factor)

    def _on_pattern(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        """`matrix` on the analysed pattern, which first grows to hold it and the diagonal."""
        matrix.sum_duplicates()
        if self._pattern is None:
            self._analyse(pattern_of(matrix) + sp.eye(matrix.shape[0]))
        elif not same_pattern(matrix, self._pattern):
            joint = pattern_of(matrix) + self._pattern
            if joint.nnz > self._pattern.nnz:
                self._analyse(joint)
        if same_pattern(matrix, self._pattern):
            self._checked = matrix
            return matrix
        return Embedding(matrix, self._pattern).widened(matrix.data)

    def _analyse(self, matrix: sp.spmatrix) -> None:
        """Adopt the pattern of `matrix`, and the first method that fits it."""
        self._pattern = pattern_of(matrix.tocsr())
        self._checked = None
        self._lu = None
        self._method = None
        self.name = "sparse LU"
        for candidate in self._candidates:
            if candidate.fits(self._pattern):
                self._method = candidate(self._pattern)
                self.name = candidate.name
                break

    def _solve_dense_or_mass(
        self, jacobian: Any, alpha: float, beta: float, b: np.ndarray, x: np.ndarray
    ) -> bool:
        """Solve with a dense Jacobian or, if beta is zero, with the mass matrix alone."""
        try:
            if beta:
                self.name = "dense LU"
                mass = np.eye(b.size) if self._mass is None else self._mass.toarray()
                x[:] = np.linalg.solve(alpha * mass - beta * jacobian, b)
            else:
                if self._mass_factors is None:
                    self._mass_factors = spla.splu(sp.csc_matrix(self._mass))
                x[:] = self._mass_factors.solve(b) / alpha
        except (RuntimeError, np.linalg.LinAlgError):
            return False
        return True

    def _solve_matrix_free(
        self,
        jacobian: Any,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        criterion: StoppingCriterion,
    ) -> bool:
        """Solve by SciPy's GMRES. Once that has stalled, assemble the matrix from its action."""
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
        matrix = _assemble(system)
        return SparseLU(matrix).solve(
            matrix.data, alpha=0.0, beta=-1.0, b=b, x=x, criterion=criterion
        )


class _JacobianLessMass:
    """A - factor M for Jacobians A of one pattern, on the joint pattern of A, M and the diagonal.

    It is formed in place, since SciPy's sum takes longer than a small solve.
    """

    def __init__(self, jacobian: sp.csr_matrix, mass: sp.csr_matrix) -> None:
        mass = sp.csr_matrix(mass, copy=True)
        mass.sum_duplicates()
        self.jacobian_pattern = pattern_of(jacobian)
        joint = pattern_of(self.jacobian_pattern + pattern_of(mass) + sp.eye(mass.shape[0]))
        self._mass_values = Embedding(mass, joint).widened(mass.data).data
        self._jacobian_places = Embedding(jacobian, joint).places
        self._matrix = joint

    def fill(self, jacobian: sp.csr_matrix, factor: float) -> sp.csr_matrix:
        np.multiply(self._mass_values, -factor, out=self._matrix.data)
        self._matrix.data[self._jacobian_places] += jacobian.data
        return self._matrix


def _assemble(operator: spla.LinearOperator) -> sp.csr_matrix:
    """The matrix of a square operator, column by column."""
    n = operator.shape[0]
    columns = []
    for j in range(n):
        unit_vector = np.eye(1, n, j)[0]
        column = operator @ unit_vector
        columns.append(sp.csc_matrix(column[:, None]))
    return sp.hstack(columns, format="csr")
