"""NumPy's functions on stand-ins, written with the stand-ins' operators."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import ufuncs
from .handlers import RefusalError
from .places import nonzero
from .standins import AS_INDEX, Array, cast, holds_trace, kind_of, plain, stored, wrap

Function = Callable[..., Any]


def as_array(
    value: Any,
    dtype: Any = None,
    copy: bool | None = False,
    ndmin: int = 0,
    order: Any = "K",
    **_: Any,
) -> Any:
    if type(value) is not Array or copy or ndmin > value.ndim or order not in ("K", None):
        kind = stored(kind_of(value))
        if getattr(value, "selection", None) is not None:
            return value.copy()
        value = np.array(plain(value), copy=copy or None, ndmin=ndmin, order=order).view(Array)
        value.stands_for = kind if value.dtype == np.float64 else "f"
    return value if dtype is None else value.astype(dtype, copy=False)


def where_(condition: Any, *sides: Any) -> Any:
    if not sides:
        return nonzero(as_array(condition))
    selected = [
        each for each in (condition, *sides) if getattr(each, "selection", None) is not None
    ]
    result = wrap(
        ufuncs.where(*(plain(each, True) for each in (condition, *sides))),
        kind_of(sides),
    )
    if selected:
        result.selection = selected[0].selection
    return result


def select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = where_(condition, choice, default)
    return default


def piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any, **options: Any) -> Any:
    x = as_array(x)
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    values = [f(x, *arguments, **options) if callable(f) else f for f in funclist]
    default = values.pop() if len(values) > len(conditions) else 0.0
    result = select(conditions[::-1], values[::-1], default)  # The last that holds wins.
    return wrap(cast(plain(result), kind_of(result), kind_of(x)), kind_of(x))


def apply_along_axis(function: Function, axis: int, a: Any, *arguments: Any, **options: Any) -> Any:
    lines = np.moveaxis(as_array(a), axis, -1)
    found = as_array(
        [function(line, *arguments, **options) for line in lines.reshape(-1, lines.shape[-1])]
    )
    added = np.arange(found.ndim - 1)
    found = found.reshape(lines.shape[:-1] + found.shape[1:])
    return np.moveaxis(found, lines.ndim - 1 + added, axis % lines.ndim + added)


def kron(a: Any, b: Any) -> Any:
    n = max(np.ndim(a), np.ndim(b))
    a, b = as_array(a, ndmin=n), as_array(b, ndmin=n)
    paired = np.multiply.outer(a, b).transpose(np.arange(2 * n).reshape(2, n).T.ravel())
    return paired.reshape(np.multiply(a.shape, b.shape))


def copy_to(target: Any, source: Any, casting: str = "", where: Any = True) -> None:
    wrap(target)[...] = source if where is True else where_(where, source, target)


def full(shape: Any, fill_value: Any, dtype: Any = None, order: str = "C") -> Any:
    return np.broadcast_to(as_array(fill_value, dtype), shape).copy(order)  # type: ignore[arg-type]


def full_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    kind = kind_of(a if dtype is None else np.zeros(0, dtype))
    result = wrap(np.zeros(np.shape(a), complex if kind == "c" else float), kind)
    result[...] = fill_value
    return result


def pad(array: Any, pad_width: Any, mode: Any = "constant", **options: Any) -> Any:
    data, kind = np.asarray(plain(array)), kind_of(array)
    data = data.astype(np.result_type(data, float), copy=False)
    if (ends := options.get("constant_values")) is not None:
        options["constant_values"] = cast(plain(ends), kind_of(ends), kind)
    if (
        mode in ("constant", "edge", "wrap", "reflect", "symmetric")
        and options.get("reflect_type") != "odd"
    ):
        return wrap(
            np.pad(data, plain(pad_width), mode, **{k: plain(v) for k, v in options.items()}), kind
        )
    if mode not in ("reflect", "symmetric"):
        raise RefusalError(
            f"np.pad with mode={mode!r} cannot be traced; assign the ghost cells yourself"
        )
    result = wrap(data)
    for axis, widths in enumerate(np.broadcast_to(plain(pad_width), (data.ndim, 2))):
        one = [tuple(widths) if i == axis else (0, 0) for i in range(data.ndim)]
        result = 2 * pad(result, one, "edge") - pad(result, one, mode)
    return result


def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = np.moveaxis(as_array(a), axis, 0)

    def end(value: Any) -> Any:
        value = as_array(value)
        return np.moveaxis(value, axis, 0) if value.ndim else full((1, *a.shape[1:]), value)

    a = np.concatenate(
        [a if each is a else end(each) for each in (prepend, a, append) if each is not None]
    )
    for _ in range(n):
        a = a[1:] != a[:-1] if kind_of(a) == "b" else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    f = as_array(f)
    axes = range(f.ndim) if axis is None else np.atleast_1d(axis).tolist()
    results = []
    for along, spacing in zip(
        axes,
        spacings * len(axes) if len(spacings) == 1 else spacings or [1.0] * len(axes),
        strict=True,
    ):
        n, divisor = f.shape[along], 1.0
        if holds_trace(spacing) and np.ndim(spacing) == 0:
            spacing, divisor = 1.0, spacing
        elif holds_trace(spacing):
            raise RefusalError(
                "np.gradient on coordinates that depend on mu cannot be traced; use np.diff"
            )
        # A row reaches three neighbouring entries, so three combs show the whole matrix.
        combs = np.gradient(
            1.0 * (np.arange(n) % 3 == np.arange(3)[:, None]),
            plain(spacing),
            axis=1,
            edge_order=edge_order,
        )
        columns = np.clip(np.arange(n) - 1, 0, max(n - 3, 0))[:, None] + np.arange(min(n, 3))
        rows = np.broadcast_to(np.arange(n)[:, None], columns.shape)
        matrix = sp.csr_matrix((combs[columns % 3, rows].ravel(), (rows.ravel(), columns.ravel())))
        result = ufuncs.sparse_product(matrix, np.moveaxis(plain(f), along, 0))
        results.append(wrap(np.moveaxis(result, 0, along)) / divisor)
    return results[0] if len(results) == 1 else tuple(results)


def mean(
    a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False, where: Any = True
) -> Any:
    a = as_array(a)
    total = a.sum(axis, keepdims=keepdims, where=where)
    if a.selection is None and where is True:
        return total / (a.size // np.size(total))
    ones = np.ones(a.shape).view(Array)
    ones.selection = a.selection
    return total / ones.sum(axis, keepdims=keepdims, where=where)


def var(a: Any, axis: Any = None, dtype: Any = None, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = ((as_array(a) - mean(a, axis, keepdims=True)) ** 2).sum(axis, keepdims=keepdims)
    return squares / (np.size(a) // np.size(squares) - ddof)


def average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return mean(a, axis)
    a, weights = as_array(a), as_array(weights)
    if weights.shape != a.shape:
        a, axis = np.moveaxis(a, axis, -1), -1
    return (a * weights).sum(axis) / weights.sum(axis)


def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return _trapezia(y, x, dx, axis).sum(-1)


def cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    sums = np.cumsum(_trapezia(y, x, dx, axis), -1)
    sums = sums if initial is None else pad(sums, [(0, 0)] * (sums.ndim - 1) + [(1, 0)])
    return np.moveaxis(sums, -1, axis)


def _trapezia(y: Any, x: Any, dx: Any, axis: int) -> Any:
    y = np.moveaxis(as_array(y), axis, -1)
    widths = dx if x is None else diff(x if np.ndim(x) == 1 else np.moveaxis(x, axis, -1))
    return widths * (y[..., 1:] + y[..., :-1]) / 2


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = abs(as_array(x)) if kind_of(x) == "c" else 1.0 * as_array(x)
    if ord in (None, "fro") or (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        return np.sqrt((x * x).sum(axis, keepdims=keepdims))
    if x.ndim > 1 and not isinstance(axis, int):
        raise RefusalError(f"a matrix norm with ord={ord} cannot be traced; write it with sums")
    return (
        abs(x).max(axis, keepdims=keepdims)
        if ord == np.inf
        else (abs(x) ** ord).sum(axis, keepdims=keepdims) ** (1 / ord)
    )


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = as_array(a), as_array(b)
    pair = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    left, right = (
        np.atleast_1d(list(each) if np.iterable(each) else each).astype(int).tolist()
        for each in pair
    )
    count = len(left)
    a, b = np.moveaxis(a, left, range(-count, 0)), np.moveaxis(b, right, range(count))
    inner = math.prod(b.shape[:count])
    return (a.reshape(-1, inner) @ b.reshape(inner, -1)).reshape(
        a.shape[: a.ndim - count] + b.shape[count:]
    )[()]


def dot(a: Any, b: Any) -> Any:
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        return np.multiply(a, b)
    return tensordot(a, b, (-1, -2 if np.ndim(b) > 1 else -1))


def einsum(subscripts: str, *operands: Any, **_: Any) -> Any:
    if not isinstance(subscripts, str):
        raise RefusalError(
            "np.einsum with lists of axes cannot be traced; use a string of subscripts"
        )
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms, arrays = inputs.split(","), [as_array(each) for each in operands]
    spare = [a.ndim - len(term.replace("...", "")) for term, a in zip(terms, arrays, strict=True)]
    dots = "0123456789"[: max(spare)]
    terms = [
        term.replace("...", dots[len(dots) - n :]) for term, n in zip(terms, spare, strict=True)
    ]
    counts = Counter(inputs.replace("...", "").replace(",", ""))
    output = (
        output.replace("...", dots)
        if arrow
        else dots + "".join(sorted(k for k in counts if counts[k] == 1))
    )
    labels, product = list(dict.fromkeys("".join(terms))), None
    for i, (term, array) in enumerate(zip(terms, arrays, strict=True)):
        own = [label for label in labels if label in term]
        moved = np.einsum(
            plain(array), [labels.index(k) for k in term], [labels.index(k) for k in own]
        )
        factor = as_array(
            moved.reshape([moved.shape[own.index(k)] if k in own else 1 for k in labels])
        )
        product = factor if product is None else as_array(product * factor)
        needed = output + "".join(terms[i + 1 :])
        if done := tuple(
            j for j, k in enumerate(labels) if k not in needed and product.shape[j] > 1
        ):
            product = product.sum(done, keepdims=True)
    assert product is not None
    order = [labels.index(k) for k in output]
    return np.moveaxis(product, order, range(len(order))).reshape(
        [product.shape[j] for j in order]
    )[()]


def bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    if holds_trace(x):
        raise RefusalError(AS_INDEX)
    places = np.asarray(plain(x))
    return wrap(
        ufuncs.scatter_sum(places, plain(as_array(weights)), max(minlength, places.max() + 1))
    )


def linspace(
    start: Any, stop: Any, num: int = 50, endpoint: bool = True, retstep: bool = False
) -> Any:
    step = (stop - start) / (num - endpoint)
    points = start + np.multiply.outer(np.arange(num), step)
    return (points, step) if retstep else points


def cross(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (np.moveaxis(as_array(each), axis, -1) for each in (a, b))
    return np.moveaxis(
        a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]], -1, axis
    )


def nan_to_num(
    x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(float).max
    ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    result = select([np.isnan(x), x == np.inf, x == -np.inf], [nan, *ends], x)
    if not copy:
        x[...] = result
    return result
