"""The rules for NumPy's means, norms and integrals, which are written in terms of `sum`."""

from typing import Any

import numpy as np

from .arguments import refuse_argument, require_floats
from .functions import as_array, diff, pad
from .standins import Array, kind_of
from .ufuncs import axes_of


def mean(
    a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False, where: Any = True
) -> Any:
    require_floats("mean", dtype)
    a = as_array(a, dtype)
    return a.sum(axis, keepdims=keepdims, where=where) / _count(a, axis, keepdims, where)


def _count(a: Any, axis: Any, keepdims: bool, where: Any) -> Any:
    """How many entries go into each sum."""
    if a.selection is None and where is True:
        return int(np.prod([a.shape[i] for i in axes_of(axis, a.ndim)]))
    ones = np.ones(a.shape).view(Array)
    ones.selection = a.selection
    return ones.sum(axis, keepdims=keepdims, where=where)


def variance(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    ddof: Any = 0,
    keepdims: bool = False,
    where: Any = True,
    mean: Any = None,
    correction: Any = None,
) -> Any:
    """`np.var`. `correction` is another name for `ddof`."""
    require_floats("var or std", dtype)
    a = as_array(a)
    if mean is None:
        mean = a.sum(axis, keepdims=True, where=where) / _count(a, axis, keepdims=True, where=where)
    total = _squared(a - mean).sum(axis, dtype, keepdims=keepdims, where=where)
    freedom = _count(a, axis, keepdims, where) - (ddof if correction is None else correction)
    return total / np.maximum(freedom, 0)


def _squared(a: Any) -> Any:
    """|a|^2, with a derivative at zero too."""
    return a.real**2 + a.imag**2 if kind_of(a) == "c" else (1.0 * a) ** 2


def average(
    a: Any, axis: Any = None, weights: Any = None, returned: bool = False, keepdims: bool = False
) -> Any:
    """`np.average`. With `returned`, it also gives the sum of the weights."""
    a = as_array(a)
    if weights is None:
        result = mean(a, axis, keepdims=keepdims)
        total = 1.0 * _count(a, axis, keepdims, where=True)
    else:
        weights = 1.0 * as_array(weights)
        if weights.shape != a.shape:  # They lie along `axis`.
            axes = axes_of(axis, a.ndim)
            padded = weights.reshape(weights.shape + (1,) * (a.ndim - len(axes)))
            weights = np.moveaxis(padded, range(len(axes)), axes)
        total = weights.sum(axis, keepdims=keepdims)
        result = (a * weights).sum(axis, keepdims=keepdims) / total
    return (result, total * np.ones(np.shape(result))) if returned else result


def count_nonzero(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return as_array(as_array(a) != 0).sum(axis, keepdims=keepdims)


def trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None) -> Any:
    return np.diagonal(as_array(a), offset, axis1, axis2).sum(-1, dtype)


def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return _trapezia(y, x, dx, axis).sum(axis)


def cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    """`scipy.integrate.cumulative_trapezoid`."""
    sums = np.cumsum(_trapezia(y, x, dx, axis), axis)
    if initial is None:
        return sums
    if initial != 0:
        refuse_argument("cumulative_trapezoid", "initial", initial, "add it to the result")
    widths = np.zeros((sums.ndim, 2), int)
    widths[axis, 0] = 1
    return pad(sums, widths)


def _trapezia(y: Any, x: Any, dx: Any, axis: int) -> Any:
    """The area under y over each interval along an axis."""
    y = as_array(y)
    if x is None:
        widths = dx
    elif as_array(x).ndim == 1:
        widths = diff(x).reshape(-1, *[1] * (y.ndim - 1 - axis % y.ndim))
    else:
        widths = diff(x, axis=axis)
    lines = np.moveaxis(y, axis, 0)
    return widths * np.moveaxis(lines[1:] + lines[:-1], 0, axis) / 2


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """`np.linalg.norm`, of vectors along one axis or of matrices along two."""
    x = as_array(x)
    axes = axes_of(axis, x.ndim)
    if ord in (None, "fro", "f") or (len(axes) == 1 and ord == 2):
        return np.sqrt(_squared(x).sum(axis, keepdims=keepdims))
    sizes = abs(1.0 * x)
    if len(axes) == 2:
        return _matrix_norm(sizes, ord, axes, keepdims)
    if ord == np.inf:
        return sizes.max(axis, keepdims=keepdims, initial=0.0)
    if ord == -np.inf:
        return sizes.min(axis, keepdims=keepdims)
    if ord == 0:
        return 1.0 * count_nonzero(sizes, axis, keepdims)
    return (sizes**ord).sum(axis, keepdims=keepdims) ** (1 / ord)


def _matrix_norm(sizes: Any, ord: Any, axes: tuple[int, ...], keepdims: bool) -> Any:
    """The largest or smallest sum of the absolute values `sizes` over a column or a row."""
    if ord not in (1, -1, np.inf, -np.inf):
        refuse_argument("a matrix norm", "ord", ord, "use 'fro', 1 or np.inf")
    sums = sizes.sum(axes[0] if abs(ord) == 1 else axes[1], keepdims=True)
    if ord > 0:
        return sums.max(axes, keepdims=keepdims)
    return sums.min(axes, keepdims=keepdims)
