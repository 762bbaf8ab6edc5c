"""Whether code is the user's or a library's.

A name alone does not tell, since a user's file may be called wave.py or torch.py.
"""

import dis
import os
import sys
from collections.abc import Iterator, Mapping
from functools import lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import FrameType, FunctionType, ModuleType
from typing import Any

import numba
import numpy
import scipy

LIBRARIES = sys.stdlib_module_names | {
    "numpy", "scipy", "numba", "torch", "jax", "jaxlib", "tensorflow", "cupy", "pandas", "xarray",
    "sklearn", "sympy", "casadi", "cantera", "pymor", "skfem", "h5py", "matplotlib", "tqdm",
    "onnxruntime",
}  # fmt: skip
OWN_NAME = __name__.partition(".")[0]
STANDARD_FOLDER = Path(dis.__file__).parent
HEAP_TYPE = 1 << 9  # A class without this flag is written in C.
INSTALL_FOLDERS = {"site-packages", "dist-packages"}
# These are known by their place, which may be a checkout of their source.
DEPENDENCIES = {each.__name__: Path(each.__path__[0]) for each in (numpy, scipy, numba)}


def is_users(frame: FrameType) -> bool:
    """Whether a frame runs the user's code, and neither fastrom's nor a library's."""
    return _package(frame.f_globals) != OWN_NAME and not _is_library(frame.f_globals)


def library_name(value: Any) -> str | None:
    """The library that a module, class, function or object comes from, if it is a known one."""
    if isinstance(value, ModuleType):
        return _package(vars(value)) if _is_library(vars(value)) else None
    module = getattr(value, "__module__", None)
    if module is None and isinstance(value, FunctionType):  # From `exec`, or generated code.
        return None
    if not isinstance(module, str):
        module = type(getattr(value, "__self__", value)).__module__
    package = module.partition(".")[0]
    if package not in LIBRARIES:
        return None
    # A class that `exec` made without a `__name__` claims to be from `builtins`.
    namespaces = [
        names for names in _namespaces(value) if (_package(names) or "builtins") == package
    ]
    if not namespaces and module in sys.modules:
        namespaces = [vars(sys.modules[module])]
    return package if all(map(_is_library, namespaces)) else None


def _namespaces(value: Any) -> Iterator[Mapping[str, Any]]:
    """The globals of a function, or of the methods of a class or an object."""
    value = getattr(value, "__func__", value)
    if isinstance(value, FunctionType):
        functions = [value, getattr(value, "__wrapped__", None)]
    else:
        kind = value if isinstance(value, type) else type(value)
        functions = list(vars(kind).values()) if kind.__flags__ & HEAP_TYPE else []
    return (each.__globals__ for each in functions if isinstance(each, FunctionType))


def _package(names: Mapping[str, Any]) -> str:
    """The top-level package of the module that has these globals."""
    return str(names.get("__name__", "")).partition(".")[0]


def _is_library(names: Mapping[str, Any]) -> bool:
    """Whether these are the globals of a library's module."""
    package = _package(names)
    if package not in LIBRARIES:
        return False
    file = names.get("__file__")
    if isinstance(file, str):
        return _is_file_of(package, file)
    spec = names.get("__spec__")
    if getattr(spec, "origin", None) in ("built-in", "frozen"):
        return True
    folders = list(getattr(spec, "submodule_search_locations", None) or ())
    if folders:
        return _is_file_of(package, os.path.join(folders[0], "__init__.py"))
    # Compiled and generated parts of a library have no file. Its top module has.
    top = sys.modules.get(package)
    return names["__name__"] != package and top is not None and _is_library(vars(top))


@lru_cache(4096)
def _is_file_of(package: str, file: str) -> bool:
    """Whether a file lies where the library `package` is installed."""
    path = Path(file)
    if file.endswith(tuple(EXTENSION_SUFFIXES)):
        return True
    if package in DEPENDENCIES:
        return path.is_relative_to(DEPENDENCIES[package])
    if package in sys.stdlib_module_names:
        if not path.is_relative_to(STANDARD_FOLDER):
            return False
        return INSTALL_FOLDERS.isdisjoint(path.relative_to(STANDARD_FOLDER).parts)
    return any(each.name == package and _holds_installs(each.parent) for each in path.parents)


@lru_cache(64)
def _holds_installs(folder: Path) -> bool:
    """Whether packages are installed into this folder."""
    return folder.name in INSTALL_FOLDERS or any(folder.glob("*.dist-info"))
