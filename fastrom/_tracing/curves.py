"""Tables, polynomials and splines, evaluated at traced points."""

from typing import Any

import numpy as np

from fastrom._programs import opcodes

from .functions import as_array, where_
from .handlers import DOMAIN_ERRORS, RefusalError, refuse_if_caught
from .standins import holds_trace, plain, wrap
from .tape import tape


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if holds_trace(xp):
        raise RefusalError(
            "the knots of np.interp depend on x, t or mu; shift or scale its first argument instead"
        )
    x, knots, values = as_array(x), np.asarray(plain(xp), float), as_array(fp, float)
    if period is not None:
        order = np.argsort(knots % period)
        knots, order = (knots % period)[order], np.r_[order[-1], order, order[0]]
        return interp(
            x % period, np.r_[knots[-1] - period, knots, knots[0] + period], values[order]
        )
    if (np.diff(knots) < 0).any():
        raise RefusalError("the knots of np.interp do not increase; sort the table")
    if not holds_trace(values):
        result = wrap(
            tape().apply(
                opcodes.CODES["INTERP"],
                plain(x, True),
                np.array(tape().table(knots, plain(values))),
            )
        )
        if x.selection is not None:
            result.selection = x.selection
    elif not holds_trace(x):
        place = np.interp(plain(x), knots, np.arange(knots.size))
        low = np.clip(place.astype(int), 0, max(knots.size - 2, 0))
        result = (1 + low - place) * values[low] + (place - low) * values[
            np.minimum(low + 1, knots.size - 1)
        ]
    else:
        result = sum(
            value * interp(x, knots, hat)
            for value, hat in zip(values, np.eye(knots.size), strict=True)
        )
    result = result if left is None else where_(x < knots[0], left, result)
    return result if right is None else where_(x > knots[-1], right, result)


def polyval(p: Any, x: Any) -> Any:
    total = 0 * as_array(x)
    for coefficient in p:
        total = total * x + coefficient
    return total


def evaluated(curve: Any, x: Any = None, *arguments: Any, **options: Any) -> Any:
    """A library's curve at `x`, or None if it is not one of those known."""
    if arguments or options or x is None:
        return None
    if isinstance(curve, np.poly1d):
        return polyval(curve.coeffs, x)
    if isinstance(curve, np.polynomial.Polynomial):
        offset, scale = curve.mapparms()
        return polyval(np.array(curve.coef[::-1], float), offset + scale * x)
    if not type(curve).__module__.startswith("scipy.interpolate"):
        return None
    from scipy.interpolate import BSpline, PPoly, interp1d  # Only now is it loaded already.

    if isinstance(curve, BSpline) and curve.c.ndim == 1:
        curve = PPoly.from_spline(curve)
    if isinstance(curve, PPoly) and curve.c.ndim == 2 and curve.x[0] < curve.x[-1]:
        return _pieces(curve, as_array(x))
    if isinstance(curve, interp1d) and curve.y.ndim == 1:
        return _interp1d(curve, as_array(x))
    return None


def _pieces(curve: Any, x: Any) -> Any:
    """A piece's number, its start and its coefficients are all tables."""
    has_width = np.diff(curve.x) > 0
    starts, (low, high) = curve.x[:-1][has_width], curve.x[[0, -1]]
    numbers = np.arange(starts.size)
    x = low + (x - low) % (high - low) if curve.extrapolate == "periodic" else x
    piece = np.floor(interp(x, np.r_[starts, high], np.r_[numbers, numbers[-1]]))
    coefficients = [interp(piece, numbers, row) for row in curve.c[:, has_width]]
    values = polyval(coefficients, x - interp(piece, numbers, starts))
    return values if curve.extrapolate else where_((x < low) | (x > high), np.nan, values)


def _interp1d(curve: Any, x: Any) -> Any:
    knots, values, kind = curve.x, curve.y, vars(curve).get("_kind")
    extrapolates = isinstance(curve.fill_value, str)
    if curve.bounds_error:
        refuse_if_caught(DOMAIN_ERRORS, "a table with bounds_error")
    if kind == "linear":
        found, slopes = interp(x, knots, values), np.diff(values) / np.diff(knots)
        if extrapolates:
            found = found + slopes[0] * np.minimum(x - knots[0], 0)
            found = found + slopes[-1] * np.maximum(x - knots[-1], 0)
    elif (spline := vars(curve).get("_spline")) is not None and spline.k > 0:
        found = evaluated(type(spline)(spline.t, spline.c.ravel(), spline.k), x)
    else:
        return None
    if extrapolates:
        return found
    left, right = [np.nan] * 2 if curve.bounds_error else np.broadcast_to(curve.fill_value, 2)
    return where_(x < knots[0], float(left), where_(x > knots[-1], float(right), found))
