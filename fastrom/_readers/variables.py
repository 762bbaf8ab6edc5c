"""Picking the snapshots among the named arrays of a .npz, MATLAB or HDF5 file.

They are in one array, in the cells of a MATLAB cell array, or in a *series*: one array for each
step, with names that differ only in their numbers. A series goes by its template, such as "u_#".
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastrom._support.errors import InputError

from . import names
from .source import Request, Source, by_point, listed

SHORTEST_SERIES = 3  # that is chosen without being asked for


class Variable(NamedTuple):
    """An array in a file, which has not been read yet."""

    shape: tuple[int, ...]
    read: Callable[[], Any]  # It returns a list for a MATLAB cell array.


def pick(
    path: Path,
    variables: dict[str, Variable],
    request: Request,
    time_of: Callable[[str], Any] = lambda name: None,
) -> Iterator[Source]:
    """The arrays or steps that `request` asks for, or else the only ones that can be snapshots.

    `time_of` finds the time that the file attaches to one step's array.
    """
    contents = _Contents(path, variables)
    chosen = [contents.resolve(name.lstrip("/")) for name in request.variables]
    if not chosen:
        chosen = [contents.only_candidate(request)]
    time_name = contents.time_beside(chosen) if request.find_times else request.time_name
    request.leave_out("variables", contents.other_than(chosen, time_name, request.parameter_name))
    times = contents.read(time_name)
    parameters = contents.read(request.parameter_name)

    if all(name in contents.series for name in chosen):
        for i, arrays in enumerate(contents.steps(chosen, time_name, times)):
            step = contents.read_step(arrays, request.variables)
            time = None
            if time_name:
                time = np.ravel(times)[i]
            elif request.find_times:
                time = time_of(arrays[0])
            yield Source(
                f"{arrays[0]} in {path}",
                step,
                times=time,
                parameters=parameters if i == 0 else None,
                series=path,
            )
        return

    if len(chosen) > 1:
        raise InputError(
            f"the arrays {listed(chosen)} in {path} have no named axes, so they cannot be joined; "
            "pass one variable, or stack them yourself"
        )
    (name,) = chosen
    values = contents.read(name)
    if isinstance(values, list):
        yield from _cells(values, times, parameters, name, path)
        return
    if times is None and request.is_one_of_many:  # The file may hold one step.
        times = time_of(name)
    yield Source(f"{name} in {path}", values, times=times, parameters=parameters)


def _cells(
    cells: list[Any], times: Any, parameters: Any, name: str, path: Path
) -> Iterator[Source]:
    """The cells of a MATLAB cell array. They share `times`, unless that is a cell array too."""
    times_by_cell = times if isinstance(times, list) else [times] * len(cells)
    for i, (cell, cell_times) in enumerate(zip(cells, times_by_cell, strict=True)):
        yield Source(
            f"cell {i + 1} of {name} in {path}",
            cell,
            times=cell_times,
            parameters=parameters if i == 0 else None,
            series=path,
        )


class _Contents:
    """The arrays of one file by their names, and the series among them."""

    def __init__(self, path: Path, variables: dict[str, Variable]) -> None:
        self.path = path
        self.variables = variables
        self.series = _find_series(variables)

    def read(self, name: str | None) -> Any:
        """The values of an array. None if there is no name."""
        if name is None:
            return None
        if name.lstrip("/") not in self.variables:
            raise InputError(f"{self.path} has no variable {name!r}; choose from {self._listing()}")
        return self.variables[name.lstrip("/")].read()

    def steps(
        self, chosen: list[str], time_name: str | None, times: Any
    ) -> Iterator[tuple[str, ...]]:
        """For each step, the name of its array in each of the chosen series."""
        lengths = {len(self.series[name]) for name in chosen}
        if time_name:
            lengths.add(np.size(times))
        if len(lengths) > 1:
            raise InputError(
                f"{listed([*chosen, time_name or 'its times'])} in {self.path} differ in their "
                "numbers of steps; pass times, or one variable"
            )
        return zip(*(self.series[name] for name in chosen), strict=True)

    def read_step(self, arrays: tuple[str, ...], fields: tuple[str, ...]) -> Any:
        """One step's only array, or its several arrays under the names of their `fields`."""
        if len(arrays) == 1:
            return self.read(arrays[0])
        return {
            field: by_point(self.read(name)) for field, name in zip(fields, arrays, strict=False)
        }

    def resolve(self, name: str) -> str:
        """The array or the series that the user means by `name`.

        The series "fields/u_#" answers to its group's name "fields", to its own name "u", and to
        the pattern "fields/u_*".
        """
        if name in self.variables:
            return name
        matches = []
        for template in self.series:
            bare = "/".join(part.strip("#_-.") for part in template.split("/"))
            if name.replace("*", "#") == template or f"/{name}/" in f"/{bare}/":
                matches.append(template)
        return matches[0] if len(matches) == 1 else name

    def only_candidate(self, request: Request) -> str:
        """The one array or series that can be the snapshots.

        Tables and long series come first. A vector is taken only from a file that has neither.
        """
        long_series = {
            template: arrays
            for template, arrays in self.series.items()
            if len(arrays) >= SHORTEST_SERIES
        }
        in_series = {name for arrays in long_series.values() for name in arrays}
        shapes = {
            name: variable.shape
            for name, variable in self.variables.items()
            if name not in (request.time_name, request.parameter_name) and name not in in_series
        }
        tables = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) > 1]
        sizes = [math.prod(shapes[name]) for name in tables if not names.MESH_PART.fullmatch(name)]
        largest_table = max(sizes, default=0)
        # A few short vectors, such as x1, x2 and x3, are no rival to a large table.
        large_series = [
            template
            for template, arrays in long_series.items()
            if len(arrays) * math.prod(self.variables[arrays[0]].shape) > largest_table
        ]
        candidates = tables + large_series
        if not candidates:
            candidates = [
                name for name, shape in shapes.items() if shape and not names.TIME.fullmatch(name)
            ]
        if len(self.variables) > 1:
            candidates = [name for name in candidates if not names.MESH_PART.fullmatch(name)]
        if len(candidates) == 1:
            return candidates[0]
        message = f"{self.path} holds {self._listing()}; pick the snapshots with variable="
        if large_series:
            message += f", or variable={large_series[0].replace('#', '*')!r} for that series"
        raise InputError(message)

    def time_beside(self, chosen: list[str]) -> str | None:
        """An array named like a time, in the snapshots' group or, for a series, at the root."""
        wanted_group = "" if chosen[0] in self.series else chosen[0].rpartition("/")[0]
        for name in self.variables:
            group, _, last_part = name.rpartition("/")
            if group == wanted_group and name not in chosen and names.TIME.fullmatch(last_part):
                return name
        return None

    def other_than(self, chosen: list[str], *also_used: str | None) -> list[str]:
        """The names of the arrays that are not read. A series is named once, by its template."""
        used = set(also_used)
        for name in chosen:
            used.update(self.series.get(name, [name]))
        unused = []
        for name in self.variables:
            if name not in used:
                template = names.template(name)
                unused.append(template if template in self.series else name)
        return list(dict.fromkeys(unused))

    def _listing(self) -> str:
        return listed([f"{name} {variable.shape}" for name, variable in self.variables.items()])


def _find_series(variables: dict[str, Variable]) -> dict[str, list[str]]:
    """By template, the arrays whose names differ only in numbers, in numeric order."""
    by_template = defaultdict(list)
    for name, variable in variables.items():
        if math.prod(variable.shape) > 1:
            by_template[names.template(name).replace("#_#", "#")].append(name)
    by_spelling = {
        _with_decimal_point(name): name for arrays in by_template.values() for name in arrays
    }
    in_order = names.in_numeric_order(by_spelling)
    ranks = {by_spelling[spelling]: rank for rank, spelling in enumerate(in_order)}
    return {
        template: sorted(arrays, key=ranks.__getitem__)
        for template, arrays in by_template.items()
        if len(arrays) > 1
    }


def _with_decimal_point(name: str) -> str:
    """FEniCSx names a step by its time, and writes 0.25 as 0_25."""
    return name.replace("_", ".") if name.startswith("Function/") else name
