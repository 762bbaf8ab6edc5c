"""HDF5 files, those of MATLAB 7.3 among them."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py

from fastrom._files.snapshot_file import local_dataset

from . import Variables


def list_variables(path: Path, start: bytes, max_bytes: int) -> Variables | None:
    if not h5py.is_hdf5(path):
        return None
    from_matlab = start.startswith(b"MATLAB")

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
