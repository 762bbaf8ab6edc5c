"""Where each cell and channel sits in a flat state."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks
from .errors import InputError


@dataclass(frozen=True)
class Layout:
    """A state is the array (*grid, channel) in C order, or (channel, *grid)."""

    n_dofs: int
    n_channels: int = 1
    grid: tuple[int, ...] | None = None
    channels_first: bool = False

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

    @property
    def n_cells(self) -> int:
        return self.n_dofs // self.n_channels

    @property
    def is_declared(self) -> bool:
        """Whether the unknowns of a channel are known to be one quantity, in one unit."""
        return self.n_channels > 1 or self.grid is not None

    def by_cell(self, states: np.ndarray) -> np.ndarray:
        """View (..., n_dofs) as (..., cell, channel)."""
        if self.channels_first:
            return states.reshape(*states.shape[:-1], self.n_channels, -1).swapaxes(-1, -2)
        return states.reshape(*states.shape[:-1], -1, self.n_channels)

    def flatten(self, by_cell: np.ndarray) -> np.ndarray:
        """The inverse of `by_cell`."""
        ordered = by_cell.swapaxes(-1, -2) if self.channels_first else by_cell
        return ordered.reshape(*by_cell.shape[:-2], self.n_dofs)

    def spread(self, per_channel: np.ndarray) -> np.ndarray:
        """One value per unknown from one per channel."""
        return self.flatten(np.tile(per_channel, (self.n_cells, 1)))

    def channels(self) -> np.ndarray:
        """The channel of each unknown."""
        return self.channel_of(np.arange(self.n_dofs))

    def channel_of(self, rows: np.ndarray) -> np.ndarray:
        return rows // self.n_cells if self.channels_first else rows % self.n_channels

    def rows_of(self, cells: np.ndarray) -> np.ndarray:
        """Every channel of `cells`, cell by cell."""
        return self.by_cell(np.arange(self.n_dofs))[cells].ravel()

    def conflicts_with(self, other: "Layout") -> bool:
        """Whether the two contradict each other. A layout may leave grid and channels unsaid."""
        if self.n_dofs != other.n_dofs:
            return True
        if Layout(self.n_dofs) in (self, other):
            return False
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
