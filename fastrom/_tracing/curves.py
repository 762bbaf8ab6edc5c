"""Polynomials and SciPy's curves in one variable, evaluated at traced points."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import polynomial

from .arguments import Function, refuse_argument
from .functions import as_array, where_
from .handlers import DOMAIN_ERRORS, refuse_if_caught
from .standins import concrete, holds_trace
from .tables import entry, horner, interp, piece_of

SERIES = (
    polynomial.Polynomial, polynomial.Chebyshev, polynomial.Legendre, polynomial.Laguerre,
    polynomial.Hermite, polynomial.HermiteE,
)  # fmt: skip
# What FITPACK does outside the knots, in the order of its codes for `ext`.
OUTSIDE = ("extrapolate", "zeros", "raise", "const")


def rule_of(curve: Any) -> Function | None:
    """The rule for calling a library's object, if that is one of the known curves."""
    if isinstance(curve, np.poly1d):
        return partial(polyval, curve.coeffs)
    if isinstance(curve, SERIES):
        return partial(_series, curve)
    if not type(curve).__module__.startswith("scipy.interpolate"):
        return None
    from scipy import interpolate  # It is loaded already, since the curve is one of its own.

    for name, rule in RULES.items():
        if isinstance(curve, getattr(interpolate, name)):
            return partial(rule, curve)
    return None


def polyval(p: Any, x: Any) -> Any:
    """`np.polyval`, whose coefficients fall, by Horner's scheme."""
    x = as_array(x)
    total = 0 * x
    for coefficient in p:
        total = total * x + coefficient
    return total


def power_series(x: Any, c: Any, tensor: bool = True) -> Any:
    """`numpy.polynomial.polynomial.polyval`, whose coefficients rise."""
    c = as_array(c, ndmin=1)
    if tensor and c.ndim > 1:
        c = c.reshape(c.shape + (1,) * as_array(x).ndim)
    return polyval(c[::-1], x)


def _series(curve: Any, x: Any, /) -> Any:
    """Call one of NumPy's series. Its own recurrence is made of operators, which are traced."""
    return curve(as_array(x))


def _piecewise_polynomial(curve: Any, x: Any, /, nu: int = 0, extrapolate: Any = None) -> Any:
    """Call a `PPoly`, whose breaks may rise or fall. The other splines are turned into one."""
    if holds_trace(nu) or nu < 0:
        refuse_argument("a spline", "nu", nu, "call its antiderivative or derivative method")
    x = as_array(x)
    breaks = curve.x
    low, high = sorted(breaks[[0, -1]])
    extrapolate = curve.extrapolate if extrapolate is None else extrapolate
    if extrapolate == "periodic":
        x = breaks[0] + (x - breaks[0]) % (breaks[-1] - breaks[0])
    direction = 1.0 if breaks[0] <= breaks[-1] else -1.0
    piece = piece_of(direction * x, direction * breaks[1:-1])
    offset = x - entry(breaks[:-1], piece)
    coefficients = curve.derivative(nu).c

    def component(index: tuple[int, ...]) -> Any:
        values = horner(coefficients[(..., *index)], piece, [offset])
        return values if extrapolate else where_((x < low) | (x > high), np.nan, values)

    return components(component, coefficients.shape[2:], curve.axis)


def components(component: Callable[[tuple[int, ...]], Any], shape: Any, axis: int) -> Any:
    """The values of a table with an array of `shape` at each knot, from `component` at each index.

    The points' axes go in at `axis`.
    """
    if not shape:
        return component(())
    parts = as_array([component(index) for index in np.ndindex(shape)])
    point_axes = np.arange(parts.ndim - 1)
    parts = parts.reshape(shape + parts.shape[1:])
    return np.moveaxis(parts, len(shape) + point_axes, axis + point_axes)


def _bernstein(curve: Any, x: Any, /, nu: int = 0, extrapolate: Any = None) -> Any:
    from scipy.interpolate import PPoly

    return _piecewise_polynomial(PPoly.from_bernstein_basis(curve), x, nu, extrapolate)


def _b_spline(curve: Any, x: Any, /, nu: int = 0, extrapolate: Any = None) -> Any:
    """Call a `BSpline`, as its Taylor polynomials. Knots beyond its base interval bound none."""
    from scipy.interpolate import PPoly

    breaks = np.array(curve.t[curve.k : curve.t.size - curve.k], float)
    coefficients = [
        np.moveaxis(curve(breaks[:-1], order, extrapolate=True), curve.axis, 0)
        / math.factorial(order)
        for order in range(curve.k, -1, -1)
    ]
    pieces = PPoly.construct_fast(np.array(coefficients), breaks, curve.extrapolate, curve.axis)
    return _piecewise_polynomial(pieces, x, nu, extrapolate)


def _univariate_spline(curve: Any, x: Any, /, nu: int = 0, ext: Any = None) -> Any:
    """Call a `UnivariateSpline`, as `splev` on its knots, coefficients and degree."""
    knots = curve.get_knots()
    coefficients = curve.get_coeffs()
    degree = coefficients.size - knots.size + 1
    ext = curve.ext if ext is None else ext
    tck = np.pad(knots, degree, "edge"), np.pad(coefficients, (0, degree + 1)), degree
    return splev(x, tck, nu, OUTSIDE.index(ext) if ext in OUTSIDE else ext)


def splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    """`scipy.interpolate.splev`. Where it would raise, the result is NaN."""
    from scipy import interpolate

    if holds_trace(tck):
        refuse_argument("splev", "tck", tck, "keep the spline constant, or use np.interp")
    if isinstance(tck, interpolate.BSpline):
        return _b_spline(tck, x, der, extrapolate=True)
    knots, coefficients, degree = concrete(tuple(tck))
    if np.ndim(coefficients) > 1:  # a parametric curve
        return [splev(x, (knots, each, degree), der, ext) for each in coefficients]
    x = as_array(x)
    values = _b_spline(interpolate.BSpline(knots, coefficients, degree), x, der)
    low = knots[degree]
    high = knots[-degree - 1]
    if OUTSIDE[ext] == "raise":
        refuse_if_caught(DOMAIN_ERRORS, "a spline with ext='raise'")
        return _filled(x, low, high, [np.nan, np.nan], values)
    # FITPACK extrapolates a derivative even with ext="const", so it is asked what it does.
    beyond = [2 * low - high, 2 * high - low]
    ends = interpolate.splev(beyond, (knots, coefficients, degree), der, ext)
    extrapolated = interpolate.splev(beyond, (knots, coefficients, degree), der, ext=0)
    if OUTSIDE[ext] != "zeros" and np.array_equal(ends, extrapolated):
        return values
    return _filled(x, low, high, ends, values)


def _filled(x: Any, low: float, high: float, ends: Any, values: Any) -> Any:
    """The values, with `ends[0]` where x is below `low` and `ends[1]` where it is above `high`."""
    return where_(x < low, ends[0], where_(x > high, ends[1], values))


def _interp1d(curve: Any, x: Any, /) -> Any:
    """Call an `interp1d` of any kind. Where it would raise, the result is NaN."""
    x = as_array(x)
    knots = np.asarray(curve.x, float)
    values = np.moveaxis(curve.y, curve.axis, 0)
    extrapolates = isinstance(curve.fill_value, str)
    if curve.bounds_error:
        refuse_if_caught(DOMAIN_ERRORS, "a table with bounds_error")
        ends = np.full((2, *values.shape[1:]), np.nan)
    else:
        beyond = np.nextafter(knots[[0, -1]], [-np.inf, np.inf])
        ends = np.moveaxis(curve(beyond), curve.axis, 0)
    kind = vars(curve)["_kind"]
    # The side that a jump belongs to depends on the table's shape and dtype, so SciPy is asked.
    jumps = np.unique(knots[1:][np.diff(knots) == 0])
    at_jumps = np.moveaxis(curve(jumps), curve.axis, 0) if jumps.size else values[:0]

    def component(index: tuple[int, ...]) -> Any:
        column: Any = (..., *index)
        if kind == "spline":
            spline = vars(curve)["_spline"]
            coefficients = spline.c.reshape(-1, *values.shape[1:])[column]
            result = _b_spline(type(spline)(spline.t, coefficients, spline.k), x)
        elif kind == "linear":
            result = _linear(x, knots, values[column], extrapolates)
        else:
            result = entry(values[column], piece_of(x, _steps(knots, kind)))
        for knot, value in zip(jumps, at_jumps[column], strict=True):
            result = where_(x == knot, value, result)
        if extrapolates and kind not in ("previous", "next"):
            return result
        return _filled(x, knots[0], knots[-1], ends[column], result)

    return components(component, values.shape[1:], curve.axis)


def _linear(x: Any, knots: np.ndarray, values: np.ndarray, extrapolates: bool) -> Any:
    """Linear interpolation, which may continue the first and the last piece."""
    result = interp(x, knots, values)
    if not extrapolates:
        return result
    with np.errstate(all="ignore"):
        derivatives = np.diff(values) / np.diff(knots)
    result = where_(x < knots[0], values[0] + derivatives[0] * (x - knots[0]), result)
    return where_(x >= knots[-1], values[-1] + derivatives[-1] * (x - knots[-1]), result)


def _steps(knots: np.ndarray, kind: str) -> np.ndarray:
    """The least x at which a piecewise constant table takes each value after its first."""
    middles = knots[:-1] / 2 + knots[1:] / 2
    return {
        "previous": knots[1:],
        "next": np.nextafter(knots[:-1], np.inf),
        "nearest": np.nextafter(middles, np.inf),
        "nearest-up": middles,
    }[kind]


# By the name of the class in scipy.interpolate. Each also serves its subclasses.
RULES: dict[str, Function] = {
    "PPoly": _piecewise_polynomial,
    "BPoly": _bernstein,
    "BSpline": _b_spline,
    "UnivariateSpline": _univariate_spline,
    "interp1d": _interp1d,
}
