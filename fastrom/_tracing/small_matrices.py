"""The rules for `solve`, `inv` and `det` on small traced matrices, such as one for each cell.

The matrices are (..., row, column), and are written out entry by entry.
"""

from typing import Any

import numpy as np

from .functions import as_array, where_
from .handlers import RefusalError, refuse_if_caught
from .standins import holds_trace, plain

MOST_COLUMNS = 8
MOST_COLUMNS_OF_DETERMINANT = 4  # The number of its terms is the factorial of this.


def solve(a: Any, b: Any) -> Any:
    """`np.linalg.solve`, by elimination and back substitution. A constant matrix is inverted."""
    b = as_array(b)
    if not holds_trace(a):
        return np.linalg.inv(plain(a)) @ b
    refuse_if_caught(frozenset({"LinAlgError"}), "a solve with a matrix that may be singular")
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    rows = _eliminated(as_array(a), b)
    n = len(rows)
    unknowns: dict[int, Any] = {}
    for i in reversed(range(n)):
        known = sum(rows[i][..., j, None] * unknowns[j] for j in unknowns)
        unknowns[i] = (rows[i][..., n:] - known) / rows[i][..., i, None]
    return np.stack([unknowns[i] for i in range(n)], axis=-2)


def inv(a: Any) -> Any:
    a = as_array(a)
    return solve(a, np.eye(a.shape[-1]))


def det(a: Any) -> Any:
    """`np.linalg.det`, by minors, which unlike elimination also serve a singular matrix."""
    a = 1.0 * as_array(a)
    _require_small(a, MOST_COLUMNS_OF_DETERMINANT)
    if a.shape[-1] == 1:
        return a[..., 0, 0]
    minors = (np.delete(a[..., 1:, :], j, axis=-1) for j in range(a.shape[-1]))
    return sum((-1) ** j * a[..., 0, j] * det(minor) for j, minor in enumerate(minors))


def _eliminated(a: Any, b: Any) -> list[Any]:
    """The rows of [a b] after elimination with partial pivoting."""
    _require_small(a, MOST_COLUMNS)
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    both = np.concatenate([np.broadcast_to(m, batch + m.shape[-2:]) for m in (a, b)], axis=-1)
    rows = list(np.moveaxis(both, -2, 0))
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap = abs(rows[i][..., k, None]) > abs(rows[k][..., k, None])
            pivot_row = where_(swap, rows[i], rows[k])
            rows[i] = where_(swap, rows[k], rows[i])
            rows[k] = pivot_row
        for i in range(k + 1, len(rows)):
            rows[i] = rows[i] - rows[i][..., k, None] / rows[k][..., k, None] * rows[k]
    return rows


def _require_small(a: Any, most: int) -> None:
    if a.shape[-1] > most:
        raise RefusalError(
            f"a matrix that depends on x, t or mu can have {most} columns here, not {a.shape[-1]}; "
            "make its system's unknowns part of the state, with zero rows in the mass matrix"
        )
