"""Looking traced values up in constant tables, and `np.interp`.

A program has no indexing. Its one look-up is linear interpolation, so all of these build on that.
"""

from typing import Any

import numpy as np

from fastrom._programs import opcodes

from .arguments import refuse_argument
from .functions import as_array, joined, where_
from .handlers import RefusalError
from .standins import holds_trace, kind_of, plain, wrap
from .tape import active_tape


def piece_of(x: Any, edges: np.ndarray) -> Any:
    """How many of the sorted edges are at most x. It is exact, and NaN for NaN."""
    if edges.size == 0:
        return _look_up(x, np.zeros(1), np.zeros(1))
    counts = np.repeat(np.arange(edges.size + 1.0), 2)[1:-1]
    return _look_up(x, np.repeat(edges, 2), counts)


def entry(column: np.ndarray, number: Any) -> Any:
    """`column[number]`, for a traced whole number."""
    if np.iscomplexobj(column):
        return joined(entry(column.real, number), entry(column.imag, number))
    numbers = np.arange(column.size)
    # An entry that is not finite would spoil its neighbour, through the slope between them.
    is_finite = np.isfinite(column)
    result = _look_up(number, numbers, np.where(is_finite, column, 0.0))
    for value in np.unique(column[~is_finite]):
        holds_value = np.isnan(column) if np.isnan(value) else column == value
        result = where_(_look_up(number, numbers, holds_value) == 1, value, result)
    return result


def horner(coefficients: np.ndarray, piece: Any, offsets: list[Any]) -> Any:
    """Piecewise polynomials: an axis of falling powers for each offset, then one of pieces."""
    if not offsets:
        return entry(coefficients, piece)
    total = horner(coefficients[0], piece, offsets[1:])
    for row in coefficients[1:]:
        total = total * offsets[0] + horner(row, piece, offsets[1:])
    return total


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """`np.interp`, on constant knots. The points and the values may be traced."""
    if holds_trace(xp):
        raise RefusalError(
            "the knots of np.interp, xp, depend on x, t or mu; shift or scale its first argument "
            "instead"
        )
    x = as_array(x)
    knots = np.asarray(plain(xp), float)
    values = as_array(fp)
    if period is not None:
        return _periodic(x, knots, values, period)
    if (np.diff(knots) < 0).any():
        raise RefusalError("the knots of np.interp, xp, do not increase; sort the table")
    is_finite = np.isfinite(knots)  # Towards an infinite knot, the curve is level.
    result = _between_knots(x, knots[is_finite], values[is_finite])
    if left is not None:
        result = where_(x < knots[0], left, result)
    if right is not None:
        result = where_(x > knots[-1], right, result)
    return result


def _periodic(x: Any, knots: np.ndarray, values: Any, period: Any) -> Any:
    """`np.interp` with a period: the table is wrapped, and gets one more knot at each end."""
    if holds_trace(period):
        refuse_argument("np.interp", "period", period, "divide its first argument by the period")
    period = abs(float(period))
    order = np.argsort(knots % period)
    knots = (knots % period)[order]
    return interp(
        x % period,
        np.r_[knots[-1] - period, knots, knots[0] + period],
        values[np.r_[order[-1], order, order[0]]],
    )


def _between_knots(x: Any, knots: np.ndarray, values: Any) -> Any:
    """Linear interpolation on finite knots, which is level beyond them."""
    if kind_of(values) == "c":
        return joined(_between_knots(x, knots, values.real), _between_knots(x, knots, values.imag))
    values = as_array(values, float)
    if not holds_trace(values):
        if np.isfinite(plain(values)).all():
            return _look_up(x, knots, plain(values))
        return _with_gaps(x, knots, plain(values))
    if holds_trace(x):
        hats = np.eye(knots.size)
        return sum(v * _look_up(x, knots, hat) for v, hat in zip(values, hats, strict=True))
    place = np.interp(plain(x), knots, np.arange(knots.size))
    low = np.clip(place.astype(int), 0, max(knots.size - 2, 0))
    high = np.minimum(low + 1, knots.size - 1)
    return (1 + low - place) * values[low] + (place - low) * values[high]


def _with_gaps(x: Any, knots: np.ndarray, values: np.ndarray) -> Any:
    """Interpolate values that are not all finite. Each such fills the open pieces beside it."""
    is_finite = np.isfinite(values)
    gaps = np.pad(np.where(is_finite, 0.0, values), 1, "edge")
    with np.errstate(invalid="ignore"):
        fills = gaps[:-1] + gaps[1:]
    piece = piece_of(x, knots)
    between = _look_up(x, knots, np.where(is_finite, values, 0.0)) + entry(fills, piece)
    before = np.maximum(piece - 1, 0)
    return where_(x == entry(knots, before), entry(values, before), between)


def _look_up(x: Any, knots: np.ndarray, values: np.ndarray) -> Any:
    """Record the program's own linear interpolation, in a constant table of finite values."""
    x = as_array(x)
    offset = np.array(active_tape().table(knots, values))
    result = wrap(active_tape().apply(opcodes.CODES["INTERP"], plain(x, selected=True), offset))
    if x.selection is not None:
        result.selection = x.selection
    return result
