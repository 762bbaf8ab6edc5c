"""The reader of NumPy's .npy and .npz files."""

import io
import zipfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from fastrom._formats.archive import npy_header, read_npy
from fastrom._support.errors import FileFormatError, InputError
from fastrom._support.paths import check_size

from .source import Request, Source
from .variables import Variable, pick

NPY_SIGNATURE = b"\x93NUMPY"
ZIP_SIGNATURE = b"PK"


def read(path: Path, start: bytes, request: Request) -> Iterable[Source] | None:
    """The sources of a .npy or .npz file, or None for another format."""
    if start.startswith(ZIP_SIGNATURE):
        return pick(path, _npz_variables(path, request.max_bytes), request)
    if not start.startswith(NPY_SIGNATURE):
        return None
    name = request.time_name or request.parameter_name
    if name:
        raise InputError(f"{path} holds one array, and no variable {name!r}; pass that as an array")
    with path.open("rb") as file:
        return [Source(str(path), read_npy(file, request.max_bytes, str(path)))]


def _npz_variables(path: Path, max_bytes: int) -> dict[str, Variable]:
    """The arrays of a zip archive. Only their headers are read here."""
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if entry.filename.endswith(".npy"):
                with archive.open(entry) as member:
                    shape, _ = npy_header(member)
                name = entry.filename.removesuffix(".npy")
                variables[name] = Variable(shape, partial(_read_member, path, entry, max_bytes))
    if not variables:
        raise FileFormatError(f"{path} is a zip archive without arrays; export it as .npz or CSV")
    return variables


def _read_member(path: Path, entry: zipfile.ZipInfo, max_bytes: int) -> np.ndarray:
    what = f"{entry.filename} in {path}"
    check_size(entry.file_size, max_bytes, what)
    with zipfile.ZipFile(path) as archive:
        return read_npy(io.BytesIO(archive.read(entry)), max_bytes, what)
