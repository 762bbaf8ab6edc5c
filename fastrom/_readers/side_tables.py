"""The small tables that go with snapshots and solves: parameters, times and input signals.

`decimal`, `header` and `width` settle what is ambiguous in a text file, as in `read_table`.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike, reading

from . import names, read_file
from .source import Request
from .text.table import Table, read_table

BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
# A first column of whole numbers with one of these names is no parameter, but numbers the runs.
RUN_NUMBER_NAMES = ("run", "case", "id", "index", "sample", "no", "unnamed: 0")


def side_table(
    path: PathLike, decimal: str | None = None, header: bool | None = None, width: int | None = None
) -> Table:
    """The table in a text file, or the one array in a binary file. No column is left out."""
    with reading(path, "a table") as file:
        if file.suffix.lower() not in BINARY_SUFFIXES:
            return read_table(
                file, decimal=decimal, header=header, max_bytes=DEFAULT_MAX_BYTES, width=width
            )
    values = next(read_file(path, Request())).values
    values = np.atleast_1d(checks.finite_array(values, str(path)))
    if values.ndim == 1 and values.size == width:  # Any other vector is a column.
        return Table(values[None])
    return Table(values.reshape(len(values), -1))


def read_parameters(
    path: PathLike,
    decimal: str | None = None,
    header: bool | None = None,
    width: int | None = None,
    runs: Sequence[PathLike] = (),
) -> np.ndarray:
    """A table of parameters, (run, parameter).

    Rows that are labelled with the files in `runs` are put in the order of those files.
    """
    table = side_table(path, decimal, header, width)
    values = table.values
    labels = table.labels
    has_run_numbers = _has_run_numbers(table, width)
    if has_run_numbers and not labels:
        labels = [str(int(number)) for number in values[:, 0]]
        values = values[:, 1:]
    if not labels or not runs:
        return values
    rows = _row_of_each_run(labels, runs)
    if rows is not None:
        return values[rows]
    # Numbers that only count the rows need not be those in the files' names.
    if has_run_numbers and labels == [str(int(labels[0]) + i) for i in range(len(labels))]:
        return values
    raise InputError(
        f"the rows of {path} are labelled {labels[0]!r} and so on, which does not match the runs, "
        f"such as {Path(runs[0]).name!r}; label each row with its file's name, or remove the "
        "labels"
    )


def _has_run_numbers(table: Table, n_parameters: int | None) -> bool:
    """Whether the first column numbers the runs, and is not needed as a parameter."""
    if not table.names or table.names[0].lower() not in RUN_NUMBER_NAMES:
        return False
    is_whole = not (table.values[:, 0] % 1).any()
    return is_whole and table.values.shape[1] not in (1, n_parameters)


def _row_of_each_run(labels: list[str], runs: Sequence[PathLike]) -> list[int] | None:
    """Match labels to files by name, by name without a suffix, or by number. None if none fits."""
    for key in _file_name, _stem, _last_number:
        rows = {key(label): row for row, label in enumerate(labels)}
        wanted = [key(str(run)) for run in runs]
        are_distinct = len(rows) == len(labels) and len(set(wanted)) == len(wanted)
        if are_distinct and rows.keys() >= set(wanted):
            return [rows[name] for name in wanted]
    return None


def _file_name(path: str) -> str:
    return Path(path).name


def _stem(path: str) -> str:
    return Path(path).stem


def _last_number(path: str) -> str:
    """The last whole number in a file's name, such as "7" for run_007.npy, or else the path."""
    numbers = "".join(c if c.isdecimal() else " " for c in _stem(path)).split()
    return str(int(numbers[-1])) if numbers else path


def read_signal(
    path: PathLike, decimal: str | None = None, header: bool | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The times of an input signal, and its values (time, input).

    The times are in the column so named or, without names, in the first.
    """
    table = side_table(path, decimal, header, width=2)
    time_columns = [0]
    if table.names:
        time_columns = [i for i, name in enumerate(table.names) if names.TIME.fullmatch(name)]
    if len(time_columns) != 1 or table.values.shape[1] < 2:
        raise InputError(
            f"{path} must have one column named t or time, and one for each input; it has "
            f"{table.names or table.values.shape[1]}"
        )
    times = checks.increasing(table.values[:, time_columns[0]], f"the times in {path}")
    return times, np.delete(table.values, time_columns, axis=1)
