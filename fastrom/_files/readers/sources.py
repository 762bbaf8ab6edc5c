"""Finding the arrays of snapshots, times and parameters in what a user passed."""

import os
from dataclasses import dataclass
from typing import Any

from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.paths import PathLike, as_path, check_size, reading

from . import list_variables
from .text_table import TIME_NAME, read_table


@dataclass(frozen=True)
class Source:
    """One array, with what its file says about it."""

    name: str
    values: Any
    times: Any = None
    parameters: Any = None
    snapshots_in: str | None = None


@dataclass(frozen=True)
class FileOptions:
    variable: str | None
    times: str | None
    parameters: str | None
    find_times: bool
    decimal: str | None
    header: bool | None
    max_bytes: int


def find_sources(source: Any, options: FileOptions) -> list[Source]:
    if is_path(source):
        return _from_file(source, options)
    entries = source if isinstance(source, list | tuple) else ()
    if entries and all(map(is_path, entries)):
        return [found for path in entries for found in _from_file(path, options)]
    if name := options.variable or options.times or options.parameters:
        raise InputError(f"{name!r} names a variable, but there is no file; pass its array instead")
    if entries and all(checks.real_array(entry, "a trajectory").ndim > 1 for entry in entries):
        return [Source(f"trajectory {i}", entry) for i, entry in enumerate(entries)]
    return [Source("the array", source)]


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _from_file(path: PathLike, options: FileOptions) -> list[Source]:
    with reading(path, "a file of snapshots") as file:
        variables = list_variables(file, options.max_bytes)
        if variables is None:
            check_size(file.stat().st_size, options.max_bytes, path)
            if options.parameters or (options.times and not TIME_NAME.fullmatch(options.times)):
                raise InputError(
                    f"{path} is a table, without variables; pass arrays instead of names"
                )
            table = read_table(file, options.decimal, options.header)
            return [Source(str(path), table.values, table.times, None, table.snapshots_in)]
        listing = ", ".join(f"{name} {shape}" for name, (shape, _) in variables.items())

        def read(name: str | None) -> Any:
            if name is not None and name.lstrip("/") not in variables:
                raise InputError(f"{path} has no variable {name!r}; choose from {listing:.500}")
            return None if name is None else variables[name.lstrip("/")][1]()

        name, time_name = options.variable, options.times
        if len(variables) == 1 and as_path(path).suffix.lower() == ".npy":
            name = None
        if name is None:
            others = (time_name, options.parameters)
            tables = [k for k, (shape, _) in variables.items() if sum(n > 1 for n in shape) > 1]
            choices = [k for k in tables or variables if k not in others]
            if len(choices) != 1:
                raise InputError(f"{path} holds {listing:.500}; pick the snapshots with variable=")
            name = choices[0]
        if options.find_times:
            group = name.lstrip("/").rpartition("/")[0]
            beside = [k for k in variables if k.rpartition("/")[0] == group and k != name]
            time_name = next((k for k in beside if TIME_NAME.fullmatch(k.rpartition("/")[2])), None)
        values, times, parameters = read(name), read(time_name), read(options.parameters)
        if not isinstance(values, list):
            return [Source(f"{name} in {path}", values, times, parameters)]
        clocks = times if isinstance(times, list) else [times] * len(values)
        return [
            Source(f"cell {i + 1} of {name} in {path}", cell, clock, None if i else parameters)
            for i, (cell, clock) in enumerate(zip(values, clocks, strict=True))
        ]
