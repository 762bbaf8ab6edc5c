"""Where each cell and channel sits in a flat state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from . import checks
from .errors import InputError
from .mesh import Mesh

# Each field's name, and its unknowns as runs of (start, stop, step).
Fields = tuple[tuple[str, tuple[tuple[int, int, int], ...]], ...]
UNNAMED = "other"


@dataclass(frozen=True)
class Layout:
    """A state is the array (*grid, channel) in C order, or (channel, *grid).

    A quantity is what has one unit and one scale: each field if they are named, else each channel.
    """

    n_dofs: int
    n_channels: int = 1
    grid: tuple[int, ...] | None = None
    channels_first: bool = False
    fields: Fields = ()
    mesh: Mesh | None = field(default=None, compare=False)
    shapes: tuple[tuple[int, ...], ...] = field(default=(), compare=False)  # of each quantity

    def __post_init__(self) -> None:
        store = object.__setattr__
        store(self, "n_dofs", checks.integer(self.n_dofs, "n_dofs"))
        store(self, "n_channels", checks.integer(self.n_channels, "n_channels"))
        store(self, "grid", checked_grid(self.grid))
        store(self, "channels_first", bool(self.channels_first) and self.n_channels > 1)
        if self.n_dofs % self.n_channels or (self.grid and math.prod(self.grid) != self.n_cells):
            raise InputError(
                f"a state of {self.n_dofs} unknowns does not fit grid={self.grid} with "
                f"n_channels={self.n_channels}; correct the grid or the number of channels"
            )
        store(self, "fields", _checked_fields(self.fields, self.n_dofs))
        store(self, "shapes", tuple(tuple(map(int, shape)) for shape in self.shapes))
        if (
            self.shapes
            and list(map(math.prod, self.shapes)) != np.bincount(self.quantities()).tolist()
        ):
            raise InputError(f"the shapes {self.shapes} do not fit the fields of {self!r}")

    def as_json(self) -> dict[str, Any]:
        """The mesh's arrays are saved beside it."""
        keys = "n_dofs", "n_channels", "grid", "channels_first", "fields", "shapes"
        return {key: getattr(self, key) for key in keys} | (
            {"mesh": self.mesh.on_cells} if self.mesh else {}
        )

    @staticmethod
    def saved(entry: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Layout":
        return Layout(
            **{**entry, "mesh": Mesh.saved(entry["mesh"], arrays) if "mesh" in entry else None}
        )

    @property
    def n_cells(self) -> int:
        return self.n_dofs // self.n_channels

    @property
    def is_declared(self) -> bool:
        """Whether it is known which unknowns are one quantity."""
        return self.n_channels > 1 or self.grid is not None or bool(self.fields)

    def by_cell(self, states: np.ndarray) -> np.ndarray:
        """View (..., n_dofs) as (..., cell, channel)."""
        if self.channels_first:
            return states.reshape(*states.shape[:-1], self.n_channels, -1).swapaxes(-1, -2)
        return states.reshape(*states.shape[:-1], -1, self.n_channels)

    def flatten(self, by_cell: np.ndarray) -> np.ndarray:
        """The inverse of `by_cell`."""
        ordered = by_cell.swapaxes(-1, -2) if self.channels_first else by_cell
        return ordered.reshape(*by_cell.shape[:-2], self.n_dofs)

    @property
    def n_quantities(self) -> int:
        return len(self.fields) or self.n_channels

    def quantities(self) -> np.ndarray:
        """The quantity of each unknown."""
        return self.quantity_of(np.arange(self.n_dofs))

    def quantity_of(self, rows: np.ndarray) -> np.ndarray:
        if self.fields:
            return self._field_numbers[rows]
        return rows // self.n_cells if self.channels_first else rows % self.n_channels

    def spread(self, per_quantity: np.ndarray) -> np.ndarray:
        """One value per unknown from one per quantity."""
        return np.asarray(per_quantity)[self.quantities()]

    def gather(self, per_unknown: np.ndarray, reduce: Any = np.sum) -> np.ndarray:
        """One value per quantity."""
        quantities = self.quantities()
        return np.array([reduce(per_unknown[quantities == q]) for q in range(self.n_quantities)])

    def per_unknown(self, values: Any, name: str) -> np.ndarray:
        """From one value, one per quantity (by name, for fields) or one per unknown."""
        if isinstance(values, Mapping):
            if set(values) != set(self.names):
                raise InputError(f"{name} names {list(values)}, but the fields are {self.names}")
            return self.spread(checks.vector([values[each] for each in self.names], name))
        array = checks.vector(values, name)
        if array.size not in (1, self.n_quantities, self.n_dofs):
            raise InputError(
                f"{name} has {array.size} entries; give one per "
                f"{'field' if self.fields else 'channel'} ({self.n_quantities}) or one per "
                f"unknown ({self.n_dofs})"
            )
        return (
            array
            if array.size == self.n_dofs
            else self.spread(np.broadcast_to(array, self.n_quantities))
        )

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.fields]

    @property
    def quantity_names(self) -> list[str]:
        return self.names or (
            ["state"] if self.n_channels == 1 else [f"channel {i}" for i in range(self.n_channels)]
        )

    def placing(self, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        """A quantity's unknowns, and the shape that they have."""
        number = self.quantity_names.index(checks.choice(name, "field", self.quantity_names))
        rows = (
            self.select(name, "name")
            if self.fields
            else np.flatnonzero(self.quantities() == number)
        )
        if self.shapes:
            return rows, self.shapes[number]
        return rows, self.grid if self.grid and rows.size == self.n_cells else rows.shape

    def placing_in_space(self, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        """As `placing`, but an axis that runs over all cells is unfolded into the grid's axes."""
        rows, shape = self.placing(name)
        if self.grid is None or self.n_cells not in shape:
            return rows, shape
        axis = shape.index(self.n_cells)
        return rows, (*shape[:axis], *self.grid, *shape[axis + 1 :])

    def select(self, rows: Any, name: str) -> np.ndarray:
        """Unknowns from indices, a slice or a field's name."""
        if not isinstance(rows, str):
            return checks.indices(rows, name, self.n_dofs)
        if rows not in self.names:
            raise InputError(f"{name}={rows!r} is not one of the model's fields, {self.names}")
        return _rows_of_runs(dict(self.fields)[rows])

    @cached_property
    def _field_numbers(self) -> np.ndarray:
        numbers = np.zeros(self.n_dofs, dtype=np.int64)
        for number, (_, runs) in enumerate(self.fields):
            numbers[_rows_of_runs(runs)] = number
        return numbers

    def __repr__(self) -> str:
        fields = f", fields={self.names}" * bool(self.fields)
        first = ", channels_first=True" * self.channels_first
        return (
            f"Layout(n_dofs={self.n_dofs}, n_channels={self.n_channels}, "
            f"grid={self.grid}{first}{fields})"
        )

    def cell_of(self, rows: np.ndarray) -> np.ndarray:
        return rows % self.n_cells if self.channels_first else rows // self.n_channels

    def rows_of(self, cells: np.ndarray) -> np.ndarray:
        """Every channel of `cells`, cell by cell."""
        channels, cells = np.arange(self.n_channels), np.asarray(cells, dtype=np.int64)[:, None]
        rows = (
            cells + self.n_cells * channels
            if self.channels_first
            else cells * self.n_channels + channels
        )
        return rows.ravel()

    def conflicts_with(self, other: "Layout") -> bool:
        """Whether the two contradict each other. A layout may leave grid and channels unsaid."""
        if self.n_dofs != other.n_dofs:
            return True
        if not (self.is_declared and other.is_declared):
            return False
        if self.fields and other.fields and self.fields != other.fields:
            return True
        if (self.n_channels, self.channels_first) != (other.n_channels, other.channels_first):
            return True
        return None not in (self.grid, other.grid) and self.grid != other.grid


def checked_grid(grid: Any) -> tuple[int, ...] | None:
    if grid is None:
        return None
    sizes = tuple(checks.integer(n, "each entry of grid") for n in np.atleast_1d(grid).tolist())
    if not 1 <= len(sizes) <= 3:
        raise InputError(f"grid must have 1, 2 or 3 sizes, got {grid!r}")
    return sizes


def _checked_fields(given: Any, n_dofs: int) -> Fields:
    """From a user's mapping to slices or indices, or from saved runs."""
    if not given:
        return ()
    if not isinstance(given, Mapping):
        if any(
            not 0 <= start <= n_dofs or not -1 <= stop <= 2 * n_dofs
            for _, runs in given
            for start, stop, _ in runs
        ):
            raise InputError(f"a field reaches outside the {n_dofs} unknowns")
        given = {name: _rows_of_runs(runs) for name, runs in given}
    owners, fields = np.full(n_dofs, -1), []
    for number, (name, rows) in enumerate(given.items()):
        if not isinstance(name, str) or not name or not name.isprintable():
            raise InputError(f"a field's name must be printable text, got {name!r}")
        if isinstance(rows, slice) and (rows.stop or 0) > n_dofs:
            raise InputError(
                f"the field {name!r} ends at {rows.stop}, beyond the {n_dofs} unknowns"
            )
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else rows
        rows = checks.indices(rows, f"the field {name!r}", n_dofs)
        if rows.size == 0 or (owners[rows] >= 0).any() or np.unique(rows).size < rows.size:
            raise InputError(
                f"the field {name!r} is empty, or overlaps another; give each unknown to one field"
            )
        owners[rows] = number
        fields.append((name, _runs_of_rows(rows)))
    if (owners < 0).any():
        fields.append(
            (UNNAMED + "_" * (UNNAMED in given), _runs_of_rows(np.flatnonzero(owners < 0)))
        )
    return tuple(fields)


def _runs_of_rows(rows: np.ndarray) -> tuple[tuple[int, int, int], ...]:
    step = int(rows[1] - rows[0]) if rows.size > 1 else 1
    step = step if (np.diff(rows) == step).all() and step > 0 else 1
    runs = np.split(rows, 1 + np.flatnonzero(np.diff(rows) != step))
    return tuple((int(run[0]), int(run[-1]) + 1, step) for run in runs)


def _rows_of_runs(runs: Any) -> np.ndarray:
    return np.concatenate([np.arange(*run) for run in runs])
