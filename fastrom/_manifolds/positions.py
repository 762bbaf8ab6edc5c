"""Where each unknown is in space, for decoders that are functions of position.

That comes from the mesh, the grid or the shapes of the fields, or else from the data's own order.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.mesh import Mesh

MOST_AXES = 3  # of space
MOST_COMPONENTS = 12  # An axis of an array that is no longer than this holds components.
SHORTEST_SIDE = 8  # of a grid that is inferred from the data
# Neighbours in space differ by less than this share of what unrelated entries do.
NEIGHBOUR_RATIO = 0.3
DIGITS = 9  # Positions that agree to these are one point.


class Positions(NamedTuple):
    """The distinct points of a state, and its unknowns at each."""

    points: np.ndarray  # (point, axis), within -1 and 1
    rows: np.ndarray  # (point, channel): the unknown that is there, or -1
    periodic: tuple[bool, ...]  # for each axis


class _Channel(NamedTuple):
    """One component of one field."""

    points: np.ndarray  # (point, axis)
    rows: np.ndarray  # (point,): the unknown at each
    periodic: list[bool]  # for each axis; empty on a mesh


def positions_of(layout: Layout, states: np.ndarray) -> Positions:
    """The positions of all unknowns. Each component of each field is one channel.

    `states`, (state, unknown), are a few varied ones. They show what the layout does not say.
    """
    channels: list[_Channel] = []
    for name in layout.quantity_names:
        if layout.mesh is None:
            channels += _channels_on_grid(layout, name, states)
        else:
            channels += _channels_on_mesh(layout, name, layout.mesh)

    # A channel with fewer axes than the others lies at 0 on the rest.
    n_axes = max(channel.points.shape[1] for channel in channels)
    padded = [
        np.pad(channel.points, [(0, 0), (0, n_axes - channel.points.shape[1])])
        for channel in channels
    ]
    rounded = np.concatenate(padded).round(DIGITS)
    points, point_numbers = np.unique(rounded, axis=0, return_inverse=True)
    sizes = [channel.rows.size for channel in channels]
    channel_numbers = np.repeat(np.arange(len(channels)), sizes)

    rows = np.full((len(points), len(channels)), -1)
    unknowns = np.concatenate([channel.rows for channel in channels])
    rows[point_numbers.ravel(), channel_numbers] = unknowns
    if np.count_nonzero(rows >= 0) < layout.n_dofs:
        raise InputError(
            "some points of the mesh coincide, so a function of position cannot tell their values "
            "apart; merge them, or use architecture='factored'"
        )

    flags = [channel.periodic for channel in channels if len(channel.periodic) == n_axes]
    periodic = tuple(any(by_axis[axis] for by_axis in flags) for axis in range(n_axes))
    return Positions(points, rows, periodic)


def _channels_on_mesh(layout: Layout, name: str, mesh: Mesh) -> list[_Channel]:
    """The components of the field `name`, at the mesh's points or at its cells' centres."""
    rows, _ = layout.rows_and_grid_shape(name)
    on_cells, n_components = mesh.place(name, rows.size)
    points = mesh.centres() if on_cells else mesh.points
    # All axes get one scale, and those along which the mesh is flat are dropped.
    low = mesh.points.min(axis=0)
    widths = np.ptp(mesh.points, axis=0)
    scaled = (2 * (points - low) - widths)[:, widths > 0] / widths.max()
    components = rows.reshape(-1, n_components).T
    return [_Channel(scaled, component, periodic=[]) for component in components]


def _channels_on_grid(layout: Layout, name: str, states: np.ndarray) -> list[_Channel]:
    """The components of the field `name`, at the cell centres of a uniform grid."""
    components = _components(layout, name)
    if layout.grid is None and components.ndim == 2:  # Its one axis may be a flattened grid.
        sides = _inferred_sides(states[:, components[0]], name)
        components = components.reshape(-1, *sides)
    axes = [(2 * np.arange(n) + 1) / n - 1 for n in components.shape[1:]]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return [
        _Channel(points, component.ravel(), _periodic_axes(states[:, component]))
        for component in components
    ]


def _components(layout: Layout, name: str) -> np.ndarray:
    """The unknowns of the field `name`, (component, *sides). Its long axes are those of space."""
    rows, shape = layout.rows_and_grid_shape(name)
    longest_short_axis = 1 if shape == layout.grid else MOST_COMPONENTS
    is_short = np.array(shape, dtype=int) <= longest_short_axis
    if is_short.all():
        return rows.reshape(1, rows.size)
    sides = np.array(shape)[~is_short]
    if sides.size > MOST_AXES:
        raise InputError(
            f"{name!r} has the shape {shape}, with more than three long axes; use "
            "architecture='factored'"
        )
    short_axes = np.flatnonzero(is_short)
    short_axes_first = np.moveaxis(rows.reshape(shape), short_axes, range(short_axes.size))
    return short_axes_first.reshape(-1, *sides)


def _inferred_sides(values: np.ndarray, name: str) -> tuple[int, ...]:
    """The sides of the grid that was flattened into `values`, (state, entry).

    Entries that are a whole row apart are neighbours, so they are more alike than those that are
    half a row apart. That shows the stride of each axis.
    """
    n = values.shape[1]

    def change(lag: int) -> float:
        return float(np.abs(values[:, lag:] - values[:, :-lag]).mean())

    strides = [1]
    for lag in range(SHORTEST_SIDE, n // SHORTEST_SIDE + 1):
        stride = strides[-1]
        could_be_stride = n % lag == 0 and lag % stride == 0 and lag >= SHORTEST_SIDE * stride
        if could_be_stride and len(strides) < MOST_AXES:
            half_lag = lag // stride // 2 * stride
            if change(lag) < NEIGHBOUR_RATIO * change(half_lag):
                strides.append(lag)

    spread = float(np.abs(values - values.mean(axis=1, keepdims=True)).mean())
    if n > SHORTEST_SIDE**2 and change(1) > 2 * NEIGHBOUR_RATIO * spread:
        raise InputError(
            f"the unknowns of {name!r} are not in the order of their positions; give the model "
            "its grid= and n_channels=, or its mesh="
        )
    sides = [outer // inner for inner, outer in pairwise([*strides, n])]
    return tuple(reversed(sides))


def _periodic_axes(values: np.ndarray) -> list[bool]:
    """Whether each axis of space wraps around in `values`, (state, *sides)."""
    return [_is_periodic(np.moveaxis(values, axis, 0)) for axis in range(1, values.ndim)]


def _is_periodic(values: np.ndarray) -> bool:
    """Whether the ends of the first axis keep close to each other while both change."""
    if len(values) == 1:
        return False
    across_ends = np.abs(values[0] - values[-1]).mean()
    usual_step = np.abs(np.diff(values, axis=0)).mean()
    step_at_ends = np.abs(values[[1, -1]] - values[[0, -2]]).mean()
    are_close = 0 < across_ends <= 4 * max(step_at_ends, usual_step)
    return bool(are_close and step_at_ends > 0.05 * usual_step)
