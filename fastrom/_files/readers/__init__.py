"""Readers of other programs' files. Each recognises its format by the content."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fastrom._files.foreign import refuse_known
from fastrom._support.registry import Registry

# By name: the shape, and a function that reads the values. A list stands for a MATLAB cell array.
Variables = dict[str, tuple[tuple[int, ...], Callable[[], Any]]]
# From a path, its first bytes and a size limit. None means that the format is another.
Reader = Callable[[Path, bytes, int], Variables | None]

READERS: Registry[Reader] = Registry(
    "format",
    __name__,
    hdf5="hdf5:list_variables",
    numpy="numpy_files:list_variables",
    matlab="matlab:list_variables",
)


def list_variables(path: Path, max_bytes: int) -> Variables | None:
    """None for a file that no reader recognises."""
    with path.open("rb") as file:
        start = file.read(128)
    for reader in READERS.values():
        if (variables := reader(path, start, max_bytes)) is not None:
            return variables
    refuse_known(path, "load it with its own library, and pass the array to read_snapshots")
    if (suffix := path.suffix.lower()) in (".npy", ".npz", ".h5", ".hdf5"):
        raise ValueError(f"it does not start as a {suffix} file does")
    return None
