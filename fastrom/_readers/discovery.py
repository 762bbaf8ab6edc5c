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
from .axes import is_one_snapshot
from .source import Request, Source, listed

HIDDEN_ON_WINDOWS = ("desktop.ini", "thumbs.db")


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def find_sources(given: Any, request: Request, name: str = "the array") -> Iterator[Source]:
    entries = list(given) if isinstance(given, list | tuple) else []
    if is_path(given):
        path = as_path(given)
        if mesh_files.is_openfoam_case(path):
            yield from mesh_files.openfoam_case(path, request)
        elif members := members_of(path, request):
            yield from _from_entries(members, request)
        else:
            yield from read_file(given, request)
    elif objects.library_of(given):
        yield from objects.sources(given, name, request)
    elif entries and all(map(is_path, entries)):
        yield from _from_entries(_ordered(entries, request), request)
    elif entries and all(map(_is_a_run, entries)):
        yield from _from_entries(entries, request)
    elif wanted := next(
        filter(None, (*request.variables, request.times, request.parameters)), None
    ):
        raise InputError(
            f"{wanted!r} names a variable, but there is no file; pass its array instead"
        )
    else:
        yield Source(name, given)


def members_of(path: Path, request: Request) -> list[PathLike]:
    """The files or folders that a folder or a pattern stands for, in numeric order."""
    if path.is_dir():
        return [*names.in_numeric_order(map(str, _in_folder(path, request)))]
    if path.exists() or not glob.has_magic(str(path)):
        return []
    if not (found := glob.glob(str(path))):
        raise MissingFileError(f"no file matches {path}; check the pattern")
    return [*names.in_numeric_order(found)]


def _is_hidden(entry: Path) -> bool:
    return entry.name.startswith(".") or entry.name.lower() in HIDDEN_ON_WINDOWS


def _in_folder(folder: Path, request: Request) -> list[Path]:
    entries = [entry for entry in folder.iterdir() if not _is_hidden(entry)]
    groups = defaultdict(list)
    for entry in entries:
        is_index = entry.suffix.lower() in mesh_files.RUNS and entry.is_file()
        groups[
            f"*{entry.suffix}"
            if is_index
            else names.template(entry.name).replace("#.#", "#").replace("#", "*")
        ].append(entry)
    # An index stands for the files that it lists.
    keys = [key for key in groups if key[1:].lower() in mesh_files.RUNS] or [
        key for key in groups if len(groups[key]) > 1
    ]
    if not keys and entries and len({entry.suffix * entry.is_file() for entry in entries}) == 1:
        return entries
    if len(keys) != 1:
        raise InputError(
            f"the folder {folder} holds [{listed(sorted(keys or groups))}], which is not one "
            f"series; pass a pattern, such as {folder / min(keys, default='run*.npy')}"
        )
    request.leave_out("files", sorted(key for key in groups if key != keys[0]))
    return groups[keys[0]]


def _ordered(paths: list[Any], request: Request) -> list[Any]:
    """Numbered steps go in numeric order. Runs stay as they are, beside their parameters."""
    ordered = names.in_numeric_order(texts := list(map(str, paths)))
    is_series = (
        len({names.template(text) for text in texts}) == 1
        and not request.steady
        and request.n_runs != len(paths)
    )
    if ordered != texts and is_series and as_path(paths[0]).is_file():
        first = next(read_file(paths[0], replace(request, is_one_of_many=True)))
        if first.series is None and is_step(first, replace(request, is_one_of_many=True)):
            return ordered
    return paths


def is_step(source: Source, request: Request) -> bool:
    if isinstance(source.values, dict):
        return True
    shape = np.shape(checks.real_array(source.values, source.name))
    if source.snapshots_in is not None or np.size(source.times) > 1:
        return False
    return (request.is_one_of_many or source.series is not None) and is_one_snapshot(
        shape, request.hints
    )


def _is_a_run(entry: Any) -> bool:
    if (
        is_path(entry)
        or objects.library_of(entry)
        or (isinstance(entry, list | tuple) and entry and is_path(entry[0]))
    ):
        return True
    return checks.real_array(entry, "a trajectory").ndim > 1


def _from_entries(entries: list[Any], request: Request) -> Iterator[Source]:
    together, inner = (
        object(),
        replace(request, is_one_of_many=request.is_one_of_many or len(entries) > 1),
    )
    for i, entry in enumerate(entries):
        # With a row of parameters each, they are runs however short.
        series = (
            (together, i)
            if request.n_runs == len(entries) > 1 and not request.is_one_of_many
            else together
        )
        for source in find_sources(entry, inner, f"trajectory {i}"):
            yield replace(
                source, series=series if source.series is None else (together, i, source.series)
            )
