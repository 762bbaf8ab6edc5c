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

Function = Callable[..., Any]


class Caller:
    """Makes the calls to one model's functions.

    A function may overwrite its arguments, or return the same array each time. So arguments and
    results are copied, and a lock keeps other threads out until the result is safe.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self.round_off = 0.0  # that of single precision, once a velocity has come in that type
        _callers.add(self)

    def renew_lock(self) -> None:
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Caller, ()

    def array(self, function: Function, name: str, *arguments: Any) -> np.ndarray:
        """Call a function whose result is a real array of any shape. Errors call it `name`."""
        with self._lock:
            result = function(*_copies(arguments))
            if name == "velocity":
                dtype = getattr(result, "dtype", None)  # It may be another library's.
                has_four_bytes = getattr(dtype, "itemsize", 8) == 4
                if has_four_bytes and np.asarray(result).dtype.kind == "f":
                    self.round_off = SINGLE
            return checks.real_array(result, f"the result of {name}").copy()

    def vector(self, function: Function, name: str, size: int, *arguments: Any) -> np.ndarray:
        """Call a function whose result is `size` numbers. A row or a column is flattened."""
        result = self.array(function, name, *arguments)
        if result.size != size or max(result.shape, default=1) != size:
            raise InputError(f"{name} returned shape {result.shape}; it must return ({size},)")
        return result.reshape(size)

    def jacobian(self, function: Function, shape: tuple[int, int], *arguments: Any) -> Any:
        """Call a Jacobian function. The result is a CSR matrix, an array or a LinearOperator.

        It is left to the solver to report entries that are not finite.
        """
        with self._lock:
            result = function(*_copies(arguments))
            if callable(result):
                _require_shape(getattr(result, "shape", shape), shape)
                return LinearOperator(
                    shape,
                    lambda v: self.vector(result, "the Jacobian's action", shape[0], v.ravel()),
                    dtype=float,
                )
            if sp.issparse(result):
                _require_shape(result.shape, shape)
                return checks.real_csr(result, "the result of jacobian")
            dense = np.atleast_2d(checks.real_array(result, "the result of jacobian"))
            _require_shape(dense.shape, shape)
            return dense.copy()


_callers: weakref.WeakSet[Caller] = weakref.WeakSet()


def _renew_locks() -> None:
    """A forked process lacks the threads that may have held the locks."""
    for caller in _callers:
        caller.renew_lock()


after_fork(_renew_locks)


def _copies(arguments: tuple[Any, ...]) -> list[Any]:
    return [value.copy() if isinstance(value, np.ndarray) else value for value in arguments]


def _require_shape(shape: tuple[int, ...], expected: tuple[int, int]) -> None:
    if tuple(shape) != expected:
        raise InputError(f"jacobian returned shape {tuple(shape)}; it must return {expected}")


def for_active_members(batch: Batch, work: Callable[[int], Any]) -> Any:
    """Run `work(member)` for each active member, and return the last result.

    A member that raises is stopped, and the others go on.
    """
    result = None
    for member in np.flatnonzero(batch.active).tolist():
        try:
            result = work(member)
        except Exception as error:
            batch.errors[member] = error
            batch.active[member] = False
    return result


def arguments_of(batch: Batch, member: int) -> tuple[Any, ...]:
    """What a user's function takes after x: (t, mu), or (t, mu, u) for a model with inputs."""
    t = float(batch.times[member])
    if batch.inputs.shape[1]:
        return t, batch.mus[member], batch.inputs[member]
    return t, batch.mus[member]
