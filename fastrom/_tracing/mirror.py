"""A private copy of a user's code and data, in which every array is a stand-in.

Nothing of the user's is patched, so other threads and later calls see no change. Functions are
rebuilt on mirrored globals, objects on mirrored classes, and libraries are seen through guards.
"""

import abc
import collections
import copy
import dis
import enum
import functools
import types
import typing
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp

from .guards import HARMLESS, Float, Guard, NumpyFloat, library_of, traced_builtins
from .matrices import Matrix
from .noted import HELPERS
from .reports import SILENCE
from .rewriting import HELPER, rewritten
from .standins import Array, wrap
from .vectorizing import like_vectorize
from .wrappers import as_numba, error_state, python_inside, vectorized

IMMUTABLE = (
    int,
    float,
    complex,
    str,
    bytes,
    range,
    slice,
    type(None),
    type(...),
    np.generic,
    np.dtype,
    enum.Enum,
    frozenset,
)
PLAIN_BASES = (object, abc.ABC, typing.Generic)


class _Globals(dict[str, Any]):
    """A module's names, each mirrored when first used."""

    def __init__(self, mirror: "Mirror", original: dict[str, Any]) -> None:
        special: dict[str, Any] = {
            k: original[k]
            for k in ("__name__", "__package__", "__spec__", "__file__")
            if k in original
        }
        super().__init__(special, __builtins__=mirror.builtins)
        self.mirror, self.original = mirror, original

    def __missing__(self, name: str) -> Any:
        value = self[name] = self.mirror(self.original[name])
        self.mirror.watch(
            name,
            value,
            functools.partial(self.get, name),
            functools.partial(self.__setitem__, name),
        )
        return value


class _Module:
    def __init__(self, names: _Globals) -> None:
        object.__setattr__(self, "__dict__", names)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)[name]
        except KeyError:
            raise AttributeError(name) from None


class Watched(typing.NamedTuple):
    """A place where a function can keep something from one call to the next."""

    name: str
    before: Any
    read: Callable[[], Any]
    write: Callable[[Any], Any]


class Mirror:
    def __init__(self, rewrites: bool = False) -> None:
        """With `rewrites`, functions can branch on the state."""
        self.rewrites = rewrites
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._watched: list[Watched] = []
        self._namespaces: list[tuple[dict[str, Any], set[str]]] = []  # with their first names
        self._codes: list[types.CodeType] = []
        self.builtins = traced_builtins(self) | {HELPER: HELPERS}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, IMMUTABLE):
            return value
        if id(value) not in self._seen:
            try:
                self._keep(value, self._copy(value))
            except Exception:  # It may only be lying about; if it is used, the guard decides.
                self._keep(value, Guard(value, self))
        return self._seen[id(value)][1]

    def watch(
        self, name: str, value: Any, read: Callable[[], Any], write: Callable[[Any], Any]
    ) -> None:
        self._watched.append(Watched(name, value, read, write))
        if type(value) in (list, dict, collections.deque):
            self._watched.append(
                Watched(name, len(value), functools.partial(len, value), lambda _: None)
            )
            for key in list(value) if isinstance(value, dict) else range(min(len(value), 100)):
                self._watched.append(
                    Watched(
                        name,
                        value[key],
                        functools.partial(_item, value, key),
                        functools.partial(value.__setitem__, key),
                    )
                )

    def changed(self) -> list[Watched]:
        """What the function has overwritten since it was mirrored."""
        pairs = self._seen.values()
        written = {
            id(new)
            for old, new in pairs
            if isinstance(new, Array) and not np.array_equal(old, new.view(np.ndarray))
        }
        added = [
            Watched(name, None, functools.partial(own.get, name), lambda _: None)
            for own, first in self._namespaces
            for name in sorted(own.keys() - first)
        ]
        return [
            w
            for w in self._watched + added
            if id(w.before) in written
            or (
                w.read() is not w.before
                and not (type(w.before) is int and type(w.read()) is int and w.read() == w.before)
            )
        ]

    def place_of(self, name: str) -> tuple[str, int] | None:
        """The first line that mentions `name`."""
        for code in self._codes:
            for instruction in _instructions(code):
                if (
                    instruction.argval == name
                    and instruction.positions
                    and instruction.positions.lineno
                ):
                    return code.co_filename, instruction.positions.lineno
        return None

    def _keep(self, value: Any, mirrored: Any) -> Any:
        self._seen[id(value)] = value, mirrored  # The original must outlive its id.
        return mirrored

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, np.ndarray):
            return self._array(value)
        if sp.issparse(value):
            return Matrix.of(value.copy())
        if isinstance(value, tuple):
            return (
                tuple.__new__(self(kind), map(self, value))
                if library_of(kind) in (None, "builtins")
                else value
            )
        if isinstance(value, dict | list | set | collections.deque):
            return self._container(value)
        if kind is types.MethodType and not library_of(value):
            return types.MethodType(self(value.__func__), self(value.__self__))
        if kind is functools.partial:
            return kind(self(value.func), *self(value.args), **self(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self(value.__func__))
        if kind is property:
            return property(self(value.fget), self(value.fset))
        if kind is functools.cached_property:
            cached = kind(self(value.func))
            cached.attrname = value.attrname
            return cached
        if (inner := python_inside(value)) is not None:
            mirrored = self(inner)
            if isinstance(value, np.vectorize):
                mirrored = like_vectorize(value, mirrored, self.rewrites)
            elif kind.__name__ == "DUFunc":
                mirrored = vectorized(mirrored, (), self.rewrites)
            return as_numba(mirrored) if kind.__module__.startswith("numba") else mirrored
        if value is np.errstate or value is np.seterr:
            return functools.partial(error_state, value)
        if value is np.vectorize:
            return lambda pyfunc, *arguments, **options: like_vectorize(
                np.vectorize(pyfunc, *arguments, **options), pyfunc, self.rewrites
            )
        if value is print:
            return SILENCE
        if value is numba.prange:
            return range
        if any(value is each for each in (float, np.float64, np.float32)):
            return Float if value is float else NumpyFloat
        if (library := library_of(value)) and kind is not types.SimpleNamespace:
            is_tool = isinstance(value, type) and library != "scipy"
            is_harmless = (
                library in HARMLESS
                and kind is not types.ModuleType
                and type(getattr(value, "__self__", None)) in (type(None), types.ModuleType)
                and callable(value)
            )
            return value if is_tool or is_harmless else Guard(value, self)
        if kind is types.ModuleType:
            return _Module(self._globals(vars(value)))
        if kind is types.FunctionType:
            return self._function(value)
        return self._class(value) if isinstance(value, type) else self._instance(value)

    def _array(self, array: np.ndarray) -> Any:
        if type(array) is not np.ndarray and (kind := self(type(array))) is not type(array):
            new = self._keep(array, wrap(np.array(array)).view(kind))
            self._fill(new, getattr(array, "__dict__", {}))
            return new
        base = array.base
        if (
            type(array) is np.ndarray
            and type(base) is np.ndarray
            and base.flags.c_contiguous
            and base.dtype == array.dtype == np.float64
        ):
            # A view stays a view, since code may write through one and read the other.
            offset = array.__array_interface__["data"][0] - base.__array_interface__["data"][0]
            return wrap(np.ndarray(array.shape, array.dtype, self(base), offset, array.strides))
        return wrap(np.array(array))

    def _container(self, value: Any) -> Any:
        kind = self(type(value))
        new = self._keep(value, copy.copy(value) if kind is type(value) else dict.__new__(kind))
        if kind is not type(value):
            self._fill(new, getattr(value, "__dict__", {}))
        if not isinstance(value, set):
            for key, entry in list(value.items() if isinstance(value, dict) else enumerate(value)):
                new[key] = self(entry)
        return new

    def _globals(self, names: dict[str, Any]) -> _Globals:
        if id(names) not in self._seen or not isinstance(self._seen[id(names)][1], _Globals):
            self._keep(names, _Globals(self, names))
        return self._seen[id(names)][1]

    def _function(self, function: Any) -> Any:
        code, originals = function.__code__, function.__closure__ or ()
        fresh = [cell for cell in originals if id(cell) not in self._seen]
        cells = tuple(
            self._keep(cell, types.CellType())
            if id(cell) not in self._seen
            else self._seen[id(cell)][1]
            for cell in originals
        )
        runs = rewritten(code, function.__globals__) if self.rewrites else code
        closure = tuple(cells[code.co_freevars.index(name)] for name in runs.co_freevars)
        names = self._globals(function.__globals__)
        new = self._keep(
            function, types.FunctionType(runs, names, function.__name__, None, closure)
        )
        self._codes.append(code)
        new.__defaults__, new.__kwdefaults__ = (
            self(function.__defaults__),
            self(function.__kwdefaults__),
        )
        for name, value in zip(
            reversed(code.co_varnames[: code.co_argcount]),
            reversed(new.__defaults__ or ()),
            strict=False,
        ):
            self.watch(name, value, functools.partial(lambda v: v, value), lambda _: None)
        self._fill(new, vars(function))
        for name, original, cell in zip(code.co_freevars, originals, cells, strict=True):
            if any(original is each for each in fresh) and original != types.CellType():
                cell.cell_contents = self(original.cell_contents)
                self.watch(
                    name,
                    cell.cell_contents,
                    functools.partial(getattr, cell, "cell_contents"),
                    functools.partial(setattr, cell, "cell_contents"),
                )
        return new

    def _class(self, kind: type) -> type:
        if type(kind) not in (type, abc.ABCMeta) or any(
            library_of(base) and base not in (*PLAIN_BASES, tuple, np.ndarray, dict)
            for base in kind.__mro__
        ):
            return kind
        bases = tuple(
            Array if base is np.ndarray else self(base)
            for base in kind.__bases__
            if base not in PLAIN_BASES
        )
        if id(kind) in self._seen:  # The methods of a base have led back to it.
            return self._seen[id(kind)][1]
        new = self._keep(kind, type(kind.__name__, bases, {}))
        for name, value in vars(kind).items():
            if not isinstance(
                value, types.MemberDescriptorType | types.GetSetDescriptorType
            ) and name not in (
                "_abc_impl",
                "__abstractmethods__",
                "__init_subclass__",
                "__del__",
            ):
                is_code = callable(value) or isinstance(
                    value, property | classmethod | functools.cached_property
                )
                keep = (name.startswith("__") and not is_code) or (
                    hasattr(value, "__get__") and not is_code
                )
                setattr(new, name, value if keep else self(value))
                self.watch(
                    name,
                    vars(new)[name],
                    functools.partial(vars(new).get, name),
                    functools.partial(setattr, new, name),
                )
        return new

    def _instance(self, value: Any) -> Any:
        kind = self(type(value))
        if kind is type(value) and kind is not types.SimpleNamespace:
            return Guard(value, self)
        new = self._keep(value, kind() if kind is types.SimpleNamespace else object.__new__(kind))
        slots = {
            name: getattr(value, name)
            for base in type(value).__mro__
            for name, entry in vars(base).items()
            if isinstance(entry, types.MemberDescriptorType)
            and name != "__dict__"
            and hasattr(value, name)
        }
        self._fill(new, slots | getattr(value, "__dict__", {}))
        return new

    def _fill(self, new: Any, attributes: dict[str, Any]) -> None:
        own = vars(new)
        self._namespaces.append((own, {*own, *attributes}))
        for name, entry in list(attributes.items()):
            own[name] = self(entry)
            self.watch(
                name,
                own[name],
                functools.partial(own.get, name),
                functools.partial(own.__setitem__, name),
            )


def _item(container: Any, key: Any) -> Any:
    try:
        return container[key]
    except LookupError:
        return None


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
