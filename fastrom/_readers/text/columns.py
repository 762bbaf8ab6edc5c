"""The reader of tables, which decides what their columns are.

Some columns hold times, coordinates or counters. The rest are data, in one of these forms:

    a row for each time      t, a, b, c                   one array
    a column for each time   x, u0, u1, u2, u3            one array
    a row for each point     x, y, u, p                   one step
      ... and for each time  t, x, y, u, p                a step for each time
    times in the names       x, u @ t=0, u @ t=0.1        a step for each time (COMSOL)

A table that shows none of these is passed on as an array whose axes are unknown.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastrom._readers.names import CLEAR_COORDINATE, COORDINATE, COUNTER, TIME, template
from fastrom._readers.source import Request, Source
from fastrom._support.errors import FileFormatError, InputError
from fastrom._support.mesh import Mesh, of_corners

from .table import Table, read_table

# A name with a time in it: COMSOL's "T (K) @ t=0.1, k=2", and the plainer "u(t=0.1)" and "t=0.1".
# The groups are what comes before the time, the time, and what comes after.
AT_TIME = re.compile(r"(.*?)[\s@(_]*(?:\d+: )?(?<![^\W_])(?:t|[Tt]ime)\s*=\s*([-+.\deE]+)(.*)")
PARAMETER_VALUE = re.compile(r"=\s*([-+.\deE]+)")  # in such a name: "k=2"
COMPONENT = re.compile(r"(.+):\d")  # of a vector, as ParaView names it: "U:0"
TRAILING_UNIT = re.compile(r"\s*[\[(].*")
# A file with one of these suffixes gets here only if its own reader has declined it.
BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".nc")
PICKLE_START = b"\x80"
MOST_NUMBERED_COMPONENTS = 3  # u1, u2 and u3 may be a vector, but more are snapshots.


class _Roles(NamedTuple):
    """What the columns of a table hold."""

    times: np.ndarray | None  # (row,), if there is a column of them
    has_row_per_time: bool
    coordinates: list[int]  # the indices of those columns
    data: list[int]  # likewise


def read(path: Path, start: bytes, request: Request) -> Iterable[Source]:
    """The sources of a text table. As the last reader, it raises where the others decline."""
    suffix = path.suffix.lower()
    if suffix in BINARY_SUFFIXES and not start.startswith(PICKLE_START):  # That is named below.
        raise ValueError(f"it does not start as a {suffix} file does")

    def read_expecting(width: int | None) -> Table:
        return read_table(
            path,
            decimal=request.decimal,
            header=request.header,
            max_bytes=request.max_bytes,
            width=width,
        )

    # Lines such as "1,5" are two numbers, unless a state has only one.
    n_dofs = request.hints.n_dofs
    table = read_expecting(min(n_dofs, 2) if n_dofs else None)
    if n_dofs and table.values.shape == (n_dofs, 2) and request.is_one_of_many:
        table = read_expecting(width=None)  # It may be one step, in one column with decimal commas.
    if table.n_comments:
        request.leave_out("comment lines")
    return sources(table, str(path), request)


def sources(table: Table, where: str, request: Request) -> Iterable[Source]:
    """The array or the steps in the table that messages call `where`."""
    if request.parameter_name:
        raise InputError(
            f"{where} is a table, and cannot hold parameters={request.parameter_name!r}; pass an "
            "array or a file of them"
        )
    if _is_transposed(table, request):
        table = replace(table, values=table.values.T, names=table.labels, labels=[])
    request.leave_out("row labels", table.labels)
    roles = _find_roles(table, where, request)
    mesh = None if roles.has_row_per_time else _point_cloud(table.values, roles.coordinates)

    data_names = [table.names[i] for i in roles.data] if table.names else []
    if roles.times is None and data_names and all(map(AT_TIME.fullmatch, data_names)):
        return _steps_from_names(table, roles.data, mesh, where, request)
    may_have_row_per_point = roles.times is not None or request.variables or roles.coordinates
    if (
        may_have_row_per_point
        and not roles.has_row_per_time
        and not _has_column_per_time(table, data_names, request)
    ):
        return _steps_from_rows(table, roles, where, request)
    return [_as_array(table, roles, mesh, where, request)]


def _is_transposed(table: Table, request: Request) -> bool:
    """Whether the times or the coordinates are in a labelled row, so that labels serve as names."""
    if any(map(TIME.fullmatch, table.names)):
        return False
    return any(
        label == request.time_name or TIME.fullmatch(label) or CLEAR_COORDINATE.fullmatch(label)
        for label in table.labels
    )


def _find_roles(table: Table, where: str, request: Request) -> _Roles:
    """Sort the columns by their names. One that the user asked for is no counter or coordinate."""
    values = table.values
    names = table.names
    time_column = _time_column(table, where, request)
    times = None
    has_row_per_time = False
    if time_column is not None:
        times = values[:, time_column]
        is_one_step = len(times) == 1 and request.is_one_of_many
        has_row_per_time = bool((np.diff(times) != 0).all()) and not is_one_step

    unasked = {i: name for i, name in enumerate(names) if name not in request.variables}
    counters = [
        i
        for i, name in unasked.items()
        if COUNTER.fullmatch(name) and i != time_column and not (values[:, i] % 1).any()
    ]
    # Where each row is a state, x, y and z are unknowns, as in the Lorenz system.
    only_rows_fit = request.hints.n_dofs == len(names) and len(names) != len(values)
    rows_are_states = has_row_per_time or request.hints.snapshots_in == "rows" or only_rows_fit
    pattern = CLEAR_COORDINATE if rows_are_states else COORDINATE
    # The corner of a table may name both of its axes: "x\t" or "x/t".
    coordinates = [
        i for i, name in unasked.items() if pattern.fullmatch(re.split(r"\\|/t$", name)[0])
    ]
    data = sorted(set(range(values.shape[1])) - {time_column, *counters, *coordinates})
    if not data:  # There is nothing else, so the coordinates are the unknowns.
        data = coordinates
        coordinates = []
    request.leave_out("columns", [names[i] for i in sorted(counters + coordinates)])
    return _Roles(times, has_row_per_time, coordinates, data)


def _time_column(table: Table, where: str, request: Request) -> int | None:
    """The index of the column that the user named for the times, or that is named like a time."""
    names = table.names
    if request.time_name in names:
        return names.index(str(request.time_name))
    matches = [i for i, name in enumerate(names) if TIME.fullmatch(name.partition("\\")[0])]
    if len(matches) > 1 or (request.time_name and not matches):
        raise InputError(
            f"{where} has {len(matches)} columns named like a time, among "
            f"[{', '.join(names):.200}]; name the right one with times="
        )
    if matches:
        return matches[0]
    if "T" in names and "T" not in request.variables and not any(map(COORDINATE.fullmatch, names)):
        column = table.values[:, names.index("T")]
        if (np.diff(column) > 0).all():
            raise FileFormatError(
                f"{where}: 'T' is ambiguous, since it rises like a time but may be a temperature; "
                "rename it to 'time', or to anything else for a temperature"
            )
    return None


def _has_column_per_time(table: Table, data_names: list[str], request: Request) -> bool:
    """Whether the columns beside the coordinates are states, rather than one state's variables."""
    if request.variables or any(map(TIME.fullmatch, table.names)) or len(data_names) < 2:
        return False
    if request.hints.snapshots_in == "columns":
        return True
    are_numbered = len(set(map(template, data_names))) == 1
    if are_numbered and len(data_names) > MOST_NUMBERED_COMPONENTS:
        return True
    return (
        request.hints.n_dofs == len(table.values)
        and not request.is_one_of_many
        and not any(map(COMPONENT.fullmatch, data_names))
    )


def _point_cloud(values: np.ndarray, coordinates: list[int]) -> Mesh | None:
    """The mesh that has a point for each row, if there are one to three columns of coordinates."""
    return of_corners(values[:, coordinates]) if 0 < len(coordinates) <= 3 else None


def _chosen_variables(
    names: list[str], columns: Iterable[int], where: str, request: Request
) -> dict[str, list[int]]:
    """The columns of each variable that was asked for, or else of all.

    "U:0", "U:1" and "U:2" are "U". "p (Pa)" is "p", unless an earlier column has that name.
    """
    if not names:
        raise InputError(
            f"{where} has no column names, so variable={request.variables[0]!r} picks nothing; "
            "leave it out"
        )
    variables: dict[str, list[int]] = {}
    for column in columns:
        full_name = names[column]
        component = COMPONENT.fullmatch(full_name)
        name = component[1] if component else TRAILING_UNIT.sub("", full_name)
        is_taken = name in variables and not component
        if full_name in request.variables or not name or is_taken:
            name = full_name
        variables.setdefault(name, []).append(column)
    chosen = request.choose(available=variables, default=variables, where=where)
    return {name: variables[name] for name in chosen}


def _as_array(
    table: Table, roles: _Roles, mesh: Mesh | None, where: str, request: Request
) -> Source:
    """The columns of data as one array, whose snapshots are its rows or its columns."""
    data = roles.data
    if request.variables:
        variables = _chosen_variables(table.names, data, where, request)
        data = [column for columns in variables.values() for column in columns]
    if data and data == list(range(data[0], data[-1] + 1)):
        values = table.values[:, data[0] : data[-1] + 1]  # A view spares a copy of a large table.
    else:
        values = table.values[:, data]

    snapshots_in = None
    times: np.ndarray | float | None = roles.times
    if roles.has_row_per_time:
        snapshots_in = "rows"
    elif roles.coordinates:
        snapshots_in = "columns"
    elif request.is_one_of_many:  # The file may hold one step.
        times = table.time
    unknowns: tuple[str, ...] = ()
    if table.names and snapshots_in != "columns":
        unknowns = tuple(table.names[column] for column in data)
    return Source(
        where, values, times=times, snapshots_in=snapshots_in, mesh=mesh, columns=unknowns
    )


def _steps_from_rows(table: Table, roles: _Roles, where: str, request: Request) -> Iterator[Source]:
    """The steps of a table with a row for each point: one step, or one for each of its times."""
    variables = _chosen_variables(table.names, roles.data, where, request)
    if roles.times is None:
        step_times = [table.time]
        blocks = [table.values]
    else:
        order = np.argsort(roles.times, kind="stable")
        distinct_times, first_rows = np.unique(roles.times[order], return_index=True)
        step_times = distinct_times.tolist()
        blocks = np.split(table.values[order], first_rows[1:])
        if len(blocks) > 1 and not roles.coordinates:
            repeated = roles.times[1:][np.diff(roles.times) == 0][0]
            raise FileFormatError(
                f"{where} repeats the time {repeated:g}, but has no coordinates; remove the "
                "repeated rows, or name the column of positions x"
            )
    is_series = len(blocks) > 1
    for block, time in zip(blocks, step_times, strict=True):
        yield Source(
            f"{where} at time {time or 0:g}" if is_series else where,
            {name: block[:, columns] for name, columns in variables.items()},
            times=time if request.wants_times else None,
            series=where if is_series else None,
            mesh=_point_cloud(block, roles.coordinates),
        )


def _steps_from_names(
    table: Table, data: list[int], mesh: Mesh | None, where: str, request: Request
) -> Iterator[Source]:
    """The steps of a table whose columns of data have their times in their names.

    In a parametric sweep the names have settings too, such as "k=2". Each makes a run.
    """
    columns_by_step: dict[tuple[str, float], list[int]] = defaultdict(list)
    names = list(table.names)
    for column in data:
        match = AT_TIME.fullmatch(names[column])
        assert match is not None
        before_time, time_text, later_settings = match.groups()
        name, _, earlier_settings = before_time.partition("@")
        names[column] = name.strip() or "state"
        columns_by_step[f"{earlier_settings} {later_settings}", float(time_text)].append(column)

    previous_settings = None
    for (settings, time), columns in columns_by_step.items():
        mu = [float(value) for value in PARAMETER_VALUE.findall(settings)]
        variables = _chosen_variables(names, columns, where, request)
        yield Source(
            f"{where} at time {time:g}",
            {name: table.values[:, indices] for name, indices in variables.items()},
            times=time,
            parameters=mu if mu and settings != previous_settings else None,
            series=(where, settings),
            mesh=mesh,
        )
        previous_settings = settings
