"""Which functions of NumPy, SciPy and `math` can be traced, and by what rule.

A rule is a function that computes the same on stand-ins. `call` finds it, and refuses a function
that has none. Ufuncs go to `dispatch` instead.
"""

import inspect
import math
import operator
from collections.abc import Hashable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import scipy.special

from . import (
    curves,
    filters,
    fourier,
    functions,
    journal,
    products,
    rearranging,
    reductions,
    small_matrices,
    solves,
    sorting,
    special,
    surfaces,
    tables,
)
from .arguments import Function, bound, honoured
from .functions import as_array
from .handlers import DOMAIN_ERRORS, RefusalError, refuse_if_caught
from .scalars import HOOKS, Scalar, as_integer, as_python
from .standins import concrete, holds_trace, plain, wrap
from .tape import active_tape

# NumPy's own code for these is made of ufuncs and methods, which are traced.
COMPOSED = (
    "sum", "prod", "max", "min", "amax", "amin", "any", "all", "ptp", "cumsum", "cumprod", "clip",
)  # fmt: skip
# These write to their first argument.
WRITING = ("copyto", "put", "putmask", "place")
# Functions of `math` that raise for some values.
MAY_RAISE = (
    "sqrt", "log", "log1p", "log2", "log10", "exp", "expm1", "pow", "asin", "acos", "acosh",
    "atanh", "sinh", "cosh", "fmod", "gamma", "lgamma",
)  # fmt: skip
# These are known by their package and name, since importing them takes long.
SCIPY_RULES: dict[tuple[str, str], Function] = {
    ("signal", "convolve"): filters.convolve,
    ("signal", "convolve2d"): filters.convolve2d,
    ("integrate", "cumulative_trapezoid"): reductions.cumulative_trapezoid,
    ("interpolate", "interpn"): surfaces.interpn,
    ("interpolate", "splev"): curves.splev,
}


def call(function: Function, arguments: Any, options: dict[str, Any]) -> Any:
    """What a library's function, method or callable object gives on stand-ins."""
    name = getattr(function, "__name__", type(function).__name__)
    module = getattr(function, "__module__", None) or ""
    is_numpy = module.startswith("numpy")
    if is_numpy and name in rearranging.NAMES and not inspect.ismethod(function):
        return _by_rule(function, partial(rearranging.rearrange, function), arguments, options)
    if not holds_trace([*arguments, *options.values()]):
        return _untraced(function, arguments, options, writes=is_numpy and name in WRITING)
    if is_numpy and name in COMPOSED:
        (first, *others), options = bound(function, arguments, options)
        return function.__wrapped__(as_array(first), *others, **options)  # type: ignore[attr-defined]
    if module == "math" and function in _math_rules():
        return _of_math(function, arguments, options)
    if rule := _rule_of_function(function, name, module):
        return _by_rule(function, rule, arguments, options)
    owner = getattr(function, "__self__", function)
    method = "__call__" if owner is function else name
    if rule := _rule_of_method(owner, method):
        return _by_rule(getattr(owner, method), rule, arguments, options)
    raise RefusalError(
        f"{module or type(owner).__module__}.{name} cannot be traced, since fastrom cannot see "
        "inside it; write it with NumPy operations. A constant linear map can be a matrix, and a "
        "curve np.interp"
    )


HOOKS["call"] = call
HOOKS["special"] = special.of_ufunc


def _untraced(function: Function, arguments: Any, options: dict[str, Any], writes: bool) -> Any:
    """Make the real call, on nothing traced. `writes` says that it changes its first argument."""
    targets = [options.get("out")]
    if writes and arguments:
        targets.append(arguments[0])
    for target in targets:
        if isinstance(target, np.ndarray):
            journal.before_array_write(plain(target))
    with np.errstate(all="ignore"):
        arguments = concrete(tuple(arguments))
        options = {key: concrete(value) for key, value in options.items()}
        return wrap(function(*arguments, **options))


def _by_rule(function: Function, rule: Function, arguments: Any, options: dict[str, Any]) -> Any:
    """Call a rule with the arguments that were given to `function`, and honour `out`."""
    arguments, options = bound(function, arguments, options)
    name = function.__name__
    if name == "__call__":
        name = type(function.__self__).__name__  # type: ignore[attr-defined]
    # The keywords of these two are for the user's own function.
    out = None if name in ("piecewise", "apply_along_axis") else options.pop("out", None)
    result = rule(*arguments, **honoured(rule, name, options))
    if out is None:
        return result
    wrap(out)[...] = result
    return out


def _of_math(function: Function, arguments: Any, options: dict[str, Any]) -> Any:
    """What a function of `math` gives on stand-ins: a Python number."""
    name = function.__name__
    takes_many = name in ("fsum", "prod") or active_tape().vectorize_depth
    if not takes_many and any(type(a) is not Scalar and np.size(a) != 1 for a in arguments):
        raise TypeError("only length-1 arrays can be converted to Python scalars")
    if name in MAY_RAISE:
        refuse_if_caught(DOMAIN_ERRORS, f"math.{name}")
    result = _math_rules()[function](*arguments, **options)
    return as_integer(result) if name in ("floor", "ceil", "trunc") else as_python(result)


def _rule_of_function(function: Function, name: str, module: str) -> Function | None:
    """The rule for a function with this name and module, or None."""
    package = module.split(".")[1] if module.startswith("scipy.") else None
    if package == "ndimage" and name in filters.NDIMAGE:
        return partial(filters.linear_filter, function)
    if package and (package, name) in SCIPY_RULES:
        return SCIPY_RULES[package, name]
    if package and ".linalg" in module:
        return solves.RULES.get(name)
    if ".fft" in module:
        return fourier.rule_of(function, name, module)
    return _rules().get(function) if isinstance(function, Hashable) else None


def _rule_of_method(owner: Any, name: str) -> Function | None:
    """The rule for a method of a library's object, such as a spline, or None."""
    if type(owner).__name__ == "SuperLU" and name == "solve":
        return partial(solves.factored, owner)
    if name == "__call__" and (rule := curves.rule_of(owner)):
        return rule
    return surfaces.rule_of(owner, name)


@cache
def _math_rules() -> dict[Function, Function]:
    """The rules for the functions of `math`."""
    same_in_numpy = (
        "sqrt", "cbrt", "exp", "expm1", "log1p", "log2", "log10", "sin", "cos", "tan", "sinh",
        "cosh", "tanh", "fabs", "floor", "ceil", "trunc", "copysign", "isnan", "isfinite", "isinf",
        "radians", "degrees", "asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh",
    )  # fmt: skip
    return {
        **{getattr(math, name): getattr(np, name) for name in same_in_numpy},
        math.erf: scipy.special.erf,
        math.erfc: scipy.special.erfc,
        math.fmod: partial(np.fmod, dtype=float),
        math.fsum: lambda values: sum(values, 0.0),
        math.gamma: scipy.special.gamma,
        math.hypot: _hypot,
        math.lgamma: scipy.special.gammaln,
        math.log: lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(base),
        math.pow: np.float_power,
        math.prod: lambda values, start=1: reduce(operator.mul, values, start),
    }


def _hypot(first: Any, *others: Any) -> Any:
    """`math.hypot`, which takes any number of coordinates."""
    return reduce(np.hypot, others, first) if others else abs(first)


def _standard_deviation(a: Any, **options: Any) -> Any:
    return np.sqrt(reductions.variance(a, **honoured(reductions.variance, "std", options)))


@cache
def _rules() -> dict[Function, Function]:
    """The rules by function. Each names the optional arguments that it honours, as NumPy does."""
    return {
        scipy.special.lambertw: special.lambertw,
        np.angle: functions.angle,
        np.apply_along_axis: functions.apply_along_axis,
        np.around: functions.rounded,
        np.array: partial(as_array, copy=True),
        np.asarray: as_array,
        np.asanyarray: partial(as_array, subok=True),
        np.ascontiguousarray: partial(as_array, order="C", ndmin=1),
        np.asfortranarray: partial(as_array, order="F", ndmin=1),
        np.average: reductions.average,
        np.bincount: functions.bincount,
        np.convolve: filters.numpy_convolve,
        np.copyto: functions.copy_to,
        np.correlate: filters.numpy_correlate,
        np.count_nonzero: reductions.count_nonzero,
        np.cross: products.cross,
        np.diff: functions.diff,
        np.dot: products.dot,
        np.ediff1d: functions.flat_diff,
        np.einsum: products.einsum,
        np.flatnonzero: lambda a: functions.where_(np.ravel(a))[0],
        np.full: functions.full,
        np.full_like: functions.full_like,
        np.gradient: functions.gradient,
        np.inner: products.inner,
        np.interp: tables.interp,
        np.isclose: functions.is_close,
        np.isscalar: lambda value: not isinstance(value, np.ndarray | list | tuple),
        np.kron: products.kron,
        np.linalg.det: small_matrices.det,
        np.linalg.inv: small_matrices.inv,
        np.linalg.norm: reductions.norm,
        np.linalg.solve: solves.dense,
        np.linspace: functions.linspace,
        np.mean: reductions.mean,
        np.median: sorting.median,
        np.nan_to_num: functions.nan_to_num,
        np.nonzero: functions.where_,
        np.outer: products.outer,
        np.pad: functions.pad,
        np.piecewise: functions.piecewise,
        np.polyval: curves.polyval,
        np.polynomial.polynomial.polyval: curves.power_series,
        np.putmask: functions.put_under_mask,
        np.round: functions.rounded,
        np.select: functions.select,
        np.sinc: functions.sinc,
        np.sort: sorting.sort,
        np.std: _standard_deviation,
        np.tensordot: products.tensordot,
        np.trace: reductions.trace,
        np.trapezoid: reductions.trapezoid,
        np.var: reductions.variance,
        np.vdot: products.vdot,
        np.where: functions.where_,
    }
