"""The cells on which a projection evaluates its model, and their saved form."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrom._support.checks import member
from fastrom._support.layout import Layout

MOST_REGIONS = 2**16


@dataclass(frozen=True)
class Sampling:
    """What `hyperreduce` chose, and the error it measured on training parameters."""

    method: str
    local_cells: np.ndarray  # (region, cell)
    weights: np.ndarray  # for each region, on its cells' rows: the norm's diagonal, or its matrix
    error: float
    tolerance: float | None
    # (region + 1, dim): each one's centre on the manifold, then the unit of distance. It is empty
    # with one region.
    regions: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def cells(self) -> np.ndarray:
        """The cells that are sampled in any region."""
        return np.unique(self.local_cells)

    @property
    def n_regions(self) -> int:
        """The number of parts of the manifold that have their own sample."""
        return len(self.local_cells)

    def __str__(self) -> str:
        n_regions, n_cells = self.local_cells.shape
        if n_regions > 1:
            return f"{n_cells} cells in each of {n_regions} regions"
        return f"{n_cells} cells"


def saved_sampling(sampling: Sampling) -> tuple[dict[str, Any], dict[str, Any]]:
    """The entry "sampling" of a file's header, and the arrays that go with it."""
    entry = {"method": sampling.method, "error": sampling.error, "tolerance": sampling.tolerance}
    members = {
        "cells": sampling.local_cells,
        "cell_weights": sampling.weights,
        "regions": sampling.regions if sampling.n_regions > 1 else None,
    }
    return entry, members


def restored_sampling(
    header: dict[str, Any], members: dict[str, Any], layout: Layout, dim: int
) -> Sampling | None:
    """The sampling in a saved file, if it has one. Raises ValueError on parts that disagree."""
    if "sampling" not in header:
        return None
    if header["version"] == 1:  # It has one region, and no axis for it.
        members = members | {name: members[name][None] for name in ("cells", "cell_weights")}
    cells = members["cells"]
    n_regions = len(cells)
    n_rows = cells.shape[-1] * layout.n_channels
    n_row_axes = min(members["cell_weights"].ndim - 1, 2)  # 1 for diagonals, 2 for matrices
    row_shape = (n_rows,) * n_row_axes
    weights = member(members, "cell_weights", n_regions, *row_shape)
    regions = member(members, "regions", n_regions + 1, dim)
    if weights is None or weights.ndim < 2 or not _are_ordered_cells(cells, layout):
        raise ValueError("its sampled cells are not cells of its mesh")
    if (regions is None) != (n_regions == 1) or n_regions > MOST_REGIONS:
        raise ValueError("its regions do not match its samples")
    regions = np.empty((0, 0)) if regions is None else np.array(regions, dtype=float, order="C")
    return Sampling(local_cells=cells, weights=weights, regions=regions, **header["sampling"])


def _are_ordered_cells(cells: np.ndarray, layout: Layout) -> bool:
    """Whether each row of `cells` holds increasing numbers of the layout's cells."""
    if cells.ndim != 2 or cells.dtype.kind != "i" or not (np.diff(cells) > 0).all():
        return False
    return cells.min() >= 0 and cells.max() < layout.n_cells
