"""Solves with a constant matrix, as substitutions with its sparse factors."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from . import short_axes
from .functions import Function, as_array
from .handlers import RefusalError
from .standins import holds_trace, plain, wrap
from .tape import tape
from .ufuncs import joined


def rule_of(function: Function, name: str, module: str) -> Function | None:
    if name == "solve" and type(owner := getattr(function, "__self__", None)).__name__ == "SuperLU":
        return partial(_factored, owner)
    return RULES.get(name) if module.startswith("scipy.") and ".linalg" in module else None


def dense(a: Any, b: Any, **options: Any) -> Any:
    if np.ndim(a) != 2 or len(a) <= short_axes.LONGEST or holds_trace(a):
        return short_axes.solve(np.swapaxes(a, -1, -2) if options.get("transposed") else a, b)
    return _sparse(plain(a).T if options.get("transposed") else plain(a), b)


def _constant(matrix: Any) -> Any:
    if holds_trace(matrix) or getattr(matrix, "constant", matrix) is None:
        raise RefusalError(
            "it solves with a matrix that depends on x, t or mu; make that system's unknowns part "
            "of the state, with zero rows in the mass matrix"
        )
    if np.iscomplexobj(matrix := plain(matrix)):
        raise RefusalError("a solve with a complex matrix cannot be traced; split its parts")
    return matrix if sp.issparse(matrix) else np.asarray(matrix, float)


def _sparse(A: Any, b: Any, *_: Any, **__: Any) -> Any:
    return _factored(splu(sp.csc_matrix(_constant(A), dtype=float)), b)


def _factored(lu: Any, rhs: Any, trans: str = "N") -> Any:
    b = as_array(rhs)
    if trans == "N":
        return _triangular(lu.U, _triangular(lu.L, b[np.argsort(lu.perm_r)], True), False)[
            lu.perm_c
        ]
    return _triangular(lu.L.T, _triangular(lu.U.T, b[np.argsort(lu.perm_c)], True), False)[
        lu.perm_r
    ]


def _triangular(matrix: Any, b: Any, lower: bool, is_unit: bool = False) -> Any:
    """The other triangle is not read."""
    matrix, b = sp.csr_matrix(_constant(matrix)), as_array(b)
    if len(b) != matrix.shape[0]:
        raise ValueError(f"shapes {matrix.shape} and {b.shape} do not match")
    if np.iscomplexobj(b):
        return wrap(
            joined(*(plain(_triangular(matrix, p, lower, is_unit)) for p in (b.real, b.imag)))
        )
    if not lower:
        return _triangular(matrix[::-1, ::-1], b[::-1], True, is_unit)[::-1]
    inverse = np.ones(len(b)) if is_unit else 1 / matrix.diagonal()
    below = sp.csr_matrix(sp.diags(-inverse) @ sp.tril(matrix, -1))
    columns = plain(b.reshape(len(b), -1).T * inverse)
    return wrap(np.stack([tape().substitution(below, c) for c in columns], 1).reshape(b.shape))


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False, **_: Any
) -> Any:
    turned = trans not in (0, "N")
    return _triangular(_constant(a).T if turned else a, b, lower != turned, unit_diagonal)


def _cho_solve(factor: Any, b: Any, **_: Any) -> Any:
    low = _constant(factor[0]) if factor[1] else _constant(factor[0]).T
    return _triangular(low.T, _triangular(low, b, True), False)


def _lu_solve(factor: Any, b: Any, trans: int = 0, **_: Any) -> Any:
    both, order = _constant(factor[0]), np.arange(len(factor[0]))
    for row, pivot in enumerate(plain(factor[1])):
        order[[row, pivot]] = order[[pivot, row]]
    if trans:
        return _triangular(both.T, _triangular(both.T, b, True), False, True)[np.argsort(order)]
    return _triangular(both, _triangular(both, as_array(b)[order], True, True), False)


def _banded(bands: Any, above: int) -> sp.spmatrix:
    bands = _constant(bands)
    return sp.dia_matrix((bands, above - np.arange(len(bands))), (bands.shape[1],) * 2)


def _solve_banded(widths: Any, ab: Any, b: Any, **_: Any) -> Any:
    return _sparse(_banded(ab, widths[1]), b)


def _solveh_banded(ab: Any, b: Any, lower: bool = False, **_: Any) -> Any:
    half = _banded(ab, 0 if lower else len(ab) - 1)
    return _sparse(half + half.T - sp.diags(half.diagonal()), b)


def _cho_solve_banded(factor: Any, b: Any, **_: Any) -> Any:
    return _cho_solve((_banded(factor[0], 0 if factor[1] else len(factor[0]) - 1), factor[1]), b)


def _spsolve(A: Any, b: Any, *_: Any, **__: Any) -> Any:
    return _sparse(A, np.ravel(b) if np.shape(b)[1:] == (1,) else b)


RULES: dict[str, Function] = {
    "solve": dense,
    "spsolve": _spsolve,
    "solve_triangular": _solve_triangular,
    "spsolve_triangular": lambda a, b, lower=True, unit_diagonal=False, **_: _triangular(
        a, b, lower, unit_diagonal
    ),
    "cho_solve": _cho_solve,
    "lu_solve": _lu_solve,
    "solve_banded": _solve_banded,
    "solveh_banded": _solveh_banded,
    "cho_solve_banded": _cho_solve_banded,
}
