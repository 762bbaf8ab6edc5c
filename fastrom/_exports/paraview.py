"""Export for ParaView: a .pvd index of VTK files, on the user's mesh or on a grid."""

import base64
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from numpy.typing import ArrayLike

from fastrom._online.solution import Solution
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.mesh import Mesh
from fastrom._support.paths import PathLike, as_path, make_folder, replacing


def export_paraview(
    solution: Solution,
    path: PathLike,
    *,
    channel_names: Sequence[str] | None = None,
    spacing: ArrayLike | None = None,
    every: int = 1,
) -> None:
    """Write a solution for ParaView.

    Parameters
    ----------
    solution : Solution
        What to write.
    path : path-like
        A .pvd file. A folder beside it gets one file per step.
    channel_names : sequence of str, optional
        One per channel. By default a model's fields keep their names.
    spacing : array_like, optional
        The cell size along (x, y, z), where there is no mesh.
    every : int
        Write one step in this many.

    Raises
    ------
    InputError
        If an argument cannot be used.
    FastromError
        If a file cannot be written.
    """
    index = as_path(path)
    if not isinstance(solution, Solution) or index.suffix != ".pvd":
        raise InputError(
            f"expected a Solution and a path ending in .pvd, got {solution!r:.80}, {path}"
        )
    layout = solution.layout
    variables = _variables(layout, channel_names)
    if layout.mesh is None:
        frame = _image_frame(layout, variables, spacing)
    else:
        frame = _mesh_frame(layout.mesh, variables)
    kept_steps = range(0, solution.times.size, checks.integer(every, "every"))
    folder = index.with_name(f"{index.stem}_steps")
    make_folder(folder, "choose another path")

    root = _root("Collection")
    collection = SubElement(root, "Collection")
    for step in kept_steps:
        state = solution.decode(step)
        for name, array in frame.arrays.items():
            array.text = _encoded(state[variables[name]], "<f8")
        file = f"{folder.name}/{step:06d}{frame.suffix}"
        _write(frame.root, index.parent / file)
        time = float(np.nan_to_num(solution.times[step], posinf=0.0))  # A steady state's is inf.
        SubElement(collection, "DataSet", timestep=repr(time), file=file)
    _write(root, index)


class _Frame(NamedTuple):
    """One step's file, whose `arrays` are filled anew each time."""

    root: Element
    arrays: dict[str, Element]  # by variable
    suffix: str


def _variables(layout: Layout, channel_names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """The unknowns of each variable to write, which is a field or a channel."""
    if layout.fields and channel_names is None:
        return {name: layout.select(name, "field") for name in layout.names}
    numbered = [f"channel_{i}" for i in range(layout.n_channels)]
    names = [str(name) for name in channel_names or numbered]
    has_one_each = len(names) == len(set(names)) == layout.n_channels
    if not has_one_each or not all(name.isprintable() for name in names):
        raise InputError(
            f"channel_names={names} must be {layout.n_channels} distinct, printable names"
        )
    by_channel = layout.by_cell(np.arange(layout.n_dofs)).T
    return dict(zip(names, by_channel, strict=True))


def _image_frame(
    layout: Layout, variables: dict[str, np.ndarray], spacing: ArrayLike | None
) -> _Frame:
    """A .vti file, with the variables on the cells of the layout's grid, or else of a line."""
    counts = [rows.size for rows in variables.values()]
    n_cells = math.prod(layout.grid) if layout.grid else min(counts)
    if any(count % n_cells for count in counts):
        raise InputError(
            f"the fields {list(variables)} have {counts} values, and share no grid; give the model "
            "a mesh, or pass channel_names to write the state as one line"
        )
    sizes = (layout.grid or (n_cells,))[::-1]  # VTK has x first.
    if spacing is None:
        cell_size = np.ones(len(sizes))
    else:
        cell_size = checks.vector(spacing, "spacing", len(sizes))
    # An image always has three axes.
    extent = " ".join(f"0 {size}" for size in (*sizes, 0, 0)[:3])
    spacing_text = " ".join(str(length) for length in (*cell_size.tolist(), 1, 1)[:3])

    root = _root("ImageData")
    image = SubElement(root, "ImageData", Origin="0 0 0", Spacing=spacing_text, WholeExtent=extent)
    piece = SubElement(image, "Piece", Extent=extent)
    cell_data = SubElement(piece, "CellData")
    arrays = {
        name: _array(cell_data, name, "Float64", n_components=rows.size // n_cells)
        for name, rows in variables.items()
    }
    return _Frame(root, arrays, ".vti")


def _mesh_frame(mesh: Mesh, variables: dict[str, np.ndarray]) -> _Frame:
    """A .vtu file, with each variable on the points or on the cells of a mesh."""
    root = _root("UnstructuredGrid")
    grid = SubElement(root, "UnstructuredGrid")
    piece = SubElement(
        grid, "Piece", NumberOfPoints=str(len(mesh.points)), NumberOfCells=str(mesh.types.size)
    )
    point_data = SubElement(piece, "PointData")
    cell_data = SubElement(piece, "CellData")
    _add_geometry(piece, mesh)
    arrays = {}
    for name, rows in variables.items():
        is_on_cells, n_components = mesh.place(name, rows.size)
        parent = cell_data if is_on_cells else point_data
        arrays[name] = _array(parent, name, "Float64", n_components=n_components)
    return _Frame(root, arrays, ".vtu")


def _add_geometry(piece: Element, mesh: Mesh) -> None:
    """Add a mesh's points and cells to a piece of a .vtu file."""
    points = SubElement(piece, "Points")
    _array(points, "Points", "Float64", n_components=3).text = _encoded(mesh.points, "<f8")
    cells = SubElement(piece, "Cells")
    _array(cells, "types", "UInt8").text = _encoded(mesh.types, "u1")
    topology = {"connectivity": mesh.connectivity, "offsets": mesh.offsets}
    if mesh.faces.size:
        topology |= {"faces": mesh.faces, "faceoffsets": mesh.face_offsets}
    for name, values in topology.items():
        _array(cells, name, "Int64").text = _encoded(values, "<i8")


def _array(parent: Element, name: str, vtk_type: str, *, n_components: int = 1) -> Element:
    """A new data array, still without its values."""
    return SubElement(
        parent,
        "DataArray",
        type=vtk_type,
        Name=name,
        NumberOfComponents=str(n_components),
        format="binary",
    )


def _encoded(values: np.ndarray, dtype: str) -> str:
    """Values in VTK's inline binary form: the number of bytes and then the bytes, in base64."""
    raw = values.astype(dtype).tobytes()
    return base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()


def _root(vtk_type: str) -> Element:
    return Element(
        "VTKFile", type=vtk_type, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )


def _write(root: Element, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)
