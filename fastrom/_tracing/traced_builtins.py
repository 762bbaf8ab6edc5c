"""Python's builtins as the sandbox has them.

`max`, `min`, `any` and `all` become ufuncs on traced values, where Python's own would branch.
"""

import builtins
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .floats import Float
from .functions import as_array
from .guards import open_without_writing, unguarded
from .reports import SILENCE
from .scalars import Scalar, as_python
from .standins import holds_trace


def traced_builtins(into_sandbox: Callable[[Any], Any]) -> dict[str, Any]:
    """The `__builtins__` of a sandbox. An `import` passes its module through `into_sandbox`."""
    return vars(builtins) | {
        "float": Float,
        "max": _max_or_min(max, np.maximum),
        "min": _max_or_min(min, np.minimum),
        "any": _any_or_all(any, np.logical_or),
        "all": _any_or_all(all, np.logical_and),
        "open": open_without_writing,
        "isinstance": _is_instance,
        "print": SILENCE,
        "__import__": lambda *arguments: into_sandbox(builtins.__import__(*arguments)),
    }


def _is_instance(value: Any, kinds: Any) -> bool:
    """`isinstance`, which sees through guards and takes a traced number for a float."""
    if isinstance(value, kinds if kinds is Float else unguarded(kinds)):
        return True
    real_value = 1.0 if isinstance(value, Scalar) else unguarded(value)
    return isinstance(real_value, unguarded(kinds))


def _max_or_min(builtin: Any, ufunc: np.ufunc) -> Any:
    """The substitute for `max` or `min`."""

    def choose(*arguments: Any, **options: Any) -> Any:
        values = list(arguments[0]) if len(arguments) == 1 else list(arguments)
        if holds_trace(values) and not options:
            return as_python(reduce(ufunc, values), *values)
        return builtin(values, **options)

    return choose


def _any_or_all(builtin: Any, ufunc: np.ufunc) -> Any:
    """The substitute for `any` or `all`. Like them, it stops at a plain entry that decides."""
    deciding = builtin is any

    def combine(entries: Any) -> Any:
        traced = []
        for entry in entries:
            if holds_trace(entry):
                traced.append(entry)
            elif bool(entry) == deciding:
                return deciding
        if not traced:
            return not deciding
        return as_python(ufunc.reduce(as_array(traced) != 0))

    return combine
