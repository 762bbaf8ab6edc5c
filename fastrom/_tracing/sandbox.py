"""A private copy of a user's code and data, in which every array is a stand-in.

Nothing of the user's is patched, so other threads and later calls see no change. Functions are
rebuilt on copied globals, objects on copied classes, and libraries are seen through guards.
"""

import abc
import collections
import copy
import dis
import enum
import types
import typing
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp

from .floats import Float, NumpyFloat
from .guards import HARMLESS, Guard, library_of
from .hidden_state import Variable, WatchList
from .matrices import Matrix
from .reports import SILENCE
from .rewriting import RUNTIME_NAME, rewritten
from .runtime import RUNTIME
from .source import nested_code
from .standins import Array, wrap
from .traced_builtins import traced_builtins
from .vectorizing import elementwise, like_vectorize
from .wrappers import as_numba, error_state, python_inside

# Values of these types are shared with the sandbox.
IMMUTABLE = (
    int, float, complex, str, bytes, range, slice, type(None), type(...), np.generic, np.dtype,
    enum.Enum, frozenset,
)  # fmt: skip
# The copy of a class does without these bases.
PLAIN_BASES = (object, abc.ABC, typing.Generic)
# A class with any other base from a library is not copied.
COPIABLE_BASES = (*PLAIN_BASES, tuple, np.ndarray, dict)
SKIPPED_CLASS_ATTRIBUTES = ("_abc_impl", "__abstractmethods__", "__init_subclass__", "__del__")
MODULE_ATTRIBUTES = ("__name__", "__package__", "__spec__", "__file__")


class _Globals(dict[str, Any]):
    """A module's globals, each copied into the sandbox when it is first used."""

    def __init__(self, sandbox: "Sandbox", original: dict[str, Any]) -> None:
        identity = {name: original[name] for name in MODULE_ATTRIBUTES if name in original}
        super().__init__(identity, __builtins__=sandbox.builtins)
        self.sandbox = sandbox
        self.original = original

    def __missing__(self, name: str) -> Any:
        value = self.sandbox.copy(self.original[name])
        self[name] = value
        self.sandbox.watched.add_name(self, name)
        return value


class _Module:
    """A module of the user's, whose attributes are its copied globals."""

    def __init__(self, names: _Globals) -> None:
        object.__setattr__(self, "__dict__", names)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)[name]
        except KeyError:
            raise AttributeError(name) from None


class Sandbox:
    """The copies that one traced run works on.

    Each object is copied once, so what is shared outside is shared inside. With `rewrites`,
    functions are rebuilt from rewritten source, and can then branch on the state.
    """

    def __init__(self, rewrites: bool = False) -> None:
        self.rewrites = rewrites
        self.watched = WatchList()
        self.builtins = traced_builtins(self.copy) | {RUNTIME_NAME: RUNTIME}
        self._copies: dict[int, tuple[Any, Any]] = {}  # an original and its copy, by the first's id
        self._codes: list[types.CodeType] = []  # of the original functions

    def copy(self, value: Any) -> Any:
        """What stands for a value inside the sandbox."""
        if isinstance(value, IMMUTABLE):
            return value
        if id(value) not in self._copies:
            try:
                self._remember(value, self._new_copy(value))
            except Exception:  # It may never be used. If it is, the guard decides.
                self._remember(value, Guard(value, self.copy))
        return self._copies[id(value)][1]

    def changed_variables(self) -> list[Variable]:
        """The variables that have been assigned or written to since they were copied."""
        written_ids = {
            id(new)
            for old, new in self._copies.values()
            if isinstance(new, Array) and not np.array_equal(old, new.view(np.ndarray))
        }
        return self.watched.changed(written_ids)

    def first_mention(self, name: str) -> tuple[str, int] | None:
        """The file and line at which the copied functions first mention a name."""
        for code in self._codes:
            for part in nested_code(code):
                for instruction in dis.get_instructions(part):
                    positions = instruction.positions
                    if instruction.argval == name and positions and positions.lineno:
                        return code.co_filename, positions.lineno
        return None

    def _remember(self, original: Any, new: Any) -> Any:
        """Register a copy, and return it. Doing so before it is filled lets cycles end."""
        self._copies[id(original)] = original, new  # The original must outlive its id.
        return new

    def _new_copy(self, value: Any) -> Any:
        """Copy a value by the first rule that fits it."""
        kind = type(value)
        if isinstance(value, np.ndarray):
            return self._array(value)
        if sp.issparse(value):
            return Matrix.of(value.copy())
        if isinstance(value, tuple):
            return self._tuple(value)
        if isinstance(value, dict | list | set | collections.deque):
            return self._container(value)
        if (wrapper := self._wrapper(value)) is not None:
            return wrapper
        if (substitute := self._substitute(value)) is not None:
            return substitute
        library = library_of(value)
        if library and kind is not types.SimpleNamespace:
            return Guard(value, self.copy) if _needs_guard(value, library) else value
        if kind is types.ModuleType:
            return _Module(self._globals(vars(value)))
        if kind is types.FunctionType:
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        return self._instance(value)

    def _array(self, array: np.ndarray) -> Any:
        """A stand-in with the array's entries, in the copy of its class if that is the user's."""
        if type(array) is not np.ndarray:
            kind = self.copy(type(array))
            if kind is not type(array):
                new = self._remember(array, wrap(np.array(array)).view(kind))
                self._copy_attributes(new, getattr(array, "__dict__", {}))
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
            buffer = self.copy(base)
            return wrap(np.ndarray(array.shape, array.dtype, buffer, offset, array.strides))
        return wrap(np.array(array))

    def _tuple(self, value: tuple[Any, ...]) -> Any:
        """A tuple of copies. One of a library's own class is shared."""
        if library_of(type(value)) not in (None, "builtins"):
            return value
        return tuple.__new__(self.copy(type(value)), map(self.copy, value))

    def _container(self, value: Any) -> Any:
        """A dict, list or deque of copies, or a new set of the same members."""
        kind = self.copy(type(value))
        if kind is type(value):
            new = self._remember(value, copy.copy(value))
        else:  # the user's own subclass of dict
            new = self._remember(value, dict.__new__(kind))
            self._copy_attributes(new, getattr(value, "__dict__", {}))
        if not isinstance(value, set):
            entries = value.items() if isinstance(value, dict) else enumerate(value)
            for key, entry in list(entries):
                new[key] = self.copy(entry)
        return new

    def _wrapper(self, value: Any) -> Any:
        """For an object that wraps a function, the like around that function's copy, or None."""
        kind = type(value)
        if kind is types.MethodType and not library_of(value):
            return types.MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind is partial:
            function = self.copy(value.func)
            return partial(function, *self.copy(value.args), **self.copy(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self.copy(value.__func__))
        if kind is property:
            return property(self.copy(value.fget), self.copy(value.fset))
        if kind is cached_property:
            cached = cached_property(self.copy(value.func))
            cached.attrname = value.attrname
            return cached

        inner = python_inside(value)
        if inner is None:
            return None
        function = self.copy(inner)
        if isinstance(value, np.vectorize):
            function = like_vectorize(value, function, may_branch=self.rewrites)
        elif kind.__name__ == "DUFunc":  # from `numba.vectorize`
            function = elementwise(function, excluded=(), may_branch=self.rewrites)
        return as_numba(function) if kind.__module__.startswith("numba") else function

    def _substitute(self, value: Any) -> Any:
        """The tracer's own version of one of a few functions and types, or None."""
        if value is np.errstate or value is np.seterr:
            return partial(error_state, value)
        if value is np.vectorize:
            return lambda pyfunc, *arguments, **options: like_vectorize(
                np.vectorize(pyfunc, *arguments, **options), pyfunc, may_branch=self.rewrites
            )
        if value is print:
            return SILENCE
        if value is numba.prange:
            return range
        if value is float:
            return Float
        if value is np.float64 or value is np.float32:
            return NumpyFloat
        return None

    def _globals(self, names: dict[str, Any]) -> _Globals:
        """The one copy of a module's globals, even if they were copied as a plain dict before."""
        if id(names) not in self._copies or not isinstance(self._copies[id(names)][1], _Globals):
            self._remember(names, _Globals(self, names))
        return self._copies[id(names)][1]

    def _function(self, function: Any) -> Any:
        """A function on copies of the globals, the closure, the defaults and the attributes."""
        code = function.__code__
        cells = {}
        unfilled = []  # Functions can share a cell. The first one to meet it fills it.
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if id(cell) not in self._copies:
                self._remember(cell, types.CellType())
                unfilled.append((name, cell))
            cells[name] = self._copies[id(cell)][1]

        new_code = rewritten(code, function.__globals__) if self.rewrites else code
        closure = tuple(cells[name] for name in new_code.co_freevars)
        names = self._globals(function.__globals__)
        new = types.FunctionType(new_code, names, function.__name__, closure=closure)
        self._remember(function, new)
        self._codes.append(code)
        self._copy_defaults(new, function)
        self._copy_attributes(new, vars(function))
        for name, cell in unfilled:
            if cell != types.CellType():  # An empty cell stays empty.
                self._fill_cell(cells[name], name, cell.cell_contents)
        return new

    def _copy_defaults(self, new: Any, function: Any) -> None:
        """Copy a function's default arguments, and watch the positional ones."""
        defaults = self.copy(function.__defaults__)
        keyword_defaults = self.copy(function.__kwdefaults__)
        new.__defaults__ = defaults
        new.__kwdefaults__ = keyword_defaults
        code = function.__code__
        parameters = code.co_varnames[: code.co_argcount]
        for name, default in zip(reversed(parameters), reversed(defaults or ()), strict=False):
            self.watched.add(name, default, read=partial(_itself, default))

    def _fill_cell(self, cell: types.CellType, name: str, original: Any) -> None:
        """Put the copy of a free variable into its new cell, and watch it."""
        cell.cell_contents = self.copy(original)
        read = partial(getattr, cell, "cell_contents")
        write = partial(setattr, cell, "cell_contents")
        self.watched.add(name, cell.cell_contents, read, write)

    def _class(self, kind: type) -> type:
        """A class with copies of the bases and attributes, or the same one if that cannot be."""
        if type(kind) not in (type, abc.ABCMeta):
            return kind
        if any(library_of(base) and base not in COPIABLE_BASES for base in kind.__mro__):
            return kind
        bases = tuple(
            Array if base is np.ndarray else self.copy(base)
            for base in kind.__bases__
            if base not in PLAIN_BASES
        )
        if id(kind) in self._copies:  # The methods of a base have led back to it.
            return self._copies[id(kind)][1]
        new = self._remember(kind, type(kind.__name__, bases, {}))
        for name, value in vars(kind).items():
            is_slot = isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType)
            if is_slot or name in SKIPPED_CLASS_ATTRIBUTES:
                continue
            setattr(new, name, value if _is_shared_attribute(name, value) else self.copy(value))
            read = partial(vars(new).get, name)
            write = partial(setattr, new, name)
            self.watched.add(name, vars(new)[name], read, write)
        return new

    def _instance(self, value: Any) -> Any:
        """An object of the copied class, with slots as attributes. Without one, it is guarded."""
        kind = self.copy(type(value))
        if kind is types.SimpleNamespace:
            new = self._remember(value, kind())
        elif kind is type(value):
            return Guard(value, self.copy)
        else:
            new = self._remember(value, object.__new__(kind))
        slots = {
            name: getattr(value, name)
            for base in type(value).__mro__
            for name, entry in vars(base).items()
            if isinstance(entry, types.MemberDescriptorType)
            and name != "__dict__"
            and hasattr(value, name)
        }
        self._copy_attributes(new, slots | getattr(value, "__dict__", {}))
        return new

    def _copy_attributes(self, new: Any, attributes: dict[str, Any]) -> None:
        """Give `new` copies of these attributes, and watch them."""
        namespace = vars(new)
        self.watched.add_namespace(namespace, first_names={*namespace, *attributes})
        for name, value in list(attributes.items()):
            namespace[name] = self.copy(value)
            self.watched.add_name(namespace, name)


def _needs_guard(value: Any, library: str) -> bool:
    """Whether a library's value is guarded: all but harmless functions, and most classes."""
    if isinstance(value, type) and library != "scipy":
        return False
    is_harmless_function = (
        library in HARMLESS
        and type(value) is not types.ModuleType
        and type(getattr(value, "__self__", None)) in (type(None), types.ModuleType)
        and callable(value)
    )
    return not is_harmless_function


def _is_shared_attribute(name: str, value: Any) -> bool:
    """Whether a class's copy shares an attribute: Python's own data, or an unknown descriptor."""
    if callable(value) or isinstance(value, property | classmethod | cached_property):
        return False
    return name.startswith("__") or hasattr(value, "__get__")


def _itself(value: Any) -> Any:
    return value
