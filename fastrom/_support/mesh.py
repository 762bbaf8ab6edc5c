"""A user's mesh, as the arrays of a VTK unstructured grid."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import checks
from .errors import DependencyError, InputError
from .paths import reading

ARRAYS = ("points", "connectivity", "offsets", "types", "faces", "face_offsets")
POLYHEDRON = 42
# VTK's number for a cell with this many corners, in a plane and in space.
CELL_TYPES = {1: (1, 1), 2: (3, 3), 3: (5, 5), 4: (9, 10), 8: (None, 12)}


def _none() -> np.ndarray:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    points: np.ndarray  # (point, 3)
    connectivity: np.ndarray
    offsets: np.ndarray  # where each cell ends in `connectivity`
    types: np.ndarray
    faces: np.ndarray = field(default_factory=_none)  # of polyhedra
    face_offsets: np.ndarray = field(default_factory=_none)
    on_cells: tuple[str, ...] = ()  # the fields that are known to be cell data

    def __post_init__(self) -> None:
        links, count = self.connectivity, len(self.points)
        if (
            self.points.shape != (count, 3)
            or any(
                getattr(self, name).dtype.kind not in "iu" or getattr(self, name).ndim != 1
                for name in ARRAYS[1:]
            )
            or self.offsets.shape != self.types.shape
            or self.offsets.max(initial=0) != links.size
            or not 0 <= links.min(initial=0) <= links.max(initial=0) < count
        ):
            raise InputError(
                f"the mesh's cells must list points from 0 to {count - 1}; correct them"
            )

    def __repr__(self) -> str:
        return f"a mesh of {len(self.points)} points and {self.types.size} cells"

    def is_like(self, other: "Mesh") -> bool:
        return self is other or all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in ARRAYS
        )

    def centres(self) -> np.ndarray:
        starts = np.r_[0, self.offsets[:-1]]
        return (
            np.add.reduceat(self.points[self.connectivity], starts)
            / (self.offsets - starts)[:, None]
        )

    def place(self, name: str, size: int) -> tuple[bool, int]:
        """Whether `size` values are cell data, and their number of components."""
        counts = {False: len(self.points), True: self.types.size}
        fitting = [on_cells for on_cells, count in counts.items() if count and size % count == 0]
        if not fitting:
            raise InputError(
                f"{name!r} has {size} values, which do not fit the points or the cells of "
                f"{self!r}; pass the mesh that they are on"
            )
        is_known = name in self.on_cells or (bool(self.on_cells) and False in fitting)
        on_cells = name in self.on_cells if is_known else max(fitting, key=counts.__getitem__)
        return on_cells, size // counts[on_cells]

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"mesh_{name}": getattr(self, name) for name in ARRAYS}

    @staticmethod
    def saved(on_cells: Any, arrays: Mapping[str, Any]) -> "Mesh":
        return Mesh(
            **{name: arrays[f"mesh_{name}"] for name in ARRAYS}, on_cells=tuple(map(str, on_cells))
        )


def import_pyvista(purpose: object) -> Any:
    try:
        import pyvista
    except ImportError as error:
        raise DependencyError(
            f"{purpose} needs pyvista, which reads VTK and other mesh formats; run: pip install "
            "'fastrom[mesh]'"
        ) from error
    return pyvista


def as_mesh(given: Any) -> Mesh:
    """From a file, a pyvista, meshio or scikit-fem mesh, (points, cells), or points alone."""
    if isinstance(given, Mesh):
        return given
    if isinstance(given, str | os.PathLike):
        with reading(given, "a mesh") as path:
            return of_pyvista(import_pyvista(path).read(path))
    if type(given).__module__.startswith(("pyvista", "vtk", "meshio")):
        return of_pyvista(import_pyvista("this mesh").wrap(given))
    if type(given).__module__.startswith("skfem") and len(given.t) <= 4:
        given = given.p.T, given.t.T
    return of_corners(*given) if isinstance(given, tuple) and len(given) == 2 else of_corners(given)


def of_corners(points: Any, cells: Any = None) -> Mesh:
    places = checks.finite_array(points, "the mesh's points")
    places = places[:, None] if places.ndim == 1 else places
    corners = (
        np.arange(len(places) if places.ndim else 0)[:, None] if cells is None else np.array(cells)
    )
    if places.ndim == corners.ndim == 2 and places.shape[1] <= 3 and corners.shape[1] in CELL_TYPES:
        in_space = places.shape[1] == 3 and bool(np.ptp(places, axis=0).all())
        if kind := CELL_TYPES[corners.shape[1]][in_space]:
            ends = corners.shape[1] * np.arange(1, len(corners) + 1)
            return Mesh(
                np.pad(places, [(0, 0), (0, 3 - places.shape[1])]),
                corners.ravel(),
                ends,
                np.full(len(corners), kind, np.uint8),
            )
    raise InputError(
        "a mesh needs a row of coordinates per point and a row of 2, 3, 4 or 8 corners per cell, "
        f"got the shapes {places.shape} and {corners.shape}; transpose them, or pass a pyvista "
        "mesh"
    )


def of_pyvista(data: Any, on_cells: tuple[str, ...] = ()) -> Mesh:
    grid = data.combine() if hasattr(data, "combine") else data.cast_to_unstructured_grid()
    if grid.n_cells == 0:
        return of_corners(grid.points)
    faces: list[int] = []
    types, ends = np.array(grid.celltypes), _none()
    if (polyhedra := np.flatnonzero(types == POLYHEDRON)).size:
        from vtkmodules.vtkCommonCore import vtkIdList

        stream, ends = vtkIdList(), np.full(types.size, -1)
        for cell in polyhedra:
            grid.GetFaceStream(cell, stream)
            faces += map(stream.GetId, range(stream.GetNumberOfIds()))
            ends[cell] = len(faces)
    from vtkmodules.util.numpy_support import vtk_to_numpy

    links, offsets = (
        np.array(vtk_to_numpy(each), dtype=np.int64)
        for each in (grid.GetCells().GetConnectivityArray(), grid.GetCells().GetOffsetsArray())
    )
    return Mesh(
        np.array(grid.points, dtype=float),
        links,
        offsets[1:],
        types,
        np.array(faces, dtype=np.int64),
        ends,
        on_cells,
    )
