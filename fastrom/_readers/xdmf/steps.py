"""Sorting the grids of an XDMF file into steps, however its collections are nested."""

import math
from collections import defaultdict
from typing import NamedTuple
from xml.etree.ElementTree import Element

from fastrom._support.errors import FileFormatError

from .data_items import DataItems, setting


class Step(NamedTuple):
    """The step that a grid belongs to: its time, or its position in a series without times."""

    time: float | None = None
    position: int | None = None


STATIC = Step()  # of a grid that has no time and is in no series


def steps_of(root: Element, data: DataItems) -> list[tuple[float | None, Element]]:
    """Each step's time and one grid with all of its data, in order."""
    grids: dict[Step, list[Element]] = defaultdict(list)
    for top in root.findall("Domain/Grid"):
        for step, grid in _grids_by_step(top, STATIC, data):
            grids[step].append(grid)
    if not grids:
        raise data.error("has no Grid in an Xdmf Domain; write it again")
    steps = [step for step in grids if step != STATIC]
    has_series = any(map(_is_temporal, root.iter("Grid")))
    if len(steps) <= 1 and not has_series:  # The whole file is one step.
        time = steps[0].time if steps else None
        everything = [grid for group in grids.values() for grid in group]
        return [(time, _joined(everything, data))]
    if len({step.time is None for step in steps}) > 1:
        raise FileFormatError(f"only some steps of {data.path} have a time; give each its own")
    # Beside a series, a static grid is only there to lend its mesh.
    return [(step.time, _joined(grids[step], data)) for step in sorted(steps)]


def _is_temporal(grid: Element) -> bool:
    return setting(grid, "CollectionType") == "temporal"


def _grids_by_step(grid: Element, step: Step, data: DataItems) -> list[tuple[Step, Element]]:
    """The plain grids within `grid`, each with its step.

    Those without a time of their own belong to `step`.
    """
    if _is_temporal(grid):
        return _grids_of_series(grid, data)
    time_element = grid.find("Time")
    if time_element is not None:
        (time,) = _times(time_element, 1, data)
        step = Step(time)
    members = grid.findall("Grid")
    if not members:
        return [(step, grid)]
    if setting(grid, "GridType") == "subset":
        raise data.error("has a Subset grid; write that part as a plain grid")
    pairs = [pair for member in members for pair in _grids_by_step(member, step, data)]
    stated_steps = {member_step for member_step, _ in pairs} - {step}
    if len(stated_steps) == 1:  # One block may state the time for all.
        (step,) = stated_steps
        return [(step, member) for _, member in pairs]
    return pairs


def _grids_of_series(series: Element, data: DataItems) -> list[tuple[Step, Element]]:
    """The plain grids of a temporal collection, each with its step.

    A list of times on the collection takes the place of any that its members state.
    """
    members = series.findall("Grid")
    if not members:
        raise data.error("has a series without steps; write it again")
    groups = [_grids_by_step(member, Step(position=i), data) for i, member in enumerate(members)]
    time_element = series.find("Time[DataItem]")
    if time_element is not None:
        times = _times(time_element, len(members), data)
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


def _times(time_element: Element, count: int, data: DataItems) -> list[float]:
    """The `count` times of a Time element: a value, a list, or a HyperSlab's start and stride."""
    item = time_element.find("DataItem")
    values = data.numbers(time_element.get("Value", "")) if item is None else data.times(item)
    times = values.ravel().astype(float).tolist()
    kind = setting(time_element, "TimeType", "Type")
    if kind == "hyperslab" and len(times) >= 2:
        start, stride = times[:2]
        times = [start + i * stride for i in range(count)]
    elif kind == "range":
        raise data.error("gives a Range of times; give each step its own time")
    if len(times) < count or not all(map(math.isfinite, times[:count])):
        raise data.error(f"has the times {times!s:.80} for {count} steps; give each a finite time")
    return times[:count]


def _joined(grids: list[Element], data: DataItems) -> Element:
    """One grid for all the grids of a step.

    Those on one mesh are merged, and those on different meshes become a collection.
    """
    meshes: dict[object, Element] = {}
    for grid in grids:
        topology = grid.find("Topology")
        geometry = grid.find("Geometry")
        if topology is None or geometry is None:
            raise FileFormatError(f"a grid of {data.path} lacks its mesh; write the file again")
        key = _mesh_key([topology, geometry], data) if len(grids) > 1 else None
        if key not in meshes:
            meshes[key] = Element("Grid", grid.attrib)
            meshes[key].extend([topology, geometry])
        _add_attributes(meshes[key], grid, data)
    whole = Element("Grid", GridType="Collection", CollectionType="Spatial")
    whole.extend(meshes.values())
    return whole[0] if len(whole) == 1 else whole


def _mesh_key(parts: list[Element], data: DataItems) -> tuple[object, ...]:
    """A key that equal meshes share. Some writers store the mesh again for each variable."""
    return tuple((part.get("Dimensions"), data.digest(part)) for part in parts)


def _add_attributes(mesh: Element, grid: Element, data: DataItems) -> None:
    """Add the variables of `grid` on nodes and cells to `mesh`. An exact repeat is dropped."""
    known = {_name_and_centre(attribute): attribute for attribute in mesh.findall("Attribute")}
    for attribute in grid.findall("Attribute"):
        if setting(attribute, "ItemType") == "finiteelementfunction":
            raise data.error(
                "holds a checkpoint of finite element coefficients; write the values at the "
                "nodes, as XDMFFile.write does in FEniCS"
            )
        if setting(attribute, "Center", default="node") not in ("node", "cell"):
            continue  # VTK makes no variable of data on faces, on edges or on the whole grid.
        earlier = known.get(_name_and_centre(attribute))
        if earlier is None or "Name" not in attribute.attrib:
            mesh.append(attribute)
            known[_name_and_centre(attribute)] = attribute
        elif data.digest(earlier) != data.digest(attribute):
            raise data.error(
                f"has two different variables named {attribute.get('Name')!r} on one "
                "mesh at one time; give each its own name or time"
            )


def _name_and_centre(attribute: Element) -> tuple[str | None, str]:
    return attribute.get("Name"), setting(attribute, "Center", default="node")
