"""Results on a mesh, through pyvista."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._support.errors import FileFormatError
from fastrom._support.mesh import import_pyvista, of_pyvista

from . import names, xdmf
from .source import Request, Source, by_place

# Files that list or hold every step of a run, and files of one step.
RUNS = (".pvd", ".series", ".xdmf", ".xmf", ".case", ".foam", ".e", ".exo", ".ex2", ".exii")
STEPS = (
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
BOOKKEEPING = re.compile(r"vtk\w+|ObjectId|(Pedigree|Global)\w+Id|gmsh:.*")


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    suffix = ".vtk" if start.startswith(b"# vtk") else path.suffix.lower()
    if suffix in (".xdmf", ".xmf"):
        return _xdmf_steps(path, request)
    return steps(path, suffix, request) if suffix in RUNS + STEPS else None


def _xdmf_steps(path: Path, request: Request) -> Iterator[Source]:
    series = xdmf.Series(path, request.max_bytes)
    is_timed = request.find_times or request.times
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for number, (time, step) in enumerate(series.written(Path(folder))):
            name = str(path)
            if len(series) > 1:
                name += f" at step {number}" if time is None else f" at time {time:g}"
            for source in steps(step, ".xdmf", request, name):
                yield replace(
                    source,
                    times=time if is_timed else None,
                    series=path if len(series) > 1 else None,
                )


def is_openfoam_case(folder: Path) -> bool:
    return (folder / "constant" / "polyMesh").is_dir()


def openfoam_case(folder: Path, request: Request) -> Iterator[Source]:
    # VTK finds a case through a file in it. This one is there to begin with.
    marker = folder / "system" / "controlDict"
    with ExitStack() as stack:
        if not marker.exists():
            stand_in = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for entry in folder.resolve().iterdir():
                _link_or_copy(entry, stand_in / entry.name)
            (marker := stand_in / "fastrom.foam").touch()
        yield from steps(marker, ".foam", request)


def _link_or_copy(original: Path, place: Path) -> None:
    try:
        place.symlink_to(original, target_is_directory=original.is_dir())
    except OSError:  # On Windows, making a link takes a privilege that most users lack.
        if original.is_dir():
            shutil.copytree(original, place)
        else:
            shutil.copyfile(original, place)


def steps(path: Path, suffix: str, request: Request, shown: str = "") -> Iterator[Source]:
    pyvista = import_pyvista(f"{path} is a {suffix} mesh file. Reading it")
    with pyvista.vtk_verbosity("off"):
        reader = _checked(pyvista, shown or path, lambda: _reader(pyvista, path, suffix))
        times = list(getattr(reader, "time_values", None) or [None])
        times = _vtkhdf_times(path) if suffix == ".vtkhdf" else times
    for time in times:

        def read_step(time: float | None = time) -> Any:
            if time is not None and suffix == ".vtkhdf":
                reader.reader.UpdateInformation()
                reader.reader.UpdateTimeStep(time)
                return pyvista.wrap(reader.reader.GetOutputDataObject(0)).copy()
            if time is not None:
                reader.set_active_time_value(time)
            return reader.read()

        name = shown or f"{path}" + f" at time {time or 0:g}" * (len(times) > 1)
        with pyvista.vtk_verbosity("off"):
            data = _one_piece(_checked(pyvista, shown or path, read_step), name, request)
        arrays = {key: (values, False) for key, values in data.point_data.items()}
        arrays |= {
            key + " (cells)" * (key in arrays): (values, True)
            for key, values in data.cell_data.items()
        }
        default = [
            key
            for key, (values, _) in arrays.items()
            if values.dtype.kind == "f" and not BOOKKEEPING.fullmatch(key)
        ]
        chosen = request.choose(arrays, default, f"the VTK data of {name}")
        for key in chosen:
            _check_length(key, *arrays[key], data, name)
        if suffix not in (*RUNS, ".vtkhdf") or time is None:
            stamps = (data.field_data[key] for key in data.field_data if names.TIME.fullmatch(key))
            time = next(
                (float(np.ravel(stamp)[0]) for stamp in stamps), time if len(times) > 1 else None
            )
        on_cells = tuple(key for key in chosen if arrays[key][1])
        sizes = np.array(getattr(data, "dimensions", ()))[::-1] - bool(on_cells)
        yield Source(
            name,
            {key: by_place(arrays[key][0]) for key in chosen},
            time if request.find_times or request.times else None,
            series=path if len(times) > 1 else None,
            mesh=of_pyvista(data, on_cells),
            grid=tuple(sizes[sizes > 1].tolist()) or None
            if len(on_cells) in (0, len(chosen))
            else None,
        )


def _check_length(key: str, values: np.ndarray, on_cells: bool, data: Any, name: str) -> None:
    count = data.n_cells if on_cells else data.n_points
    if count == 0 or len(values) % count:
        raise FileFormatError(
            f"{name} has {len(values)} values of {key!r} for {count} "
            f"{'cells' if on_cells else 'points'}; write it again, or leave it out with variable="
        )


def _vtkhdf_times(path: Path) -> list[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        return file["VTKHDF/Steps/Values"][()].tolist() if "VTKHDF/Steps" in file else [None]


def _reader(pyvista: Any, path: Path, suffix: str) -> Any:
    known = {".xmf": ".xdmf", ".ex2": ".exo"}.get(suffix, suffix)
    reader = pyvista.get_reader(path.resolve(), force_ext=known)
    if suffix == ".foam":
        reader.cell_to_point_creation = reader.skip_zero_time = False
        if (
            not (path.parent.parent if path.name == "controlDict" else path.parent)
            .joinpath("processor0")
            .is_dir()
        ):
            reader.case_type = "reconstructed"
    if isinstance(reader, pyvista.ExodusIIReader):
        reader.reader.SetApplyDisplacements(False)
        reader.reader.SetSqueezePoints(False)  # It would renumber the nodes.
        reader.enable_all_point_arrays()
        reader.enable_all_cell_arrays()
    return reader


def _checked(pyvista: Any, path: Path | str, action: Any) -> Any:
    """VTK logs its errors, and carries on with what it has."""
    with pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        try:
            result = action()
        except RuntimeError as error:  # Newer releases of pyvista raise for themselves.
            raise FileFormatError(
                f"VTK cannot read {path}: {error!s:.300}; restore it or write it again"
            ) from error
    if catcher.error_events:
        raise FileFormatError(
            f"VTK cannot read {path}: {catcher.error_events[0].alert:.300}; restore it or write "
            "it again"
        )
    return result


def _complete(pieces: list[Any], request: Request) -> None:
    """Joining would drop a variable that some blocks lack. It is zero there instead."""
    for place, size in ("cell_data", "n_cells"), ("point_data", "n_points"):
        known = {key: values for piece in pieces for key, values in getattr(piece, place).items()}
        for piece, (key, values) in product(pieces, known.items()):
            if key not in getattr(piece, place) and values.dtype.kind == "f":
                shape = getattr(piece, size), *values.shape[1:]
                getattr(piece, place)[key] = np.zeros(shape, values.dtype)
                request.leave_out(f"{key!r} on the blocks that lack it, where it is read as 0")


def _one_piece(data: Any, name: str, request: Request) -> Any:
    if type(data).__name__ == "PartitionedDataSet":
        data = import_pyvista(name).MultiBlock(list(data))
    if hasattr(data, "recursive_iterator"):
        for main in {"internalMesh", "Element Blocks"}.intersection(data.keys()):
            request.leave_out("boundaries and sets")
            return _one_piece(data[main], name, request)
        pieces = [
            piece for piece in data.recursive_iterator() if piece is not None and piece.n_points
        ]
        _complete(pieces, request)
        data = pieces[0] if len(pieces) == 1 else type(data)(pieces).combine(merge_points=True)
    if data.n_points == 0:
        raise FileFormatError(
            f"VTK finds no mesh in {name}; restore it, and the files that it names"
        )
    return data
