"""netCDF, classic and 4, unpacked by the netCDF4 library."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from fastrom._formats.snapshot_file import local_dataset
from fastrom._support.errors import FileFormatError
from fastrom._support.paths import check_size

from . import mesh_files, named_axes, variables
from .source import Request, Source

MARKS = {"_Netcdf4Dimid", "scale_factor", "add_offset", "_FillValue", "missing_value"}


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    if start[:4] in (b"CDF\x01", b"CDF\x02"):
        # The library reads zeros beyond the end of a cut file. SciPy notices.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            scipy.io.netcdf_file(file, mmap=True).close()
    elif start[:4] != b"CDF\x05" and not (h5py.is_hdf5(path) and _is_netcdf(path, request)):
        return None
    return _sources(path, request)


def _is_netcdf(path: Path, request: Request) -> bool:
    with h5py.File(path, "r") as file:
        marked = "_NCProperties" in file.attrs or file.visititems(
            lambda _, node: bool(MARKS.intersection(node.attrs)) or None
        )
        if marked:  # The library would follow links into other files.
            found: list[str] = []
            file.visit_links(found.append)
            for name in found:
                if not isinstance(file.get(name, getlink=True), h5py.HardLink) or isinstance(
                    file[name], h5py.Dataset
                ):
                    local_dataset(file, name, max(request.max_bytes, 100 * path.stat().st_size))
    return bool(marked)


def _sources(path: Path, request: Request) -> Iterator[Source]:
    import netCDF4

    with netCDF4.Dataset(path.resolve()) as file:
        if "time_whole" in file.variables and "num_nodes" in file.dimensions:
            yield from mesh_files.steps(path, ".exo", request)
            return
        found = dict(_numeric(file))
        helpers = {
            name
            for each in found.values()
            for key in ("coordinates", "bounds", "grid_mapping")
            for name in str(getattr(each, key, "")).split()
        }
        named = {
            name: named_axes.Named(
                each.dimensions,
                each.shape,
                partial(_values, each, path, request.max_bytes),
                name in helpers or each.dimensions == (each.name,),
                each.ndim == 1
                and (
                    getattr(each, "axis", "") == "T" or " since " in str(getattr(each, "units", ""))
                ),
            )
            for name, each in found.items()
        }
        if any(axis.startswith("phony_dim") for each in named.values() for axis in each.axes):
            yield from variables.pick(
                path,
                {name: (each.shape, partial(each.at, {})) for name, each in named.items()},
                request,
            )
        else:
            yield from named_axes.sources(str(path), named, request)


def _numeric(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, each in group.variables.items():
        if getattr(each.dtype, "kind", "") in ("f", "i", "u"):
            yield prefix + name, each
    for name, inner in group.groups.items():
        yield from _numeric(inner, f"{prefix}{name}/")


def _values(variable: Any, path: Path, max_bytes: int, index: tuple[Any, ...]) -> np.ndarray:
    size = math.prod(variable.shape) * variable.dtype.itemsize
    check_size(
        size,
        max(max_bytes, path.stat().st_size * (max_bytes >= 2**32)),
        f"{variable.name} in {path}",
    )
    values = variable[index or ...]
    if np.ma.is_masked(values):
        rest = iter(np.argwhere(np.ma.getmaskarray(values))[0].tolist())
        place = {
            axis: at if isinstance(at, int) else next(rest)
            for axis, at in zip(variable.dimensions, index, strict=True)
        }
        raise FileFormatError(
            f"{variable.name} in the netCDF file {path} has a fill value at {place}, which is "
            "missing data; fill or drop such entries, as with xarray, and pass the result"
        )
    return np.asarray(values)
