"""The rules for solves with a constant matrix, as substitutions with its sparse factors.

A private rule has the name of the function in `scipy.linalg` or `scipy.sparse.linalg`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from . import small_matrices
from .arguments import Function, refuse_argument
from .functions import as_array, joined
from .handlers import RefusalError
from .standins import concrete, holds_trace, plain, wrap
from .tape import active_tape

# The values of `assume_a`.
GENERAL = (None, "gen", "general", "banded")
SYMMETRIC = ("sym", "symmetric")
HERMITIAN = ("her", "hermitian", "pos", "positive definite")


def dense(a: Any, b: Any) -> Any:
    """`np.linalg.solve`. Only one large constant matrix is factorised."""
    if np.ndim(a) != 2 or len(a) <= small_matrices.MOST_COLUMNS or holds_trace(a):
        return small_matrices.solve(a, b)
    return _by_sparse_lu(a, b)


def _solve(
    a: Any, b: Any, lower: bool = False, assume_a: str | None = None, transposed: bool = False
) -> Any:
    a = _as_read(as_array(a, ndmin=2), assume_a, lower)
    return dense(np.swapaxes(a, -1, -2) if transposed else a, as_array(b, ndmin=1))


def _as_read(a: Any, assume_a: str | None, lower: bool) -> Any:
    """The matrix that SciPy solves with. It reads only the entries that the structure needs."""
    if assume_a in GENERAL:
        return a
    if assume_a in SYMMETRIC or assume_a in HERMITIAN:
        half = np.tril(a, -1) if lower else np.triu(a, 1)
        other_half = np.swapaxes(half, -1, -2)
        if assume_a in HERMITIAN:
            return half + np.conjugate(other_half) + np.tril(np.triu(a.real))
        return half + other_half + np.tril(np.triu(a))
    n = a.shape[-1]
    bands = {
        "diagonal": (0, 0),
        "tridiagonal": (1, 1),
        "lower triangular": (n, 0),
        "upper triangular": (0, n),
    }
    if assume_a not in bands:
        refuse_argument("scipy.linalg.solve", "assume_a", assume_a)
    below, above = bands[assume_a]
    return np.tril(np.triu(a, -below), above)


def _constant(matrix: Any) -> Any:
    """The plain data of one real, constant matrix. Any other is refused."""
    if holds_trace(matrix) or getattr(matrix, "constant", matrix) is None:
        raise RefusalError(
            "it solves with a matrix that depends on x, t or mu; make that system's unknowns part "
            "of the state, with zero rows in the mass matrix"
        )
    matrix = plain(matrix)
    if np.iscomplexobj(matrix):
        raise RefusalError("a solve with a complex matrix cannot be traced; split its parts")
    if np.ndim(matrix) > 2:
        raise RefusalError("this solver cannot be traced on a stack of matrices; loop over them")
    return matrix if sp.issparse(matrix) else np.asarray(matrix, float)


def _on_columns(solve: Callable[[Any], Any], b: Any) -> Any:
    """Apply a solve that works along the first axis to b, or to a stack (..., row, column)."""
    b = as_array(b)
    if b.ndim <= 2:
        return solve(b)
    return np.moveaxis(solve(np.moveaxis(b, -2, 0)), 0, -2)


def _by_sparse_lu(matrix: Any, b: Any) -> Any:
    lu = splu(sp.csc_matrix(_constant(matrix), dtype=float))
    return _on_columns(lambda columns: factored(lu, columns), b)


def factored(lu: Any, rhs: Any, /, trans: str = "N") -> Any:
    """`SuperLU.solve`."""
    b = as_array(rhs)
    if trans == "N":
        half = _triangular(lu.L, b[np.argsort(lu.perm_r)], lower=True)
        return _triangular(lu.U, half, lower=False)[lu.perm_c]
    half = _triangular(lu.U.T, b[np.argsort(lu.perm_c)], lower=True)
    return _triangular(lu.L.T, half, lower=False)[lu.perm_r]


def _triangular(matrix: Any, b: Any, *, lower: bool, is_unit: bool = False) -> Any:
    """Solve with the lower or upper triangle of a matrix. `is_unit` takes its diagonal as ones."""
    matrix = sp.csr_matrix(_constant(matrix))
    b = as_array(b)
    if len(b) != matrix.shape[0]:
        raise ValueError(f"shapes {matrix.shape} and {b.shape} do not match")
    if np.iscomplexobj(b):
        real = _triangular(matrix, b.real, lower=lower, is_unit=is_unit)
        imaginary = _triangular(matrix, b.imag, lower=lower, is_unit=is_unit)
        return joined(real, imaginary)
    if not lower:
        return _triangular(matrix[::-1, ::-1], b[::-1], lower=True, is_unit=is_unit)[::-1]
    inverse = np.ones(len(b)) if is_unit else 1 / matrix.diagonal()
    below = sp.csr_matrix(sp.diags(-inverse) @ sp.tril(matrix, -1))
    columns = plain(b.reshape(len(b), -1).T * inverse)
    solutions = [active_tape().substitution(below, column) for column in columns]
    return wrap(np.stack(solutions, axis=1).reshape(b.shape))


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False
) -> Any:
    a = _constant(a)
    if trans not in (0, "N"):
        a = a.T
        lower = not lower
    return _on_columns(
        lambda columns: _triangular(a, columns, lower=lower, is_unit=unit_diagonal), b
    )


def _spsolve_triangular(a: Any, b: Any, lower: bool = True, unit_diagonal: bool = False) -> Any:
    return _triangular(a, b, lower=lower, is_unit=unit_diagonal)


def _cho_solve(c_and_lower: Any, b: Any) -> Any:
    """Solve with a Cholesky factor, which is the lower or the upper triangle of its array."""
    factor, lower = c_and_lower
    low = _constant(factor) if lower else _constant(factor).T

    def solve(columns: Any) -> Any:
        half = _triangular(low, columns, lower=True)
        return _triangular(low.T, half, lower=False)

    return _on_columns(solve, b)


def _lu_solve(lu_and_piv: Any, b: Any, trans: int = 0) -> Any:
    """Solve with LAPACK's factors: L and U in one array, and the exchanges of rows."""
    both = _constant(lu_and_piv[0])
    order = np.arange(len(both))
    for row, pivot in enumerate(concrete(lu_and_piv[1])):
        order[[row, pivot]] = order[[pivot, row]]

    def solve(columns: Any) -> Any:
        if trans:
            half = _triangular(both.T, columns, lower=True)
            return _triangular(both.T, half, lower=False, is_unit=True)[np.argsort(order)]
        half = _triangular(both, columns[order], lower=True, is_unit=True)
        return _triangular(both, half, lower=False)

    return _on_columns(solve, b)


def _banded(bands: Any, above: int) -> sp.spmatrix:
    """A sparse matrix from LAPACK's (band, column) storage, with `above` upper bands."""
    bands = _constant(bands)
    offsets = above - np.arange(len(bands))
    n = bands.shape[1]
    return sp.dia_matrix((bands, offsets), shape=(n, n)).tocsr()


def _solve_banded(l_and_u: Any, ab: Any, b: Any) -> Any:
    return _by_sparse_lu(_banded(ab, l_and_u[1]), b)


def _solveh_banded(ab: Any, b: Any, lower: bool = False) -> Any:
    half = _banded(ab, 0 if lower else len(ab) - 1)
    return _by_sparse_lu(half + half.T - sp.diags(half.diagonal()), b)


def _cho_solve_banded(cb_and_lower: Any, b: Any) -> Any:
    bands, lower = cb_and_lower
    return _cho_solve((_banded(bands, 0 if lower else len(bands) - 1), lower), b)


def _spsolve(a: Any, b: Any) -> Any:
    b = as_array(b)
    return _by_sparse_lu(a, np.ravel(b) if b.shape[1:] == (1,) else b)


RULES: dict[str, Function] = {
    "solve": _solve,
    "spsolve": _spsolve,
    "solve_triangular": _solve_triangular,
    "spsolve_triangular": _spsolve_triangular,
    "cho_solve": _cho_solve,
    "lu_solve": _lu_solve,
    "solve_banded": _solve_banded,
    "solveh_banded": _solveh_banded,
    "cho_solve_banded": _cho_solve_banded,
}
