"""The reader of MATLAB files before version 7.3. Later ones are HDF5."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io

from fastrom._support.paths import check_size

from .source import Request, Source
from .variables import Variable, pick

NON_NUMERIC_CLASSES = ("char", "struct", "function", "opaque", "object")


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    """The sources of a MATLAB file, or None for another format."""
    # A file of version 4 has no signature.
    if not start.startswith(b"MATLAB") and path.suffix.lower() != ".mat":
        return None
    variables = {}
    for name, shape, matlab_class in _contents(path):
        if matlab_class not in NON_NUMERIC_CLASSES and not name.startswith("__"):
            variables[name] = Variable(shape, partial(_load, path, name, shape, request.max_bytes))
    return pick(path, variables, request)


def _contents(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """The name, the shape and the class of each variable that SciPy can list."""
    try:
        yield from scipy.io.whosmat(path)
    except TypeError:  # It cannot list a string, a table or a date, so each is tried alone.
        with path.open("rb") as file:
            for _, single in scipy.io.matlab.varmats_from_mat(file):
                with suppress(TypeError):
                    yield from scipy.io.whosmat(single)


def _load(path: Path, name: str, shape: tuple[int, ...], max_bytes: int) -> Any:
    """A variable as a dense array, or a cell array as a list."""
    check_size(8 * math.prod(shape), max_bytes, f"{name} in {path}")
    value = scipy.io.loadmat(path, variable_names=[name])[name]
    if value.dtype == object:
        return list(value.ravel(order="F"))
    return value.toarray() if hasattr(value, "toarray") else value
