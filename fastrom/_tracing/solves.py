"""Solves with a constant matrix, as substitutions with its sparse factors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from . import short_axes
from .arguments import Function, refuse_argument
from .functions import as_array, joined
from .handlers import RefusalError
from .standins import concrete, holds_trace, plain, wrap
from .tape import tape

GENERAL = (None, "gen", "general", "banded")
SYMMETRIC = ("sym", "symmetric")
HERMITIAN = ("her", "hermitian", "pos", "positive definite")


def dense(a: Any, b: Any) -> Any:
    if np.ndim(a) != 2 or len(a) <= short_axes.LONGEST or holds_trace(a):
        return short_axes.solve(a, b)
    return _sparse(a, b)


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
        mirrored = np.swapaxes(half, -1, -2)
        if assume_a in HERMITIAN:
            return half + np.conjugate(mirrored) + np.tril(np.triu(a.real))
        return half + mirrored + np.tril(np.triu(a))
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
    if holds_trace(matrix) or getattr(matrix, "constant", matrix) is None:
        raise RefusalError(
            "it solves with a matrix that depends on x, t or mu; make that system's unknowns part "
            "of the state, with zero rows in the mass matrix"
        )
    if np.iscomplexobj(matrix := plain(matrix)):
        raise RefusalError("a solve with a complex matrix cannot be traced; split its parts")
    if np.ndim(matrix) > 2:
        raise RefusalError("this solver cannot be traced on a stack of matrices; loop over them")
    return matrix if sp.issparse(matrix) else np.asarray(matrix, float)


def _on_columns(solve: Callable[[Any], Any], b: Any) -> Any:
    """`solve` works along the first axis. A stack of right-hand sides has its rows on another."""
    b = as_array(b)
    if b.ndim <= 2:
        return solve(b)
    return np.moveaxis(solve(np.moveaxis(b, -2, 0)), 0, -2)


def _sparse(matrix: Any, b: Any) -> Any:
    lu = splu(sp.csc_matrix(_constant(matrix), dtype=float))
    return _on_columns(lambda columns: factored(lu, columns), b)


def factored(lu: Any, rhs: Any, /, trans: str = "N") -> Any:
    """`SuperLU.solve`."""
    b = as_array(rhs)
    if trans == "N":
        half = _triangular(lu.L, b[np.argsort(lu.perm_r)], True)
        return _triangular(lu.U, half, False)[lu.perm_c]
    half = _triangular(lu.U.T, b[np.argsort(lu.perm_c)], True)
    return _triangular(lu.L.T, half, False)[lu.perm_r]


def _triangular(matrix: Any, b: Any, lower: bool, is_unit: bool = False) -> Any:
    """The other triangle is not read."""
    matrix = sp.csr_matrix(_constant(matrix))
    b = as_array(b)
    if len(b) != matrix.shape[0]:
        raise ValueError(f"shapes {matrix.shape} and {b.shape} do not match")
    if np.iscomplexobj(b):
        return joined(*(_triangular(matrix, part, lower, is_unit) for part in (b.real, b.imag)))
    if not lower:
        return _triangular(matrix[::-1, ::-1], b[::-1], True, is_unit)[::-1]
    inverse = np.ones(len(b)) if is_unit else 1 / matrix.diagonal()
    below = sp.csr_matrix(sp.diags(-inverse) @ sp.tril(matrix, -1))
    columns = plain(b.reshape(len(b), -1).T * inverse)
    return wrap(np.stack([tape().substitution(below, c) for c in columns], 1).reshape(b.shape))


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False
) -> Any:
    a = _constant(a)
    if trans not in (0, "N"):
        a = a.T
        lower = not lower
    return _on_columns(lambda columns: _triangular(a, columns, lower, unit_diagonal), b)


def _spsolve_triangular(a: Any, b: Any, lower: bool = True, unit_diagonal: bool = False) -> Any:
    return _triangular(a, b, lower, unit_diagonal)


def _cho_solve(c_and_lower: Any, b: Any) -> Any:
    factor, lower = c_and_lower
    low = _constant(factor) if lower else _constant(factor).T
    return _on_columns(
        lambda columns: _triangular(low.T, _triangular(low, columns, True), False), b
    )


def _lu_solve(lu_and_piv: Any, b: Any, trans: int = 0) -> Any:
    both = _constant(lu_and_piv[0])
    order = np.arange(len(both))
    for row, pivot in enumerate(concrete(lu_and_piv[1])):
        order[[row, pivot]] = order[[pivot, row]]

    def solve(columns: Any) -> Any:
        if trans:
            half = _triangular(both.T, columns, True)
            return _triangular(both.T, half, False, True)[np.argsort(order)]
        return _triangular(both, _triangular(both, columns[order], True, True), False)

    return _on_columns(solve, b)


def _banded(bands: Any, above: int) -> sp.spmatrix:
    bands = _constant(bands)
    return sp.dia_matrix((bands, above - np.arange(len(bands))), (bands.shape[1],) * 2).tocsr()


def _solve_banded(l_and_u: Any, ab: Any, b: Any) -> Any:
    return _sparse(_banded(ab, l_and_u[1]), b)


def _solveh_banded(ab: Any, b: Any, lower: bool = False) -> Any:
    half = _banded(ab, 0 if lower else len(ab) - 1)
    return _sparse(half + half.T - sp.diags(half.diagonal()), b)


def _cho_solve_banded(cb_and_lower: Any, b: Any) -> Any:
    bands, lower = cb_and_lower
    return _cho_solve((_banded(bands, 0 if lower else len(bands) - 1), lower), b)


def _spsolve(a: Any, b: Any) -> Any:
    b = as_array(b)
    return _sparse(a, np.ravel(b) if b.shape[1:] == (1,) else b)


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
