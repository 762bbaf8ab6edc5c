"""The containers of xarray, pandas and pyMOR, recognised without importing those libraries."""

import sys
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError

from . import named_axes, names
from .named_axes import NamedArray
from .source import Request, Source
from .text import columns
from .text.table import Table

LIBRARIES = ("xarray", "pandas", "pymor")
# Kinds of NumPy's types.
DATE_KINDS = "Mm"  # dates and durations
NUMBER_KINDS = "fiuc"


def library_of(value: Any) -> str | None:
    """The one of `LIBRARIES` that defines the value's class or a base of it, if any does."""
    for base in type(value).__mro__:
        package = base.__module__.partition(".")[0]
        if package in LIBRARIES:
            return package
    return None


def sources(value: Any, name: str, request: Request) -> Iterable[Source]:
    """The arrays or steps in a container of one of `LIBRARIES`."""
    library = library_of(value)
    if library == "xarray":
        return named_axes.sources(name, _xarray_variables(value), request)
    if library == "pandas":
        return columns.sources(_pandas_table(value, name, request), name, request)
    return [Source(name, _pymor_rows(value, name), snapshots_in="rows", series=name)]


def _pymor_rows(value: Any, name: str) -> np.ndarray:
    """A VectorArray as (vector, unknown)."""
    if not hasattr(value, "to_numpy"):
        raise InputError(
            f"{name} is a {type(value).__name__}; pass a VectorArray, or what its to_numpy() "
            "returns"
        )
    array = value.to_numpy()
    # pyMOR has put the vectors in columns since 2025.1.
    release_year = int(sys.modules["pymor"].__version__.partition(".")[0])
    return array.T if release_year >= 2025 else array


def _xarray_variables(value: Any) -> dict[str, NamedArray]:
    """The numbers and times of a Dataset or a DataArray, unpacked by their scales and offsets."""
    dataset = value if hasattr(value, "data_vars") else value.to_dataset(name=value.name or "state")
    dataset = sys.modules["xarray"].decode_cf(dataset, decode_times=False, decode_timedelta=False)
    return {
        str(name): NamedArray(
            axes=tuple(map(str, variable.dims)),
            shape=variable.shape,
            read=partial(_read_part, variable),
            is_coordinate=name in dataset.coords or str(name).endswith(("_bnds", "_bounds")),
            is_time=variable.dtype.kind in DATE_KINDS and variable.ndim < 2,
        )
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in NUMBER_KINDS + DATE_KINDS or names.TIME.fullmatch(str(name))
    }


def _read_part(variable: Any, index: Any) -> np.ndarray:
    return np.asarray(variable[index])


def _pandas_table(value: Any, name: str, request: Request) -> Table:
    """A DataFrame or a Series as a table. An index of times or coordinates becomes a column."""
    frame = value.to_frame() if value.ndim == 1 else value
    if frame.index.dtype.kind in DATE_KINDS:
        frame = frame.rename_axis("time")
    levels = [str(level) for level in frame.index.names]
    if any(names.TIME.fullmatch(level) or names.COORDINATE.fullmatch(level) for level in levels):
        frame = frame.reset_index()
    elif frame.index.dtype.kind == "f":
        request.leave_out("the index, which is not named time")
    titles = [str(title) for title in frame.columns]
    arrays = [
        _as_numbers(column, f"the column {title!r} of {name}")
        for title, (_, column) in zip(titles, frame.items(), strict=True)
    ]
    if names.TIME.fullmatch(str(frame.columns.name)):  # Each column is the state at its own time.
        titles = [title if names.COORDINATE.fullmatch(title) else f"t={title}" for title in titles]
    return Table(np.array(arrays).T, titles)


def _as_numbers(column: Any, name: str) -> np.ndarray:
    """A column as real numbers, with NaN for what is missing. Dates are seconds from the first."""
    if column.dtype.kind in DATE_KINDS:
        column = (column - column.iloc[0]).dt.total_seconds()
    values = column.to_numpy(na_value=np.nan) if column.hasnans else column.to_numpy()
    return checks.real_array(values, name)
