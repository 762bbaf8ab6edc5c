"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .internals import LEAN, around_compiling, for_kernels_only, once_for_all_constants, stamp_cache
from .progress import compiling

ALSO_USED = {
    "_tracing": "_programs/op*.py",
    "_solvers": "_support/tiles.py",
    "_manifolds": "_support/tiles.py",
}


def _options(fastmath: set[str]) -> dict[str, Any]:
    # Kernels never allocate, so reference counting is off: it would cost more than the
    # arithmetic of a reduced step. They release the GIL instead of using Numba's thread
    # pools, which are either not fork-safe or abort on concurrent calls.
    return {"nogil": True, "error_model": "numpy", "fastmath": fastmath, **LEAN}


def _compile(function: Callable[..., Any], fastmath: set[str]) -> Any:
    if numba.config.DISABLE_JIT:
        return function
    try:
        compiled = numba.njit(cache=True, **_options(fastmath))(function)
        stamp_cache(compiled, _source_digest(function.__module__.split(".")[1]))
    except (RuntimeError, AttributeError):  # No folder is writable, or no stamp can be set.
        compiled = numba.njit(**_options(fastmath))(function)
    around_compiling(compiled, compiling())
    return once_for_all_constants(compiled)


def _helper(function: Callable[..., Any], fastmath: set[str]) -> Any:
    if numba.config.DISABLE_JIT:
        return function
    return for_kernels_only(function, {"forceinline": True, **_options(fastmath)})


@cache
def _source_digest(package: str) -> str:
    """Of all that a kernel may use: its package, this file, and a few others."""
    digest, root = hashlib.sha256(Path(__file__).read_bytes()), Path(__file__).parents[1]
    others = root.glob(ALSO_USED.get(package, "_support/jit.py"))
    for path in sorted({*(root / package).rglob("*.py"), *others}):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that works in place on preallocated arrays."""
    return _compile(function, {"contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper of other kernels whose call would cost more than its body."""
    return _helper(function, {"contract"})


def exact(function: Callable[..., Any]) -> Any:
    """Compile without fused operations, so that a - a is zero, as it is in NumPy."""
    return _helper(function, set())


def separate(function: Callable[..., Any]) -> Any:
    """The same for a kernel that is too long to inline."""
    return _compile(function, set())


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a long sum, which may be reordered so that it vectorises."""
    return _helper(function, {"contract", "reassoc"})


_entry_points: dict[Any, Callable[..., Any]] = {}


class Call(partial):
    """A kernel's code with its arguments."""

    kernel: Any


def bind(function: Any, *arguments: Any) -> Call:
    """`partial` for a kernel, with the arguments' types looked up once instead of at each call.

    Numba takes longer over the type of a named tuple than a reduced step takes to compute.
    """
    call = Call(entry_point(function, *arguments), *arguments)
    call.kernel = function
    return call


def entry_point(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel's code for arguments of these types. It does not check that later ones match."""
    if not hasattr(function, "compile"):  # NUMBA_DISABLE_JIT is set
        return function
    key = function, _kind(arguments)
    if key not in _entry_points:
        _entry_points[key] = function.compile(tuple(map(numba.typeof, arguments)))
    return _entry_points[key]


def _kind(value: Any) -> Any:
    """All that a value's Numba type depends on."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Indices that a kernel can follow without testing for a negative one."""
    return np.ascontiguousarray(indices, dtype=np.uint32)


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
    for i in range(target.size):
        target[i] += factor * source[i]


@inlined
def set_scaled(factor: float, source: np.ndarray, target: np.ndarray) -> None:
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
    for row in range(out.size):
        total = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            total += values[k] * x[indices[k]]
        out[row] = total


def csr_arrays(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return unsigned(matrix.indptr), unsigned(matrix.indices), np.array(matrix.data, dtype=float)


@inlined
def above(value: float, floor: float) -> float:
    """By how much |value| exceeds `floor`."""
    excess = abs(value) - floor
    return 0.0 if excess < 0 else excess


@inlined
def multiply_dense(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(matrix)):
        out[i] = dot(matrix[i], x)
