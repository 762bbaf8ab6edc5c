"""Checking that the topology, the geometry and the variables of an XDMF grid fit each other."""

import math
import re
from xml.etree.ElementTree import Element

from .data_items import DataItems, setting

STRUCTURED = re.compile(r"[23]d(s|rect|corect)mesh")
HIGHER_ORDER = re.compile(
    r"(edge|tri|triangle|quad|quadrilateral|tet|tetrahedron|pyramid|wedge|hex|hexahedron)_(\d+)"
)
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
# The arrays of each type of geometry.
ARRAY_COUNTS = {"x_y": 2, "x_y_z": 3, "vxvy": 2, "vxvyvz": 3, "origin_dxdy": 2, "origin_dxdydz": 2}


def check_grid(grid: Element, data: DataItems) -> None:
    """For a grid from `steps_of`, whose topology and geometry come first."""
    topology, geometry, *attributes = grid
    n_arrays = ARRAY_COUNTS.get(setting(geometry, "GeometryType", "Type"), 1)
    if len(geometry.findall("DataItem")) < n_arrays:
        raise data.error("has a Geometry without all of its arrays; write it again")
    kind = setting(topology, "TopologyType", "Type")
    counts = {}
    if STRUCTURED.fullmatch(kind):
        sizes = data.dimensions(topology, "NumberOfElements")
        if sizes is None:
            raise data.error(f"has a {kind} Topology without Dimensions; add them")
        counts = {"node": math.prod(sizes), "cell": math.prod(max(n - 1, 1) for n in sizes)}
    elif kind != "mixed":
        _count_cells(topology, kind, data)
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


def _count_cells(topology: Element, kind: str, data: DataItems) -> None:
    """Where their number is not stated, VTK would read the first cell alone."""
    higher = HIGHER_ORDER.fullmatch(kind)
    if not higher and kind not in (*CORNERS, "polygon"):
        raise data.error(
            f"has cells of the type {kind!r}, which VTK's XDMF reader does not know; write the "
            "results as VTKHDF or .vtu, or read their HDF5 file with variable="
        )
    item = topology.find("DataItem")
    shape = None if item is None else data.dimensions(item)
    if shape is None:  # The cells take the points in order.
        return
    width = int(higher[2]) if higher else CORNERS.get(kind, shape[-1])
    if kind.startswith("poly"):
        stated = topology.get("NodesPerElement", shape[-1] if len(shape) > 1 else width)
        width = int(stated)
        topology.set("NodesPerElement", str(width))
    size = math.prod(shape)
    count = math.prod(data.dimensions(topology, "NumberOfElements") or [size // width])
    # Some writers give the shape of the array, not the number of cells.
    if size % width or size not in (count * width, count):
        raise data.error(
            f"has {size} point numbers for {count} cells of the type {kind!r}; write it again"
        )
    topology.attrib.pop("Dimensions", None)
    topology.set("NumberOfElements", str(size // width))
