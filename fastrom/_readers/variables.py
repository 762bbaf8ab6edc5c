"""Picking the snapshots among the named arrays of a file."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._support.errors import InputError

from . import names
from .source import Request, Source, by_place, listed

# By name: the shape, and a function that reads the values. A list stands for a MATLAB cell array.
Variables = dict[str, tuple[tuple[int, ...], Callable[[], Any]]]
SHORTEST_SERIES = 3


def pick(
    path: Path,
    variables: Variables,
    request: Request,
    time_of: Callable[[str], Any] = lambda name: None,
) -> Iterator[Source]:
    """`time_of` finds the time that the file attaches to one step's array."""
    listing = listed([f"{name} {shape}" for name, (shape, _) in variables.items()])

    def read(name: str | None) -> Any:
        if name is not None and name.lstrip("/") not in variables:
            raise InputError(f"{path} has no variable {name!r}; choose from {listing}")
        return None if name is None else variables[name.lstrip("/")][1]()

    series = _series(variables)
    chosen = [_meant(name.lstrip("/"), variables, series) for name in request.variables]
    chosen = chosen or [_only_choice(path, variables, series, request, listing)]
    time_name = request.times
    if request.find_times:
        group = "" if chosen[0] in series else chosen[0].rpartition("/")[0]
        beside = [k for k in variables if k.rpartition("/")[0] == group and k not in chosen]
        time_name = next((k for k in beside if names.TIME.fullmatch(k.rpartition("/")[2])), None)
    used = {
        time_name,
        request.parameters,
        *(k for name in chosen for k in series.get(name, [name])),
    }
    request.leave_out(
        "variables",
        dict.fromkeys(
            names.template(k) if names.template(k) in series else k
            for k in variables
            if k not in used
        ),
    )
    times, parameters = read(time_name), read(request.parameters)
    if all(name in series for name in chosen):
        if (
            len({len(series[name]) for name in chosen} | ({np.size(times)} if time_name else set()))
            > 1
        ):
            raise InputError(
                f"{listed([*chosen, time_name or 'its times'])} in {path} differ in their numbers "
                "of steps; pass times, or one variable"
            )
        for i, members in enumerate(zip(*(series[name] for name in chosen), strict=True)):
            step = (
                {
                    name: by_place(read(k))
                    for name, k in zip(request.variables, members, strict=False)
                }
                if len(members) > 1
                else read(members[0])
            )
            time = (
                np.ravel(times)[i]
                if time_name
                else time_of(members[0])
                if request.find_times
                else None
            )
            yield Source(
                f"{members[0]} in {path}", step, time, None if i else parameters, series=path
            )
    elif len(chosen) > 1:
        raise InputError(
            f"the arrays {listed(chosen)} in {path} have no named axes, so they cannot be joined; "
            "pass one variable, or stack them yourself"
        )
    elif not isinstance(values := read(chosen[0]), list):
        yield Source(
            f"{chosen[0]} in {path}",
            values,
            time_of(chosen[0]) if times is None and request.is_one_of_many else times,
            parameters,
        )
    else:
        clocks = times if isinstance(times, list) else [times] * len(values)
        for i, (cell, clock) in enumerate(zip(values, clocks, strict=True)):
            yield Source(
                f"cell {i + 1} of {chosen[0]} in {path}",
                cell,
                clock,
                None if i else parameters,
                series=path,
            )


def _series(variables: Variables) -> dict[str, list[str]]:
    """Arrays whose names differ only in numbers."""
    groups = defaultdict(list)
    for name, (shape, _) in variables.items():
        if math.prod(shape) > 1:
            groups[names.template(name).replace("#_#", "#")].append(name)
    # FEniCSx writes the time 0.25 as 0_25.
    spelled = {
        name.replace("_", ".") if name.startswith("Function/") else name: name
        for group in groups.values()
        for name in group
    }
    ranks = {spelled[name]: i for i, name in enumerate(names.in_numeric_order(spelled))}
    return {
        key: sorted(group, key=ranks.__getitem__) for key, group in groups.items() if len(group) > 1
    }


def _meant(name: str, variables: Variables, series: dict[str, list[str]]) -> str:
    """A series answers to its group's name, to its own, and to a pattern with a star."""
    found = [
        key
        for key in series
        if name.replace("*", "#") == key
        or f"/{name}/" in "/" + "/".join(part.strip("#_-.") for part in key.split("/")) + "/"
    ]
    return found[0] if name not in variables and len(found) == 1 else name


def _only_choice(
    path: Path, variables: Variables, series: dict[str, list[str]], request: Request, listing: str
) -> str:
    long = {key: group for key, group in series.items() if len(group) >= SHORTEST_SERIES}
    members = {name for group in long.values() for name in group}
    free = {
        k: shape
        for k, (shape, _) in variables.items()
        if k not in (request.times, request.parameters) and k not in members
    }
    tables = [k for k, shape in free.items() if sum(n > 1 for n in shape) > 1]
    # A few short vectors, such as x1, x2 and x3, are no rival to a large table.
    largest = max(
        (math.prod(free[k]) for k in tables if not names.MESH_PART.fullmatch(k)), default=0
    )
    rivals = [
        key
        for key, group in long.items()
        if len(group) * math.prod(variables[group[0]][0]) > largest
    ]
    vectors = [k for k, shape in free.items() if shape and not names.TIME.fullmatch(k)]
    choices = [
        k
        for k in tables + rivals or vectors
        if len(variables) == 1 or not names.MESH_PART.fullmatch(k)
    ]
    if len(choices) != 1:
        stars = "".join(
            f", or variable={key.replace('#', '*')!r} for that series" for key in rivals[:1]
        )
        raise InputError(f"{path} holds {listing}; pick the snapshots with variable={stars}")
    return choices[0]
