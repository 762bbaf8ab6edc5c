"""Named arrays in other programs' files, recognised by their content."""

import io
import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from .._archive import npy_header, read_npy
from .._errors import FileFormatError
from .._files import check_size
from .hdf5 import local_dataset

# By name: the shape, and a function that reads the values. A list stands for a MATLAB cell array.
Variables = dict[str, tuple[tuple[int, ...], Callable[[], Any]]]
MATLAB_TEXT = ("char", "struct", "function", "opaque", "object")


def list_variables(path: Path, max_bytes: int) -> Variables | None:
    """None for a file that is none of .npy, .npz, .mat and HDF5."""
    with path.open("rb") as file:
        start = file.read(128)
    suffix = path.suffix.lower()
    if h5py.is_hdf5(path):
        return _hdf5(path, max_bytes, from_matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            array = read_npy(file, max_bytes, str(path))
        return {path.stem: (array.shape, lambda: array)}
    if start.startswith(b"PK"):
        return _npz(path, max_bytes)
    if start.startswith(b"MATLAB") or suffix == ".mat":
        return _matlab(path, max_bytes)
    if suffix in (".npy", ".npz", ".h5", ".hdf5"):
        raise ValueError(f"it does not start as a {suffix} file does")
    return None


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


def _matlab(path: Path, max_bytes: int) -> Variables:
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


def _hdf5(path: Path, max_bytes: int, from_matlab: bool) -> Variables:
    def values(file: h5py.File, name: str, limit: int) -> Any:
        dataset = local_dataset(file, name, limit)
        if h5py.check_ref_dtype(dataset.dtype) and limit == max_bytes:
            cells = dataset[()].ravel()
            return [values(file, file[cell].name, limit // (cells.size + 1)) for cell in cells]
        array = dataset[()]
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        return array.T if from_matlab else array  # MATLAB stores its axes in reverse.

    def read(name: str) -> Any:
        with h5py.File(path, "r") as file:
            return values(file, name, max_bytes)

    variables: dict[str, Any] = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape and not name.startswith("#"):
            is_text = (
                h5py.check_string_dtype(node.dtype) or node.attrs.get("MATLAB_class") == b"char"
            )
            if not is_text:
                variables[name] = node.shape[:: -1 if from_matlab else 1], partial(read, name)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables
