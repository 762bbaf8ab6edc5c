"""The reader of results on a mesh, through pyvista: VTK, XDMF, Exodus, EnSight and OpenFOAM."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastrom._support.errors import FileFormatError
from fastrom._support.mesh import import_pyvista, of_pyvista

from . import names, xdmf
from .source import Request, Source, by_point

# Files that list or hold every step of a run.
RUN_SUFFIXES = (
    ".pvd",
    ".series",
    ".xdmf",
    ".xmf",
    ".case",
    ".foam",
    ".e",
    ".exo",
    ".ex2",
    ".exii",
)
# Files that usually hold one step.
STEP_SUFFIXES = (
    ".vtu",
    ".vti",
    ".vtp",
    ".vtr",
    ".vts",
    ".vtm",
    ".vtk",
    ".pvtu",
    ".pvti",
    ".pvtr",
    ".vtkhdf",
    ".cgns",
)
PYVISTA_SUFFIXES = {".xmf": ".xdmf", ".ex2": ".exo"}  # by which it knows these formats
# Arrays that VTK, its Exodus reader and Gmsh add, which are no part of a solution.
BOOKKEEPING = re.compile(r"vtk\w+|ObjectId|(Pedigree|Global)\w+Id|gmsh:.*")
# The block that holds the volume, in an OpenFOAM case and in an Exodus file.
MAIN_BLOCKS = ("internalMesh", "Element Blocks")


class _MeshArray(NamedTuple):
    """A variable with a row for each point of a mesh, or for each cell."""

    values: np.ndarray
    on_cells: bool


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    """The steps of a mesh file, or None for another format."""
    suffix = ".vtk" if start.startswith(b"# vtk") else path.suffix.lower()
    if suffix in (".xdmf", ".xmf"):
        return _xdmf_steps(path, request)
    if suffix in RUN_SUFFIXES + STEP_SUFFIXES:
        return steps(path, suffix, request)
    return None


def _xdmf_steps(path: Path, request: Request) -> Iterator[Source]:
    """The steps of an XDMF file, each of which VTK reads from a plain temporary copy."""
    series = xdmf.Series(path, request.max_bytes)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for number, (time, step_file) in enumerate(series.step_files(Path(folder))):
            name = str(path)
            if len(series) > 1:
                name += f" at step {number}" if time is None else f" at time {time:g}"
            for source in steps(step_file, ".xdmf", request, shown_as=name):
                yield replace(
                    source,
                    times=time if request.wants_times else None,
                    series=path if len(series) > 1 else None,
                )


def is_openfoam_case(folder: Path) -> bool:
    return (folder / "constant" / "polyMesh").is_dir()


def openfoam_case(folder: Path, request: Request) -> Iterator[Source]:
    """The steps of an OpenFOAM case. Nothing is written to its folder."""
    # VTK finds a case through a file in it. This one is usually there to begin with.
    control_dict = folder / "system" / "controlDict"
    if control_dict.exists():
        yield from steps(control_dict, ".foam", request)
        return
    with tempfile.TemporaryDirectory() as temporary:
        for entry in folder.resolve().iterdir():
            _link_or_copy(entry, Path(temporary, entry.name))
        marker = Path(temporary, "fastrom.foam")
        marker.touch()
        yield from steps(marker, ".foam", request)


def _link_or_copy(original: Path, target: Path) -> None:
    try:
        target.symlink_to(original, target_is_directory=original.is_dir())
    except OSError:  # On Windows, making a link takes a privilege that most users lack.
        if original.is_dir():
            shutil.copytree(original, target)
        else:
            shutil.copyfile(original, target)


def steps(path: Path, suffix: str, request: Request, shown_as: str = "") -> Iterator[Source]:
    """Each step of a file in the format of `suffix`. Messages call it `shown_as`, if given."""
    pyvista = import_pyvista(f"{path} is a {suffix} mesh file. Reading it")
    file_name = shown_as or str(path)
    with pyvista.vtk_verbosity("off"):
        reader = _raising_errors(pyvista, file_name, partial(_open, pyvista, path, suffix))
        times = list(getattr(reader, "time_values", None) or [None])
        if suffix == ".vtkhdf":
            times = _vtkhdf_times(path)
    is_series = len(times) > 1
    for time in times:
        name = file_name
        if is_series and not shown_as:
            name += f" at time {time or 0:g}"
        with pyvista.vtk_verbosity("off"):
            read_step = partial(_read_at, pyvista, reader, suffix, time)
            data = _as_one_block(_raising_errors(pyvista, file_name, read_step), name, request)
        arrays = _chosen_arrays(data, name, request)
        if suffix not in (*RUN_SUFFIXES, ".vtkhdf") or time is None:
            # The time that VTK gives a file of one step means nothing.
            time = _time_in_field_data(data, default=time if is_series else None)
        on_cells = tuple(key for key, array in arrays.items() if array.on_cells)
        yield Source(
            name,
            {key: by_point(array.values) for key, array in arrays.items()},
            times=time if request.wants_times else None,
            series=path if is_series else None,
            mesh=of_pyvista(data, on_cells),
            grid=_structured_grid(data, arrays),
        )


def _open(pyvista: Any, path: Path, suffix: str) -> Any:
    """pyvista's reader of a file, set to give all data as the solver wrote it."""
    reader = pyvista.get_reader(path.resolve(), force_ext=PYVISTA_SUFFIXES.get(suffix, suffix))
    if suffix == ".foam":
        reader.cell_to_point_creation = False
        reader.skip_zero_time = False
        case = path.parent.parent if path.name == "controlDict" else path.parent
        if not (case / "processor0").is_dir():
            reader.case_type = "reconstructed"
    if isinstance(reader, pyvista.ExodusIIReader):
        reader.reader.SetApplyDisplacements(False)
        reader.reader.SetSqueezePoints(False)  # It would renumber the nodes.
        reader.enable_all_point_arrays()
        reader.enable_all_cell_arrays()
    return reader


def _vtkhdf_times(path: Path) -> list[Any]:
    """The times of a VTKHDF file's steps, or [None] if it has no steps."""
    import h5py

    with h5py.File(path, "r") as file:
        return file["VTKHDF/Steps/Values"][()].tolist() if "VTKHDF/Steps" in file else [None]


def _read_at(pyvista: Any, reader: Any, suffix: str, time: float | None) -> Any:
    """The dataset at one of the file's times, or its only one."""
    if time is None:
        return reader.read()
    if suffix == ".vtkhdf":  # Its step is chosen on VTK's own reader, inside pyvista's.
        reader.reader.UpdateInformation()
        reader.reader.UpdateTimeStep(time)
        return pyvista.wrap(reader.reader.GetOutputDataObject(0)).copy()
    reader.set_active_time_value(time)
    return reader.read()


def _raising_errors(pyvista: Any, file_name: str, action: Callable[[], Any]) -> Any:
    """The result of `action`, unless it fails. VTK itself only logs its errors, and carries on."""
    with pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        try:
            result = action()
        except RuntimeError as error:  # Newer releases of pyvista raise for themselves.
            raise FileFormatError(
                f"VTK cannot read {file_name}: {error!s:.300}; restore it or write it again"
            ) from error
    if catcher.error_events:
        raise FileFormatError(
            f"VTK cannot read {file_name}: {catcher.error_events[0].alert:.300}; restore it or "
            "write it again"
        )
    return result


def _as_one_block(data: Any, name: str, request: Request) -> Any:
    """A dataset with its blocks or partitions joined, and without its boundaries."""
    if type(data).__name__ == "PartitionedDataSet":
        data = import_pyvista(name).MultiBlock(list(data))
    if hasattr(data, "recursive_iterator"):
        block_names = data.keys()
        for main in MAIN_BLOCKS:
            if main in block_names:
                request.leave_out("boundaries and sets")
                return _as_one_block(data[main], name, request)
        blocks = [
            block for block in data.recursive_iterator() if block is not None and block.n_points
        ]
        _fill_missing_with_zeros(blocks, request)
        data = blocks[0] if len(blocks) == 1 else type(data)(blocks).combine(merge_points=True)
    if data.n_points == 0:
        raise FileFormatError(
            f"VTK finds no mesh in {name}; restore it, and the files that it names"
        )
    return data


def _fill_missing_with_zeros(blocks: list[Any], request: Request) -> None:
    """Give each block every real variable, since joining would drop one that some blocks lack."""
    for data_name, count_name in ("cell_data", "n_cells"), ("point_data", "n_points"):
        examples = {
            key: values for block in blocks for key, values in getattr(block, data_name).items()
        }
        for block, (key, example) in product(blocks, examples.items()):
            arrays = getattr(block, data_name)
            if key not in arrays and example.dtype.kind == "f":
                shape = (getattr(block, count_name), *example.shape[1:])
                arrays[key] = np.zeros(shape, example.dtype)
                request.leave_out(f"{key!r} on the blocks that lack it, where it is read as 0")


def _chosen_arrays(data: Any, name: str, request: Request) -> dict[str, _MeshArray]:
    """The point and cell data that were asked for, or else all that can be part of a solution."""
    on_points = {key: _MeshArray(values, on_cells=False) for key, values in data.point_data.items()}
    arrays = dict(on_points)
    for key, values in data.cell_data.items():
        unique_key = f"{key} (cells)" if key in on_points else key
        arrays[unique_key] = _MeshArray(values, on_cells=True)
    default = [
        key
        for key, array in arrays.items()
        if array.values.dtype.kind == "f" and not BOOKKEEPING.fullmatch(key)
    ]
    chosen = request.choose(arrays, default, f"the VTK data of {name}")
    for key in chosen:
        _check_length(key, arrays[key], data, name)
    return {key: arrays[key] for key in chosen}


def _check_length(key: str, array: _MeshArray, data: Any, name: str) -> None:
    count = data.n_cells if array.on_cells else data.n_points
    if count == 0 or len(array.values) % count:
        rows = "cells" if array.on_cells else "points"
        raise FileFormatError(
            f"{name} has {len(array.values)} values of {key!r} for {count} {rows}; write it "
            "again, or leave it out with variable="
        )


def _time_in_field_data(data: Any, default: float | None) -> float | None:
    """The time that a writer has stored with the dataset, under a name such as TimeValue."""
    for key in data.field_data:
        if names.TIME.fullmatch(key):
            return float(np.ravel(data.field_data[key])[0])
    return default


def _structured_grid(data: Any, arrays: dict[str, _MeshArray]) -> tuple[int, ...] | None:
    """The grid of a structured dataset, if the arrays are all on its points or all on its cells."""
    on_cells = [array.on_cells for array in arrays.values()]
    sizes = np.array(getattr(data, "dimensions", ()))[::-1]  # In VTK, x varies fastest.
    if all(on_cells):
        sizes = sizes - 1
    elif any(on_cells):
        return None
    return tuple(sizes[sizes > 1].tolist()) or None
