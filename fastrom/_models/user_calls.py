"""Calling users' functions: on copies, one at a time, and checking what comes back."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from fastrom._support import checks
from fastrom._support.batch import Batch
from fastrom._support.errors import InputError
from fastrom._support.forks import after_fork

from .differences import SINGLE


class Caller:
    """A function may overwrite its arguments or reuse its output array, hence copies and a lock."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self.coarsest = 0.0  # the round-off of the coarsest type that a velocity came in
        _callers.add(self)

    def renew_lock(self) -> None:
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Caller, ()

    def array(self, function: Callable[..., Any], name: str, *arguments: Any) -> np.ndarray:
        with self._lock:
            result = function(*_copies(arguments))
            if (
                name == "velocity"
                and getattr(getattr(result, "dtype", None), "itemsize", 8) == 4
                and np.asarray(result).dtype.kind == "f"
            ):
                self.coarsest = SINGLE
            return checks.real_array(result, f"the result of {name}").copy()

    def vector(
        self, function: Callable[..., Any], name: str, size: int, *arguments: Any
    ) -> np.ndarray:
        result = self.array(function, name, *arguments)
        if result.size != size or max(result.shape, default=1) != size:
            raise InputError(f"{name} returned shape {result.shape}; it must return ({size},)")
        return result.reshape(size)

    def jacobian(
        self, function: Callable[..., Any], shape: tuple[int, int], *arguments: Any
    ) -> Any:
        """A CSR matrix, an array or a LinearOperator. The solver reports non-finite entries."""
        with self._lock:
            result = function(*_copies(arguments))
            if callable(result):
                _require_shape(getattr(result, "shape", shape), shape)
                return LinearOperator(
                    shape,
                    lambda v: self.vector(result, "the Jacobian's action", shape[0], v.ravel()),
                    dtype=float,
                )
            if not sp.issparse(result):
                dense = np.atleast_2d(checks.real_array(result, "the result of jacobian"))
                _require_shape(dense.shape, shape)
                return dense.copy()
            _require_shape(result.shape, shape)
            return checks.real_csr(result, "the result of jacobian")


_callers: weakref.WeakSet[Caller] = weakref.WeakSet()


def _renew_locks() -> None:
    for caller in _callers:
        caller.renew_lock()


after_fork(_renew_locks)


def _copies(arguments: tuple[Any, ...]) -> list[Any]:
    return [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]


def _require_shape(found: tuple[int, ...], shape: tuple[int, int]) -> None:
    if tuple(found) != shape:
        raise InputError(f"jacobian returned shape {tuple(found)}; it must return {shape}")


def for_active_members(batch: Batch, work: Callable[[int], Any]) -> Any:
    """Run `work` for each active member. One that raises is stopped, and the others go on."""
    result = None
    for member in np.flatnonzero(batch.active).tolist():
        try:
            result = work(member)
        except Exception as error:
            batch.errors[member], batch.active[member] = error, False
    return result


def arguments_of(batch: Batch, b: int) -> tuple[Any, ...]:
    """t and mu, and u for a model with inputs."""
    return float(batch.times[b]), batch.mus[b], *[batch.inputs[b]] * bool(batch.inputs.shape[1])
