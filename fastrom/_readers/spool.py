"""Snapshots that arrive step by step, kept in a temporary file once they are many."""

import tempfile
import threading
import weakref
from typing import Any

import numpy as np

from fastrom._support.errors import FileAccessError

MOST_BYTES_IN_MEMORY = 2**22


class Spool:
    """A growing table (snapshot, unknown), indexed by a slice or by row numbers as an array is."""

    dtype = np.dtype(np.float64)

    def __init__(self) -> None:
        self.shape = (0, 0)
        self._file = tempfile.SpooledTemporaryFile(MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()  # Threads that read share the file's position.
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        """Add states, (snapshot, unknown), at the end."""
        try:
            self._file.write(np.ascontiguousarray(rows, self.dtype).data)
        except OSError as error:
            raise FileAccessError(
                f"cannot keep the steps in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR "
                "to a folder with room"
            ) from error
        self.shape = (self.shape[0] + len(rows), rows.shape[1])

    def finished(self) -> Any:
        """The states as an array if they are few, or else the spool itself."""
        n_bytes = self.dtype.itemsize * self.shape[0] * self.shape[1]
        return self[:] if n_bytes <= MOST_BYTES_IN_MEMORY else self

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        numbers = range(self.shape[0])[rows] if isinstance(rows, slice) else rows
        states = np.empty((len(numbers), self.shape[1]))
        with self._lock:
            for number, state in zip(numbers, states, strict=True):
                self._file.seek(int(number) * state.nbytes)
                self._file.readinto(state.data.cast("B"))
        return states

    def __reduce__(self) -> tuple[Any, ...]:
        """An open file cannot be pickled, so the copy is a plain array."""
        return np.asarray, (self[:],)
