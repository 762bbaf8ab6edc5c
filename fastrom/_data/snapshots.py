"""A set of trajectories, in memory or on disk."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks
from .._errors import InputError
from .._files import PathLike
from .._layout import Layout
from .._time.grid import TimeGrid

CHUNK_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Failure:
    """A parameter that gave no trajectory. `index` is its place in the list passed to `collect`."""

    index: int
    mu: tuple[float, ...]
    message: str


@dataclass(frozen=True)
class ChannelStatistics:
    """Of the centred snapshots, one entry per channel."""

    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray  # root mean square; for a constant channel, its own size
    varies: np.ndarray


class Snapshots:
    """Trajectories to train on. `collect` and `read_snapshots` make them.

    Training sees each trajectory minus its first state. Steady solutions are not centred.
    """

    def __init__(
        self,
        states: Any,
        lengths: np.ndarray,
        layout: Layout,
        times: np.ndarray | None = None,
        parameters: np.ndarray | None = None,
        steady: bool = False,
        time_grid: TimeGrid | None = None,
        failures: tuple[Failure, ...] = (),
    ) -> None:
        self._states = states  # anything indexed by a slice or by rising row numbers
        self._offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
        self._layout = layout
        self._time_grid = time_grid
        self.times = times
        self.parameters = parameters
        self.steady = steady
        self.failures = failures

    @property
    def n_dofs(self) -> int:
        return self._layout.n_dofs

    @property
    def n_snapshots(self) -> int:
        return int(self._offsets[-1])

    @property
    def lengths(self) -> np.ndarray:
        """The number of snapshots in each trajectory."""
        return np.diff(self._offsets)

    @property
    def states(self) -> np.ndarray:
        """Every snapshot, (n_snapshots, n_dofs), trajectory after trajectory and not centred."""
        return self._read(slice(None))

    def trajectory(self, index: int) -> np.ndarray:
        """The snapshots of one trajectory, time first."""
        (i,) = _checks.indices(index, "index", self.lengths.size)
        return self._read(slice(self._offsets[i], self._offsets[i + 1]))

    def save(self, path: PathLike) -> None:
        """Write versioned HDF5, which `read_snapshots` opens."""
        from .hdf5 import write_snapshots

        write_snapshots(self, path)

    def __repr__(self) -> str:
        return (
            f"<Snapshots: {self.n_snapshots} of {self.n_dofs} unknowns in {self.lengths.size} "
            f"{'steady solutions' if self.steady else 'trajectories'}, {len(self.failures)} failed>"
        )

    def _read(self, rows: slice | np.ndarray) -> np.ndarray:
        states = np.asarray(self._states[rows], dtype=np.float64).view()
        states.flags.writeable = False
        return states

    def _owners(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._offsets, rows, side="right") - 1

    def _spans(self, start: int = 0, stop: int | None = None) -> Iterator[slice]:
        stop = self.n_snapshots if stop is None else stop
        step = max(1, CHUNK_BYTES // (8 * self.n_dofs))
        return (slice(first, min(first + step, stop)) for first in range(start, stop, step))

    def _centred(self, rows: slice | np.ndarray) -> np.ndarray:
        """A fresh array of the centred snapshots at a slice or at rising row numbers."""
        states = np.array(self._states[rows], dtype=np.float64)
        if not self.steady:
            owners = self._owners(np.arange(self.n_snapshots)[rows])
            present, firsts = np.unique(owners, return_index=True)
            origins = self._states[self._offsets[present]]
            for origin, part in zip(origins, np.split(states, firsts[1:]), strict=True):
                part -= origin
        return states

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((span, self._centred(span)) for span in self._spans())

    @cached_property
    def _statistics(self) -> ChannelStatistics:
        layout = self._layout
        low, high = np.full((2, layout.n_dofs), [[np.inf], [-np.inf]])
        squares = np.zeros(layout.n_dofs)
        for _, chunk in self._chunks():
            low, high = np.minimum(low, chunk.min(axis=0)), np.maximum(high, chunk.max(axis=0))
            squares += np.einsum("ij,ij->j", chunk, chunk)
        rms = np.sqrt(layout.by_cell(squares).mean(axis=0) / self.n_snapshots)
        size = layout.by_cell(np.abs(self._read(slice(0, 1))[0])).max(axis=0)
        varies = rms > 1e-13 * size
        if not varies.any():
            raise InputError(
                "every snapshot equals its trajectory's first state, so there is nothing to "
                "learn; collect more steps, or pass steady=True for steady solutions"
            )
        scale = np.where(varies, rms, np.where(size > 0, size, rms.max()))
        return ChannelStatistics(
            layout.by_cell(low).min(axis=0), layout.by_cell(high).max(axis=0), scale, varies
        )


def require_snapshots(value: Any) -> Snapshots:
    if not isinstance(value, Snapshots):
        raise InputError(
            f"expected Snapshots, got {type(value).__name__}; make them with fastrom.collect, "
            "or pass your array to fastrom.read_snapshots"
        )
    return value
