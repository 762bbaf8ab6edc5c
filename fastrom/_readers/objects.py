"""The containers of xarray, pandas and pyMOR, recognised without importing them."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError

from . import named_axes, names
from .source import Request, Source
from .text import columns
from .text.table import Table


def library_of(value: Any) -> str | None:
    roots = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((root for root in roots if root in ("xarray", "pandas", "pymor")), None)


def sources(value: Any, name: str, request: Request) -> Iterable[Source]:
    if (library := library_of(value)) == "xarray":
        return named_axes.sources(name, _named(value), request)
    if library == "pandas":
        return columns.sources(_table(value, name, request), name, request)
    if not hasattr(value, "to_numpy"):
        raise InputError(
            f"{name} is a {type(value).__name__}; pass a VectorArray, or what its to_numpy() "
            "returns"
        )
    array = value.to_numpy()
    # pyMOR has put the vectors in columns since 2025.1.
    in_columns = tuple(map(int, sys.modules["pymor"].__version__.split(".")[:1])) >= (2025,)
    return [Source(name, array.T if in_columns else array, snapshots_in="rows", series=name)]


def _named(value: Any) -> dict[str, named_axes.Named]:
    dataset = value if hasattr(value, "data_vars") else value.to_dataset(name=value.name or "state")
    dataset = sys.modules["xarray"].decode_cf(dataset, decode_times=False, decode_timedelta=False)
    return {
        str(name): named_axes.Named(
            tuple(map(str, each.dims)),
            each.shape,
            lambda index, each=each: np.asarray(each[index]),  # type: ignore[misc]
            name in dataset.coords or str(name).endswith(("_bnds", "_bounds")),
            each.dtype.kind in "Mm" and each.ndim < 2,
        )
        for name, each in dataset.variables.items()
        if each.dtype.kind in "fiucMm" or names.TIME.fullmatch(str(name))
    }


def _table(value: Any, name: str, request: Request) -> Table:
    frame = value.to_frame() if value.ndim == 1 else value
    if frame.index.dtype.kind in "Mm":
        frame = frame.rename_axis("time")
    if any(
        pattern.fullmatch(str(level))
        for level in frame.index.names
        for pattern in (names.TIME, names.COORDINATE)
    ):
        frame = frame.reset_index()
    elif frame.index.dtype.kind == "f":
        request.leave_out("the index, which is not named time")
    titles, found = [str(title) for title in frame.columns], []
    for title, (_, column) in zip(titles, frame.items(), strict=True):
        if column.dtype.kind in "Mm":
            column = (column - column.iloc[0]).dt.total_seconds()
        found.append(
            checks.real_array(
                column.to_numpy(na_value=np.nan) if column.hasnans else column.to_numpy(),
                f"the column {title!r} of {name}",
            )
        )
    if names.TIME.fullmatch(str(frame.columns.name)):
        titles = [title if names.COORDINATE.fullmatch(title) else f"t={title}" for title in titles]
    return Table(np.array(found).T, titles)
