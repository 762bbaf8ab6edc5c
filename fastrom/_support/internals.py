"""Every use of a private part of Numba or onnxruntime. Each has a test that says when it breaks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

# No reference counts, and no entry for C callers, which would take time to compile.
LEAN = {"_nrt": False, "no_cfunc_wrapper": True}


def around_compiling(compiled: Any, context: Any) -> None:
    """It is not entered for what the cache holds."""
    compiled._compiler.compile = context(compiled._compiler.compile)


def once_for_all_constants(compiled: Any) -> Any:
    """Numba would compile it again for each constant that another kernel passes to it."""
    typed = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: typed(
        tuple(map(numba.types.unliteral, args)), kws
    )
    return compiled


def for_kernels_only(function: Any, options: dict[str, Any]) -> Callable[..., Any]:
    """Kernels that call `function` get compiled code. Python keeps the function as it is."""
    function.compiled = numba.njit(no_cpython_wrapper=True, **options)(function)
    function._numba_type_ = numba.typeof(once_for_all_constants(function.compiled))
    return function


class NativeEntry(NamedTuple):
    """It takes a place for its result and one for an exception, and returns over 0 if it raises."""

    address: int
    argument_types: list[str]  # in LLVM's words, for what `as_words` gives
    returns_integer: bool


def native_entry(kernel: Any, entry_point: Any) -> NativeEntry:
    (found,) = (each for each in kernel.overloads.values() if each.entry_point is entry_point)
    result, arguments = found.signature.return_type, found.signature.args
    kinds = found.target_context.call_conv.get_function_type(result, arguments).args[2:]
    return NativeEntry(
        found.library.get_pointer_to_function(found.fndesc.llvm_func_name),
        ["i8*" if kind.is_pointer else str(kind) for kind in kinds],
        isinstance(result, numba.types.Integer | numba.types.Boolean),
    )


def as_words(value: Any) -> list[int]:
    """An argument as a kernel's native entry takes it, in 64 bits for each part."""
    if isinstance(value, np.ndarray):
        return [0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides]
    if isinstance(value, tuple):
        return [word for part in value for word in as_words(part)]
    if isinstance(value, float):
        return [int(np.float64(value).view(np.int64))]
    return [0 if value is None else int(value)]


def stamp_cache(compiled: Any, stamp: str) -> None:
    """Numba stamps a cache with the kernel's own file only.

    Its callees are elsewhere, and pip leaves the cache behind on an upgrade.
    """
    index = compiled._cache._cache_file
    index._source_stamp = index._source_stamp and stamp


def unwrapped(session: Any, binding: Any) -> tuple[Any, Any]:
    """The layer below onnxruntime's Python wrappers, whose checks add 7 % to a sampled step.

    Where that layer is not as expected, the wrappers stay.
    """
    try:
        return session._sess, binding._iobinding
    except AttributeError:
        return session, binding
