"""The private parts of Numba, llvmlite and onnxruntime that fastrom uses.

Any of them may be gone in the next release. Each is therefore looked up inside `optional`, and has
a slower substitute. The only other uses are in intrinsics, which `jit.with_fallback` guards.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numba
import numba.extending
import numpy as np

# The pipeline below depends on the order of Numba's work, which no look-up can confirm.
PIPELINE_RELEASE = "0.68."
# What this process does without, and why.
UNAVAILABLE: dict[str, str] = {}


@contextmanager
def optional(feature: str) -> Iterator[None]:
    """Give up the block at its first error, and note that `feature` is unavailable."""
    try:
        yield
    except Exception as error:
        if feature not in UNAVAILABLE:
            UNAVAILABLE[feature] = repr(error)
            logging.getLogger("fastrom").info(
                "With Numba %s, fastrom does without %s: %r", numba.__version__, feature, error
            )


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the options that Numba knows. It would refuse the others only when it compiles."""
    accepted = {}
    for name, value in options.items():
        with optional(f"the option {name}"):
            from numba.core.compiler import Flags

            trial = numba.njit(**{name: value})(lambda: None)
            trial.targetdescr.options.parse_as_flags(Flags(), trial.targetoptions)
            accepted[name] = value
    return accepted


def _optimise_once(state: Any, name: str) -> None:
    """Give one compilation a code library that optimises a kernel once, and a helper not at all.

    Numba would optimise a function three times, and a helper again in each caller.

    Every name is read before anything is changed, so a missing one leaves Numba's own way intact.
    """
    from llvmlite.binding import parse_assembly

    is_helper = state.flags.no_cpython_wrapper
    codegen = state.targetctx.codegen()
    make_passes = codegen._module_pass_manager
    add_module = codegen._add_module
    finalize_object = codegen._engine.finalize_object
    library = codegen.create_library(name)
    library.enable_object_caching()
    module = library._final_module
    usual_optimise = library._optimize_final_module
    usual_finalize = library._finalize_final_module
    _replaced_below = state.library, library._optimize_functions, library._finalized

    def optimise() -> None:
        with optional("quick compiling"):
            passes, builder = make_passes()
            passes.run(module, builder)
            return
        usual_optimise()

    def leave_unlinked() -> None:
        """Finish a helper without machine code. It needs only the variable that Numba then sets."""
        with optional("quick compiling"):
            text = "".join(
                f'@"{variable.name}" = common global i8* null\n'
                for variable in module.global_variables
                if "NumbaEnv" in variable.name
            )
            add_module(parse_assembly(text))
            finalize_object()
            library._finalized = True
            return
        usual_finalize()

    library._optimize_functions = lambda _: None
    if is_helper:
        library._optimize_final_module = lambda: None
        library._finalize_final_module = leave_unlinked
    else:
        library._optimize_final_module = optimise
    state.library = library


def _quick_pipeline() -> dict[str, Any]:
    """The option that applies `_optimise_once`. Other releases compile in their own, slower way."""
    if not numba.__version__.startswith(PIPELINE_RELEASE):
        return {}
    with optional("quick compiling"):
        from numba.core.compiler import Compiler

        usual_compile = Compiler.compile_extra

        class Pipeline(Compiler):
            """Numba's compiler, with the code library of `_optimise_once`."""

            def compile_extra(self, function: Any) -> Any:
                with optional("quick compiling"):
                    _optimise_once(self.state, function.__qualname__)
                return usual_compile(self, function)

        return _accepted({"pipeline_class": Pipeline})
    return {}


# No reference counts, and no entry for C callers, which would take time to compile.
LEAN = _accepted({"_nrt": False, "no_cfunc_wrapper": True}) | _quick_pipeline()
# A helper is compiled into its callers, and needs no entry for Python.
HELPER = _accepted({"forceinline": True, "no_cpython_wrapper": True})


def around_compiling(compiled: Any, context: Any) -> None:
    """Enter `context` while Numba compiles this kernel, but not while it reads the cache."""
    with optional("word of its compiling"):
        compiled._compiler.compile = context(compiled._compiler.compile)


def once_for_all_constants(compiled: Any) -> Any:
    """Keep Numba from compiling a function again for each constant that a kernel passes to it."""
    with optional("one compilation for all constants"):
        usual_template = compiled.get_call_template
        unliteral = numba.types.unliteral

        def template_without_constants(args: Any, kws: Any) -> Any:
            return usual_template(tuple(map(unliteral, args)), kws)

        compiled.get_call_template = template_without_constants
    return compiled


def for_kernels_only(function: Any, options: dict[str, Any]) -> Callable[..., Any]:
    """Kernels that call `function` get compiled code. Python keeps the function as it is."""
    with optional("directly typed helpers"):
        function.compiled = once_for_all_constants(numba.njit(**options)(function))
        function._numba_type_ = numba.typeof(function.compiled)
        numba.typeof(function)  # It raises if Numba does not read that attribute.
        return function
    return numba.extending.register_jitable(**options)(function)


def unchecked_entry(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """A kernel's code for arguments of these types, or else the kernel, which checks each call."""
    types = tuple(map(numba.typeof, arguments))
    with optional("calls without a check of types"):
        entry = kernel.compile(types)
        if not callable(entry):
            raise TypeError(f"compiling gave {entry!r}")
        return entry
    return kernel


class NativeEntry(NamedTuple):
    """A kernel's machine code, below its wrapper for Python.

    It takes a pointer for its result, a pointer for an exception, and then the arguments. It
    returns a status, which is above 0 if it has raised.
    """

    address: int
    argument_types: list[str]  # LLVM's type for each word that `as_words` gives
    returns_integer: bool


def native_entry(kernel: Any, entry_point: Any) -> NativeEntry:
    """The machine code behind an entry point. It raises if Numba has changed: use `optional`."""
    (overload,) = (each for each in kernel.overloads.values() if each.entry_point is entry_point)
    result = overload.signature.return_type
    function = overload.target_context.call_conv.get_function_type(result, overload.signature.args)
    types = ["i8*" if kind.is_pointer else str(kind) for kind in function.args]
    address = overload.library.get_pointer_to_function(overload.fndesc.llvm_func_name)
    if not address or str(function.return_type) != "i32" or types[:2] != ["i8*", "i8*"]:
        raise TypeError(f"a kernel has the unexpected type {function}")
    returns_integer = isinstance(result, numba.types.Integer | numba.types.Boolean)
    return NativeEntry(address, types[2:], returns_integer)


def as_words(value: Any) -> list[int]:
    """An argument as a kernel's native entry takes it, in 64 bits for each part."""
    if isinstance(value, np.ndarray):
        # The zeros stand for its reference count and its Python object, which no kernel uses.
        return [0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides]
    if isinstance(value, tuple):
        return [word for part in value for word in as_words(part)]
    if isinstance(value, float):
        return [int(np.float64(value).view(np.int64))]
    return [0 if value is None else int(value)]


def stamp_cache(compiled: Any, stamp: str) -> None:
    """Make a kernel's cache on disk valid only for as long as `stamp` stays the same.

    Numba stamps a cache with the kernel's own file only. Its callees are elsewhere, and pip leaves
    the cache behind on an upgrade. If this raises, the cache may hold stale code and must not be
    used.
    """
    index = compiled._cache._cache_file
    if not index._source_stamp:
        raise ValueError("the cache has no stamp")
    index._source_stamp = stamp


def compiler_locks() -> list[Any]:
    """What Numba holds while it compiles, and then what llvmlite holds for each call of LLVM."""
    locks = []
    with optional("a safe fork while Numba compiles"):
        from numba.core.compiler_lock import global_compiler_lock

        locks.append(global_compiler_lock)
    with optional("a safe fork during a call of LLVM"):
        from llvmlite.binding.ffi import lib

        locks.append(lib._lock)
    return locks


def unwrapped(session: Any, binding: Any) -> tuple[Any, Any]:
    """The layer below onnxruntime's Python wrappers, whose checks add 7 % to a sampled step.

    Where that layer is not as expected, the wrappers stay.
    """
    try:
        return session._sess, binding._iobinding
    except AttributeError:
        return session, binding
