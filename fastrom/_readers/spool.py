"""Snapshots that arrive step by step, kept in a temporary file once they are many."""

import tempfile
import threading
import weakref
from typing import Any

import numpy as np

from fastrom._support.errors import FileAccessError

MOST_IN_MEMORY = 2**22


class Spool:
    """Indexed by a slice or by row numbers, as an array is."""

    dtype = np.dtype(np.float64)

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MOST_IN_MEMORY)  # noqa: SIM115
        self._lock, self.shape = threading.Lock(), (0, 0)
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        try:
            self._file.write(np.ascontiguousarray(rows, self.dtype).data)
        except OSError as error:
            raise FileAccessError(
                f"cannot keep the steps in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR "
                "to a folder with room"
            ) from error
        self.shape = self.shape[0] + len(rows), rows.shape[1]

    def finished(self) -> Any:
        return self[:] if 8 * self.shape[0] * self.shape[1] <= MOST_IN_MEMORY else self

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        numbers = range(self.shape[0])[rows] if isinstance(rows, slice) else rows
        states = np.empty((len(numbers), self.shape[1]))
        with self._lock:
            for number, state in zip(numbers, states, strict=True):
                self._file.seek(int(number) * state.nbytes)
                self._file.readinto(state.data.cast("B"))
        return states

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[:],)
