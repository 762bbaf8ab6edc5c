"""Every use of a private part of Numba or onnxruntime. Each has a test that says when it breaks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite.binding import parse_assembly
from numba.core.compiler import Compiler


class _Pipeline(Compiler):
    """Numba optimises a function three times, and a helper again in each caller."""

    def compile_extra(self, function: Any) -> Any:
        codegen, is_helper = self.state.targetctx.codegen(), self.state.flags.no_cpython_wrapper
        library = self.state.library = codegen.create_library(function.__qualname__)
        library.enable_object_caching()

        def optimise() -> None:
            passes, builder = codegen._module_pass_manager()
            passes.run(library._final_module, builder)

        def leave_unlinked() -> None:
            """It needs no machine code of its own, only the variable that Numba then sets."""
            names = [each.name for each in library._final_module.global_variables]
            text = "".join(f'@"{n}" = common global i8* null\n' for n in names if "NumbaEnv" in n)
            codegen._add_module(parse_assembly(text))
            codegen._engine.finalize_object()
            library._finalized = True

        library._optimize_functions = id
        library._optimize_final_module = list if is_helper else optimise
        if is_helper:
            library._finalize_final_module = leave_unlinked
        return super().compile_extra(function)


# No reference counts, and no entry for C callers, which would take time to compile.
LEAN: dict[str, Any] = {
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
# Any other release compiles in its own way, more slowly.
if numba.version_info.short == (0, 68):
    LEAN["pipeline_class"] = _Pipeline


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
