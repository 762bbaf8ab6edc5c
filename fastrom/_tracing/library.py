"""Which functions of NumPy, SciPy and `math` can be traced, and by what."""

import math
from collections.abc import Hashable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.special

from . import curves, filters, fourier, functions, journal, short_axes, solves, surfaces
from .functions import Function
from .handlers import DOMAIN_ERRORS, RefusalError, refuse_if_caught
from .scalars import AS_INDEX, HOOKS, as_python
from .standins import KINDS, cast, concrete, holds_trace, kind_of, plain, wrap
from .tape import tape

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
    "compress", "imag", "fftshift", "ifftshift",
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

EACH_ITS_OWN = ("atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays", "meshgrid")
WRITING = ("copyto", "put", "putmask", "place")
# These keep the kind of their operands: on truth values they give truth values.
SUMS_OF_PRODUCTS = ("convolve", "correlate", "einsum")
# Functions of `math` that raise for some values.
PARTIAL = ("sqrt", "log", "log1p", "log2", "log10", "exp", "expm1", "pow", "asin", "acos", "acosh",
    "atanh", "sinh", "cosh", "fmod", "gamma", "lgamma")  # fmt: skip
NDIMAGE = (
    "convolve", "correlate", "convolve1d", "correlate1d", "laplace", "gaussian_filter",
    "gaussian_filter1d", "gaussian_laplace", "uniform_filter", "uniform_filter1d", "sobel",
    "prewitt",
)  # fmt: skip


def call(function: Function, arguments: Any, options: dict[str, Any]) -> Any:
    """What a library's function gives on stand-ins."""
    name = getattr(function, "__name__", type(function).__name__)
    module = getattr(function, "__module__", None) or ""
    traced, is_numpy = holds_trace([*arguments, *options.values()]), module.startswith("numpy")
    if traced and (rule := _rule_for(function, name)):
        return _by_rule(rule, name, module, arguments, options)
    if traced and is_numpy and name in COMPOSED:
        return function.__wrapped__(functions.as_array(arguments[0]), *arguments[1:], **options)  # type: ignore[attr-defined]
    if is_numpy and name in MOVING and arguments:
        return _moved(function, name, arguments, options)
    if traced:
        owner = module or type(getattr(function, "__self__", function)).__module__
        raise RefusalError(
            f"{owner}.{name} cannot be traced, since fastrom cannot see inside it; write it with "
            "NumPy operations. A constant linear map can be a matrix, and a curve np.interp"
        )
    for target in (options.get("out"), arguments[0] if is_numpy and name in WRITING else None):
        if isinstance(target, np.ndarray):
            journal.note_entries(plain(target))
    with np.errstate(all="ignore"):
        return wrap(
            function(*concrete(tuple(arguments)), **{k: concrete(v) for k, v in options.items()})
        )


def _by_rule(
    rule: Function, name: str, module: str, arguments: Any, options: dict[str, Any]
) -> Any:
    if module == "math":
        takes_many = name in ("fsum", "prod") or tape().vectorize_depth
        if not takes_many and any(np.size(each) != 1 for each in arguments):
            raise TypeError("only length-1 arrays can be converted to Python scalars")
        if name in PARTIAL:
            refuse_if_caught(DOMAIN_ERRORS, f"math.{name}")
        return as_python(rule(*arguments, **options))
    if module.startswith("scipy.ndimage") and kind_of(arguments[0]) != "f":
        raise RefusalError(f"{name} rounds its result to its input's dtype; give it floats")
    out = options.pop("out", options.pop("output", None))
    result = rule(*arguments, **options)
    if name in SUMS_OF_PRODUCTS:
        kind = kind_of(
            [a for a in arguments[: None if name == "einsum" else 2] if not isinstance(a, str)]
        )
        kind = kind_of(np.zeros(0, options["dtype"])) if options.get("dtype") else kind
        result = wrap(cast(plain(result), kind_of(result), kind), kind)
    if not isinstance(out, np.ndarray):
        return result
    wrap(out)[...] = result
    return out


def _moved(function: Function, name: str, arguments: Any, options: dict[str, Any]) -> Any:
    values = arguments if name in ALL_VALUES else arguments[:1]
    if holds_trace(list(arguments[len(values) :])):
        raise RefusalError(AS_INDEX)
    kind = kind_of(values[:2] if name == "append" else values[0])
    if name == "insert":
        values = (
            values[0],
            concrete(values[1]),
            cast(plain(values[2]), kind_of(values[2]), kind),
            *values[3:],
        )
    dtype = arguments[1] if name.endswith("_like") and len(arguments) > 1 else options.get("dtype")
    kind = kind if dtype is None else kind_of(np.zeros(0, dtype))
    if holds_trace(list(values)) and dtype is not None and len(arguments) == 1:
        if not name.endswith("_like") and KINDS.index(kind) < KINDS.index(kind_of(values[0])):
            raise RefusalError(f"{name} cannot be traced with dtype={np.dtype(dtype)}; use floats")
        options["dtype"] = (
            complex
            if kind == "c"
            else float
            if kind == "f" or not name.endswith("_like")
            else dtype
        )
    if name == "empty_like":  # Old memory may hold what looks like a traced value.
        function = np.zeros_like
    if name == "fill_diagonal":
        journal.note_entries(plain(values[0]))
    with np.errstate(all="ignore"):
        result = function(
            *plain(tuple(values)),
            *concrete(tuple(arguments[len(values) :])),
            **{k: concrete(v) for k, v in options.items()},
        )
    if name in EACH_ITS_OWN and len(values) > 1:
        return tuple(wrap(each, kind_of(value)) for each, value in zip(result, values, strict=True))
    return wrap(result, kind)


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
    if ".fft" in module and (rule := fourier.rule_of(function, name, module)):
        return rule
    if module.startswith("scipy.interpolate") and name == "interpn":
        return surfaces.interpn
    if rule := solves.rule_of(function, name, module):
        return rule
    return _rules().get(function) if isinstance(function, Hashable) else None


def _real_lambert(a: np.ndarray) -> np.ndarray:
    w = scipy.special.lambertw(a, tol=1e-15)
    return np.where(w.imag == 0, w.real, np.nan)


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
        math.gamma: scipy.special.gamma,
        math.lgamma: scipy.special.gammaln,
        math.fsum: lambda values: sum(values, 0.0),
        scipy.special.lambertw: lambda a: wrap(
            surfaces.special(_real_lambert, np.asarray(plain(a)))
        ),
        np.angle: lambda z: np.arctan2(z.imag, z.real),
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
        np.full_like: functions.full_like,
        np.gradient: functions.gradient,
        np.inner: lambda a, b: functions.tensordot(a, b, (-1, -1)),
        np.interp: curves.interp,
        np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
        np.isscalar: lambda value: not isinstance(value, np.ndarray | list | tuple),
        np.kron: functions.kron,
        np.linalg.det: short_axes.det,
        np.linalg.inv: short_axes.inv,
        np.linalg.norm: functions.norm,
        np.linalg.solve: solves.dense,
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
        np.vdot: lambda a, b: functions.dot(np.conjugate(np.ravel(a)), np.ravel(b)),
        np.where: functions.where_,
    }
