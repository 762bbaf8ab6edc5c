"""NumPy's .npy and .npz files."""

import io
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._files.archive import npy_header, read_npy
from fastrom._support.errors import FileFormatError
from fastrom._support.paths import check_size

from . import Variables


def list_variables(path: Path, start: bytes, max_bytes: int) -> Variables | None:
    if start.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            array = read_npy(file, max_bytes, str(path))
        return {path.stem: (array.shape, lambda: array)}
    return _npz(path, max_bytes) if start.startswith(b"PK") else None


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
