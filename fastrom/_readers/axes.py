"""Working out which axes of an array are trajectories, time, cells and channels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastrom._support.errors import InputError


@dataclass(frozen=True)
class Hints:
    """What is known of an array. None is unknown."""

    n_dofs: int | None
    grid: tuple[int, ...] | None
    n_channels: int
    channels_first: bool | None
    flat_channels_first: bool  # how to read a state that is already flat
    snapshots_in: str | None
    n_snapshots: int | None = None


@dataclass(frozen=True)
class Reading:
    stacked: bool  # the first axis counts trajectories
    snapshots_in: str
    state_shape: tuple[int, ...]
    channels_first: bool

    def apply(self, array: np.ndarray, n_channels: int) -> np.ndarray:
        """(trajectory, time, cell, channel)"""
        count = np.squeeze(array).shape[0] if self.stacked else 1
        size = math.prod(self.state_shape)
        if self.snapshots_in == "rows":
            flat = array.reshape(count, -1, size)
        else:
            flat = array.reshape(count, size, -1).swapaxes(1, 2)
        if self.channels_first:
            return flat.reshape(*flat.shape[:2], n_channels, -1).swapaxes(2, 3)
        return flat.reshape(*flat.shape[:2], -1, n_channels)

    def grid(self, n_channels: int) -> tuple[int, ...] | None:
        """The grid, where the channel axis sets it apart."""
        if n_channels == 1 or not 3 <= len(self.state_shape) <= 4:
            return None
        return self.state_shape[1:] if self.channels_first else self.state_shape[:-1]


def interpret(shape: tuple[int, ...], hints: Hints, name: str) -> Reading:
    """The one reading that fits the hints. Never a guess."""
    readings = _readings(shape, hints)
    if len(readings) == 1:
        return readings[0]
    if not readings:
        known = {key: value for key, value in vars(hints).items() if value and "flat" not in key}
        raise InputError(
            f"{name} has shape {shape}, which does not fit {known}; check the variable, the "
            "sizes, and the number of times and parameters"
        )
    if len({reading.snapshots_in for reading in readings}) > 1:
        doubt = "the snapshots are in its rows or in its columns"
        remedy = "snapshots_in='rows' or 'columns'" + ", or n_dofs" * (hints.n_dofs is None)
    elif len({math.prod(reading.state_shape) == math.prod(shape) for reading in readings}) > 1:
        doubt, remedy = "it is one snapshot or several", "n_dofs or times"
    elif len({reading.stacked for reading in readings}) > 1:
        doubt, remedy = "its first axis counts trajectories", "n_dofs or grid"
    else:
        doubt, remedy = "its channels come first or last", "channels_first=True or False"
    raise InputError(f"{name} has shape {shape}, so it is ambiguous whether {doubt}; pass {remedy}")


def is_one_snapshot(shape: tuple[int, ...], hints: Hints) -> bool:
    if hints.n_dofs is not None:
        return math.prod(shape) == hints.n_dofs
    return sum(n > 1 for n in shape) <= 1 and (len(shape) < 2 or hints.snapshots_in is None)


def one_snapshot(shape: tuple[int, ...], hints: Hints, name: str) -> Reading:
    state = tuple(n for n in shape if n != 1) or (1,)
    places = list(_channel_places(state, hints))
    if len(places) != 1:
        remedy = (
            "pass channels_first=True or False" if places else "check the variable and the sizes"
        )
        raise InputError(
            f"{name} has shape {shape}, which is not clearly one snapshot of {hints.n_dofs} "
            f"unknowns in {hints.n_channels} channels; {remedy}"
        )
    return Reading(False, "rows", state, places[0])


def _readings(shape: tuple[int, ...], hints: Hints) -> list[Reading]:
    axes = tuple(n for n in shape if n != 1)
    if len(axes) > 1:
        # A series with one write keeps its axis of time.
        is_single = shape[0] == 1 and (hints.n_snapshots == 1 or hints.n_dofs == math.prod(shape))
        alone = [Reading(False, "rows", axes, first) for first in _channel_places(axes, hints)]
        if is_single and alone and hints.n_snapshots in (None, 1):
            return alone
        if (
            shape[0] == 1
            and hints.snapshots_in == "rows"
            and hints.n_dofs is hints.n_snapshots is None
        ):
            return [*alone, *_splits(axes, hints)]
        return list(_splits(axes, hints))
    # One snapshot, or one unknown: here an axis of length 1 is not stray.
    length = math.prod(axes)
    padded = [shape] if len(shape) == 2 else [(1, length), (length, 1)]
    return list({r.state_shape: r for axes in padded for r in _splits(axes, hints)}.values())


def _splits(axes: tuple[int, ...], hints: Hints) -> Iterator[Reading]:
    for stacked in False, True:
        rest = axes[stacked:]
        if len(rest) < 2:
            continue
        for side, count, state in ("rows", rest[0], rest[1:]), ("columns", rest[-1], rest[:-1]):
            totals = (None, count, count * axes[0] if stacked else count)
            if hints.snapshots_in in (None, side) and hints.n_snapshots in totals:
                for first in _channel_places(state, hints):
                    yield Reading(stacked, side, state, first)


def _channel_places(state: tuple[int, ...], hints: Hints) -> Iterator[bool]:
    """Whether channels come first, for each way in which `state` can be a state."""
    size, channels = math.prod(state), hints.n_channels
    if hints.n_dofs not in (None, size) or size % channels:
        return
    if len(state) == 1:
        yield hints.flat_channels_first
        return
    grid = hints.grid and tuple(n for n in hints.grid if n != 1)
    if channels == 1:
        yield from [False] if grid in (None, state) else []
        return
    for first, axis, cells in (False, state[-1], state[:-1]), (True, state[0], state[1:]):
        fits = axis == channels and (grid in (None, cells) or len(cells) == 1)
        if fits and hints.channels_first in (None, first):
            yield first
