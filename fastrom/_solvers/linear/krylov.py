"""GMRES with an incomplete LU preconditioner, for any sparse pattern.

    minimise |(L U)^-1 (b - (alpha I - beta A) x)| over a Krylov space

SciPy's GMRES has no weighted norm, and spends more on set-up than the two or three iterations
of a typical time step take.

Source: Saad, "Iterative Methods for Sparse Linear Systems", sections 6.5 and 9.3.
"""

import math

import numpy as np
import scipy.sparse as sp

from fastrom._support.jit import (
    add_scaled,
    fill,
    kernel,
    multiply_sparse,
    set_scaled,
    unsigned,
    weighted_dot,
)

from . import ilu

RESTART, MAX_CYCLES = 30, 5
SOLVES_PER_FACTORISATION = 20
# Newton's method gains nothing from a step more exact than this fraction of itself.
FORCING = 1e-4


class Krylov:
    name = "ILU-GMRES"

    def __init__(self, pattern: sp.csr_matrix) -> None:
        self._pattern = unsigned(pattern.indptr), unsigned(pattern.indices)
        self._factors = ilu.allocate(pattern)
        self._basis = np.zeros((RESTART + 1, pattern.shape[0]))
        self._small = np.zeros((RESTART + 3, RESTART + 1))
        self._shift = (math.nan, math.nan)
        self._age = 0

    @staticmethod
    def fits(pattern: sp.csr_matrix) -> bool:
        return True

    def solve(
        self,
        values: np.ndarray,
        alpha: float,
        beta: float,
        b: np.ndarray,
        x: np.ndarray,
        weights: np.ndarray,
        tolerance: float,
    ) -> bool:
        """Solve until the error is well below `tolerance`, in the norm that `weights` define."""
        system = (*self._pattern, values, alpha, beta, self._factors)
        current = alpha == self._shift[0] and abs(beta - self._shift[1]) <= 0.1 * abs(beta)
        if not current or self._age >= SOLVES_PER_FACTORISATION:
            if not ilu.factorise(*system, self._basis[0]):
                return False
            self._shift, self._age = (alpha, beta), 0
        iterations = _gmres(*system, b, x, weights, 0.1 * tolerance, self._basis, self._small)
        if iterations < 0 and self._age > 0:
            self._age = SOLVES_PER_FACTORISATION
            return self.solve(values, alpha, beta, b, x, weights, tolerance)
        self._age += 1 + iterations // 4
        return iterations >= 0


@kernel
def _gmres(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    alpha: float,
    beta: float,
    factors: ilu.Factors,
    b: np.ndarray,
    x: np.ndarray,
    weights: np.ndarray,
    tolerance: float,
    basis: np.ndarray,
    small: np.ndarray,
) -> int:
    """The number of iterations, or -1. Preconditioned on the left, so residuals are errors."""
    cosines, sines, projected = small[RESTART], small[RESTART + 1], small[RESTART + 2]
    fill(0.0, x)
    iterations = 0
    for cycle in range(MAX_CYCLES):
        for j in range(RESTART + 1):
            # Column 0 is the residual; the others extend the Krylov space.
            w, source = basis[j], basis[j - 1] if j > 0 else x
            if j == 0 and cycle == 0:
                set_scaled(1.0, b, w)
            else:
                multiply_sparse(indptr, indices, values, source, w)
                for i in range(w.size):
                    product = alpha * source[i] - beta * w[i]
                    w[i] = product if j > 0 else b[i] - product
            ilu.solve_in_place(factors, w)
            column = small[max(j - 1, 0)]
            for i in range(j):
                column[i] = weighted_dot(weights, w, basis[i])
                add_scaled(-column[i], basis[i], w)
            norm = math.sqrt(weighted_dot(weights, w, w))
            if not math.isfinite(norm):
                return -1
            if j == 0:
                if norm <= 0.1 * tolerance:
                    add_scaled(1.0, w, x)
                    return iterations
                if cycle == 0:
                    tolerance = max(tolerance, FORCING * norm)
                projected[0] = norm
            else:
                iterations += 1
                _rotate(column, norm, j - 1, cosines, sines, projected)
                converged = abs(projected[j]) <= tolerance
                if converged or j == RESTART:
                    for i in range(j - 1, -1, -1):
                        projected[i] /= small[i, i]
                        for k in range(i):
                            projected[k] -= small[i, k] * projected[i]
                        add_scaled(projected[i], basis[i], x)
                    if converged:
                        return iterations
            scale = 1.0 / norm
            for i in range(w.size):
                w[i] *= scale
    return -1


@kernel
def _rotate(
    column: np.ndarray,
    below: float,
    j: int,
    cosines: np.ndarray,
    sines: np.ndarray,
    projected: np.ndarray,
) -> None:
    """Bring the Hessenberg matrix's newest column to triangular form by Givens rotations."""
    for i in range(j):
        upper, lower = column[i], column[i + 1]
        column[i] = cosines[i] * upper + sines[i] * lower
        column[i + 1] = cosines[i] * lower - sines[i] * upper
    radius = math.hypot(column[j], below)
    cosines[j], sines[j] = column[j] / radius, below / radius
    column[j] = radius
    projected[j + 1] = -sines[j] * projected[j]
    projected[j] *= cosines[j]
