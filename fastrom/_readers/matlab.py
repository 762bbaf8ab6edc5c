"""MATLAB files before version 7.3."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io

from fastrom._support.paths import check_size

from .source import Request, Source
from .variables import pick

MATLAB_TEXT = ("char", "struct", "function", "opaque", "object")


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    if not start.startswith(b"MATLAB") and path.suffix.lower() != ".mat":
        return None

    def values(name: str, shape: tuple[int, ...]) -> Any:
        check_size(8 * math.prod(shape), request.max_bytes, f"{name} in {path}")
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        if value.dtype == object:
            return list(value.ravel(order="F"))
        return value.toarray() if hasattr(value, "toarray") else value

    found = [(name, shape) for name, shape, kind in _contents(path) if kind not in MATLAB_TEXT]
    return pick(
        path,
        {
            name: (shape, partial(values, name, shape))
            for name, shape in found
            if not name.startswith("__")
        },
        request,
    )


def _contents(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    try:
        yield from scipy.io.whosmat(path)
    except TypeError:  # It cannot list a string, a table or a date, so each is tried alone.
        with path.open("rb") as file:
            for _, single in scipy.io.matlab.varmats_from_mat(file):
                with suppress(TypeError):
                    yield from scipy.io.whosmat(single)
