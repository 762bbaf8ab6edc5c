"""States for the report's page, thinned to a line, an image or points of a mesh."""

from typing import Any

import numpy as np

from fastrom._online.reduced_model import ReducedModel
from fastrom._support.mesh import Mesh

LONGEST_LINE, WIDEST_IMAGE, MOST_POINTS, MOST_PICTURED = 1000, 96, 4000, 4


def pictures(rom: ReducedModel, full: np.ndarray, reduced: np.ndarray) -> list[dict[str, Any]]:
    """One for each quantity, with the sampled places."""
    layout, found = rom.layout, []
    sampled = np.zeros(layout.n_dofs, dtype=bool)
    if rom.sampling is not None:
        sampled[layout.rows_of(rom.sampling.cells)] = True
    for quantity in range(min(layout.n_quantities, MOST_PICTURED)):
        rows = np.flatnonzero(layout.quantities() == quantity)
        grid = layout.rows_and_grid_shape(layout.quantity_names[quantity])[1]
        picture: dict[str, Any] = {}
        if (places := _places(layout.mesh, rows.size)) is not None:
            stride, marks = -(-rows.size // MOST_POINTS), places[sampled[rows]]
            picture["places"] = _rounded(places[::stride])
        elif len(grid) > 1:
            rows = rows.reshape(-1, *grid[-2:])
            marks, rows = np.argwhere(sampled[rows].any(axis=0)), rows[len(rows) // 2]
            stride = -(-max(rows.shape) // WIDEST_IMAGE)
        else:
            stride, marks = -(-rows.size // LONGEST_LINE), np.argwhere(sampled[rows])
        thinned = rows[(slice(None, None, stride),) * rows.ndim]
        picture |= {"full": _rounded(full[thinned]), "reduced": _rounded(reduced[thinned])}
        name = layout.quantity_names[quantity]
        found.append(picture | {"name": name, "stride": stride, "sample": marks.tolist()})
    return found


def _places(mesh: Mesh | None, count: int) -> np.ndarray | None:
    """Of the points or the cells, along the mesh's two widest axes."""
    if mesh is None or count not in (len(mesh.points), mesh.types.size):
        return None
    places = mesh.points if count == len(mesh.points) else mesh.centres()
    return places[:, np.sort(np.argsort(np.ptp(mesh.points, axis=0))[1:])]


def _rounded(values: np.ndarray) -> list[Any]:
    return np.vectorize(lambda v: float(f"{v:.7g}"))(values).tolist()
