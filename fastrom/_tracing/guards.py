"""A library's modules, functions and objects as a traced function sees them."""

import builtins
import copy
import os
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import library, matrices
from .dispatch import apply
from .functions import as_array
from .handlers import RefusalError
from .matrices import Matrix
from .origins import library_name
from .reports import SILENCE, only_reports
from .scalars import Scalar, as_python
from .standins import Array, holds_trace, kind_of, plain, wrap

# Written in plain NumPy, so traced like the user's own code.
MIRRORED = {"skfem"}
# These only pass values on, or build containers.
HARMLESS = {
    "builtins",
    "operator",
    "_operator",
    "itertools",
    "functools",
    "_functools",
    "collections",
    "copy",
    "dataclasses",
    "typing",
    "types",
    "contextlib",
    "abc",
    "enum",
}


def library_of(value: Any) -> str | None:
    name = library_name(value)
    return None if name in MIRRORED else name


def unguarded(value: Any) -> Any:
    if isinstance(value, Guard):
        return value.target
    if isinstance(value, Matrix) and value.constant is not None:
        return value.constant
    if type(value) in (list, tuple):
        return type(value)(map(unguarded, value))
    return float if value is Float or value is NumpyFloat else value


class Guard:
    """Passes calls without traced values on, and gives the rest to their rules or refuses them."""

    def __init__(self, target: Any, mirror: Callable[[Any], Any], is_new: bool = False) -> None:
        """`is_new` marks what the traced run made itself, and may therefore change."""
        vars(self).update(target=target, mirror=mirror, is_new=is_new)

    target: Any
    mirror: Callable[[Any], Any]
    is_new: bool

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.target, name)
        if (
            callable(found)
            and getattr(found, "__self__", None) is self.target
            and not isinstance(self.target, type(sys))
        ):
            return Guard(found, self.mirror, self.is_new)
        return self.mirror(found)

    def __setattr__(self, name: str, value: Any) -> None:
        raise RefusalError(
            f"the function changes {name} of a {type(self.target).__name__}; keep it free of side "
            "effects"
        )

    def __getitem__(self, index: Any) -> Any:
        if self.target is np.r_ or self.target is np.c_:
            parts = index if isinstance(index, tuple) else (index,)
            kind = kind_of([part for part in parts if not isinstance(part, str)])
            return wrap(self.target[plain(index)], kind)
        return self._result(library.call(self.target.__getitem__, (index,), {}))

    def __iter__(self) -> Any:
        return map(self.mirror, self.target)

    def __deepcopy__(self, memo: Any) -> "Guard":
        return Guard(copy.deepcopy(self.target, memo), self.mirror, True) if self.is_new else self

    def __copy__(self) -> "Guard":
        return Guard(copy.copy(self.target), self.mirror, True) if self.is_new else self

    def __len__(self) -> int:
        return len(self.target)

    def __bool__(self) -> bool:
        return bool(self.target)

    def __eq__(self, other: object) -> bool:
        return self.target == unguarded(other)

    def __hash__(self) -> int:
        return hash(self.target)

    def __enter__(self) -> Any:
        return self.target.__enter__()

    def __exit__(self, *error: object) -> Any:
        return self.target.__exit__(*error)

    def __matmul__(self, other: Any) -> Any:
        return self._result(library.call(self.target.__matmul__, (other,), {}))

    def __truediv__(self, other: Any) -> Any:
        return self._result(self.target / unguarded(other))

    def __fspath__(self) -> Any:
        return os.fspath(self.target)

    def __str__(self) -> str:
        return str(self.target)

    def __mul__(self, other: Any) -> Any:
        return self._result(library.call(self.target.__mul__, (other,), {}))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        function, owner = self.target, getattr(self.target, "__self__", None)
        name = getattr(function, "__name__", None)
        if only_reports(function):
            return SILENCE
        if name == "open" and isinstance(owner, os.PathLike):
            return _open(owner, *arguments, **options)
        self._refuse_chance()
        # What these two are given is called on traced values, and so must keep its guard.
        if function is not np.piecewise and function is not np.apply_along_axis:
            arguments = unguarded(arguments)
            options = {key: unguarded(value) for key, value in options.items()}
        if isinstance(function, np.ufunc):
            if len(arguments) > function.nin:
                arguments, options["out"] = arguments[: function.nin], arguments[function.nin :]
            if (out := options.pop("out", None)) is not None:
                options["out"] = out if isinstance(out, tuple) else (out,)
            return apply(function, "__call__", arguments, options)
        if isinstance(owner, np.ufunc):
            return wrap(
                function(
                    *(as_array(a) if i == 0 else a for i, a in enumerate(arguments)), **options
                )
            )
        if function is sp.issparse and arguments and isinstance(arguments[0], Matrix):
            return True
        is_sparse = (getattr(function, "__module__", None) or "").startswith("scipy.sparse")
        given = [*arguments, *options.values()]
        if is_sparse and "linalg" not in function.__module__ and _varies(given):
            return matrices.construct(function, arguments, options)
        return self._result(
            library.call(np.zeros if function is np.empty else function, arguments, options)
        )

    def _result(self, value: Any) -> Any:
        if sp.issparse(value):
            return Matrix.of(value)
        is_object = library_of(type(value)) not in (None, *HARMLESS, "numpy")
        is_object |= type(getattr(value, "__self__", None)).__name__ == "SuperLU"
        return Guard(value, self.mirror, True) if is_object else value

    def _refuse_chance(self) -> None:
        """A generator made and seeded within the function gives the same numbers each time."""
        owner = getattr(self.target, "__self__", None)
        module = (
            type(owner).__module__ if owner is not None and not isinstance(owner, type(sys)) else ""
        )
        is_random = module.startswith(("numpy.random", "random")) or library_of(self.target) in (
            "random",
            "secrets",
        )
        if (
            is_random and not self.is_new and not isinstance(self.target, type)
        ) or self.target is np.random.seed:
            raise RefusalError(
                "it draws random numbers, which a trace would freeze; draw them once outside the "
                "function, or pass them as inputs"
            )


def _varies(arguments: list[Any]) -> bool:
    return holds_trace(arguments) or any(isinstance(each, Matrix) for each in arguments)


class _FloatType(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Scalar)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is float or other == np.dtype(float)

    __hash__ = type.__hash__


class Float(metaclass=_FloatType):
    """Stands for `float` and NumPy's floating types, and leaves a traced number as it is."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        if isinstance(value, np.ndarray | list) and np.size(value) != 1:
            return as_array(value, float)
        value = value.item() if isinstance(value, Array) else value
        if isinstance(value, Scalar):
            return Scalar(value.node, "f", cls is Float)
        return float(value) if cls is Float else np.float64(value)


class NumpyFloat(Float):
    pass


def _extreme(builtin: Any, ufunc: np.ufunc) -> Any:
    def choose(*arguments: Any, **options: Any) -> Any:
        values = list(arguments[0]) if len(arguments) == 1 else list(arguments)
        return (
            as_python(reduce(ufunc, values), *values)
            if holds_trace(values) and not options
            else builtin(values, **options)
        )

    return choose


def _whole(builtin: Any, ufunc: np.ufunc) -> Any:
    def combine(entries: Any) -> Any:
        """It stops early, as the builtin does, until it meets a traced entry."""
        traced = []
        for entry in entries:
            if holds_trace(entry):
                traced.append(entry)
            elif bool(entry) == (builtin is any):
                return builtin is any
        return as_python(ufunc.reduce(as_array(traced) != 0)) if traced else builtin(())

    return combine


def _open(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
    """What a traced run writes is no diagnostic of any real one."""
    if set(mode) & set("wax"):
        return open(os.devnull, mode.replace("x", "w"), encoding=None if "b" in mode else "utf-8")
    return open(unguarded(file), mode, *arguments, **options)


def traced_builtins(mirror: Callable[[Any], Any]) -> dict[str, Any]:
    def is_instance(value: Any, kinds: Any) -> bool:
        return isinstance(value, kinds if kinds is Float else unguarded(kinds)) or isinstance(
            1.0 if isinstance(value, Scalar) else unguarded(value), unguarded(kinds)
        )

    return vars(builtins) | {
        "float": Float,
        "max": _extreme(max, np.maximum),
        "min": _extreme(min, np.minimum),
        "any": _whole(any, np.logical_or),
        "all": _whole(all, np.logical_and),
        "open": _open,
        "isinstance": is_instance,
        "print": SILENCE,
        "__import__": lambda *arguments: mirror(builtins.__import__(*arguments)),
    }
