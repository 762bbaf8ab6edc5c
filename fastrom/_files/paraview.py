"""Export for ParaView: a .pvd index of VTK image files."""

import base64
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from fastrom._online.solution import Solution
from fastrom._support import checks
from fastrom._support.errors import FileAccessError, InputError
from fastrom._support.paths import PathLike, as_path, replacing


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
        One per channel.
    spacing : array_like, optional
        The cell size along (x, y, z).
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
    sizes = (layout.grid or (layout.n_cells,))[::-1]
    names = list(channel_names or (f"channel_{i}" for i in range(layout.n_channels)))
    if len(set(names)) != layout.n_channels or not all(str(name).isprintable() for name in names):
        raise InputError(
            f"channel_names={names} must be {layout.n_channels} distinct, printable names"
        )
    steps = (
        np.ones(len(sizes)) if spacing is None else checks.vector(spacing, "spacing", len(sizes))
    )
    extent = " ".join(f"0 {n}" for n in (*sizes, 0, 0)[:3])
    geometry = {"Origin": "0 0 0", "Spacing": " ".join(map(str, (*steps.tolist(), 1, 1)[:3]))}
    kept = range(0, solution.times.size, checks.integer(every, "every"))
    folder = index.with_name(f"{index.stem}_steps")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise FileAccessError(
            f"cannot create {folder}: {error.strerror}; choose another path"
        ) from error

    root = _root("Collection")
    collection = ElementTree.SubElement(root, "Collection")
    for step in kept:
        image = _root("ImageData")
        mesh = ElementTree.SubElement(image, "ImageData", geometry, WholeExtent=extent)
        cells = ElementTree.SubElement(
            ElementTree.SubElement(mesh, "Piece", Extent=extent), "CellData"
        )
        for name, values in zip(names, layout.by_cell(solution.decode(step)).T, strict=True):
            raw = values.astype("<f8").tobytes()
            array = ElementTree.SubElement(
                cells, "DataArray", type="Float64", Name=str(name), format="binary"
            )
            array.text = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
        file = f"{folder.name}/{step:06d}.vti"
        _write(image, index.parent / file)
        time = float(np.nan_to_num(solution.times[step], posinf=0.0))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file)
    _write(root, index)


def _root(kind: str) -> ElementTree.Element:
    return ElementTree.Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )


def _write(root: ElementTree.Element, path: Path) -> None:
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)
