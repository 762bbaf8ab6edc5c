"""Functions that Numba, NumPy or a cache wrap, and `np.errstate`, as a traced run calls them."""

import sys
from typing import Any

import numba.extending
import numpy as np

from .handlers import RefusalError
from .tape import active_tape


def as_numba(function: Any) -> Any:
    """The function, with Numba's meaning of truth values, divisions and overlapping updates."""
    return counting_depth("numba_depth", function)


def counting_depth(attribute: str, function: Any) -> Any:
    """The function, made to raise this attribute of the tape by one while it runs."""

    def counted(*arguments: Any, **options: Any) -> Any:
        vars(active_tape())[attribute] += 1
        try:
            return function(*arguments, **options)
        finally:
            vars(active_tape())[attribute] -= 1

    return counted


def error_state(setting: Any, **options: Any) -> Any:
    """Call `setting`, which is `np.errstate` or `np.seterr`, from the user's frame just above.

    Any operation may raise under "raise", so that is refused if the caller catches the error.
    """
    if "raise" in options.values() and "FloatingPointError" in sys._getframe(1).f_code.co_names:
        raise RefusalError(
            "it catches FloatingPointError, which only some values raise; test them with `if` or "
            "np.where instead"
        )
    return setting(**options)


def python_inside(value: Any) -> Any:
    """The Python function behind a compiled, cached or vectorised one, or None."""
    if numba.extending.is_jitted(value):
        return value.py_func
    if type(value).__name__ in ("DUFunc", "_lru_cache_wrapper"):
        return value.__wrapped__
    return value.pyfunc if isinstance(value, np.vectorize) else None
