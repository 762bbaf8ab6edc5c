"""Export for ParaView: a .pvd index of VTK files, on the user's mesh or on a grid."""

import base64
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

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
    rows = _variables(layout, channel_names)
    frame = (
        _image(layout, rows, spacing) if layout.mesh is None else _unstructured(layout.mesh, rows)
    )
    kept = range(0, solution.times.size, checks.integer(every, "every"))
    folder = index.with_name(f"{index.stem}_steps")
    make_folder(folder, "choose another path")

    root = _root("Collection")
    collection = ElementTree.SubElement(root, "Collection")
    for step in kept:
        state = solution.decode(step)
        for name, array in frame.arrays.items():
            array.text = _encoded(state[rows[name]], "<f8")
        file = f"{folder.name}/{step:06d}{frame.suffix}"
        _write(frame.root, index.parent / file)
        time = float(np.nan_to_num(solution.times[step], posinf=0.0))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file)
    _write(root, index)


class _Frame(NamedTuple):
    """One step's file, whose `arrays` are filled anew each time."""

    root: ElementTree.Element
    arrays: dict[str, ElementTree.Element]
    suffix: str


def _variables(layout: Layout, channel_names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """The unknowns of each."""
    if layout.fields and channel_names is None:
        return {name: layout.select(name, "field") for name in layout.names}
    names = [
        str(name) for name in channel_names or (f"channel_{i}" for i in range(layout.n_channels))
    ]
    if (
        len(set(names)) != layout.n_channels
        or len(names) > len(set(names))
        or not all(name.isprintable() for name in names)
    ):
        raise InputError(
            f"channel_names={names} must be {layout.n_channels} distinct, printable names"
        )
    return dict(zip(names, layout.by_cell(np.arange(layout.n_dofs)).T, strict=True))


def _image(layout: Layout, rows: dict[str, np.ndarray], spacing: ArrayLike | None) -> _Frame:
    counts = [each.size for each in rows.values()]
    n_cells = math.prod(layout.grid) if layout.grid else min(counts)
    if any(count % n_cells for count in counts):
        raise InputError(
            f"the fields {list(rows)} have {counts} values, and share no grid; give the model a "
            "mesh, or pass channel_names to write the state as one line"
        )
    sizes = (layout.grid or (n_cells,))[::-1]
    steps = (
        np.ones(len(sizes)) if spacing is None else checks.vector(spacing, "spacing", len(sizes))
    )
    extent = " ".join(f"0 {n}" for n in (*sizes, 0, 0)[:3])
    geometry = {"Origin": "0 0 0", "Spacing": " ".join(map(str, (*steps.tolist(), 1, 1)[:3]))}
    root = _root("ImageData")
    image = ElementTree.SubElement(root, "ImageData", geometry, WholeExtent=extent)
    cells = ElementTree.SubElement(
        ElementTree.SubElement(image, "Piece", Extent=extent), "CellData"
    )
    return _Frame(
        root,
        {name: _array(cells, name, "Float64", each.size // n_cells) for name, each in rows.items()},
        ".vti",
    )


def _unstructured(mesh: Mesh, rows: dict[str, np.ndarray]) -> _Frame:
    root = _root("UnstructuredGrid")
    piece = ElementTree.SubElement(
        ElementTree.SubElement(root, "UnstructuredGrid"),
        "Piece",
        NumberOfPoints=str(len(mesh.points)),
        NumberOfCells=str(mesh.types.size),
    )
    *data, points, cells = (
        ElementTree.SubElement(piece, tag) for tag in ("PointData", "CellData", "Points", "Cells")
    )
    _array(points, "Points", "Float64", 3).text = _encoded(mesh.points, "<f8")
    _array(cells, "types", "UInt8").text = _encoded(mesh.types, "u1")
    links = {"connectivity": mesh.connectivity, "offsets": mesh.offsets}
    for name, values in (
        links | ({"faces": mesh.faces, "faceoffsets": mesh.face_offsets} if mesh.faces.size else {})
    ).items():
        _array(cells, name, "Int64").text = _encoded(values, "<i8")
    places = {name: mesh.place(name, each.size) for name, each in rows.items()}
    return _Frame(
        root,
        {
            name: _array(data[on_cells], name, "Float64", width)
            for name, (on_cells, width) in places.items()
        },
        ".vtu",
    )


def _array(
    parent: ElementTree.Element, name: str, kind: str, width: int = 1
) -> ElementTree.Element:
    return ElementTree.SubElement(
        parent, "DataArray", type=kind, Name=name, NumberOfComponents=str(width), format="binary"
    )


def _encoded(values: np.ndarray, dtype: str) -> str:
    raw = values.astype(dtype).tobytes()
    return base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()


def _root(kind: str) -> ElementTree.Element:
    return ElementTree.Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )


def _write(root: ElementTree.Element, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)
