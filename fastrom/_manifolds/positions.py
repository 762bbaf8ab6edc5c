"""Where each unknown is: from a grid, a mesh, the shapes of the fields, or the data's own order."""

import math
from typing import NamedTuple

import numpy as np

from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

MOST_COMPONENTS = 12  # An axis of an array that is no longer than this holds components.
SHORTEST_SIDE = 8
# Neighbours in space differ by less than this share of what unrelated entries do.
NEIGHBOURLY = 0.3
DIGITS = 9  # Positions that agree to these are one point.


class Positions(NamedTuple):
    points: np.ndarray  # (point, axis), within -1 and 1
    rows: np.ndarray  # (point, channel): the unknown that is there, or -1
    periodic: tuple[bool, ...]  # for each axis


def positions_of(layout: Layout, states: np.ndarray) -> Positions:
    """Each component of each field is one channel. `states` are a few varied ones."""
    found = [each for name in layout.quantity_names for each in _channels(layout, name, states)]
    n_axes = max(places.shape[1] for places, _, _ in found)
    padded = [np.pad(places, [(0, 0), (0, n_axes - places.shape[1])]) for places, _, _ in found]
    points, owners = np.unique(np.concatenate(padded).round(DIGITS), axis=0, return_inverse=True)
    channels = np.repeat(np.arange(len(found)), [len(each) for each in padded])
    rows = np.full((len(points), len(found)), -1)
    rows[owners.ravel(), channels] = np.concatenate([own.ravel() for _, own, _ in found])
    if np.count_nonzero(rows >= 0) < layout.n_dofs:
        raise InputError(
            "some points of the mesh coincide, so a function of position cannot tell their values "
            "apart; merge them, or use architecture='factored'"
        )
    wraps = [wrapping for _, _, wrapping in found if len(wrapping) == n_axes]
    return Positions(points, rows, tuple(map(bool, np.any([[False] * n_axes, *wraps], axis=0))))


def _channels(
    layout: Layout, name: str, states: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray, list[bool]]]:
    """For each: its positions, its unknowns, and which axes wrap around."""
    (rows, shape), mesh = layout.placing_in_space(name), layout.mesh
    if mesh is not None:
        on_cells, count = mesh.place(name, rows.size)
        places = mesh.centres() if on_cells else mesh.points
        low, widths = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
        places = (2 * (places - low) - widths)[:, widths > 0] / widths.max()
        return [(places, own, []) for own in rows.reshape(-1, count).T]
    is_short = np.array(shape, dtype=int) <= (MOST_COMPONENTS if shape != layout.grid else 1)
    if is_short.all():
        shape, is_short = (rows.size,), np.array([False])
    sides = np.array(shape)[~is_short]
    if sides.size > 3:
        raise InputError(
            f"{name!r} has the shape {shape}, with more than three long axes; use "
            "architecture='factored'"
        )
    components = np.moveaxis(
        rows.reshape(shape), np.flatnonzero(is_short), range(is_short.sum())
    ).reshape(-1, *sides)
    if layout.grid is None and sides.size == 1:
        components = components.reshape(-1, *_sides(states[:, components[0]], name))
    axes = [(2 * np.arange(n) + 1) / n - 1 for n in components.shape[1:]]
    places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return [(places, own, _wrapping(states[:, own])) for own in components]


def _sides(values: np.ndarray, name: str) -> tuple[int, ...]:
    """Of the grid that was flattened: entries that are a whole row apart are alike again."""
    n = values.shape[1]

    def change(lag: int) -> float:
        return float(np.abs(values[:, lag:] - values[:, :-lag]).mean())

    lags = [1]
    for lag in range(SHORTEST_SIDE, n // SHORTEST_SIDE + 1):
        fits = n % lag == lag % lags[-1] == 0 and lag >= SHORTEST_SIDE * lags[-1]
        if (
            fits
            and len(lags) < 3
            and change(lag) < NEIGHBOURLY * change(lag // lags[-1] // 2 * lags[-1])
        ):
            lags.append(lag)
    spread = float(np.abs(values - values.mean(axis=1, keepdims=True)).mean())
    if n > SHORTEST_SIDE**2 and change(1) > 2 * NEIGHBOURLY * spread:
        raise InputError(
            f"the unknowns of {name!r} are not in the order of their positions; give the model "
            "its grid= and n_channels=, or its mesh="
        )
    return tuple(math.floor(after / lag) for lag, after in zip(lags, [*lags[1:], n], strict=True))[
        ::-1
    ]


def _wrapping(values: np.ndarray) -> list[bool]:
    """An axis wraps if its ends keep close to each other while both change."""
    found = []
    for axis in range(1, values.ndim):
        line = np.moveaxis(values, axis, 0)
        if len(line) == 1:
            found.append(False)
            continue
        across = np.abs(line[0] - line[-1]).mean()
        usual = np.abs(np.diff(line, axis=0)).mean()
        beside = np.abs(line[[1, -1]] - line[[0, -2]]).mean()
        found.append(bool(0 < across <= 4 * max(beside, usual) and beside > 0.05 * usual))
    return found
