"""The cells on which a projection evaluates its model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrom._support.checks import member
from fastrom._support.layout import Layout


@dataclass(frozen=True)
class Sampling:
    """What `hyperreduce` chose, and the error it measured on training parameters."""

    method: str
    local_cells: np.ndarray  # (region, cell)
    weights: np.ndarray  # for each region, on its cells' rows: the norm's diagonal, or its matrix
    error: float
    tolerance: float | None
    # With several: each one's centre on the manifold, then the unit of distance.
    regions: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def cells(self) -> np.ndarray:
        return np.unique(self.local_cells)

    @property
    def n_regions(self) -> int:
        return len(self.local_cells)

    def __str__(self) -> str:
        count, size = self.local_cells.shape
        return f"{size} cells" + f" in each of {count} regions" * (count > 1)


def saved_sampling(
    header: dict[str, Any], members: dict[str, Any], layout: Layout, dim: int
) -> Sampling | None:
    if "sampling" not in header:
        return None
    if header["version"] == 1:  # It has one region, and no axis for it.
        members = members | {name: members[name][None] for name in ("cells", "cell_weights")}
    cells = members["cells"]
    count, rows = len(cells), cells.shape[-1] * layout.n_channels
    weights = member(
        members, "cell_weights", count, *[rows] * min(members["cell_weights"].ndim - 1, 2)
    )
    regions = member(members, "regions", count + 1, dim)
    ordered = cells.ndim == 2 and cells.dtype.kind == "i" and (np.diff(cells) > 0).all()
    if (
        weights is None
        or weights.ndim < 2
        or not ordered
        or cells.min() < 0
        or cells.max() >= layout.n_cells
    ):
        raise ValueError("its sampled cells are not cells of its mesh")
    if (regions is None) != (count == 1) or count > 2**16:
        raise ValueError("its regions do not match its samples")
    regions = np.empty((0, 0)) if regions is None else np.array(regions, dtype=float, order="C")
    return Sampling(local_cells=cells, weights=weights, regions=regions, **header["sampling"])
