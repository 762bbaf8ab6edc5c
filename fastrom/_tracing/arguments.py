"""Matching a call's arguments to the rule that rebuilds it, so that none is ignored.

A call is bound to the signature of the library's own function. The rule gets the required
arguments by position, and the optional ones under the library's names. An optional argument that
the rule does not name is refused, unless it has its default value or cannot change a result.
"""

import inspect
from collections.abc import Callable
from functools import cache
from inspect import Parameter
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from .handlers import RefusalError

Function = Callable[..., Any]

# These choose an algorithm, allow an input to be overwritten, or only make a check.
WITHOUT_EFFECT = frozenset({
    "casting", "check_finite", "device", "like", "optimize", "overwrite_A", "overwrite_a",
    "overwrite_ab", "overwrite_b", "overwrite_input", "overwrite_x", "permc_spec", "use_umfpack",
    "workers",
})  # fmt: skip

# Compiled functions that state no signature, in NumPy before 2.4 and in SciPy's SuperLU.
UNSTATED_SIGNATURES: dict[str, Function] = {
    "array": lambda object, dtype=None, *, copy=True, order="K", **options: None,
    "asarray": lambda a, dtype=None, order=None, **options: None,
    "asanyarray": lambda a, dtype=None, order=None, **options: None,
    "ascontiguousarray": lambda a, dtype=None, **options: None,
    "asfortranarray": lambda a, dtype=None, **options: None,
    "bincount": lambda x, weights=None, minlength=0: None,
    "concatenate": lambda arrays, axis=0, out=None, **options: None,
    "copyto": lambda dst, src, casting="same_kind", where=True: None,
    "dot": lambda a, b, out=None: None,
    "empty_like": lambda prototype, dtype=None, order="K", subok=True, shape=None, **options: None,
    "putmask": lambda a, mask, values: None,
    "solve": lambda rhs, trans="N": None,
}


def bound(
    function: Function, arguments: Any, options: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """The required arguments in order, and by name the others that differ from their defaults."""
    if len(arguments) == 1 and not options:
        return list(arguments), {}
    is_method = not isinstance(getattr(function, "__self__", None), ModuleType | None)
    # A cached method would keep its object alive, which may be a large table.
    signature = _signature(function) if is_method else _cached_signature(function)
    required: list[Any] = []
    optional: dict[str, Any] = {}
    for name, value in signature.bind(*arguments, **options).arguments.items():
        parameter = signature.parameters[name]
        if parameter.kind is Parameter.VAR_POSITIONAL:
            required.extend(value)
        elif parameter.kind is Parameter.VAR_KEYWORD:
            optional.update(value)
        elif parameter.kind is Parameter.POSITIONAL_ONLY or parameter.default is Parameter.empty:
            required.append(value)
        elif not _is_default(value, parameter.default):
            optional[name] = value
    return required, optional


def honoured(rule: Function, name: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options that the rule takes. Any other that could change the result is refused."""
    if not options:
        return options
    taken = _keywords(getattr(rule, "func", rule))
    if taken is None:
        return options
    for key, value in options.items():
        if key not in taken and key not in WITHOUT_EFFECT:
            refuse_argument(name, key, value)
    return {key: value for key, value in options.items() if key in taken}


def refuse_argument(name: str, key: str, value: Any, remedy: str = "leave it out") -> NoReturn:
    """Refuse a call of the function `name` because of one argument."""
    is_short = isinstance(value, str | int | float | np.number | None)
    shown = f"{key}={value!r}" if is_short else f"this {key}"
    raise RefusalError(f"{name} cannot be traced with {shown}; {remedy}")


def require_floats(name: str, dtype: Any, key: str = "dtype") -> None:
    """Refuse a dtype that would round a result to integers or truth values."""
    if dtype is not None and np.dtype(dtype).kind not in "fc":
        refuse_argument(name, key, np.dtype(dtype).name, "use floats")


def _is_default(value: Any, default: Any) -> bool:
    if value is default:
        return True
    return isinstance(value, str | int | float) and bool(value == default)


def _signature(function: Function) -> inspect.Signature:
    """A function's signature. One that is neither stated nor listed takes any arguments."""
    try:
        return inspect.signature(function)
    except ValueError:
        example = UNSTATED_SIGNATURES.get(function.__name__, lambda *arguments, **options: None)
        return inspect.signature(example)


_cached_signature = cache(_signature)


@cache
def _keywords(rule: Function) -> frozenset[str] | None:
    """The names that a rule takes, or None if it passes any name on."""
    parameters = inspect.signature(rule).parameters.values()
    if any(each.kind is Parameter.VAR_KEYWORD for each in parameters):
        return None
    return frozenset(each.name for each in parameters if each.kind is not Parameter.POSITIONAL_ONLY)
