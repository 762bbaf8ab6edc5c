"""The reader of HDF5 files, those of MATLAB 7.3 among them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from fastrom._formats.snapshot_file import local_dataset

from . import names
from .source import Request, Source
from .variables import Variable, pick


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    """The sources of an HDF5 file, or None for another format."""
    if not h5py.is_hdf5(path):
        return None
    return _sources(path, request, is_matlab=start.startswith(b"MATLAB"))


def _sources(path: Path, request: Request, *, is_matlab: bool) -> Iterator[Source]:
    with h5py.File(path, "r") as file:
        datasets = _Datasets(file, request.max_bytes, is_matlab=is_matlab)
        yield from pick(path, datasets.variables(), request, datasets.time_of)


class _Datasets:
    """The datasets of an open HDF5 file."""

    def __init__(self, file: h5py.File, max_bytes: int, *, is_matlab: bool) -> None:
        self._file = file
        self._max_bytes = max_bytes
        self._is_matlab = is_matlab  # MATLAB stores its axes in reverse.

    def variables(self) -> dict[str, Variable]:
        """The arrays by their paths, without single numbers and text."""
        variables = {}

        def visit(name: str, node: Any) -> None:
            # MATLAB keeps the contents of its cells in the group "#refs#".
            if not isinstance(node, h5py.Dataset) or not node.shape or name.startswith("#"):
                return
            if h5py.check_string_dtype(node.dtype) or node.attrs.get("MATLAB_class") == b"char":
                return
            shape = node.shape[::-1] if self._is_matlab else node.shape
            variables[name] = Variable(shape, partial(self._read, name, self._max_bytes))

        self._file.visititems(visit)
        return variables

    def time_of(self, name: str) -> Any:
        """The time of a dataset: an attribute of it or of its group, or a number beside it."""
        dataset = self._file[name]
        group = dataset.parent
        for attributes in dataset.attrs, group.attrs:
            for key in attributes:
                if names.TIME.fullmatch(key):
                    return attributes[key]
        for key in "t", "time", "Time":
            if key in group:
                beside = local_dataset(self._file, f"{group.name}/{key}", self._max_bytes)
                if beside.size == 1:
                    return beside[()]
        return None

    def _read(self, name: str, limit: int) -> Any:
        """A dataset of at most `limit` bytes as an array, or a MATLAB cell array as a list."""
        dataset = local_dataset(self._file, name, limit)
        # Cells share the limit. Those within a cell are not followed, as they could form a cycle.
        is_outermost = limit == self._max_bytes
        if h5py.check_ref_dtype(dataset.dtype) and is_outermost:
            references = dataset[()].ravel()
            share = limit // (references.size + 1)
            return [self._read(self._file[reference].name, share) for reference in references]
        array = dataset[()]
        if array.dtype.names == ("real", "imag"):  # MATLAB's complex numbers
            array = array["real"] + 1j * array["imag"]
        return array.T if self._is_matlab else array
