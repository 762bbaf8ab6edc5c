"""A set of trajectories, in memory or on disk."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from fastrom._models.names import Names
from fastrom._models.signals import Signal, as_signal
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.paths import PathLike

CHUNK_BYTES = 64 * 2**20  # of the snapshots that are read at once
LEAST_VARIATION = 1e-13  # of its size: a quantity that varies less is constant


@dataclass(frozen=True)
class Failure:
    """A parameter that gave no trajectory. `index` is its place in the list passed to `collect`."""

    index: int
    mu: tuple[float, ...]
    message: str


@dataclass(frozen=True)
class ChannelStatistics:
    """The ranges and sizes of the centred snapshots.

    A quantity is a field if the fields are named, and otherwise a channel.
    """

    low: np.ndarray  # (channel,)
    high: np.ndarray  # (channel,)
    scale: np.ndarray  # (quantity,): the root mean square, or for a constant one its own size
    varies: np.ndarray  # (channel,): whether it is not constant


@dataclass(frozen=True)
class SolvedOn:
    """The time grid of the solves: every time, also those not kept, and the scheme as saved."""

    times: np.ndarray
    scheme: Any


class Snapshots:
    """Trajectories to train on. `collect` and `read_snapshots` make them.

    Training sees each trajectory minus its first state. Steady solutions are not centred.

    Attributes
    ----------
    times : ndarray or None
        One per snapshot.
    parameters : ndarray or None
        One row per trajectory.
    steady : bool
        Whether each snapshot is a steady solution.
    failures : tuple
        The parameters that gave no trajectory, each with `index`, `mu` and `message`.
    inputs : list or None
        Each trajectory's signal, as (times, values).
    """

    def __init__(
        self,
        states: Any,
        lengths: np.ndarray,
        layout: Layout,
        times: np.ndarray | None = None,
        parameters: np.ndarray | None = None,
        steady: bool = False,
        solved_on: SolvedOn | None = None,
        failures: tuple[Failure, ...] = (),
        inputs: list[tuple[np.ndarray, np.ndarray]] | None = None,
        names: Names | None = None,
    ) -> None:
        self.store = states  # anything indexed by a slice or by rising row numbers
        # The first row of each trajectory, and after them the end of the last.
        self.offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
        self.layout = layout
        self.solved_on = solved_on
        self.times = times
        self.parameters = parameters
        self.steady = steady
        self.failures = failures
        self.inputs = inputs
        self.names = names or Names()
        self.origin: np.ndarray | None = None  # to centre on, instead of each run's first state
        self.left_out: list[str] = []  # what was not read from the files that they came from

    @property
    def n_dofs(self) -> int:
        """The unknowns in a snapshot."""
        return self.layout.n_dofs

    @property
    def n_snapshots(self) -> int:
        """The snapshots in all trajectories together."""
        return int(self.offsets[-1])

    @property
    def lengths(self) -> np.ndarray:
        """The number of snapshots in each trajectory."""
        return np.diff(self.offsets)

    @property
    def states(self) -> np.ndarray:
        """Every snapshot, (n_snapshots, n_dofs), trajectory after trajectory and not centred."""
        return self.read(slice(None))

    @property
    def input_box(self) -> np.ndarray | None:
        """The lowest and the highest value of each input, (2, input), if there are any."""
        if self.inputs is None:
            return None
        values = np.concatenate([values for _, values in self.inputs])
        return np.array([values.min(axis=0), values.max(axis=0)])

    def signal(self, index: int, n_inputs: int) -> Signal:
        """The input signal of one trajectory."""
        return as_signal(None if self.inputs is None else self.inputs[index], n_inputs)

    def trajectory(self, index: int) -> np.ndarray:
        """The snapshots of one trajectory.

        Parameters
        ----------
        index : int
            Which one.

        Returns
        -------
        ndarray
            (time, unknown)

        Raises
        ------
        InputError
            If there is no such trajectory.
        """
        (i,) = checks.indices(index, "index", self.lengths.size)
        return self.read(slice(self.offsets[i], self.offsets[i + 1]))

    def save(self, path: PathLike) -> None:
        """Write versioned HDF5, which `read_snapshots` opens.

        Parameters
        ----------
        path : path-like
            The file.

        Raises
        ------
        FastromError
            If the file cannot be written. An older file is then left intact.
        """
        import_module("fastrom._formats.snapshot_file").write_snapshots(self, path)

    def __repr__(self) -> str:
        runs = "steady solutions" if self.steady else "trajectories"
        return (
            f"<Snapshots: {self.n_snapshots} of {self.n_dofs} unknowns in {self.lengths.size} "
            f"{runs}, {len(self.failures)} failed>"
        )

    def centred_on(self, origin: np.ndarray | None) -> "Snapshots":
        """The same data, all centred on one state, or with None on each run's first."""
        recentred = copy.copy(self)
        recentred.origin = origin
        vars(recentred).pop("statistics", None)  # The cached ones are about the old centre.
        return recentred

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """The snapshots at a slice or at rising row numbers, read-only and not centred."""
        states = np.asarray(self.store[rows], dtype=np.float64).view()
        states.flags.writeable = False
        return states

    def runs_of(self, rows: np.ndarray) -> np.ndarray:
        """The number of the trajectory that each of these rows is in."""
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def spans(self, start: int = 0, stop: int | None = None) -> Iterator[slice]:
        """Slices that cut a range of rows into chunks which fit in memory."""
        stop = self.n_snapshots if stop is None else stop
        step = max(1, CHUNK_BYTES // (8 * self.n_dofs))
        return (slice(first, min(first + step, stop)) for first in range(start, stop, step))

    def centred(self, rows: slice | np.ndarray) -> np.ndarray:
        """A fresh array of the centred snapshots at a slice or at rising row numbers."""
        states = np.array(self.store[rows], dtype=np.float64)
        if self.origin is not None:
            states -= self.origin
        elif not self.steady:
            run_of_row = self.runs_of(np.arange(self.n_snapshots)[rows])
            runs, first_rows = np.unique(run_of_row, return_index=True)
            initial_states = self.store[self.offsets[runs]]
            views_by_run = np.split(states, first_rows[1:])
            for initial_state, run_states in zip(initial_states, views_by_run, strict=True):
                run_states -= initial_state
        return states

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """All centred snapshots, as fresh arrays (row, unknown), each with its span of rows."""
        return ((span, self.centred(span)) for span in self.spans())

    @cached_property
    def statistics(self) -> ChannelStatistics:
        """The ranges and sizes of the centred snapshots, from one pass over them."""
        layout = self.layout
        low = np.full(layout.n_dofs, np.inf)
        high = np.full(layout.n_dofs, -np.inf)
        squares = np.zeros(layout.n_dofs)
        for _, chunk in self.chunks():
            low = np.minimum(low, chunk.min(axis=0))
            high = np.maximum(high, chunk.max(axis=0))
            squares += np.einsum("ij,ij->j", chunk, chunk)

        rms = np.sqrt(layout.gather(squares, np.mean) / self.n_snapshots)
        first_state = self.read(slice(0, 1))[0]
        size = layout.gather(np.abs(first_state), np.max)
        varies = rms > LEAST_VARIATION * size
        if not varies.any():
            raise InputError(
                "every snapshot equals its trajectory's first state, so there is nothing to "
                "learn; collect more steps, or pass steady=True for steady solutions"
            )
        scale_if_constant = np.where(size > 0, size, rms.max())
        return ChannelStatistics(
            low=layout.by_cell(low).min(axis=0),
            high=layout.by_cell(high).max(axis=0),
            scale=np.where(varies, rms, scale_if_constant),
            varies=layout.by_cell(layout.spread(varies)).max(axis=0),
        )


def require_snapshots(value: Any) -> Snapshots:
    if not isinstance(value, Snapshots):
        raise InputError(
            f"expected Snapshots, got {type(value).__name__}; make them with fastrom.collect, "
            "or pass your array to fastrom.read_snapshots"
        )
    return value
