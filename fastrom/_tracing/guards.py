"""A library's modules, functions and objects as a traced function sees them.

The sandbox cannot copy a library, so it wraps each such value in a `Guard`. A guard sees every
call, also those that NumPy would not hand to a stand-in, such as `np.zeros(n)` or `math.exp(t)`.
"""

import copy
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import dispatch, library, matrices
from .floats import Float, NumpyFloat
from .functions import as_array
from .handlers import RefusalError
from .matrices import Matrix
from .origins import library_name
from .reports import SILENCE, only_reports
from .standins import holds_trace, kind_of, plain, wrap

# These libraries are written in plain NumPy, so they are copied and traced like the user's code.
COPIED = {"skfem"}
# These only pass values on, or build containers.
HARMLESS = {
    "builtins", "operator", "_operator", "itertools", "functools", "_functools", "collections",
    "copy", "dataclasses", "typing", "types", "contextlib", "abc", "enum",
}  # fmt: skip


def library_of(value: Any) -> str | None:
    """The name of the library that a value comes from, or None if the sandbox should copy it."""
    name = library_name(value)
    return None if name in COPIED else name


def unguarded(value: Any) -> Any:
    """The real value behind a guard, a constant sparse matrix or a substitute for `float`."""
    if isinstance(value, Guard):
        return value.target
    if isinstance(value, Matrix) and value.constant is not None:
        return value.constant
    if type(value) in (list, tuple):
        return type(value)(map(unguarded, value))
    return float if value is Float or value is NumpyFloat else value


class Guard:
    """A proxy for a library's module, function or object, its `target`.

    It passes calls without traced values on, and gives the rest to their rules or refuses them.
    Attributes and items of the target go through `into_sandbox`. `is_new` marks what the traced run
    made itself, and may therefore change.
    """

    target: Any
    into_sandbox: Callable[[Any], Any]
    is_new: bool

    def __init__(
        self, target: Any, into_sandbox: Callable[[Any], Any], is_new: bool = False
    ) -> None:
        vars(self).update(target=target, into_sandbox=into_sandbox, is_new=is_new)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self.target, name)
        is_bound = callable(attribute) and getattr(attribute, "__self__", None) is self.target
        if is_bound and not isinstance(self.target, ModuleType):
            return Guard(attribute, self.into_sandbox, self.is_new)
        return self.into_sandbox(attribute)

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
        return self._guarded_result(library.call(self.target.__getitem__, (index,), {}))

    def __iter__(self) -> Any:
        return map(self.into_sandbox, self.target)

    def __deepcopy__(self, memo: Any) -> "Guard":
        if not self.is_new:
            return self
        return Guard(copy.deepcopy(self.target, memo), self.into_sandbox, is_new=True)

    def __copy__(self) -> "Guard":
        if not self.is_new:
            return self
        return Guard(copy.copy(self.target), self.into_sandbox, is_new=True)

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
        return self._guarded_result(library.call(self.target.__matmul__, (other,), {}))

    def __truediv__(self, other: Any) -> Any:
        return self._guarded_result(self.target / unguarded(other))

    def __fspath__(self) -> Any:
        return os.fspath(self.target)

    def __str__(self) -> str:
        return str(self.target)

    def __mul__(self, other: Any) -> Any:
        return self._guarded_result(library.call(self.target.__mul__, (other,), {}))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Leave a report out, and hand any other call to the module that has its rule."""
        function = self.target
        owner = getattr(function, "__self__", None)
        if only_reports(function):
            return SILENCE
        if getattr(function, "__name__", None) == "open" and isinstance(owner, os.PathLike):
            return open_without_writing(owner, *arguments, **options)
        self._refuse_random_numbers()
        # What these two are given is called on traced values, and so must keep its guard.
        if function is not np.piecewise and function is not np.apply_along_axis:
            arguments = unguarded(arguments)
            options = {key: unguarded(value) for key, value in options.items()}

        if isinstance(function, np.ufunc):
            return _call_ufunc(function, arguments, options)
        if isinstance(owner, np.ufunc):  # NumPy hands its method over once it sees a stand-in.
            operands = [as_array(arguments[0]), *arguments[1:]] if arguments else []
            return wrap(function(*operands, **options))
        if function is sp.issparse and arguments and isinstance(arguments[0], Matrix):
            return True
        if _builds_traced_matrix(function, arguments, options):
            return matrices.construct(function, arguments, options)
        if function is np.empty:  # Old memory may hold what looks like a traced value.
            function = np.zeros
        return self._guarded_result(library.call(function, arguments, options))

    def _guarded_result(self, value: Any) -> Any:
        """A library's result as the traced run may hold it: its objects get guards too."""
        if sp.issparse(value):
            return Matrix.of(value)
        is_library_object = library_of(type(value)) not in (None, *HARMLESS, "numpy")
        # `scipy.sparse.linalg.factorized` gives a method of its factors.
        is_solver = type(getattr(value, "__self__", None)).__name__ == "SuperLU"
        if is_library_object or is_solver:
            return Guard(value, self.into_sandbox, is_new=True)
        return value

    def _refuse_random_numbers(self) -> None:
        """Refuse a call that draws random numbers, or that seeds NumPy's global generator.

        A generator made and seeded within the function gives the same numbers each time, and may
        be used.
        """
        function = self.target
        draws = _is_random(function) and not self.is_new and not isinstance(function, type)
        if draws or function is np.random.seed:
            raise RefusalError(
                "it draws random numbers, which a trace would freeze; draw them once outside the "
                "function, or pass them as inputs"
            )


def open_without_writing(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
    """`open`, with writes sent nowhere. What a traced run writes is no real run's diagnostic."""
    if set(mode) & set("wax"):
        return open(os.devnull, mode.replace("x", "w"), encoding=None if "b" in mode else "utf-8")
    return open(unguarded(file), mode, *arguments, **options)


def _call_ufunc(ufunc: np.ufunc, arguments: Any, options: dict[str, Any]) -> Any:
    """Call a ufunc as NumPy calls `__array_ufunc__`: with its outputs as a tuple in `out`."""
    if len(arguments) > ufunc.nin:
        options["out"] = arguments[ufunc.nin :]
        arguments = arguments[: ufunc.nin]
    out = options.pop("out", None)
    if out is not None:
        options["out"] = out if isinstance(out, tuple) else (out,)
    return dispatch.apply(ufunc, "__call__", arguments, options)


def _builds_traced_matrix(function: Any, arguments: Any, options: dict[str, Any]) -> bool:
    """Whether this is a call of scipy.sparse, but not of its solvers, on anything traced."""
    module = getattr(function, "__module__", None) or ""
    if not module.startswith("scipy.sparse") or "linalg" in module:
        return False
    values = [*arguments, *options.values()]
    return holds_trace(values) or any(isinstance(value, Matrix) for value in values)


def _is_random(function: Any) -> bool:
    """Whether a function is a random generator's method, or comes from `random` or `secrets`."""
    owner = getattr(function, "__self__", None)
    is_method = owner is not None and not isinstance(owner, ModuleType)
    if is_method and type(owner).__module__.startswith(("numpy.random", "random")):
        return True
    return library_of(function) in ("random", "secrets")
