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

# Some unknowns, as ranges of (start, stop, step).
Ranges = tuple[tuple[int, int, int], ...]
# Each field's name and its unknowns.
Fields = tuple[tuple[str, Ranges], ...]
# The field of all unknowns that are in no other.
UNNAMED = "other"


@dataclass(frozen=True)
class Layout:
    """How the unknowns of a flat state form cells, channels and named fields.

    A state is the array (*grid, channel) in C order, or (channel, *grid). A quantity is what has
    one unit and one scale: each field if they are named, else each channel.
    """

    n_dofs: int
    n_channels: int = 1
    grid: tuple[int, ...] | None = None
    channels_first: bool = False
    fields: Fields = ()
    mesh: Mesh | None = field(default=None, compare=False)
    shapes: tuple[tuple[int, ...], ...] = field(default=(), compare=False)  # of each quantity

    def __post_init__(self) -> None:
        store = object.__setattr__  # The class is frozen.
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
        if self.shapes:
            sizes = [math.prod(shape) for shape in self.shapes]
            if sizes != np.bincount(self.quantities()).tolist():
                raise InputError(f"the shapes {self.shapes} do not fit the fields of {self!r}")

    def __repr__(self) -> str:
        text = f"n_dofs={self.n_dofs}, n_channels={self.n_channels}, grid={self.grid}"
        if self.channels_first:
            text += ", channels_first=True"
        if self.fields:
            text += f", fields={self.names}"
        return f"Layout({text})"

    def as_json(self) -> dict[str, Any]:
        """The layout's entry in a file's header. The mesh's arrays are saved beside it."""
        keys = ("n_dofs", "n_channels", "grid", "channels_first", "fields", "shapes")
        entry = {key: getattr(self, key) for key in keys}
        if self.mesh:
            entry["mesh"] = self.mesh.on_cells
        return entry

    @staticmethod
    def saved(entry: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Layout":
        """The layout that `as_json` wrote, with its mesh from the file's `arrays`."""
        mesh = Mesh.saved(entry["mesh"], arrays) if "mesh" in entry else None
        return Layout(**{**entry, "mesh": mesh})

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
        """(unknown,), from one value, one per quantity (by name, for fields) or one per unknown."""
        if isinstance(values, Mapping):
            if set(values) != set(self.names):
                raise InputError(f"{name} names {list(values)}, but the fields are {self.names}")
            in_order = [values[field_name] for field_name in self.names]
            return self.spread(checks.vector(in_order, name))
        array = checks.vector(values, name)
        if array.size == self.n_dofs:
            return array
        if array.size not in (1, self.n_quantities):
            raise InputError(
                f"{name} has {array.size} entries; give one per "
                f"{'field' if self.fields else 'channel'} ({self.n_quantities}) or one per "
                f"unknown ({self.n_dofs})"
            )
        return self.spread(np.broadcast_to(array, self.n_quantities))

    @property
    def names(self) -> list[str]:
        """The names of the fields, if there are any."""
        return [name for name, _ in self.fields]

    @property
    def quantity_names(self) -> list[str]:
        if self.fields:
            return self.names
        if self.n_channels == 1:
            return ["state"]
        return [f"channel {i}" for i in range(self.n_channels)]

    def rows_and_shape(self, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        """A quantity's unknowns, and the shape that they have."""
        quantity = self.quantity_names.index(checks.choice(name, "field", self.quantity_names))
        if self.fields:
            rows = self.select(name, "name")
        else:
            rows = np.flatnonzero(self.quantities() == quantity)
        if self.shapes:
            return rows, self.shapes[quantity]
        if self.grid and rows.size == self.n_cells:
            return rows, self.grid
        return rows, rows.shape

    def rows_and_grid_shape(self, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        """As `rows_and_shape`, with an axis over all cells unfolded into the grid's axes."""
        rows, shape = self.rows_and_shape(name)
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
        return _rows_of_ranges(dict(self.fields)[rows])

    @cached_property
    def _field_numbers(self) -> np.ndarray:
        """(unknown,): the position of its field in `fields`."""
        numbers = np.zeros(self.n_dofs, dtype=np.int64)
        for number, (_, ranges) in enumerate(self.fields):
            numbers[_rows_of_ranges(ranges)] = number
        return numbers

    def cell_of(self, rows: np.ndarray) -> np.ndarray:
        return rows % self.n_cells if self.channels_first else rows // self.n_channels

    def rows_of(self, cells: np.ndarray) -> np.ndarray:
        """Every channel of `cells`, cell by cell."""
        channels = np.arange(self.n_channels)
        cells = np.asarray(cells, dtype=np.int64)[:, None]
        if self.channels_first:
            return (cells + self.n_cells * channels).ravel()
        return (cells * self.n_channels + channels).ravel()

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
    """A user's grid as a tuple of 1 to 3 sizes, or None."""
    if grid is None:
        return None
    sizes = tuple(checks.integer(n, "each entry of grid") for n in np.atleast_1d(grid).tolist())
    if not 1 <= len(sizes) <= 3:
        raise InputError(f"grid must have 1, 2 or 3 sizes, got {grid!r}")
    return sizes


def _checked_fields(declared: Any, n_dofs: int) -> Fields:
    """Fields that hold each unknown once, from a user's mapping or from saved `Fields`."""
    if not declared:
        return ()
    if not isinstance(declared, Mapping):
        declared = _rows_of_saved_fields(declared, n_dofs)
    is_taken = np.zeros(n_dofs, dtype=bool)
    fields = []
    for name, selection in declared.items():
        rows = _checked_rows(name, selection, n_dofs)
        if rows.size == 0 or is_taken[rows].any() or np.unique(rows).size < rows.size:
            raise InputError(
                f"the field {name!r} is empty, or overlaps another; give each unknown to one field"
            )
        is_taken[rows] = True
        fields.append((name, _ranges_of_rows(rows)))
    if not is_taken.all():
        name = f"{UNNAMED}_" if UNNAMED in declared else UNNAMED
        fields.append((name, _ranges_of_rows(np.flatnonzero(~is_taken))))
    return tuple(fields)


def _rows_of_saved_fields(fields: Any, n_dofs: int) -> dict[str, np.ndarray]:
    """Each field's unknowns. The ranges are checked first, since a file may declare huge ones."""
    for _, ranges in fields:
        for start, stop, _ in ranges:
            if not 0 <= start <= n_dofs or not -1 <= stop <= 2 * n_dofs:
                raise InputError(f"a field reaches outside the {n_dofs} unknowns")
    return {name: _rows_of_ranges(ranges) for name, ranges in fields}


def _checked_rows(name: Any, selection: Any, n_dofs: int) -> np.ndarray:
    """The unknowns of one field, from a slice, a mask or indices."""
    if not isinstance(name, str) or not name or not name.isprintable():
        raise InputError(f"a field's name must be printable text, got {name!r}")
    if isinstance(selection, slice) and (selection.stop or 0) > n_dofs:
        raise InputError(
            f"the field {name!r} ends at {selection.stop}, beyond the {n_dofs} unknowns"
        )
    if np.asarray(selection).dtype == bool:
        selection = np.flatnonzero(selection)
    return checks.indices(selection, f"the field {name!r}", n_dofs)


def _ranges_of_rows(rows: np.ndarray) -> Ranges:
    """One range if the rows rise evenly, and otherwise one for each stretch of adjacent rows."""
    steps = np.diff(rows)
    rises_evenly = steps.size > 0 and steps[0] > 0 and (steps == steps[0]).all()
    step = int(steps[0]) if rises_evenly else 1
    stretches = np.split(rows, 1 + np.flatnonzero(steps != step))
    return tuple((int(stretch[0]), int(stretch[-1]) + 1, step) for stretch in stretches)


def _rows_of_ranges(ranges: Ranges) -> np.ndarray:
    return np.concatenate([np.arange(*bounds) for bounds in ranges])
