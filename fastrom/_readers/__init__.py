"""Readers of other programs' files. Each recognises its format, by the content where it can."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from fastrom._support.paths import PathLike, reading
from fastrom._support.registry import Registry

from .source import Request, Source

# From a path and its first bytes. None means that the format is another.
Reader = Callable[[Path, bytes, Request], Iterable[Source] | None]

READERS: Registry[Reader] = Registry(
    "format",
    __name__,
    numpy="numpy_files:read",
    mesh="mesh_files:read",
    netcdf="netcdf:read",
    hdf5="hdf5:read",
    matlab="matlab:read",
    tecplot="text.tecplot:read",
    table="text.columns:read",
)


def read_file(path: PathLike, request: Request) -> Iterator[Source]:
    with reading(path, "a file of snapshots") as found:
        with found.open("rb") as file:
            start = file.read(2048)
        answers = (reader(found, start, request) for reader in READERS.values())
        yield from next(answer for answer in answers if answer is not None)
