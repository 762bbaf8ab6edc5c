"""HDF5 files, those of MATLAB 7.3 among them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from fastrom._formats.snapshot_file import local_dataset

from . import names
from .source import Request, Source
from .variables import Variables, pick


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    if not h5py.is_hdf5(path):
        return None
    from_matlab, max_bytes = start.startswith(b"MATLAB"), request.max_bytes

    def values(file: h5py.File, name: str, limit: int) -> Any:
        dataset = local_dataset(file, name, limit)
        if h5py.check_ref_dtype(dataset.dtype) and limit == max_bytes:
            cells = dataset[()].ravel()
            return [values(file, file[cell].name, limit // (cells.size + 1)) for cell in cells]
        array = dataset[()]
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        return array.T if from_matlab else array  # MATLAB stores its axes in reverse.

    def time_of(file: h5py.File, name: str) -> Any:
        """An attribute of the dataset or of its group, or a number beside it."""
        group = file[name].parent
        for attributes in file[name].attrs, group.attrs:
            for key in filter(names.TIME.fullmatch, attributes):
                return attributes[key]
        beside = (
            local_dataset(file, f"{group.name}/{key}", max_bytes)
            for key in ("t", "time", "Time")
            if key in group
        )
        return next((each[()] for each in beside if each.size == 1), None)

    def sources() -> Iterator[Source]:
        variables: Variables = {}

        def visit(name: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset) and node.shape and not name.startswith("#"):
                is_text = (
                    h5py.check_string_dtype(node.dtype) or node.attrs.get("MATLAB_class") == b"char"
                )
                if not is_text:
                    variables[name] = (
                        node.shape[:: -1 if from_matlab else 1],
                        partial(values, file, name, max_bytes),
                    )

        with h5py.File(path, "r") as file:
            file.visititems(visit)
            yield from pick(path, variables, request, partial(time_of, file))

    return sources()
