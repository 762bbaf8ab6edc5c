"""The rules for `sort` and `median` along an axis of a few entries, such as a cell's channels."""

from typing import Any

import numpy as np

from .functions import as_array
from .handlers import RefusalError
from .standins import kind_of
from .ufuncs import axes_of

LONGEST = 8  # The number of comparisons grows with the square of the axis's length.


def sort(a: Any, axis: int | None = -1, kind: Any = None, stable: Any = None) -> Any:
    """`np.sort`. Neither `kind` nor `stable` changes the sorted values. NaN goes last."""
    if axis is None:
        return sort(as_array(a).ravel())
    rows = _sorted(np.moveaxis(as_array(a), axis, 0), np.fmin)
    return np.moveaxis(as_array(rows), 0, axis)


def median(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    """`np.median`."""
    a = as_array(a)
    axes = axes_of(axis, a.ndim)
    lines = np.moveaxis(a, axes, range(len(axes)))
    rows = _sorted(lines.reshape(-1, *lines.shape[len(axes) :]), np.minimum)  # NaN spreads to all.
    middle = (1.0 * rows[(len(rows) - 1) // 2] + rows[len(rows) // 2]) / 2
    return np.expand_dims(middle, axes) if keepdims else middle


def _sorted(lines: Any, lesser: np.ufunc) -> list[Any]:
    """The rows of `lines`, sorted entry by entry. `lesser` gives the smaller of two values.

    It is the odd-even transposition sort: as many turns of exchanges between neighbours as rows.
    """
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
