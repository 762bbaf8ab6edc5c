"""MATLAB files before version 7.3."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io

from fastrom._support.paths import check_size

from . import Variables

MATLAB_TEXT = ("char", "struct", "function", "opaque", "object")


def list_variables(path: Path, start: bytes, max_bytes: int) -> Variables | None:
    if not start.startswith(b"MATLAB") and path.suffix.lower() != ".mat":
        return None

    def read(name: str, shape: tuple[int, ...]) -> Any:
        check_size(8 * math.prod(shape), max_bytes, f"{name} in {path}")
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        if value.dtype == object:
            return list(value.ravel(order="F"))
        return value.toarray() if hasattr(value, "toarray") else value

    return {
        name: (shape, partial(read, name, shape))
        for name, shape, kind in scipy.io.whosmat(path)
        if kind not in MATLAB_TEXT
    }
