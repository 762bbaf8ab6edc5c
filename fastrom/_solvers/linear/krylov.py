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
    inlined,
    kernel,
    multiply_sparse,
    set_scaled,
    unsigned,
    weighted_dot,
)

from . import ilu
from .stopping import StoppingCriterion

RESTART = 30  # the most iterations in one cycle
MAX_CYCLES = 5
NOT_CONVERGED = -1
# Newton's method gains nothing from an update more exact than this fraction of itself.
FORCING = 1e-4
# A poor preconditioner hides errors. The true residual bounds them, but on a stiff system
# overstates them, so it may be a larger fraction of the update.
TRUE_FORCING = 1e-2

# The factors are renewed at this age, or when beta has changed by more than this part of itself.
SOLVES_PER_FACTORISATION = 20
LARGEST_BETA_CHANGE = 0.1
# So many iterations age the factors as much as one more solve.
ITERATIONS_PER_SOLVE = 4

# The small least-squares problem of a cycle is one array. Its first RESTART rows are the columns
# of the Hessenberg matrix, and these rows follow.
COSINES = RESTART  # of the Givens rotations
SINES = RESTART + 1
RIGHT_SIDE = RESTART + 2


class Krylov:
    """Solves (alpha I - beta A) x = b by restarted GMRES, and reuses its preconditioner."""

    name = "ILU-GMRES"

    def __init__(self, pattern: sp.csr_matrix) -> None:
        self._indptr = unsigned(pattern.indptr)
        self._indices = unsigned(pattern.indices)
        self._basis = np.zeros((RESTART + 1, pattern.shape[0]))
        self._images = np.zeros_like(self._basis)
        self._least_squares = np.zeros((RIGHT_SIDE + 1, RESTART + 1))
        self._factors = ilu.allocate(pattern)
        # The coefficients that the factors were computed with, and the solves since then.
        self._alpha = math.nan
        self._beta = math.nan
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
        criterion: StoppingCriterion,
        *,
        is_steady: bool,
    ) -> bool:
        """Fill `x`, or return False if even fresh factors fail. `values` are A's entries."""
        matrix = (self._indptr, self._indices, values, alpha, beta)
        is_near = alpha == self._alpha and abs(beta - self._beta) <= LARGEST_BETA_CHANGE * abs(beta)
        if not is_near or self._age >= SOLVES_PER_FACTORISATION:
            if not ilu.factorise(*matrix, self._factors, self._basis[0]):
                return False
            self._alpha = alpha
            self._beta = beta
            self._age = 0

        workspace = (self._basis, self._images, self._least_squares)
        iterations = _gmres(*matrix, self._factors, b, x, *criterion, is_steady, *workspace)
        if iterations != NOT_CONVERGED:
            self._age += 1 + iterations // ITERATIONS_PER_SOLVE
            return True

        were_fresh = self._age == 0
        # Even fresh factors may be of a non-finite matrix, and must not fail the next one too.
        self._age = SOLVES_PER_FACTORISATION
        if were_fresh:
            return False
        return self.solve(values, alpha, beta, b, x, criterion, is_steady=is_steady)


# Its arrays come one by one, since Numba would look up the type of a record at every call.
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
    is_steady: bool,
    basis: np.ndarray,
    images: np.ndarray,
    least_squares: np.ndarray,
) -> int:
    """GMRES, preconditioned on the left. Returns the number of iterations, or NOT_CONVERGED.

    `basis` and `images` are (RESTART + 1, unknown). images[j] is the matrix times basis[j - 1], and
    images[0] is the true residual, without the preconditioner.
    """
    right_side = least_squares[RIGHT_SIDE]
    residual = images[0]
    fill(0.0, x)
    set_scaled(1.0, b, residual)
    iterations = 0
    # These limit the 2-norm, and so every unknown, of the preconditioned and the true residual.
    limit = tolerance
    true_limit = tolerance
    for cycle in range(MAX_CYCLES):
        norm = _extend_basis(factors, weights, residual, basis, 0, least_squares[0])
        if not math.isfinite(norm):
            return NOT_CONVERGED
        if cycle == 0:
            true_norm = math.sqrt(weighted_dot(row_weights, b, b))
            if (true_norm <= tolerance and not is_steady) or norm == 0:
                set_scaled(1.0, basis[0], x)
                return 0
            limit = max(tolerance, FORCING * norm)
            true_limit = max(10 * tolerance, TRUE_FORCING * norm)
            if is_steady:  # Its residual has no state's units, and is compared with the first.
                true_limit = FORCING * true_norm

        right_side[0] = norm
        j = 0
        while j < RESTART:
            _divide(basis[j], norm)
            _multiply(indptr, indices, values, alpha, beta, basis[j], images[j + 1])
            norm = _extend_basis(factors, weights, images[j + 1], basis, j + 1, least_squares[j])
            if not math.isfinite(norm) or not _rotate(least_squares, j, norm):
                return NOT_CONVERGED
            j += 1
            if abs(right_side[j]) <= limit:
                break
        iterations += j

        reached = abs(right_side[j])
        _add_correction(least_squares, j, basis, images, x)
        if reached <= limit:
            true_norm = math.sqrt(weighted_dot(row_weights, residual, residual))
            if true_norm <= true_limit:
                return iterations
            limit = 0.1 * reached * true_limit / true_norm
    return NOT_CONVERGED


@inlined
def _divide(vector: np.ndarray, norm: float) -> None:
    scale = 1.0 / norm
    for i in range(vector.size):
        vector[i] *= scale


@inlined
def _multiply(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    alpha: float,
    beta: float,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = (alpha I - beta A) vector"""
    multiply_sparse(indptr, indices, values, vector, out)
    for i in range(out.size):
        out[i] = alpha * vector[i] - beta * out[i]


@inlined
def _extend_basis(
    factors: ilu.Factors,
    weights: np.ndarray,
    image: np.ndarray,
    basis: np.ndarray,
    j: int,
    column: np.ndarray,
) -> float:
    """Set basis[j] to the part of (L U)^-1 image that is orthogonal to the rows before it.

    It returns that part's norm. `column` receives the coefficients of modified Gram-Schmidt.
    """
    vector = basis[j]
    ilu.solve(factors, image, vector)
    for i in range(j):
        column[i] = weighted_dot(weights, vector, basis[i])
        add_scaled(-column[i], basis[i], vector)
    return math.sqrt(weighted_dot(weights, vector, vector))


@inlined
def _rotate(least_squares: np.ndarray, j: int, subdiagonal: float) -> bool:
    """Bring column j of the Hessenberg matrix to triangular form by Givens rotations.

    Entry j + 1 of the right side is then the residual's norm, up to its sign. Returns False if the
    matrix is singular.
    """
    column = least_squares[j]
    cosines = least_squares[COSINES]
    sines = least_squares[SINES]
    right_side = least_squares[RIGHT_SIDE]
    for i in range(j):
        upper = column[i]
        lower = column[i + 1]
        column[i] = cosines[i] * upper + sines[i] * lower
        column[i + 1] = cosines[i] * lower - sines[i] * upper
    radius = math.hypot(column[j], subdiagonal)
    if radius == 0:
        return False
    cosines[j] = column[j] / radius
    sines[j] = subdiagonal / radius
    column[j] = radius
    right_side[j + 1] = -sines[j] * right_side[j]
    right_side[j] *= cosines[j]
    return True


@inlined
def _add_correction(
    least_squares: np.ndarray, size: int, basis: np.ndarray, images: np.ndarray, x: np.ndarray
) -> None:
    """Solve the triangular system of `size` columns, and move x and the true residual with it."""
    coefficients = least_squares[RIGHT_SIDE]
    residual = images[0]
    for i in range(size - 1, -1, -1):
        coefficients[i] /= least_squares[i, i]
        for k in range(i):
            coefficients[k] -= least_squares[i, k] * coefficients[i]
        add_scaled(coefficients[i], basis[i], x)
        add_scaled(-coefficients[i], images[i + 1], residual)
