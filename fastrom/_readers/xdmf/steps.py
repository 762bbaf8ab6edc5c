"""Sorting the grids of an XDMF file into steps, however its collections are nested."""

import math
from collections import defaultdict
from typing import NamedTuple
from xml.etree.ElementTree import Element

from fastrom._support.errors import FileFormatError

from .data_items import DataItems, setting

MESH_PARTS = ("Topology", "Geometry")


class Step(NamedTuple):
    """A grid's time, or its position in a series that has no times. A static grid has neither."""

    time: float | None = None
    position: int | None = None


STATIC = Step()


def steps_of(root: Element, data: DataItems) -> list[tuple[float | None, Element]]:
    """Each step's time and one grid with all of its data, in order."""
    grids: dict[Step, list[Element]] = defaultdict(list)
    for top in root.findall("Domain/Grid"):
        for step, grid in _placed(top, STATIC, data):
            grids[step].append(grid)
    if not grids:
        raise data.error("has no Grid in an Xdmf Domain; write it again")
    timed = [step for step in grids if step != STATIC]
    if len(timed) <= 1 and not any(map(_is_temporal, root.iter("Grid"))):
        everything = [grid for group in grids.values() for grid in group]
        return [(timed[0].time if timed else None, _joined(everything, data))]
    if len({step.time is None for step in timed}) > 1:
        raise FileFormatError(f"only some steps of {data.path} have a time; give each its own")
    # Beside a series, a static grid is only there to lend its mesh.
    return [(step.time, _joined(grids[step], data)) for step in sorted(timed)]


def _is_temporal(grid: Element) -> bool:
    return setting(grid, "CollectionType") == "temporal"


def _placed(grid: Element, step: Step, data: DataItems) -> list[tuple[Step, Element]]:
    """The plain grids within `grid`. Those without a time of their own belong to `step`."""
    if _is_temporal(grid):
        return _placed_in_series(grid, data)
    clock = grid.find("Time")
    if clock is not None:
        (time,) = _times(clock, 1, data)
        step = Step(time)
    members = grid.findall("Grid")
    if not members:
        return [(step, grid)]
    if setting(grid, "GridType") == "subset":
        raise data.error("has a Subset grid; write that part as a plain grid")
    placed = [pair for member in members for pair in _placed(member, step, data)]
    own_steps = {each for each, _ in placed} - {step}
    if len(own_steps) == 1:  # One block may state the time for all.
        (step,) = own_steps
        return [(step, member) for _, member in placed]
    return placed


def _placed_in_series(series: Element, data: DataItems) -> list[tuple[Step, Element]]:
    members = series.findall("Grid")
    if not members:
        raise data.error("has a series without steps; write it again")
    groups = [_placed(member, Step(position=i), data) for i, member in enumerate(members)]
    clock = series.find("Time[DataItem]")
    if clock is not None:
        times = _times(clock, len(members), data)
        groups = [
            [(Step(time), grid) for _, grid in group]
            for time, group in zip(times, groups, strict=True)
        ]
    seen: set[Step] = set()
    for group in groups:
        steps = {step for step, _ in group}
        if repeated := steps & seen:
            raise FileFormatError(
                f"a series in {data.path} has two steps at the time {repeated.pop().time}; give "
                "each step its own"
            )
        seen |= steps
    return [pair for group in groups for pair in group]


def _times(clock: Element, count: int, data: DataItems) -> list[float]:
    """The `count` times of a Time element."""
    item = clock.find("DataItem")
    values = data.numbers(clock.get("Value", "")) if item is None else data.times(item)
    times = values.ravel().astype(float).tolist()
    kind = setting(clock, "TimeType", "Type")
    if kind == "hyperslab" and len(times) >= 2:
        start, stride = times[:2]
        times = [start + i * stride for i in range(count)]
    elif kind == "range":
        raise data.error("gives a Range of times; give each step its own time")
    if len(times) < count or not all(map(math.isfinite, times[:count])):
        raise data.error(f"has the times {times!s:.80} for {count} steps; give each a finite time")
    return times[:count]


def _joined(grids: list[Element], data: DataItems) -> Element:
    """Grids on one mesh become one, and those on different meshes a collection."""
    meshes: dict[object, Element] = {}
    for grid in grids:
        parts = [part for tag in MESH_PARTS if (part := grid.find(tag)) is not None]
        if len(parts) < len(MESH_PARTS):
            raise FileFormatError(f"a grid of {data.path} lacks its mesh; write the file again")
        key = _identity(parts, data) if len(grids) > 1 else None
        if key not in meshes:
            meshes[key] = Element("Grid", grid.attrib)
            meshes[key].extend(parts)
        _add_attributes(meshes[key], grid, data)
    whole = Element("Grid", GridType="Collection", CollectionType="Spatial")
    whole.extend(meshes.values())
    return whole[0] if len(whole) == 1 else whole


def _identity(parts: list[Element], data: DataItems) -> tuple[object, ...]:
    """Some writers store the same mesh again for each variable."""
    return tuple((part.get("Dimensions"), data.digest(part)) for part in parts)


def _add_attributes(mesh: Element, grid: Element, data: DataItems) -> None:
    known = {_label(attribute): attribute for attribute in mesh.findall("Attribute")}
    for attribute in grid.findall("Attribute"):
        if setting(attribute, "ItemType") == "finiteelementfunction":
            raise data.error(
                "holds a checkpoint of finite element coefficients; write the values at the "
                "nodes, as XDMFFile.write does in FEniCS"
            )
        if setting(attribute, "Center", default="node") not in ("node", "cell"):
            continue  # VTK makes no variable of data on faces, on edges or on the whole grid.
        earlier = known.get(_label(attribute))
        if earlier is None or "Name" not in attribute.attrib:
            mesh.append(attribute)
            known[_label(attribute)] = attribute
        elif data.digest(earlier) != data.digest(attribute):
            raise data.error(
                f"has two different variables named {attribute.get('Name')!r} on one "
                "mesh at one time; give each its own name or time"
            )


def _label(attribute: Element) -> tuple[str | None, str]:
    return attribute.get("Name"), setting(attribute, "Center", default="node")
