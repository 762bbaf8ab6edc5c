"""Readers of other programs' files and containers, behind `read_snapshots`.

`read` holds that function, which works in three stages:

1. `discovery` expands folders, patterns and lists into single files, arrays and containers.
2. A reader turns each of them into `Source`s: whole arrays, or single time steps. `source` defines
   those, and the `Request` that a reader is given.
3. `assembly` joins the sources into trajectories. `axes` tells it what an array's axes mean, and
   `spool` keeps a long series out of memory.

`READERS` lists the readers of files. `objects` reads the containers of xarray, pandas and pyMOR.
They share `variables` (which of a file's arrays holds the snapshots), `named_axes` (arrays whose
axes have names) and `names` (what a name means).

`arguments` interprets the sizes, times, parameters and inputs that the user passes, and
`side_tables` reads the small files that may hold them.

Nothing is guessed: an ambiguous input is an error that names the argument that settles it.
"""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from fastrom._support.paths import PathLike, reading
from fastrom._support.registry import Registry

from .source import Request, Source

# A reader takes a path and the file's first bytes, and recognises its format by the content where
# it can. It returns None for a file in another format.
Reader = Callable[[Path, bytes, Request], Iterable[Source] | None]
START_BYTES = 2048

# They are tried in this order. VTKHDF and netCDF-4 files are HDF5 too, so they come before it, and
# HDF5 takes MATLAB 7.3 files. The last reader never declines.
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
    """The arrays or steps in one file, from the first reader that recognises it."""
    with reading(path, "a file of snapshots") as file_path:
        with file_path.open("rb") as file:
            start = file.read(START_BYTES)
        for reader in READERS.values():
            sources = reader(file_path, start, request)
            if sources is not None:
                yield from sources
                return
