"""Which functions of NumPy, SciPy and `math` can be traced, and by what."""

import math
from collections.abc import Hashable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.special

from fastrom._support.errors import TraceError

from . import curves, filters, functions, short_axes
from .functions import Function
from .standins import AS_INDEX, HOOKS, holds_trace, is_truth, plain, wrap

# These only move the entries of their first argument, or look at its shape.
MOVING = (
    "append", "array_split", "atleast_1d", "atleast_2d", "atleast_3d", "block", "broadcast_arrays",
    "broadcast_to", "column_stack", "concatenate", "copy", "delete", "diag", "diagflat", "diagonal",
    "dsplit", "dstack", "empty_like", "expand_dims", "flip", "fliplr", "flipud", "hsplit", "hstack",
    "insert", "iscomplexobj", "isrealobj", "matrix_transpose", "meshgrid", "moveaxis", "ndim",
    "ones_like", "ravel", "real", "repeat", "reshape", "resize", "roll", "rollaxis", "rot90",
    "shape", "size", "sliding_window_view", "split", "squeeze", "stack", "swapaxes", "take",
    "take_along_axis", "tile", "transpose", "tril", "triu", "unstack", "vsplit", "vstack",
    "zeros_like", "as_strided", "fill_diagonal", "result_type", "shares_memory", "may_share_memory",
    "compress",
)  # fmt: skip
# Every argument of these holds values. In the others, the later ones are indices or sizes.
ALL_VALUES = (
    "append", "atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays", "meshgrid",
    "fill_diagonal", "insert", "result_type", "shares_memory", "may_share_memory",
)  # fmt: skip
# NumPy's own code for these is made of ufuncs and methods, which are traced.
COMPOSED = [
    "sum",
    "prod",
    "max",
    "min",
    "amax",
    "amin",
    "any",
    "all",
    "ptp",
    "cumsum",
    "cumprod",
    "clip",
]

NDIMAGE = (
    "convolve", "correlate", "convolve1d", "correlate1d", "laplace", "gaussian_filter",
    "gaussian_filter1d", "gaussian_laplace", "uniform_filter", "uniform_filter1d", "sobel",
    "prewitt",
)  # fmt: skip


def call(function: Function, arguments: Any, options: dict[str, Any]) -> Any:
    """What a library's function gives on stand-ins."""
    name = getattr(function, "__name__", type(function).__name__)
    traced = holds_trace([*arguments, *options.values()])
    if traced and (rule := _rule_for(function, name)):
        out = options.pop("out", options.pop("output", None))
        result = rule(*arguments, **options)
        if not isinstance(out, np.ndarray):
            return result
        wrap(out)[...] = result
        return out
    is_numpy = (getattr(function, "__module__", None) or "").startswith("numpy")
    if traced and is_numpy and name in COMPOSED:
        return function.__wrapped__(functions.as_array(arguments[0]), *arguments[1:], **options)  # type: ignore[attr-defined]
    if traced and not (is_numpy and name in MOVING):
        owner = (
            getattr(function, "__module__", None)
            or type(getattr(function, "__self__", function)).__module__
        )
        raise TraceError(
            f"{owner}.{name} cannot be traced, since fastrom cannot see inside it; write it with "
            "NumPy operations. A constant linear map can be a matrix, and a curve np.interp"
        )
    if traced and name not in ALL_VALUES and holds_trace(list(arguments[1:])):
        raise TraceError(AS_INDEX)
    first = arguments[0] if arguments else None
    is_mask = (
        traced
        and not name.endswith("_like")
        and all(map(is_truth, first if isinstance(first, list | tuple) else [first]))
    )
    if traced and np.dtype(options.get("dtype") or float).kind == "f":
        options.pop("dtype", None)
    if name == "empty_like" and is_numpy:  # Old memory may hold what looks like a traced value.
        function = np.zeros_like
    with np.errstate(all="ignore"):
        return wrap(
            function(*plain(tuple(arguments)), **{k: plain(v) for k, v in options.items()}), is_mask
        )


HOOKS["call"] = call


def _rule_for(function: Function, name: str) -> Function | None:
    """SciPy's filters are known by name, since importing them takes long."""
    module = getattr(function, "__module__", None) or ""
    if module.startswith("scipy.ndimage") and name in NDIMAGE:
        return partial(filters.linear_filter, function)
    if module.startswith("scipy.signal") and name in ("convolve", "convolve2d"):
        return filters.convolve
    if module.startswith("scipy.integrate") and name == "cumulative_trapezoid":
        return functions.cumulative_trapezoid
    return _rules().get(function) if isinstance(function, Hashable) else None


@cache
def _rules() -> dict[Function, Function]:
    same = (
        "sqrt", "cbrt", "exp", "expm1", "log1p", "log2", "log10", "sin", "cos", "tan", "sinh",
        "cosh", "tanh", "fabs", "floor", "ceil", "trunc", "hypot", "copysign", "fmod", "isnan",
        "isfinite", "isinf", "radians", "degrees", "asin", "acos", "atan", "atan2", "asinh",
        "acosh", "atanh", "pow",
    )  # fmt: skip
    return {
        **{getattr(math, name): getattr(np, name) for name in same},
        math.log: lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(base),
        math.erf: scipy.special.erf,
        math.erfc: scipy.special.erfc,
        math.fsum: sum,
        math.prod: lambda values: np.prod(functions.as_array(list(values))),
        np.apply_along_axis: functions.apply_along_axis,
        np.array: partial(functions.as_array, copy=True),
        np.asarray: functions.as_array,
        np.asanyarray: functions.as_array,
        np.ascontiguousarray: partial(functions.as_array, order="C", ndmin=1),
        np.asfortranarray: partial(functions.as_array, order="F", ndmin=1),
        np.average: functions.average,
        np.bincount: functions.bincount,
        np.convolve: filters.numpy_convolve,
        np.copyto: functions.copy_to,
        np.correlate: lambda a, v, mode="valid": filters.convolve(a, np.flip(v), mode),
        np.count_nonzero: lambda a, axis=None: (functions.as_array(a) != 0).sum(axis),
        np.cross: functions.cross,
        np.diff: functions.diff,
        np.dot: functions.dot,
        np.ediff1d: lambda a: functions.diff(np.ravel(a)),
        np.einsum: functions.einsum,
        np.flatnonzero: lambda a: functions.where_(np.ravel(a))[0],
        np.full: functions.full,
        np.full_like: lambda a, fill_value, dtype=None: functions.full(
            np.shape(a), fill_value, float
        ).astype(float),
        np.gradient: functions.gradient,
        np.inner: lambda a, b: functions.tensordot(a, b, (-1, -1)),
        np.interp: curves.interp,
        np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
        np.isscalar: lambda value: not isinstance(value, np.ndarray | list | tuple),
        np.kron: functions.kron,
        np.linalg.det: short_axes.det,
        np.linalg.inv: short_axes.inv,
        np.linalg.norm: functions.norm,
        np.linalg.solve: short_axes.solve,
        np.linspace: functions.linspace,
        np.mean: functions.mean,
        np.median: short_axes.median,
        np.nan_to_num: functions.nan_to_num,
        np.nonzero: functions.where_,
        np.outer: lambda a, b: np.multiply.outer(np.ravel(a), np.ravel(b)),
        np.pad: functions.pad,
        np.piecewise: functions.piecewise,
        np.polyval: curves.polyval,
        np.polynomial.polynomial.polyval: lambda x, c: curves.polyval(c[::-1], x),
        np.putmask: lambda a, mask, values: functions.copy_to(a, values, where=mask),
        np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
        np.select: functions.select,
        np.sinc: lambda x: functions.where_(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
        np.sort: short_axes.sort,
        np.std: lambda *arguments, **options: np.sqrt(functions.var(*arguments, **options)),
        np.tensordot: functions.tensordot,
        np.trace: lambda a, *arguments, **options: np.diagonal(a, *arguments, **options).sum(-1),
        np.trapezoid: functions.trapezoid,
        np.var: functions.var,
        np.vdot: lambda a, b: functions.dot(np.ravel(a), np.ravel(b)),
        np.where: functions.where_,
    }
