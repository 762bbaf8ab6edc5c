"""Sorting and linear algebra along an axis of a few entries, such as the channels of a cell."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .functions import as_array, where_
from .handlers import RefusalError, refuse_if_caught
from .standins import holds_trace, kind_of, plain

LONGEST = 8


def sort(a: Any, axis: int | None = -1, kind: Any = None, stable: Any = None) -> Any:
    """Neither `kind` nor `stable` changes the sorted values. NaN goes last."""
    if axis is None:
        return sort(as_array(a).ravel())
    return np.moveaxis(as_array(_sorted(np.moveaxis(as_array(a), axis, 0), np.fmin)), 0, axis)


def median(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    a = as_array(a)
    axes = range(a.ndim) if axis is None else normalize_axis_tuple(axis, a.ndim)
    lines = np.moveaxis(a, axes, range(len(axes)))
    rows = _sorted(lines.reshape(-1, *lines.shape[len(axes) :]), np.minimum)  # NaN spreads to all.
    middle = (1.0 * rows[(len(rows) - 1) // 2] + rows[len(rows) // 2]) / 2
    return np.expand_dims(middle, tuple(axes)) if keepdims else middle


def _sorted(lines: Any, lesser: np.ufunc) -> list[Any]:
    """The rows, after as many turns of exchanges between neighbours as there are rows."""
    if len(lines) > LONGEST or kind_of(lines) == "c":
        raise RefusalError(
            f"np.sort cannot be traced along more than {LONGEST} entries or on complex ones, and "
            "nor can np.median; use np.minimum and np.maximum"
        )
    rows = list(lines)
    for turn in range(len(rows)):
        for i in range(turn % 2, len(rows) - 1, 2):
            rows[i : i + 2] = lesser(*rows[i : i + 2]), np.maximum(*rows[i : i + 2])
    return rows


def solve(a: Any, b: Any) -> Any:
    b = as_array(b)
    if not holds_trace(a):
        return np.linalg.inv(plain(a)) @ b
    refuse_if_caught(frozenset({"LinAlgError"}), "a solve with a matrix that may be singular")
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    rows = _triangular(as_array(a), b)
    n = len(rows)
    found: dict[int, Any] = {}
    for i in reversed(range(n)):
        known = sum(rows[i][..., j, None] * found[j] for j in found)
        found[i] = (rows[i][..., n:] - known) / rows[i][..., i, None]
    return np.stack([found[i] for i in range(n)], axis=-2)


def inv(a: Any) -> Any:
    a = as_array(a)
    return solve(a, np.eye(a.shape[-1]))


def det(a: Any) -> Any:
    """By minors, which unlike elimination also serve a singular matrix."""
    a = 1.0 * as_array(a)
    _require_small(a, 4)
    if a.shape[-1] == 1:
        return a[..., 0, 0]
    minors = (np.delete(a[..., 1:, :], j, axis=-1) for j in range(a.shape[-1]))
    return sum((-1) ** j * a[..., 0, j] * det(minor) for j, minor in enumerate(minors))


def _triangular(a: Any, b: Any) -> list[Any]:
    """The rows of [a b] after elimination with partial pivoting."""
    _require_small(a, LONGEST)
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    both = np.concatenate([np.broadcast_to(m, batch + m.shape[-2:]) for m in (a, b)], axis=-1)
    rows = list(np.moveaxis(both, -2, 0))
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap = abs(rows[i][..., k, None]) > abs(rows[k][..., k, None])
            rows[k], rows[i] = where_(swap, rows[i], rows[k]), where_(swap, rows[k], rows[i])
        for i in range(k + 1, len(rows)):
            rows[i] = rows[i] - rows[i][..., k, None] / rows[k][..., k, None] * rows[k]
    return rows


def _require_small(a: Any, most: int) -> None:
    if a.shape[-1] > most:
        raise RefusalError(
            f"a matrix that depends on x, t or mu can have {most} columns here, not {a.shape[-1]}; "
            "make its system's unknowns part of the state, with zero rows in the mass matrix"
        )
