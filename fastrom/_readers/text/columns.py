"""What the columns of a table are: times, coordinates, counters, variables or snapshots."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastrom._readers import names as meanings
from fastrom._readers.source import Request, Source
from fastrom._support.errors import FileFormatError, InputError
from fastrom._support.mesh import Mesh, of_corners

from .table import Table, read_table

# COMSOL's "T (K) @ t=0.1, k=2", and the plainer "u(t=0.1)" and "t=0.1".
AT_TIME = re.compile(r"(.*?)[\s@(_]*(?:\d+: )?(?<![^\W_])(?:t|[Tt]ime)\s*=\s*([-+.\deE]+)(.*)")
COMPONENT = re.compile(r"(.+):\d")


def read(path: Path, start: bytes, request: Request) -> Iterable[Source]:
    if (suffix := path.suffix.lower()) in (
        ".npy",
        ".npz",
        ".h5",
        ".hdf5",
        ".nc",
    ) and not start.startswith(b"\x80"):
        raise ValueError(f"it does not start as a {suffix} file does")
    n_dofs = request.hints.n_dofs
    table = read_table(
        path, request.decimal, request.header, request.max_bytes, n_dofs and min(n_dofs, 2)
    )
    if (
        n_dofs and table.values.shape == (n_dofs, 2) and request.is_one_of_many
    ):  # It may be one step.
        table = read_table(path, request.decimal, request.header, request.max_bytes)
    if table.n_comments:
        request.leave_out("comment lines")
    return sources(table, str(path), request)


def sources(table: Table, where: str, request: Request) -> Iterable[Source]:
    if request.parameters:
        raise InputError(
            f"{where} is a table, and cannot hold parameters={request.parameters!r}; pass an "
            "array or a file of them"
        )
    turned = not any(map(meanings.TIME.fullmatch, table.names)) and any(
        label == request.times
        or meanings.TIME.fullmatch(label)
        or meanings.CLEAR_COORDINATE.fullmatch(label)
        for label in table.labels
    )
    if turned:
        table = replace(table, values=table.values.T, names=table.labels, labels=[])
    request.leave_out("row labels", table.labels)
    values, names = table.values, table.names
    clock = _time_column(table, where, request)
    times = None if clock is None else values[:, clock]
    by_rows = (
        times is not None
        and bool((np.diff(times) != 0).all())
        and not (len(times) == 1 and request.is_one_of_many)
    )
    counters = [
        i
        for i, name in enumerate(names)
        if meanings.COUNTER.fullmatch(name)
        and i != clock
        and name not in request.variables
        and not (values[:, i] % 1).any()
    ]
    says_rows = (
        by_rows
        or request.hints.snapshots_in == "rows"
        or request.hints.n_dofs == len(names) != len(values)
    )
    pattern = meanings.CLEAR_COORDINATE if says_rows else meanings.COORDINATE
    axes = [
        i
        for i, name in enumerate(names)
        if pattern.fullmatch(re.split(r"\\|/t$", name)[0]) and name not in request.variables
    ]
    rest = sorted(set(range(values.shape[1])) - {clock, *counters, *axes})
    if not rest:
        rest, axes = axes, []
    request.leave_out("columns", [names[i] for i in sorted(counters + axes)])
    mesh = of_corners(values[:, axes]) if 0 < len(axes) <= 3 and not by_rows else None
    if names and times is None and rest and all(AT_TIME.fullmatch(names[i]) for i in rest):
        return _dated_columns(table, rest, where, mesh, request)
    if (
        not by_rows
        and (times is not None or request.variables or axes)
        and not _are_snapshots(table, rest, request)
    ):
        return _steps(table, rest, axes, times, where, request)
    if request.variables:
        rest = [i for group in _chosen(names, rest, where, request).values() for i in group]
    kept = (
        values[:, rest[0] : rest[-1] + 1]
        if rest and rest == list(range(rest[0], rest[-1] + 1))
        else values[:, rest]
    )
    side = "rows" if by_rows else "columns" if axes else None
    return [
        Source(
            where,
            kept,
            table.time if side is None and request.is_one_of_many else times,
            None,
            side,
            mesh=mesh,
            columns=tuple(names[i] for i in rest) if names and side != "columns" else (),
        )
    ]


def _time_column(table: Table, where: str, request: Request) -> int | None:
    names = table.names
    if request.times in names:
        return names.index(str(request.times))
    found = [i for i, name in enumerate(names) if meanings.TIME.fullmatch(name.partition("\\")[0])]
    if len(found) > 1 or (request.times and not found):
        raise InputError(
            f"{where} has {len(found)} columns named like a time, among "
            f"[{', '.join(names):.200}]; name the right one with times="
        )
    if (
        not found
        and "T" in names
        and "T" not in request.variables
        and not any(map(meanings.COORDINATE.fullmatch, names))
        and (np.diff(table.values[:, names.index("T")]) > 0).all()
    ):
        raise FileFormatError(
            f"{where}: 'T' is ambiguous, since it rises like a time but may be a temperature; "
            "rename it to 'time', or to anything else for a temperature"
        )
    return found[0] if found else None


def _are_snapshots(table: Table, rest: list[int], request: Request) -> bool:
    """Whether the columns beside the coordinates are states, rather than one state's variables."""
    names = [table.names[i] for i in rest] if table.names else []
    if request.variables or any(map(meanings.TIME.fullmatch, table.names)) or len(names) < 2:
        return False
    if request.hints.snapshots_in == "columns":
        return True
    is_numbered = len(set(map(meanings.template, names))) == 1 and len(names) > 3
    return is_numbered or (
        request.hints.n_dofs == len(table.values)
        and not request.is_one_of_many
        and not any(map(COMPONENT.fullmatch, names))
    )


def _chosen(
    names: list[str], columns: Iterable[int], where: str, request: Request
) -> dict[str, list[int]]:
    """Each variable's columns. U:0, U:1 and U:2 are U."""
    if not names:
        raise InputError(
            f"{where} has no column names, so variable={request.variables[0]!r} picks nothing; "
            "leave it out"
        )
    groups = defaultdict(list)
    for i in columns:
        short = (
            found[1]
            if (found := COMPONENT.fullmatch(names[i]))
            else re.sub(r"\s*[\[(].*", "", names[i])
        )
        groups[
            names[i]
            if names[i] in request.variables or not short or (short in groups and not found)
            else short
        ].append(i)
    return {name: groups[name] for name in request.choose(groups, groups, where)}


def _steps(
    table: Table,
    rest: list[int],
    axes: list[int],
    times: np.ndarray | None,
    where: str,
    request: Request,
) -> Iterator[Source]:
    """One row per place, for one step or for several."""
    chosen = _chosen(table.names, rest, where, request)
    if times is None:
        parts, clock = [table.values], [table.time]
    else:
        order = np.argsort(times, kind="stable")
        clock, firsts = (each.tolist() for each in np.unique(times[order], return_index=True))
        parts = np.split(table.values[order], firsts[1:])
        if len(parts) > 1 and not axes:
            repeated = times[1:][np.diff(times) == 0][0]
            raise FileFormatError(
                f"{where} repeats the time {repeated:g}, but has no coordinates; remove the "
                "repeated rows, or name the column of positions x"
            )
    for part, time in zip(parts, clock, strict=True):
        yield Source(
            where + f" at time {time or 0:g}" * (len(parts) > 1),
            {name: part[:, columns] for name, columns in chosen.items()},
            time if request.find_times or request.times else None,
            series=where if len(parts) > 1 else None,
            mesh=of_corners(part[:, axes]) if 0 < len(axes) <= 3 else None,
        )


def _dated_columns(
    table: Table, rest: list[int], where: str, mesh: Mesh | None, request: Request
) -> Iterator[Source]:
    steps: dict[tuple[str, float], list[int]] = defaultdict(list)
    names = list(table.names)
    for i in rest:
        found = AT_TIME.fullmatch(names[i])
        assert found is not None
        name, _, before = found[1].partition("@")
        names[i] = name.strip() or "state"
        steps[f"{before} {found[3]}", float(found[2])].append(i)
    previous = None
    for (settings, time), columns in steps.items():
        mu = [float(value) for value in re.findall(r"=\s*([-+.\deE]+)", settings)]
        step = {
            name: table.values[:, group]
            for name, group in _chosen(names, columns, where, request).items()
        }
        yield Source(
            f"{where} at time {time:g}",
            step,
            time,
            mu if mu and settings != previous else None,
            series=(where, settings),
            mesh=mesh,
        )
        previous = settings
