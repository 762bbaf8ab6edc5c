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
POLYHEDRON = 42  # VTK's number for it
# VTK's number for a cell with this many corners, in a plane and in space.
PLANE_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 9}
SPACE_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10, 8: 12}


def _no_indices() -> np.ndarray:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Points and the cells between them, stored as in VTK's XML files."""

    points: np.ndarray  # (point, 3)
    connectivity: np.ndarray  # the points of each cell, one cell after another
    offsets: np.ndarray  # (cell,): where it ends in `connectivity`
    types: np.ndarray  # (cell,): VTK's number for its shape
    faces: np.ndarray = field(default_factory=_no_indices)  # of polyhedra
    face_offsets: np.ndarray = field(default_factory=_no_indices)  # each cell's end there, or -1
    on_cells: tuple[str, ...] = ()  # the fields that are known to be cell data

    def __post_init__(self) -> None:
        corners = self.connectivity
        n_points = len(self.points)
        index_arrays = [getattr(self, name) for name in ARRAYS if name != "points"]
        if (
            self.points.shape != (n_points, 3)
            or any(array.dtype.kind not in "iu" or array.ndim != 1 for array in index_arrays)
            or self.offsets.shape != self.types.shape
            or self.offsets.max(initial=0) != corners.size
            or not 0 <= corners.min(initial=0) <= corners.max(initial=0) < n_points
        ):
            raise InputError(
                f"the mesh's cells must list points from 0 to {n_points - 1}; correct them"
            )

    def __repr__(self) -> str:
        return f"a mesh of {len(self.points)} points and {self.types.size} cells"

    def is_like(self, other: "Mesh") -> bool:
        """Whether both have the same points and cells."""
        return self is other or all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in ARRAYS
        )

    def centres(self) -> np.ndarray:
        """(cell, 3): the mean of each cell's points."""
        starts = np.r_[0, self.offsets[:-1]]
        sums = np.add.reduceat(self.points[self.connectivity], starts)
        return sums / (self.offsets - starts)[:, None]

    def place(self, name: str, size: int) -> tuple[bool, int]:
        """Whether the `size` values of a field are cell data, and their number of components."""
        n_points = len(self.points)
        n_cells = self.types.size
        fits_points = n_points > 0 and size % n_points == 0
        fits_cells = n_cells > 0 and size % n_cells == 0
        if not (fits_points or fits_cells):
            raise InputError(
                f"{name!r} has {size} values, which do not fit the points or the cells of "
                f"{self!r}; pass the mesh that they are on"
            )
        if name in self.on_cells:
            on_cells = True
        elif fits_points and fits_cells:
            # A list of the cell data is complete. Without one, take the fewer components.
            on_cells = not self.on_cells and n_cells > n_points
        else:
            on_cells = fits_cells
        return on_cells, size // (n_cells if on_cells else n_points)

    def arrays(self) -> dict[str, np.ndarray]:
        """The members that a saved file holds of the mesh."""
        return {f"mesh_{name}": getattr(self, name) for name in ARRAYS}

    @staticmethod
    def saved(on_cells: Any, arrays: Mapping[str, Any]) -> "Mesh":
        """The mesh whose `arrays` a file holds."""
        members = {name: arrays[f"mesh_{name}"] for name in ARRAYS}
        return Mesh(**members, on_cells=tuple(map(str, on_cells)))


def import_pyvista(purpose: object) -> Any:
    """The optional package pyvista. If it is missing, the error says that `purpose` needs it."""
    try:
        import pyvista
    except ImportError as error:
        raise DependencyError(
            f"{purpose} needs pyvista, which reads VTK and other mesh formats; run: pip install "
            "'fastrom[mesh]'"
        ) from error
    return pyvista


def as_mesh(source: Any) -> Mesh:
    """A `Mesh` from a file, a pyvista, meshio or scikit-fem mesh, (points, cells), or points."""
    if isinstance(source, Mesh):
        return source
    if isinstance(source, str | os.PathLike):
        with reading(source, "a mesh") as path:
            return of_pyvista(import_pyvista(path).read(path))
    library = type(source).__module__
    if library.startswith(("pyvista", "vtk", "meshio")):
        return of_pyvista(import_pyvista("this mesh").wrap(source))
    if library.startswith("skfem") and len(source.t) <= 4:
        return of_corners(source.p.T, source.t.T)
    if isinstance(source, tuple) and len(source) == 2:
        return of_corners(*source)
    return of_corners(source)


def of_corners(points: Any, cells: Any = None) -> Mesh:
    """A `Mesh` from (point, coordinate) and (cell, corner). Without cells, each point is one."""
    coordinates = checks.finite_array(points, "the mesh's points")
    if coordinates.ndim == 1:
        coordinates = coordinates[:, None]
    if cells is None:
        n_points = len(coordinates) if coordinates.ndim else 0
        corners = np.arange(n_points)[:, None]
    else:
        corners = np.array(cells)
    cell_type = _cell_type(coordinates, corners)
    if cell_type is None:
        raise InputError(
            "a mesh needs a row of coordinates per point and a row of 2, 3, 4 or 8 corners per "
            f"cell, got the shapes {coordinates.shape} and {corners.shape}; transpose them, or "
            "pass a pyvista mesh"
        )
    n_cells, n_corners = corners.shape
    return Mesh(
        points=np.pad(coordinates, [(0, 0), (0, 3 - coordinates.shape[1])]),
        connectivity=corners.ravel(),
        offsets=n_corners * np.arange(1, n_cells + 1),
        types=np.full(n_cells, cell_type, np.uint8),
    )


def _cell_type(coordinates: np.ndarray, corners: np.ndarray) -> int | None:
    """VTK's number for these cells, or None if the arrays describe no mesh."""
    if coordinates.ndim != 2 or corners.ndim != 2 or coordinates.shape[1] > 3:
        return None
    n_corners = corners.shape[1]
    if n_corners not in SPACE_CELL_TYPES:
        return None
    fills_space = coordinates.shape[1] == 3 and np.ptp(coordinates, axis=0).all()
    return SPACE_CELL_TYPES[n_corners] if fills_space else PLANE_CELL_TYPES.get(n_corners)


def of_pyvista(data: Any, on_cells: tuple[str, ...] = ()) -> Mesh:
    """A `Mesh` from any data set of pyvista. The blocks of a multiblock set are joined."""
    grid = data.combine() if hasattr(data, "combine") else data.cast_to_unstructured_grid()
    if grid.n_cells == 0:
        return of_corners(grid.points)
    from vtkmodules.util.numpy_support import vtk_to_numpy

    types = np.array(grid.celltypes)
    faces, face_offsets = _polyhedron_faces(grid, types)
    cells = grid.GetCells()
    return Mesh(
        points=np.array(grid.points, dtype=float),
        connectivity=np.array(vtk_to_numpy(cells.GetConnectivityArray()), dtype=np.int64),
        offsets=np.array(vtk_to_numpy(cells.GetOffsetsArray()), dtype=np.int64)[1:],
        types=types,
        faces=faces,
        face_offsets=face_offsets,
        on_cells=on_cells,
    )


def _polyhedron_faces(grid: Any, types: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `faces` and `face_offsets` of a `Mesh`. Both are empty without polyhedra."""
    polyhedra = np.flatnonzero(types == POLYHEDRON)
    if polyhedra.size == 0:
        return _no_indices(), _no_indices()
    from vtkmodules.vtkCommonCore import vtkIdList

    stream = vtkIdList()
    faces: list[int] = []
    face_offsets = np.full(types.size, -1)
    for cell in polyhedra:
        grid.GetFaceStream(cell, stream)
        faces += map(stream.GetId, range(stream.GetNumberOfIds()))
        face_offsets[cell] = len(faces)
    return np.array(faces, dtype=np.int64), face_offsets
