"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .internals import NO_REFERENCE_COUNTS, stamp_cache


def _compile(function: Callable[..., Any], fastmath: set[str], inline: bool) -> Any:
    # Kernels never allocate, so reference counting is off: it would cost more than the
    # arithmetic of a reduced step. They release the GIL instead of using Numba's thread
    # pools, which are either not fork-safe or abort on concurrent calls.
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
        "forceinline": inline,
        **NO_REFERENCE_COUNTS,
    }
    try:
        compiled = numba.njit(cache=True, **options)(function)
        stamp_cache(compiled, _source_digest(function.__module__.split(".")[1]))
    except (RuntimeError, AttributeError):  # No folder is writable, or no stamp can be set.
        return numba.njit(**options)(function)
    return compiled


@cache
def _source_digest(package: str) -> str:
    """Of all that a kernel may use: its package, this file, and for the tracer the operations."""
    digest, root = hashlib.sha256(Path(__file__).read_bytes()), Path(__file__).parents[1]
    operations = (root / "_programs").glob("op*.py") if package == "_tracing" else ()
    for path in sorted({*(root / package).rglob("*.py"), *operations}):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that works in place on preallocated arrays."""
    return _compile(function, {"contract"}, inline=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper of other kernels whose call would cost more than its body."""
    return _compile(function, {"contract"}, inline=True)


def exact(function: Callable[..., Any]) -> Any:
    """Compile without fused operations, so that a - a is zero, as it is in NumPy."""
    return _compile(function, set(), inline=True)


def separate(function: Callable[..., Any]) -> Any:
    """The same for a kernel that is too long to inline."""
    return _compile(function, set(), inline=False)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a long sum, which may be reordered so that it vectorises."""
    return _compile(function, {"contract", "reassoc"}, inline=True)


_entry_points: dict[Any, Callable[..., Any]] = {}


def bind(function: Any, *arguments: Any) -> Callable[[], Any]:
    """`partial` for a kernel, with the arguments' types looked up once instead of at each call.

    Numba takes longer over the type of a named tuple than a reduced step takes to compute.
    """
    return partial(entry_point(function, *arguments), *arguments)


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
