"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def _compile(function: Callable[..., Any], fastmath: set[str], inline: bool) -> Any:
    # Kernels never allocate, so reference counting is off: it would cost more than the
    # arithmetic of a reduced step. They release the GIL instead of using Numba's thread
    # pools, which are either not fork-safe or abort on concurrent calls.
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
        "forceinline": inline,
        "_nrt": False,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable: compile in each process.
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that works in place on preallocated arrays."""
    return _compile(function, {"contract"}, inline=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper of other kernels whose call would cost more than its body."""
    return _compile(function, {"contract"}, inline=True)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a long sum, which may be reordered so that it vectorises."""
    return _compile(function, {"contract", "reassoc"}, inline=True)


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
