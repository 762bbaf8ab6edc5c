"""Finding the runs and steps in what a user passed: arrays, files, folders, patterns and lists."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError, MissingFileError
from fastrom._support.paths import PathLike, as_path

from . import mesh_files, names, objects, read_file
from .axes import Hints, is_one_snapshot
from .source import Request, Source, listed

HIDDEN_ON_WINDOWS = ("desktop.ini", "thumbs.db")


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def find_sources(data: Any, request: Request, name: str = "the array") -> Iterator[Source]:
    """The arrays and steps in `data`, in order. Messages call data in memory by `name`."""
    entries = list(data) if isinstance(data, list | tuple) else []
    if is_path(data):
        yield from _from_path(data, request)
    elif objects.library_of(data):
        yield from objects.sources(data, name, request)
    elif entries and all(map(is_path, entries)):
        yield from _from_entries(_with_steps_sorted(entries, request), request)
    elif entries and all(map(_is_a_run, entries)):
        yield from _from_entries(entries, request)
    else:
        for variable in (*request.variables, request.time_name, request.parameter_name):
            if variable:
                raise InputError(
                    f"{variable!r} names a variable, but there is no file; pass its array instead"
                )
        yield Source(name, data)


def run_paths(data: Any, request: Request) -> list[Any]:
    """The paths that a folder, a pattern or a list stands for. A table's rows may name them."""
    if is_path(data):
        return _expanded(as_path(data), request)
    if isinstance(data, list | tuple) and all(map(is_path, data)):
        return list(data)
    return []


def is_step(source: Source, hints: Hints, *, is_one_of_many: bool) -> bool:
    """Whether a source is one time step of a run, rather than an array of whole runs."""
    if source.has_variables:
        return True
    shape = np.shape(checks.real_array(source.values, source.name))
    if source.snapshots_in is not None or np.size(source.times) > 1:
        return False
    has_neighbours = is_one_of_many or source.series is not None
    return has_neighbours and is_one_snapshot(shape, hints)


def _from_path(name: PathLike, request: Request) -> Iterator[Source]:
    path = as_path(name)
    if mesh_files.is_openfoam_case(path):
        yield from mesh_files.openfoam_case(path, request)
    elif paths := _expanded(path, request):
        yield from _from_entries(paths, request)
    else:
        yield from read_file(name, request)


def _from_entries(entries: list[Any], request: Request) -> Iterator[Source]:
    """The sources of each entry of a list, marked with the series that they belong to.

    Entries of one step each make one run. An entry that is a series stays a run of its own.
    """
    this_list = object()  # It equals no other list's series.
    entry_request = replace(request, is_one_of_many=request.is_one_of_many or len(entries) > 1)
    # With a row of parameters each, they are runs however short.
    are_runs = len(entries) > 1 and request.n_runs == len(entries) and not request.is_one_of_many
    for i, entry in enumerate(entries):
        for source in find_sources(entry, entry_request, f"trajectory {i}"):
            series: object = this_list
            if source.series is not None:
                series = (this_list, i, source.series)
            elif are_runs:
                series = (this_list, i)
            yield replace(source, series=series)


def _is_a_run(entry: Any) -> bool:
    """Whether an entry of a list can be a run, rather than a row of an array given as lists."""
    if is_path(entry) or objects.library_of(entry):
        return True
    if isinstance(entry, list | tuple) and entry and is_path(entry[0]):
        return True
    return checks.real_array(entry, "a trajectory").ndim > 1


def _with_steps_sorted(paths: list[Any], request: Request) -> list[Any]:
    """A list of files, in numeric order if they are the numbered steps of one run.

    Runs stay as they are, beside their parameters.
    """
    texts = [str(path) for path in paths]
    in_order = names.in_numeric_order(texts)
    differ_only_in_numbers = len({names.template(text) for text in texts}) == 1
    are_runs = request.steady or request.n_runs == len(paths)
    if in_order == texts or not differ_only_in_numbers or are_runs:
        return paths
    if not as_path(paths[0]).is_file():
        return paths
    first = next(read_file(paths[0], replace(request, is_one_of_many=True)))
    if first.series is None and is_step(first, request.hints, is_one_of_many=True):
        return in_order
    return paths


def _expanded(path: Path, request: Request) -> list[str]:
    """The files or folders that a folder or a pattern stands for, in numeric order.

    The list is empty for the path of a single file.
    """
    if path.is_dir():
        return names.in_numeric_order(map(str, _series_in_folder(path, request)))
    if path.exists() or not glob.has_magic(str(path)):
        return []
    matches = glob.glob(str(path))
    if not matches:
        raise MissingFileError(f"no file matches {path}; check the pattern")
    return names.in_numeric_order(matches)


def _series_in_folder(folder: Path, request: Request) -> list[Path]:
    """The entries of a folder that hold the data, without the logs and settings beside them."""
    entries = [entry for entry in folder.iterdir() if not _is_hidden(entry)]
    by_pattern = defaultdict(list)
    for entry in entries:
        by_pattern[_pattern_of(entry)].append(entry)
    # An index, such as a .pvd file, stands for the files that it lists.
    candidates = [key for key in by_pattern if key[1:].lower() in mesh_files.RUN_SUFFIXES]
    if not candidates:
        candidates = [key for key, group in by_pattern.items() if len(group) > 1]
    if not candidates:
        # Names without numbers, such as slow.npy and fast.npy, will do if all are of one type.
        suffixes = {entry.suffix if entry.is_file() else "" for entry in entries}
        if len(suffixes) == 1:
            return entries
    if len(candidates) != 1:
        example = folder / min(candidates, default="run*.npy")
        raise InputError(
            f"the folder {folder} holds [{listed(sorted(candidates or by_pattern))}], which is "
            f"not one series; pass a pattern, such as {example}"
        )
    (chosen,) = candidates
    request.leave_out("files", sorted(key for key in by_pattern if key != chosen))
    return by_pattern[chosen]


def _pattern_of(entry: Path) -> str:
    """The pattern that an entry shares with its series: u_*.npy for u_3.npy, *.pvd for an index."""
    if entry.suffix.lower() in mesh_files.RUN_SUFFIXES and entry.is_file():
        return f"*{entry.suffix}"
    return names.template(entry.name).replace("#.#", "#").replace("#", "*")


def _is_hidden(entry: Path) -> bool:
    return entry.name.startswith(".") or entry.name.lower() in HIDDEN_ON_WINDOWS
