"""Functions that Numba or NumPy wrap, as a traced run calls them."""

import functools
import sys
from typing import Any

import numba.extending
import numpy as np

from .functions import as_array
from .handlers import RefusalError
from .regions import over_all_ways
from .tape import tape


def vectorized(function: Any, excluded: Any, may_branch: bool) -> Any:
    """Without branches on the state, it is quicker to give it the whole arrays."""

    def on_each(*arguments: Any, **options: Any) -> Any:
        given: dict[Any, Any] = dict(enumerate(arguments)) | options
        keys = [key for key in given if key not in excluded]
        arrays = [as_array(given[key]) for key in keys]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        columns = [np.broadcast_to(array, shape).ravel().tolist() for array in arrays]
        results = []
        for row in zip(*columns, strict=True):
            own = given | dict(zip(keys, row, strict=True))
            call = functools.partial(function, *map(own.pop, range(len(arguments))), **own)
            results.append(over_all_ways(call))
        if isinstance(results[0], tuple):
            return tuple(as_array(list(part)).reshape(shape) for part in zip(*results, strict=True))
        return as_array(results).reshape(shape)[()]

    return on_each if may_branch else _counting("vectorize_depth", function)


def as_numba(function: Any) -> Any:
    return _counting("numba_depth", function)


def _counting(depth: str, function: Any) -> Any:
    """The tape knows for how many such calls it is in."""

    def counted(*arguments: Any, **options: Any) -> Any:
        vars(tape())[depth] += 1
        try:
            return function(*arguments, **options)
        finally:
            vars(tape())[depth] -= 1

    return counted


def error_state(setting: Any, **options: Any) -> Any:
    """Any operation may raise under it, which matters if the caller catches that."""
    if "raise" in options.values() and "FloatingPointError" in sys._getframe(1).f_code.co_names:
        raise RefusalError(
            "it catches FloatingPointError, which only some values raise; test them with `if` or "
            "np.where instead"
        )
    return setting(**options)


def python_inside(value: Any) -> Any:
    """The Python function behind a compiled, cached or vectorised one."""
    if numba.extending.is_jitted(value):
        return value.py_func
    if type(value).__name__ == "DUFunc" or type(value).__name__ == "_lru_cache_wrapper":
        return value.__wrapped__
    return value.pyfunc if isinstance(value, np.vectorize) else None
