"""How Numba compiles kernels, how they are bound to arrays, and the loops that many share.

    decorator    Python can call it    floating point
    kernel       yes                   a * b + c may be fused
    separate     yes                   as NumPy rounds
    inlined      no                    a * b + c may be fused
    exact        no                    as NumPy rounds
    reduction    no                    fused, and sums may be reordered

The last three make helpers, which are compiled into the kernels that call them. Python gets a
helper as the plain function. No compiled code allocates or checks bounds.
"""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numba.extending
import numpy as np

from . import internals
from .progress import compiling

# With NUMBA_DISABLE_JIT set, Numba hands every function back as it is.
IS_COMPILED = not isinstance(numba.njit(lambda: None), FunctionType)
# The files outside its own package whose code a kernel may hold.
ALWAYS_USED = ("_support/jit.py", "_support/internals.py")
ALSO_USED = {
    "_tracing": ("_programs/opcodes.py", "_programs/operations.py"),
    "_solvers": ("_support/tiles.py",),
    "_manifolds": ("_support/tiles.py",),
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that works in place on preallocated arrays."""
    return _compile_kernel(function, fastmath={"contract"})


def separate(function: Callable[..., Any]) -> Any:
    """Compile a kernel without fused operations: an `exact` helper that is too long to inline."""
    return _compile_kernel(function, fastmath=set())


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper of other kernels whose call would cost more than its body."""
    return _compile_helper(function, fastmath={"contract"})


def exact(function: Callable[..., Any]) -> Any:
    """Compile a helper without fused operations, so that a - a is zero, as it is in NumPy."""
    return _compile_helper(function, fastmath=set())


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a helper with a long sum, which may be reordered so that it vectorises."""
    return _compile_helper(function, fastmath={"contract", "reassoc"})


def with_fallback(feature: str, fast: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    """A helper of kernels that is `fast` if Numba can compile that, and else `plain`.

    `fast` may call intrinsics, which are written against Numba's private parts. Neither is
    compiled with fused operations. Python calls `plain`.
    """
    if not IS_COMPILED:
        return plain
    options = _options(fastmath=set()) | internals.HELPER

    def either(*arguments: Any) -> Any:
        return plain(*arguments)

    @numba.extending.overload(either, jit_options=options, strict=False)
    def choose(*types: Any) -> Callable[..., Any]:
        with internals.optional(feature):
            numba.njit([types], **options)(fast)
            return fast
        return plain

    return either


def _options(fastmath: set[str]) -> dict[str, Any]:
    # Kernels never allocate, so reference counting is off: it would cost more than the
    # arithmetic of a reduced step. They release the GIL instead of using Numba's thread
    # pools, which are either not fork-safe or abort on concurrent calls.
    return {"nogil": True, "error_model": "numpy", "fastmath": fastmath, **internals.LEAN}


def _compile_kernel(function: Callable[..., Any], fastmath: set[str]) -> Any:
    if not IS_COMPILED:
        return function
    compiled = _with_disk_cache(function, _options(fastmath))
    internals.around_compiling(compiled, compiling())
    return internals.once_for_all_constants(compiled)


def _compile_helper(function: Callable[..., Any], fastmath: set[str]) -> Any:
    if not IS_COMPILED:
        return function
    return internals.for_kernels_only(function, _options(fastmath) | internals.HELPER)


def _with_disk_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """`numba.njit`, with a cache unless no folder is writable or it could go stale unseen."""
    with internals.optional("a cache of kernels on disk"):
        compiled = numba.njit(cache=True, **options)(function)
        package = function.__module__.split(".")[1]
        internals.stamp_cache(compiled, _source_digest(package))
        return compiled
    return numba.njit(**options)(function)


def _sources(package: str) -> list[Path]:
    """The files of all that a kernel of this package may use."""
    root = Path(__file__).parents[1]
    others = [root / name for name in (*ALWAYS_USED, *ALSO_USED.get(package, ()))]
    return sorted({*(root / package).rglob("*.py"), *others})


@cache
def _source_digest(package: str) -> str:
    """A hash of those files. When it changes, the package's cached kernels are compiled again."""
    digest = hashlib.sha256()
    for path in _sources(package):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class Call(partial):
    """A kernel's compiled code, bound to its arguments. Calling it runs the kernel."""

    kernel: Any  # what the decorator returned, from which a `Dispatcher` finds the machine code


def bind(function: Any, *arguments: Any) -> Call:
    """`partial` for a kernel, with the arguments' types looked up once instead of at each call.

    Numba takes longer over the type of a named tuple than a reduced step takes to compute.
    """
    call = Call(entry_point(function, *arguments), *arguments)
    call.kernel = function
    return call


_entry_points: dict[Any, Callable[..., Any]] = {}  # by the kernel and its arguments' types


def entry_point(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel's code for arguments of these types. It does not check that later ones match."""
    if not IS_COMPILED:
        return function
    key = (function, _type_key(arguments))
    if key not in _entry_points:
        _entry_points[key] = internals.unchecked_entry(function, arguments)
    return _entry_points[key]


def _type_key(value: Any) -> Any:
    """All that a value's Numba type depends on."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return (type(value), *map(_type_key, value))
    return type(value)


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Indices that a kernel can follow without testing for a negative one."""
    return np.ascontiguousarray(indices, dtype=np.uint32)


def csr_arrays(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row pointers, columns and values of a CSR matrix, as `multiply_sparse` takes them."""
    return unsigned(matrix.indptr), unsigned(matrix.indices), np.array(matrix.data, dtype=float)


@reduction
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@reduction
def weighted_dot(weights: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(weights.size):
        total += weights[i] * a[i] * b[i]
    return total


@inlined
def add_scaled(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    """target += factor * source"""
    for i in range(target.size):
        target[i] += factor * source[i]


@inlined
def set_scaled(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    """target = factor * source, for as many entries as `target` has."""
    for i in range(target.size):
        target[i] = factor * source[i]


@inlined
def fill(value: float, target: np.ndarray) -> None:
    for i in range(target.size):
        target[i] = value


@inlined
def multiply_sparse(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out = matrix @ x, for a CSR matrix."""
    for row in range(out.size):
        total = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            total += values[k] * x[indices[k]]
        out[row] = total


@inlined
def multiply_dense(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = matrix @ x"""
    for i in range(len(matrix)):
        out[i] = dot(matrix[i], x)


@inlined
def excess_over(value: float, floor: float) -> float:
    """By how much |value| exceeds `floor`, or 0. A NaN stays one."""
    excess = abs(value) - floor
    return 0.0 if excess < 0 else excess
