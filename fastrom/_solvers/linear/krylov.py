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
from .goal import Goal

RESTART, MAX_CYCLES = 30, 5
SOLVES_PER_FACTORISATION = 20
# Newton's method gains nothing from a step more exact than this fraction of itself.
FORCING = 1e-4
# A poor preconditioner hides errors. The true residual bounds them, but on a stiff system
# overstates them, so it may be a larger fraction of the step.
TRUE_FORCING = 1e-2


class Krylov:
    name = "ILU-GMRES"

    def __init__(self, pattern: sp.csr_matrix) -> None:
        self._pattern = unsigned(pattern.indptr), unsigned(pattern.indices)
        self._factors = ilu.allocate(pattern)
        self._basis = np.zeros((RESTART + 1, pattern.shape[0]))
        self._products = np.zeros_like(self._basis)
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
        goal: Goal,
        steady: bool,
    ) -> bool:
        system = (*self._pattern, values, alpha, beta, self._factors)
        current = alpha == self._shift[0] and abs(beta - self._shift[1]) <= 0.1 * abs(beta)
        if not current or self._age >= SOLVES_PER_FACTORISATION:
            if not ilu.factorise(*system, self._basis[0]):
                return False
            self._shift, self._age = (alpha, beta), 0
        iterations = _gmres(*system, b, x, *goal, steady, self._basis, self._products, self._small)
        if iterations < 0 and self._age > 0:
            self._age = SOLVES_PER_FACTORISATION
            return self.solve(values, alpha, beta, b, x, goal, steady)
        if iterations < 0:
            # The factors may be of a non-finite matrix, and must not fail the next one too.
            self._age = SOLVES_PER_FACTORISATION
            return False
        self._age += 1 + iterations // 4
        return True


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
    row_weights: np.ndarray,
    tolerance: float,
    steady: bool,
    basis: np.ndarray,
    products: np.ndarray,
    small: np.ndarray,
) -> int:
    """The number of iterations, or -1. It is preconditioned on the left."""
    cosines, sines, projected = small[RESTART], small[RESTART + 1], small[RESTART + 2]
    residual, iterations = products[0], 0  # The residual is the true one.
    fill(0.0, x)
    set_scaled(1.0, b, residual)
    target = allowed = tolerance  # on the 2-norm, and so on every unknown
    for cycle in range(MAX_CYCLES):
        for j in range(RESTART + 1):
            # Column 0 is the residual; the others extend the Krylov space.
            w = basis[j]
            if j > 0:
                source, product = basis[j - 1], products[j]
                multiply_sparse(indptr, indices, values, source, product)
                for i in range(w.size):
                    product[i] = alpha * source[i] - beta * product[i]
            ilu.solve(factors, products[j], w)
            column = small[max(j - 1, 0)]
            for i in range(j):
                column[i] = weighted_dot(weights, w, basis[i])
                add_scaled(-column[i], basis[i], w)
            norm = math.sqrt(weighted_dot(weights, w, w))
            if not math.isfinite(norm):
                return -1
            if j == 0:
                if cycle == 0:
                    size = math.sqrt(weighted_dot(row_weights, b, b))
                    if (size <= tolerance and not steady) or norm == 0:
                        set_scaled(1.0, w, x)
                        return 0
                    target = max(target, FORCING * norm)
                    # A steady residual has no state's units, and is compared with the first.
                    allowed = FORCING * size if steady else max(10 * tolerance, TRUE_FORCING * norm)
                projected[0] = norm
            else:
                iterations += 1
                if not _rotate(column, norm, j - 1, cosines, sines, projected):
                    return -1
                if abs(projected[j]) <= target or j == RESTART:
                    reached = abs(projected[j])
                    for i in range(j - 1, -1, -1):
                        projected[i] /= small[i, i]
                        for k in range(i):
                            projected[k] -= small[i, k] * projected[i]
                        add_scaled(projected[i], basis[i], x)
                        add_scaled(-projected[i], products[i + 1], residual)
                    left = math.sqrt(weighted_dot(row_weights, residual, residual))
                    if reached <= target and left <= allowed:
                        return iterations
                    if reached <= target:
                        target = 0.1 * reached * allowed / left
                    break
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
) -> bool:
    """Bring the Hessenberg matrix's newest column to triangular form by Givens rotations.

    Returns False if the matrix is singular.
    """
    for i in range(j):
        upper, lower = column[i], column[i + 1]
        column[i] = cosines[i] * upper + sines[i] * lower
        column[i + 1] = cosines[i] * lower - sines[i] * upper
    radius = math.hypot(column[j], below)
    if radius == 0:
        return False
    cosines[j], sines[j] = column[j] / radius, below / radius
    column[j] = radius
    projected[j + 1] = -sines[j] * projected[j]
    projected[j] *= cosines[j]
    return True
