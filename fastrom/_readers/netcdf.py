"""The reader of netCDF files, classic and 4, which the netCDF4 library unpacks."""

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
from fastrom._support.paths import DEFAULT_MAX_BYTES, check_size

from . import mesh_files, named_axes
from .named_axes import NamedArray
from .source import Request, Source
from .variables import Variable, pick

CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02")
CDF5_SIGNATURE = b"CDF\x05"  # the variant for 64-bit data, which SciPy does not read
# An HDF5 file with one of these attributes is netCDF-4, or is packed as if it were.
NETCDF_ATTRIBUTES = {"_Netcdf4Dimid", "scale_factor", "add_offset", "_FillValue", "missing_value"}
# In the CF conventions, these attributes list the variables that describe a variable's grid.
GRID_ATTRIBUTES = ("coordinates", "bounds", "grid_mapping")
MOST_COMPRESSION = 100  # Beyond `max_bytes`, a dataset may declare this many times its file's size.


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    """The sources of a netCDF file, or None for another format."""
    if start.startswith(CLASSIC_SIGNATURES):
        # The library reads zeros beyond the end of a cut file. SciPy notices.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            scipy.io.netcdf_file(file, mmap=True).close()
    elif not start.startswith(CDF5_SIGNATURE):
        if not h5py.is_hdf5(path):
            return None
        with h5py.File(path, "r") as file:
            if not _is_netcdf4(file):
                return None
            limit = max(request.max_bytes, MOST_COMPRESSION * path.stat().st_size)
            _require_self_contained(file, limit)
    return _sources(path, request)


def _is_netcdf4(file: h5py.File) -> bool:
    def has_attribute(name: str, node: Any) -> bool | None:
        return True if NETCDF_ATTRIBUTES.intersection(node.attrs) else None  # None visits on.

    return "_NCProperties" in file.attrs or bool(file.visititems(has_attribute))


def _require_self_contained(file: h5py.File, max_bytes: int) -> None:
    """Refuse links and oversized datasets. The library would follow links into other files."""
    link_names: list[str] = []
    file.visit_links(link_names.append)
    for name in link_names:
        is_hard_link = isinstance(file.get(name, getlink=True), h5py.HardLink)
        if not is_hard_link or isinstance(file[name], h5py.Dataset):
            local_dataset(file, name, max_bytes)


def _sources(path: Path, request: Request) -> Iterator[Source]:
    """The steps of a file with named dimensions, or the arrays of one without."""
    import netCDF4

    with netCDF4.Dataset(path.resolve()) as file:
        is_exodus = "time_whole" in file.variables and "num_nodes" in file.dimensions
        if is_exodus:
            yield from mesh_files.steps(path, ".exo", request)
            return
        arrays = _named_arrays(file, path, request.max_bytes)
        # The library makes up names for the axes of a plain HDF5 dataset.
        if any(axis.startswith("phony_dim") for array in arrays.values() for axis in array.axes):
            variables = {name: Variable(array.shape, array.whole) for name, array in arrays.items()}
            yield from pick(path, variables, request)
        else:
            yield from named_axes.sources(str(path), arrays, request)


def _named_arrays(file: Any, path: Path, max_bytes: int) -> dict[str, NamedArray]:
    """The numeric variables of an open file, with the roles that the CF conventions give them."""
    variables = dict(_numeric_variables(file))
    of_grid = {
        name
        for variable in variables.values()
        for attribute in GRID_ATTRIBUTES
        for name in str(getattr(variable, attribute, "")).split()
    }
    return {
        name: NamedArray(
            axes=variable.dimensions,
            shape=variable.shape,
            read=partial(_read_part, variable, path, max_bytes),
            is_coordinate=name in of_grid or variable.dimensions == (variable.name,),
            is_time=_is_time(variable),
        )
        for name, variable in variables.items()
    }


def _is_time(variable: Any) -> bool:
    """Whether it is a vector with axis="T", or with units such as "days since 2000-01-01"."""
    if variable.ndim != 1:
        return False
    return getattr(variable, "axis", "") == "T" or " since " in str(getattr(variable, "units", ""))


def _numeric_variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The path and the variable of each array of real numbers, in a group and in those below it."""
    for name, variable in group.variables.items():
        if getattr(variable.dtype, "kind", "") in ("f", "i", "u"):
            yield prefix + name, variable
    for name, subgroup in group.groups.items():
        yield from _numeric_variables(subgroup, f"{prefix}{name}/")


def _read_part(variable: Any, path: Path, max_bytes: int, index: tuple[Any, ...]) -> np.ndarray:
    """The values at `index`, which has an integer or a slice for each axis. None may be missing."""
    limit = max_bytes
    if max_bytes >= DEFAULT_MAX_BYTES:  # Unless it was lowered, allow what is really in the file.
        limit = max(max_bytes, path.stat().st_size)
    size = math.prod(variable.shape) * variable.dtype.itemsize
    check_size(size, limit, f"{variable.name} in {path}")
    values = variable[index or ...]
    if np.ma.is_masked(values):
        along_slices = iter(np.argwhere(np.ma.getmaskarray(values))[0].tolist())
        position = {
            axis: entry if isinstance(entry, int) else next(along_slices)
            for axis, entry in zip(variable.dimensions, index, strict=True)
        }
        raise FileFormatError(
            f"{variable.name} in the netCDF file {path} has a fill value at {position}, which is "
            "missing data; fill or drop such entries, as with xarray, and pass the result"
        )
    return np.asarray(values)
