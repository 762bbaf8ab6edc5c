"""Validation of arguments, done before any kernel sees them.

Each check takes a value and the name by which the user knows it. It returns the value in a standard
form, or raises an error that uses that name.
"""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp

from .errors import InputError
from .memory import require_memory


def real_array(value: Any, name: str) -> np.ndarray:
    """`value` as float64, perhaps without a copy. Imaginary round-off is dropped."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        require_memory(value.nbytes, name, "pass less at a time")  # It may be a broadcast view.
        return value
    if isinstance(value, range | np.ndarray):
        count = len(value) if isinstance(value, range) else value.size
        require_memory(8 * count, name, "pass less at a time")
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill or remove them")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind == "c":
        array = _real_part(array, name)
    elif array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold numbers, got {value!r:.80}")
    return array.astype(np.float64, copy=False)


def _real_part(array: np.ndarray, name: str) -> np.ndarray:
    """The real part of a complex array, whose imaginary part must be round-off."""
    largest_imaginary = np.abs(array.imag).max(initial=0.0)
    largest_real = np.abs(array.real).max(initial=0.0)
    round_off = max(1e-8, 100 * float(np.finfo(array.dtype).eps))
    if not largest_imaginary <= round_off * largest_real and not np.isnan(largest_real):
        raise InputError(
            f"{name} is complex, with imaginary parts up to {largest_imaginary:.3g} beside real "
            f"parts up to {largest_real:.3g}; pass the real and imaginary parts as two channels"
        )
    return array.real


def finite_array(value: Any, name: str) -> np.ndarray:
    """As `real_array`, but without NaN or infinity."""
    array = real_array(value, name)
    if not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise InputError(
            f"{name} is {array[index]} at index {list(index)}; every entry must be finite"
        )
    return array


def vector(value: Any, name: str, size: int | None = None) -> np.ndarray:
    """A finite, one-dimensional copy of `value`. Axes of length 1 are dropped."""
    array = finite_array(value, name)
    is_flat = array.ndim - array.shape.count(1) <= 1
    if not is_flat or (size is not None and array.size != size):
        wanted = "a flat vector" if size is None else f"shape ({size},)"
        raise InputError(f"{name} has shape {array.shape}; expected {wanted}")
    return array.flatten()


def integer(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def number(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive(value: Any, name: str) -> float:
    if number(value, name) <= 0:
        raise InputError(f"{name} must be positive, got {value!r}")
    return float(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"unknown {name} {value!r}; choose one of {', '.join(map(repr, options))}")
    return value


def indices(value: Any, name: str, size: int) -> np.ndarray:
    """Positions in a sequence of `size` entries; negative ones count from its end."""
    if isinstance(value, slice):
        return np.arange(size)[value]
    array = np.atleast_1d(np.asarray(value))
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iu":
        raise InputError(f"{name} must be a non-empty list of integers, got {value!r:.80}")
    outside = array[(array < -size) | (array >= size)]
    if outside.size:
        raise InputError(f"{name} has index {outside[0]}, but indices run from 0 to {size - 1}")
    return array.astype(np.int64) % size


def sparse_matrix(value: Any, name: str, shape: tuple[int, int] | None = None) -> sp.csr_matrix:
    """A finite CSR copy with sorted, distinct and in-range columns. Square without `shape`."""
    if not sp.issparse(value):
        value = finite_array(value, name)
    if value.ndim != 2 or value.shape != (shape or (value.shape[0],) * 2):
        raise InputError(f"{name} has shape {value.shape}; expected {shape or 'a square matrix'}")
    matrix = real_csr(value, name)
    finite_array(matrix.data, f"the data of {name}")
    return matrix


def real_csr(value: Any, name: str) -> sp.csr_matrix:
    """A float64 CSR copy with sorted, distinct and in-range columns. It need not be finite."""
    try:
        matrix = sp.csr_matrix(value, copy=True)
        if matrix.nnz and not 0 <= matrix.indices.min() <= matrix.indices.max() < matrix.shape[1]:
            raise ValueError("a column index is out of range")
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
            raise ValueError("its row pointers decrease")
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix: {error}") from error
    matrix.data = np.ascontiguousarray(real_array(matrix.data, f"the data of {name}"))
    matrix.sum_duplicates()
    return matrix


def increasing(times: Any, name: str) -> np.ndarray:
    """A vector of at least one time, each later than the one before."""
    array = vector(times, name)
    if array.size == 0:
        raise InputError(f"{name} is empty; it needs at least the starting time")
    backwards = np.flatnonzero(np.diff(array) <= 0)
    if backwards.size:
        i = backwards[0]
        raise InputError(
            f"{name} must increase, but entry {i} is {array[i]} and the next is {array[i + 1]}"
        )
    return array


def member(members: dict[str, Any], name: str, *shape: int | None) -> np.ndarray | None:
    """The array `name` of a saved file, or None if the file has no such member.

    It must be finite and of `shape`, in which None is any size.
    """
    array = members.get(name)
    if array is None:
        return None
    sizes = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, size) for size, wanted in sizes):
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite and real")
    return array
