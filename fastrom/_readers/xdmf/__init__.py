"""Rewriting an XDMF file as one plain file for each step, which VTK can read safely.

VTK's reader crashes, or returns uninitialised memory, on many includes, on arrays of another size
than is declared, on NaN and on paths with a colon. So the links are followed and the arrays are
read here, and VTK only makes a mesh of them.

`Series` joins the parts. `links` replaces includes and references, whose pointers `xpath` follows.
`steps` sorts the grids by time. `data_items` reads their arrays, and `grids` checks their sizes.
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

from .data_items import DataItems
from .grids import check_grid
from .links import whole_document
from .steps import steps_of


class Series:
    """The steps of the XDMF file at `path`."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._root = whole_document(path, max_bytes)
        self._data = DataItems(path, max_bytes)
        self._steps = steps_of(self._root, self._data)

    def __len__(self) -> int:
        return len(self._steps)

    def step_files(self, folder: Path) -> Iterator[tuple[float | None, Path]]:
        """Write each step to `folder` in turn, and yield its time, if it has one, and its file.

        A step's arrays are removed as the next is asked for.
        """
        for number, (time, grid) in enumerate(self._steps):
            file = folder / f"{number}.xdmf"
            self._write(copy.deepcopy(grid), file)
            yield time, file
            with suppress(OSError):  # Windows refuses while VTK has it open.
                file.with_suffix(".h5").unlink()

    def _write(self, grid: Element, file: Path) -> None:
        """Write one step as an XDMF file, with its arrays in an HDF5 file beside it."""
        self._data.move_to_hdf5(grid, file.with_suffix(".h5"))
        for block in grid.iter("Grid"):
            if block.find("Grid") is None:
                check_grid(block, self._data)
        document = Element("Xdmf", self._root.attrib)
        domain = SubElement(document, "Domain")
        # pyvista wants a series, even of one step.
        series = SubElement(domain, "Grid", GridType="Collection", CollectionType="Temporal")
        series.append(grid)
        SubElement(grid, "Time", Value="0")
        ElementTree(document).write(file, "utf-8", xml_declaration=True)
