"""Checking that the topology, the geometry and the variables of an XDMF grid fit each other."""

import math
import re
from xml.etree.ElementTree import Element

from .data_items import DataItems, setting

# Types of topology, in lower case. One of higher order ends in its number of nodes: tri_6.
STRUCTURED = re.compile(r"[23]d(s|rect|corect)mesh")
HIGHER_ORDER = re.compile(
    r"(edge|tri|triangle|quad|quadrilateral|tet|tetrahedron|pyramid|wedge|hex|hexahedron)_(\d+)"
)
# The nodes of each linear cell.
CORNERS = {
    "polyvertex": 1,
    "polyline": 2,
    "triangle": 3,
    "quadrilateral": 4,
    "tetrahedron": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}
# The number of arrays in each type of geometry that has more than one.
ARRAY_COUNTS = {"x_y": 2, "x_y_z": 3, "vxvy": 2, "vxvyvz": 3, "origin_dxdy": 2, "origin_dxdydz": 2}


def check_grid(grid: Element, data: DataItems) -> None:
    """Refuse a grid whose sizes disagree, and add the cell count and the names that VTK needs.

    The grid is from `steps_of`, so its topology and geometry come first.
    """
    topology, geometry, *attributes = grid
    n_arrays = ARRAY_COUNTS.get(setting(geometry, "GeometryType", "Type"), 1)
    if len(geometry.findall("DataItem")) < n_arrays:
        raise data.error("has a Geometry without all of its arrays; write it again")
    kind = setting(topology, "TopologyType", "Type")
    counts = {}  # of nodes and cells, where the topology states both
    if STRUCTURED.fullmatch(kind):
        sizes = data.dimensions(topology, "NumberOfElements")
        if sizes is None:
            raise data.error(f"has a {kind} Topology without Dimensions; add them")
        counts = {"node": math.prod(sizes), "cell": math.prod(max(n - 1, 1) for n in sizes)}
    elif kind != "mixed":
        _state_cell_count(topology, kind, data)
    for number, attribute in enumerate(attributes):
        # VTK would make up another name at each step.
        name = attribute.attrib.setdefault("Name", f"Attribute_{number}")
        item = attribute.find("DataItem")
        if item is None:
            raise data.error(f"has no data for the variable {name!r}; write it again")
        size = math.prod(data.dimensions(item) or [0])
        centre = setting(attribute, "Center", default="node")
        if size % counts.get(centre, 1):
            raise data.error(
                f"has {size} values of {name!r} for {counts[centre]} {centre}s; correct its "
                "Center or the Dimensions"
            )


def _state_cell_count(topology: Element, kind: str, data: DataItems) -> None:
    """Check the number of cells in a topology of one kind of cell, and state it there.

    Where it is not stated, VTK would read the first cell alone.
    """
    higher_order = HIGHER_ORDER.fullmatch(kind)
    if not higher_order and kind not in (*CORNERS, "polygon"):
        raise data.error(
            f"has cells of the type {kind!r}, which VTK's XDMF reader does not know; write the "
            "results as VTKHDF or .vtu, or read their HDF5 file with variable="
        )
    item = topology.find("DataItem")
    shape = None if item is None else data.dimensions(item)
    if shape is None:  # The cells take the points in order.
        return
    nodes_per_cell = int(higher_order[2]) if higher_order else CORNERS.get(kind, shape[-1])
    if kind.startswith("poly"):  # These cells may have any number of nodes.
        if len(shape) > 1:
            nodes_per_cell = shape[-1]
        nodes_per_cell = int(topology.get("NodesPerElement", nodes_per_cell))
        topology.set("NodesPerElement", str(nodes_per_cell))
    size = math.prod(shape)
    stated = data.dimensions(topology, "NumberOfElements")
    n_cells = math.prod(stated) if stated else size // nodes_per_cell
    # Some writers give the shape of the array, not the number of cells.
    if size % nodes_per_cell or size not in (n_cells * nodes_per_cell, n_cells):
        raise data.error(
            f"has {size} point numbers for {n_cells} cells of the type {kind!r}; write it again"
        )
    topology.attrib.pop("Dimensions", None)
    topology.set("NumberOfElements", str(size // nodes_per_cell))
