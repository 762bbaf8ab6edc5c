"""Sorting and linear algebra along an axis of a few entries, such as the channels of a cell."""

from typing import Any

import numpy as np

from .functions import as_array, where_
from .handlers import RefusalError
from .standins import holds_trace, plain

LONGEST = 8


def sort(a: Any, axis: int | None = -1, kind: Any = None) -> Any:
    a, axis = (as_array(a).ravel(), 0) if axis is None else (as_array(a), axis)
    if a.shape[axis] > LONGEST:
        raise RefusalError(
            f"np.sort cannot be traced along more than {LONGEST} entries, and nor can np.median; "
            "use np.minimum and np.maximum"
        )
    rows = list(np.moveaxis(a, axis, 0))
    for turn in range(len(rows)):
        for i in range(turn % 2, len(rows) - 1, 2):
            rows[i : i + 2] = np.minimum(*rows[i : i + 2]), np.maximum(*rows[i : i + 2])
    return np.moveaxis(as_array(rows), 0, axis)


def median(a: Any, axis: int | None = None) -> Any:
    rows = np.moveaxis(sort(a, axis), axis or 0, 0)
    return (rows[(len(rows) - 1) // 2] + rows[len(rows) // 2]) / 2


def solve(a: Any, b: Any) -> Any:
    b = as_array(b)
    if not holds_trace(a):
        return np.linalg.inv(plain(a)) @ b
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
    return solve(a, np.eye(np.shape(a)[-1]))


def det(a: Any) -> Any:
    """By minors, which unlike elimination also serve a singular matrix."""
    a = as_array(a)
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
