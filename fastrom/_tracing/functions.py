"""The rules for NumPy's functions that build, choose and difference arrays.

Each takes and gives stand-ins, and names its optional arguments as NumPy does. The other modules of
rules build on `as_array`, `in_kind`, `joined` and `where_`.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import ufuncs
from .arguments import Function, refuse_argument, require_floats
from .handlers import RefusalError
from .mask_indices import UNKNOWN_SIZE, nonzero
from .scalars import AS_INDEX
from .standins import (
    Array,
    cast,
    concrete,
    holds_trace,
    kind_of,
    kind_of_dtype,
    plain,
    stored_kind,
    wrap,
)
from .tape import active_tape


def as_array(
    value: Any,
    dtype: Any = None,
    copy: bool | None = False,
    ndmin: int = 0,
    order: Any = "K",
    subok: bool = False,
) -> Any:
    """`np.asarray` and its kin: any value as an `Array`, of the same kind unless `dtype` says."""
    is_array = isinstance(value, Array) if subok else type(value) is Array
    if not is_array or copy or ndmin > value.ndim or order not in ("K", None):
        if getattr(value, "selection", None) is not None:
            value = value.copy()
        elif subok and is_array:
            value = np.array(value, copy=copy or None, ndmin=ndmin, order=order, subok=True)
        else:
            kind = stored_kind(kind_of(value))
            value = np.array(plain(value), copy=copy or None, ndmin=ndmin, order=order).view(Array)
            value.stands_for = kind if value.dtype == np.float64 else "f"
    return value if dtype is None else value.astype(dtype, copy=False)


def in_kind(value: Any, kind: str) -> Any:
    """The values as an array of another kind would hold them."""
    data = np.asarray(cast(plain(value, selected=True), kind_of(value), kind))
    if kind in "fc":
        data = data.astype(complex if kind == "c" else float, copy=False)
    return _with_selection(wrap(data, kind), value)


def joined(real: Any, imaginary: Any) -> Any:
    """Complex values from their two parts."""
    data = ufuncs.joined(plain(real, selected=True), plain(imaginary, selected=True))
    return _with_selection(wrap(data), real)


def _with_selection(result: Any, *sources: Any) -> Any:
    """The result, under the traced mask that its sources were selected by."""
    for source in sources:
        if getattr(source, "selection", None) is not None:
            result.selection = source.selection
            break
    return result


def where_(condition: Any, *sides: Any) -> Any:
    """`np.where`, which with the condition alone is `np.nonzero`."""
    if not sides:
        return nonzero(as_array(condition))
    result = ufuncs.where(*(plain(each, selected=True) for each in (condition, *sides)))
    return _with_selection(wrap(result, kind_of(sides)), condition, *sides)


def select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    """`np.select`. The first condition that holds wins."""
    result = default
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        result = where_(condition, choice, result)
    return result


def piecewise(x: Any, condlist: Any, funclist: Any, /, *arguments: Any, **options: Any) -> Any:
    """`np.piecewise`. The further arguments go to the functions among the pieces."""
    x = as_array(x)
    if isinstance(condlist, list | tuple):
        is_single = x.ndim > 0 and as_array(condlist[0]).ndim == 0
    else:
        is_single = as_array(condlist).ndim <= x.ndim
    if is_single:
        condlist = [condlist]
    conditions = [as_array(condition, bool) for condition in condlist]
    if len(funclist) > len(conditions):  # The extra piece is for where no condition holds.
        any_holds = select(conditions, [True] * len(conditions), default=False)
        conditions.append(np.logical_not(any_holds))
    result: Any = 0.0
    for condition, piece in zip(conditions, funclist, strict=True):  # The last that holds wins.
        if callable(piece):
            piece = _apply_under(condition, x, lambda v, f=piece: f(v, *arguments, **options))
        result = where_(condition, piece, result)
    return in_kind(result, kind_of(x))


def _apply_under(condition: Any, x: Any, function: Function) -> Any:
    """An array that holds function(x[condition]) under the condition."""
    if x.ndim == 0 or x.selection is not None:
        return function(x)
    values = wrap(np.zeros(x.shape, complex if kind_of(x) == "c" else float))
    if not holds_trace(condition) and not np.any(condition):
        return values
    swallowed = active_tape().swallowed
    try:
        values[condition] = function(x[condition])
    except RefusalError as error:
        if str(error) != UNKNOWN_SIZE:
            raise
        # It asks how many entries it has, as np.ones_like does, so it is given all of them.
        active_tape().swallowed = swallowed
        return function(x)
    return values


def apply_along_axis(
    function: Function, axis: int, a: Any, /, *arguments: Any, **options: Any
) -> Any:
    """`np.apply_along_axis`. As in NumPy, the first result decides the kind of all."""
    lines = np.moveaxis(as_array(a), axis, -1)
    results = [function(line, *arguments, **options) for line in lines.reshape(-1, lines.shape[-1])]
    stacked = as_array(in_kind(as_array(results), kind_of(results[0])))
    new_axes = np.arange(stacked.ndim - 1)
    stacked = stacked.reshape(lines.shape[:-1] + stacked.shape[1:])
    return np.moveaxis(stacked, lines.ndim - 1 + new_axes, axis % lines.ndim + new_axes)


def copy_to(target: Any, source: Any, where: Any = True) -> None:
    """`np.copyto`."""
    wrap(target)[...] = source if where is True else where_(where, source, target)


def put_under_mask(target: Any, mask: Any, values: Any) -> None:
    """`np.putmask`, which repeats its values over the flattened target."""
    shape = np.shape(target)
    copy_to(target, np.resize(as_array(values), shape), np.reshape(as_array(mask), shape))


def full(shape: Any, fill_value: Any, dtype: Any = None, order: str = "C") -> Any:
    value = as_array(fill_value)
    if dtype is not None:
        value = as_array(in_kind(value, kind_of_dtype(dtype)))
    return as_array(np.broadcast_to(value, shape), copy=True, order=order)


def full_like(
    a: Any, fill_value: Any, dtype: Any = None, order: Any = "K", shape: Any = None
) -> Any:
    kind = kind_of(a) if dtype is None else kind_of_dtype(dtype)
    zeros = np.zeros_like(plain(a), complex if kind == "c" else float, order, shape=shape)
    result = wrap(zeros, kind)
    result[...] = fill_value
    return result


def pad(array: Any, pad_width: Any, mode: Any = "constant", **options: Any) -> Any:
    """`np.pad`, in the modes that only move entries. The options go to NumPy, which knows them."""
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        refuse_argument("np.pad", "mode", mode, "assign the ghost cells yourself")
    kind = kind_of(array)
    data = np.asarray(plain(array))
    data = data.astype(np.result_type(data, float), copy=False)
    if options.get("reflect_type") == "odd":
        result = wrap(data, kind)
        for axis, widths in enumerate(np.broadcast_to(concrete(pad_width), (data.ndim, 2))):
            result = _odd_reflection(result, axis, widths, mode)
        return result
    ends = options.get("constant_values")
    if ends is not None:
        options["constant_values"] = cast(plain(ends), kind_of(ends), kind)
    options = {key: plain(value) for key, value in options.items()}
    return wrap(np.pad(data, concrete(pad_width), mode, **options), kind)


def _odd_reflection(array: Any, axis: int, widths: np.ndarray, mode: str) -> Any:
    """Pad one axis by `widths`, (2,), with twice the edge's value minus the reflected one.

    A pad that is wider than the array is reflected again, about its new edge.
    """
    most = array.shape[axis] - 1 if mode == "reflect" else array.shape[axis]
    while widths.any():
        step = np.zeros((array.ndim, 2), int)
        step[axis] = np.minimum(widths, max(most, 1))
        array = 2 * pad(array, step, "edge") - pad(array, step, mode)
        widths = widths - step[axis]
    return array


def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    """`np.diff`. The difference of truth values is their inequality."""
    if n == 0:
        return a
    a = np.moveaxis(as_array(a), axis, 0)

    def end(value: Any) -> list[Any]:
        if value is None:
            return []
        value = as_array(value)
        return [np.moveaxis(value, axis, 0) if value.ndim else full((1, *a.shape[1:]), value)]

    a = np.concatenate([*end(prepend), a, *end(append)])
    for _ in range(n):
        a = a[1:] != a[:-1] if kind_of(a) == "b" else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def flat_diff(ary: Any, to_end: Any = None, to_begin: Any = None) -> Any:
    """`np.ediff1d`."""
    parts = (to_begin, diff(np.ravel(as_array(ary))), to_end)
    return np.concatenate([np.ravel(as_array(part)) for part in parts if part is not None])


def gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    """`np.gradient`, with one spacing for all axes or one for each."""
    f = as_array(f)
    axes = range(f.ndim) if axis is None else np.atleast_1d(axis).tolist()
    if not spacings:
        spacings = (1.0,)
    if len(spacings) == 1:
        spacings = spacings * len(axes)
    results = [
        _derivatives(f, along, spacing, edge_order)
        for along, spacing in zip(axes, spacings, strict=True)
    ]
    return results[0] if len(results) == 1 else tuple(results)


def _derivatives(f: Any, axis: int, spacing: Any, edge_order: Any) -> Any:
    """`np.gradient` along one axis, as the sparse matrix that NumPy itself shows on impulses."""
    if holds_trace(spacing):
        if as_array(spacing).ndim > 0:
            raise RefusalError(
                "np.gradient on coordinates that depend on mu cannot be traced; use np.diff"
            )
        return _derivatives(f, axis, 1.0, edge_order) / spacing
    n = f.shape[axis]
    # A row reaches three neighbouring entries, so three combs show the whole matrix.
    combs = (np.arange(n) % 3 == np.arange(3)[:, None]).astype(float)
    responses = np.gradient(combs, plain(spacing), axis=1, edge_order=edge_order)
    columns = np.clip(np.arange(n) - 1, 0, max(n - 3, 0))[:, None] + np.arange(min(n, 3))
    rows = np.broadcast_to(np.arange(n)[:, None], columns.shape)
    weights = responses[columns % 3, rows]
    matrix = sp.csr_matrix((weights.ravel(), (rows.ravel(), columns.ravel())))
    result = ufuncs.sparse_product(matrix, np.moveaxis(plain(f), axis, 0))
    return wrap(np.moveaxis(result, 0, axis))


def bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    """`np.bincount`, of traced weights at constant indices."""
    if holds_trace([x, minlength]):
        raise RefusalError(AS_INDEX)
    places = np.asarray(concrete(x))
    return wrap(ufuncs.scatter_sum(places, plain(as_array(weights)), minlength))


def linspace(
    start: Any,
    stop: Any,
    num: int = 50,
    endpoint: bool = True,
    retstep: bool = False,
    dtype: Any = None,
    axis: int = 0,
) -> Any:
    """`np.linspace`, between traced ends."""
    require_floats("np.linspace", dtype)
    start = 1.0 * as_array(start)
    stop = 1.0 * as_array(stop)
    intervals = num - 1 if endpoint else num
    step = (stop - start) / max(intervals, 1)
    points = as_array(start + np.multiply.outer(np.arange(num), step), dtype)
    if endpoint and num > 1:
        points[-1] = stop
    points = np.moveaxis(points, 0, axis)
    if not retstep:
        return points
    return points, (step if intervals > 0 else np.nan)


def nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    """`np.nan_to_num`, which without `copy` writes to x."""
    x = as_array(x)
    if kind_of(x) in "bi":
        return as_array(x, copy=copy)
    if kind_of(x) == "c":
        real = nan_to_num(x.real, nan=nan, posinf=posinf, neginf=neginf)
        imaginary = nan_to_num(x.imag, nan=nan, posinf=posinf, neginf=neginf)
        result = joined(real, imaginary)
    else:
        largest = np.finfo(float).max
        ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
        result = select([np.isnan(x), x == np.inf, x == -np.inf], [nan, *ends], x)
    if copy or x.selection is not None:
        return result
    x[...] = result
    return x


def is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    """`np.isclose`."""
    a = 1.0 * as_array(a)
    b = 1.0 * as_array(b)
    result = (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)
    if kind_of([a, b]) != "c":
        result = result | (a == b)  # as two infinities are
    return result | (np.isnan(a) & np.isnan(b)) if equal_nan else result


def rounded(a: Any, decimals: int = 0) -> Any:
    """`np.round`, which scales, rounds to a whole number and scales back."""
    a = as_array(a)
    if kind_of(a) == "c":
        return joined(rounded(a.real, decimals), rounded(a.imag, decimals))
    if kind_of(a) == "i" and decimals >= 0:
        return a.copy()
    scale = 10.0 ** abs(decimals)
    if decimals >= 0:
        return np.rint(a * scale) / scale
    return in_kind(np.rint(a / scale) * scale, kind_of(a))


def sinc(x: Any) -> Any:
    y = np.pi * as_array(x)
    # Near zero the quotient's derivative is the difference of two large terms.
    return where_(abs(y) < 4e-3, 1 - y**2 / 6 * (1 - y**2 / 20), np.sin(y) / y)


def angle(z: Any, deg: bool = False) -> Any:
    z = as_array(z)
    radians = np.arctan2(z.imag, z.real) if kind_of(z) == "c" else np.arctan2(0.0, z)
    return np.degrees(radians) if deg else radians
