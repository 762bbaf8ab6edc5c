"""The small tables that go with snapshots and solves: parameters, times and input signals."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike, reading

from . import names, read_file
from .axes import Hints
from .source import Request
from .text.table import Table, read_table


def side_table(
    path: PathLike, decimal: str | None = None, header: bool | None = None, width: int | None = None
) -> Table:
    """Every column stays, whatever its name."""
    with reading(path, "a table") as file:
        if file.suffix.lower() not in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
            return read_table(file, decimal, header, DEFAULT_MAX_BYTES, width)
    request = Request(
        Hints(None, None, 1, None, False, None),
        (),
        None,
        None,
        False,
        None,
        None,
        DEFAULT_MAX_BYTES,
    )
    values = np.atleast_1d(checks.finite_array(next(read_file(path, request)).values, str(path)))
    return Table(
        values.reshape(len(values), -1) if values.ndim > 1 or width != values.size else values[None]
    )


def read_parameters(
    path: PathLike,
    decimal: str | None = None,
    header: bool | None = None,
    width: int | None = None,
    runs: Sequence[PathLike] = (),
) -> np.ndarray:
    """A row per run. Rows that are labelled with the runs' files go with those files."""
    table = side_table(path, decimal, header, width)
    values, labels = table.values, table.labels
    first = next(iter(table.names), "")
    numbers_runs = (
        _numbers_runs(first) and values.shape[1] not in (1, width) and not (values[:, 0] % 1).any()
    )
    if numbers_runs and not labels:
        values, labels = values[:, 1:], [str(int(number)) for number in values[:, 0]]
    if not labels or not runs:
        return values
    for key in (lambda name: Path(name).name, lambda name: Path(name).stem, _last_number):
        rows, wanted = (
            {key(label): i for i, label in enumerate(labels)},
            [key(str(run)) for run in runs],
        )
        if (
            len(rows) == len(labels)
            and len(set(wanted)) == len(wanted)
            and rows.keys() >= set(wanted)
        ):
            return values[[rows[name] for name in wanted]]
    if numbers_runs and labels == [str(int(labels[0]) + i) for i in range(len(labels))]:
        return values
    raise InputError(
        f"the rows of {path} are labelled {labels[0]!r} and so on, which does not match the runs, "
        f"such as {Path(runs[0]).name!r}; label each row with its file's name, or remove the "
        "labels"
    )


def _numbers_runs(name: str) -> bool:
    return name.lower() in ("run", "case", "id", "index", "sample", "no", "unnamed: 0")


def _last_number(name: str) -> str:
    digits = "".join(c if c.isdecimal() else " " for c in Path(name).stem).split()
    return str(int(digits[-1])) if digits else name


def read_signal(
    path: PathLike, decimal: str | None = None, header: bool | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The times are in the column so named or, without names, in the first."""
    table = side_table(path, decimal, header, 2)
    found = (
        [i for i, name in enumerate(table.names) if names.TIME.fullmatch(name)]
        if table.names
        else [0]
    )
    if len(found) != 1 or table.values.shape[1] < 2:
        raise InputError(
            f"{path} must have one column named t or time, and one for each input; it has "
            f"{table.names or table.values.shape[1]}"
        )
    return checks.increasing(table.values[:, found[0]], f"the times in {path}"), np.delete(
        table.values, found, axis=1
    )
