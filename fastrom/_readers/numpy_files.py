"""NumPy's .npy and .npz files."""

import io
import zipfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._formats.archive import npy_header, read_npy
from fastrom._support.errors import FileFormatError, InputError
from fastrom._support.paths import check_size

from .source import Request, Source
from .variables import Variables, pick


def read(path: Path, start: bytes, request: Request) -> Iterable[Source] | None:
    if start.startswith(b"\x93NUMPY"):
        if name := request.times or request.parameters:
            raise InputError(
                f"{path} holds one array, and no variable {name!r}; pass that as an array"
            )
        with path.open("rb") as file:
            return [Source(str(path), read_npy(file, request.max_bytes, str(path)))]
    return pick(path, _npz(path, request.max_bytes), request) if start.startswith(b"PK") else None


def _npz(path: Path, max_bytes: int) -> Variables:
    def read(entry: zipfile.ZipInfo) -> np.ndarray:
        check_size(entry.file_size, max_bytes, f"{entry.filename} in {path}")
        with zipfile.ZipFile(path) as archive:
            return read_npy(
                io.BytesIO(archive.read(entry)), max_bytes, f"{entry.filename} in {path}"
            )

    variables: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if entry.filename.endswith(".npy"):
                with archive.open(entry) as member:
                    variables[entry.filename[:-4]] = npy_header(member)[0], partial(read, entry)
    if not variables:
        raise FileFormatError(f"{path} is a zip archive without arrays; export it as .npz or CSV")
    return variables
