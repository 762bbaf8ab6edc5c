"""Working out which axes of an array are trajectories, time, cells and channels.

Every order of the axes that fits what is known is listed. Unless there is just one, that is an
error. Axes of length 1 are ignored, except where noted.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastrom._support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What is known of an array. None is unknown. An error shows these fields by name."""

    n_dofs: int | None = None
    grid: tuple[int, ...] | None = None
    n_channels: int = 1
    channels_first: bool | None = None
    flat_channels_first: bool = False  # how to read a state that is already flat
    snapshots_in: str | None = None  # "rows" or "columns"
    n_snapshots: int | None = None  # in each trajectory, or in all of them


@dataclass(frozen=True, kw_only=True)
class AxisOrder:
    """One way to read the axes of an array."""

    is_stacked: bool  # The first axis counts trajectories.
    snapshots_in: str  # "rows" if time comes before the state's axes, "columns" if after
    state_shape: tuple[int, ...]
    channels_first: bool

    def apply(self, array: np.ndarray, n_channels: int) -> np.ndarray:
        """The array as (trajectory, time, cell, channel)."""
        n_runs = np.squeeze(array).shape[0] if self.is_stacked else 1
        n_dofs = math.prod(self.state_shape)
        if self.snapshots_in == "rows":
            flat = array.reshape(n_runs, -1, n_dofs)
        else:
            flat = array.reshape(n_runs, n_dofs, -1).swapaxes(1, 2)
        if self.channels_first:
            return flat.reshape(*flat.shape[:2], n_channels, -1).swapaxes(2, 3)
        return flat.reshape(*flat.shape[:2], -1, n_channels)

    def grid(self, n_channels: int) -> tuple[int, ...] | None:
        """The grid, where the state has two or three axes beside that of its channels."""
        if n_channels == 1 or not 3 <= len(self.state_shape) <= 4:
            return None
        return self.state_shape[1:] if self.channels_first else self.state_shape[:-1]


def order_of_array(shape: tuple[int, ...], hints: Hints, name: str) -> AxisOrder:
    """The one order that fits the hints, for an array of whole trajectories. Never a guess."""
    orders = _fitting_orders(shape, hints)
    if len(orders) == 1:
        return orders[0]
    if not orders:
        known = {key: value for key, value in vars(hints).items() if value}
        known.pop("flat_channels_first", None)  # It rules no order out.
        raise InputError(
            f"{name} has shape {shape}, which does not fit {known}; check the variable, the "
            "sizes, and the number of times and parameters"
        )
    if len({order.snapshots_in for order in orders}) > 1:
        question = "the snapshots are in its rows or in its columns"
        remedy = "snapshots_in='rows' or 'columns'"
        if hints.n_dofs is None:
            remedy += ", or n_dofs"
    elif len({math.prod(order.state_shape) == math.prod(shape) for order in orders}) > 1:
        question = "it is one snapshot or several"
        remedy = "n_dofs or times"
    elif len({order.is_stacked for order in orders}) > 1:
        question = "its first axis counts trajectories"
        remedy = "n_dofs or grid"
    else:
        question = "its channels come first or last"
        remedy = "channels_first=True or False"
    raise InputError(
        f"{name} has shape {shape}, so it is ambiguous whether {question}; pass {remedy}"
    )


def is_one_snapshot(shape: tuple[int, ...], hints: Hints) -> bool:
    """Whether an array has the size of one state or, if that is unknown, is a vector."""
    if hints.n_dofs is not None:
        return math.prod(shape) == hints.n_dofs
    is_vector = sum(n > 1 for n in shape) <= 1
    # With `snapshots_in`, a table of one row or one column is a trajectory.
    return is_vector and (len(shape) < 2 or hints.snapshots_in is None)


def order_of_snapshot(shape: tuple[int, ...], hints: Hints, name: str) -> AxisOrder:
    """The one order that fits the hints, for an array that is a single state."""
    orders = _as_one_snapshot(_squeezed(shape) or (1,), hints)
    if len(orders) == 1:
        return orders[0]
    remedy = "pass channels_first=True or False" if orders else "check the variable and the sizes"
    raise InputError(
        f"{name} has shape {shape}, which is not clearly one snapshot of {hints.n_dofs} "
        f"unknowns in {hints.n_channels} channels; {remedy}"
    )


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(n for n in shape if n != 1)


def _fitting_orders(shape: tuple[int, ...], hints: Hints) -> list[AxisOrder]:
    """Every order of the axes that agrees with the hints."""
    axes = _squeezed(shape)
    if len(axes) <= 1:
        return _orders_of_vector(shape, hints)
    with_time_axis = list(_with_time_axis(axes, hints))
    if shape[0] != 1:
        return with_time_axis
    # A series with one write keeps its axis of time, which then has the length 1.
    as_one_snapshot = _as_one_snapshot(axes, hints)
    has_size_of_state = hints.n_snapshots is None and hints.n_dofs == math.prod(shape)
    if as_one_snapshot and (hints.n_snapshots == 1 or has_size_of_state):
        return as_one_snapshot
    if hints.snapshots_in == "rows" and hints.n_dofs is None and hints.n_snapshots is None:
        return [*as_one_snapshot, *with_time_axis]
    return with_time_axis


def _orders_of_vector(shape: tuple[int, ...], hints: Hints) -> list[AxisOrder]:
    """A vector is one snapshot, or one unknown over time. Here an axis of length 1 counts."""
    length = math.prod(shape)
    table_shapes = [shape] if len(shape) == 2 else [(1, length), (length, 1)]
    # Orders that give the same state read the vector alike.
    by_state_shape = {
        order.state_shape: order for axes in table_shapes for order in _with_time_axis(axes, hints)
    }
    return list(by_state_shape.values())


def _as_one_snapshot(axes: tuple[int, ...], hints: Hints) -> list[AxisOrder]:
    """The fitting orders in which all of `axes` belong to the state."""
    return [
        AxisOrder(is_stacked=False, snapshots_in="rows", state_shape=axes, channels_first=first)
        for first in _channels_first_options(axes, hints)
    ]


def _with_time_axis(axes: tuple[int, ...], hints: Hints) -> Iterator[AxisOrder]:
    """The fitting orders in which one of `axes` is time, and the first may count trajectories."""
    for is_stacked in False, True:
        n_runs = axes[0] if is_stacked else 1
        run_shape = axes[1:] if is_stacked else axes
        if len(run_shape) < 2:
            continue
        time_first = ("rows", run_shape[0], run_shape[1:])
        time_last = ("columns", run_shape[-1], run_shape[:-1])
        for snapshots_in, n_times, state_shape in time_first, time_last:
            if hints.snapshots_in not in (None, snapshots_in):
                continue
            if hints.n_snapshots not in (None, n_times, n_runs * n_times):
                continue
            for channels_first in _channels_first_options(state_shape, hints):
                yield AxisOrder(
                    is_stacked=is_stacked,
                    snapshots_in=snapshots_in,
                    state_shape=state_shape,
                    channels_first=channels_first,
                )


def _channels_first_options(state_shape: tuple[int, ...], hints: Hints) -> list[bool]:
    """Whether channels come first, for each way in which an array of this shape can be a state."""
    size = math.prod(state_shape)
    if hints.n_dofs not in (None, size) or size % hints.n_channels:
        return []
    if len(state_shape) == 1:
        return [hints.flat_channels_first]
    grid = None if hints.grid is None else _squeezed(hints.grid)
    if hints.n_channels == 1:
        return [False] if grid in (None, state_shape) else []
    options = []
    for channels_first in False, True:
        n_channels = state_shape[0] if channels_first else state_shape[-1]
        cells = state_shape[1:] if channels_first else state_shape[:-1]
        fits_grid = grid in (None, cells) or len(cells) == 1  # The cells may be flattened.
        is_allowed = hints.channels_first in (None, channels_first)
        if n_channels == hints.n_channels and fits_grid and is_allowed:
            options.append(channels_first)
    return options
