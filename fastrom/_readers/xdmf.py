"""An XDMF file as one plain file for each step, with its includes followed and its data checked."""

import copy
import math
import re
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, parse

from fastrom._support.errors import FileFormatError
from fastrom._support.paths import check_size

MESH_PARTS = ("Topology", "Geometry")
POINTER = re.compile(r"xpointer\((.*)\)|element\((.*)\)", re.DOTALL)
OF_KINDS = re.compile(r"(.*)/\*\[(self::.*)\]")


def resolved(path: Path, folder: Path, max_bytes: int) -> list[tuple[float | None, Path]]:
    """Each step's time and file. Series of several variables on one mesh are joined by time."""
    root = parse(path).getroot()
    for parent in list(root.iter()):
        parent[:] = [new for child in parent for new in _followed(child, root, path)]
    for item in root.iter("DataItem"):
        _check(item, path, max_bytes)
    tops = root.findall("Domain/Grid")
    series = [grid for top in tops for grid in top.iter("Grid") if _is_temporal(grid)]
    steps: dict[float | None, list[Element]] = defaultdict(list)
    for collection in series:
        for time, grid in zip(_times(collection, path), collection.findall("Grid"), strict=True):
            steps[time].append(grid)
    if not series:
        clock = root.find(".//Time[@Value]")
        steps[None if clock is None else float(clock.attrib["Value"])] = tops
    written: list[tuple[float | None, Path]] = []
    for when in sorted(steps, key=lambda each: each or 0):
        step = Element("Xdmf", root.attrib)
        # pyvista wants a series, even of one step.
        SubElement(
            SubElement(step, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal"
        ).append(_joined(steps[when], path))
        written.append((when, folder / f"{len(written)}.xdmf"))
        ElementTree(step).write(written[-1][1], "utf-8", True)
    return written


def _is_temporal(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _followed(node: Element, root: Element, path: Path) -> list[Element]:
    """What an include or a reference stands for, within the same file."""
    reference = node.get("Reference")
    if not node.tag.endswith("}include") and reference is None:
        return [node]
    match = POINTER.fullmatch(node.get("xpointer", "").strip())
    query = (
        (node.text or "") if reference == "XML" else reference or (match and match[1]) or ""
    ).strip()
    kinds = OF_KINDS.fullmatch(query)
    steps = re.sub(r"^/Xdmf/|^/(?=/)", lambda found: "./", kinds[1] if kinds else query)
    found = (
        []
        if node.get("href") or not query
        else root.findall(re.sub(r"(?<=\])\[1\]$", "", steps))[:1]
    )
    if kinds:
        found = [part for each in found for part in each if f"self::{part.tag}" in kinds[2]]
    if not found or any(each is node or each.get("Reference") for each in found):
        raise FileFormatError(
            f"{path} points to {node.get('href') or query or node.attrib!r:.120}, which is not in "
            "it; write the file whole, or read its HDF5 file with variable="
        )
    return copy.deepcopy(found)


def _check(item: Element, path: Path, max_bytes: int) -> None:
    """Also makes the name of its file absolute, since the step's file lies elsewhere."""
    size, kind = math.prod(map(int, item.get("Dimensions", "0").split())), item.get("Format", "XML")
    check_size(8 * size, max_bytes, path)
    text = (item.text or "").strip()
    if len(item):
        return
    if kind.upper() == "XML":
        held = len(text.split())
    elif kind.upper() == "HDF":
        import h5py

        name, _, dataset = text.rpartition(":")
        item.text = f"{(path.parent / name).resolve()}:{dataset}"
        with h5py.File(path.parent / name, "r") as file:
            held = file[dataset].size
    else:
        item.text = str((path.parent / text).resolve())
        held = Path(item.text).stat().st_size // int(item.get("Precision", 4))
    if held < size:
        raise FileFormatError(
            f"{path} declares {size} values where {text!r:.80} has {held}; write it again"
        )


def _times(collection: Element, path: Path) -> list[float]:
    grids, listed = collection.findall("Grid"), collection.find("Time/DataItem")
    if listed is not None and listed.get("Format", "XML").upper() == "XML":
        values = [float(word) for word in (listed.text or "").split()]
        if collection.find("Time[@TimeType='HyperSlab']") is not None:
            return [values[0] + i * values[1] for i in range(len(grids))]
        return values[: len(grids)]
    clocks = [grid.find(".//Time[@Value]") for grid in grids]
    times = [float(clock.attrib["Value"]) for clock in clocks if clock is not None]
    if len(set(times)) < len(grids):
        raise FileFormatError(
            f"{path} has {len(set(times))} different times for a series of {len(grids)} "
            "steps; give "
            "each step its own"
        )
    return times


def _joined(grids: list[Element], path: Path) -> Element:
    """Grids on one mesh become one."""
    meshes: dict[object, Element] = {}
    for grid in map(copy.deepcopy, grids):
        for inner in grid.iter("Grid"):
            inner[:] = [part for part in inner if part.tag != "Time"]
            if inner.find("Grid") is None and any(inner.find(tag) is None for tag in MESH_PARTS):
                raise FileFormatError(f"a grid of {path} lacks its mesh; write the file again")
        key = tuple("".join(part.itertext()).strip() for part in grid if part.tag in MESH_PARTS)
        if key in meshes:
            meshes[key].extend(grid.findall("Attribute"))
        else:
            meshes[key or len(meshes)] = grid
    whole = Element("Grid", GridType="Collection", CollectionType="Spatial")
    whole.extend(meshes.values())
    whole = whole[0] if len(whole) == 1 else whole
    SubElement(whole, "Time", Value="0")
    return whole
