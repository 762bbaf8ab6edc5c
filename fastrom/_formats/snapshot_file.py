"""The snapshot file: versioned HDF5, described in docs/files.md."""

import io
import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastrom._manifolds.snapshots import Failure, Snapshots, SolvedOn
from fastrom._models.names import Names
from fastrom._solvers.grid import scheme_from_json, scheme_to_json
from fastrom._support import checks
from fastrom._support.errors import FileFormatError
from fastrom._support.paths import PathLike, check_size, check_version, reading, replacing

from .validation import required, restoring, saved_layout

FORMAT, VERSION = "fastrom-snapshots", 3
LARGEST_IN_MEMORY, STORAGE_CHUNK = 2**28, 2**18
SMALL_DATASETS = (
    "header",
    "lengths",
    "times",
    "parameters",
    "solver_times",
    "inputs",
    "input_lengths",
)


class _Output(io.FileIO):
    """HDF5 can crash after a failed write. So the error is kept, and raised on closing."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __exit__(self, *error: Any) -> None:
        self.close()
        if self.failure:
            raise self.failure


def write_snapshots(
    snapshots: Snapshots,
    path: PathLike,
    blocks: Iterable[np.ndarray] | None = None,
    collection: Any = None,
) -> None:
    """`blocks` of consecutive states may stand in for the snapshots' own."""
    grid, states = snapshots.solved_on, snapshots.store
    header = {
        "layout": snapshots.layout.as_json(),
        "steady": snapshots.steady,
        "scheme": None if grid is None else grid.scheme,
        "failures": [asdict(failure) for failure in snapshots.failures],
        "collection": collection,
        "names": snapshots.names,
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "lengths": snapshots.lengths,
        "times": snapshots.times,
        "parameters": snapshots.parameters,
        "solver_times": None if grid is None else grid.times,
        **(snapshots.layout.mesh.arrays() if snapshots.layout.mesh else {}),
    }
    if snapshots.inputs is not None:
        arrays["inputs"] = np.concatenate(
            [np.c_[times, values] for times, values in snapshots.inputs]
        )
        arrays["input_lengths"] = np.array([times.size for times, _ in snapshots.inputs])
    shape = snapshots.n_snapshots, snapshots.n_dofs
    rows = int(np.clip(STORAGE_CHUNK // (shape[1] * states.dtype.itemsize), 1, shape[0]))
    # From format 1.10 on, HDF5 has checksums on its own metadata too.
    with (
        replacing(path) as temporary,
        _Output(temporary, "r+") as output,
        h5py.File(output, "w", libver="v110") as file,
    ):
        file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), VERSION
        for name, array in arrays.items():
            if array is not None:
                file.create_dataset(name, data=array, fletcher32=array.size > 0)
        dataset = file.create_dataset(
            "states", shape, states.dtype, chunks=(rows, shape[1]), fletcher32=True
        )
        written, batch = 0, rows
        for block in blocks or (
            states[first : first + batch] for first in range(0, shape[0], batch)
        ):
            dataset[written : written + len(block)] = block
            written += len(block)
            if output.failure:
                break


def holds_snapshots(path: PathLike) -> bool:
    with reading(path, "an HDF5 file") as source:
        if not h5py.is_hdf5(source):
            return False
        with h5py.File(source, "r") as file:
            marker = file.attrs.get("format")
    return isinstance(marker, bytes | str) and marker in (FORMAT, FORMAT.encode())


def open_snapshots(path: PathLike, max_bytes: int) -> tuple[Snapshots, Any]:
    """The snapshots, left on disk if they are large, and the collection that made them."""
    if not holds_snapshots(path):
        raise FileFormatError(f"{path} is not a fastrom snapshot file; choose another path")
    with restoring(path, "a snapshot file") as source, h5py.File(source, "r") as file:
        check_version(np.asarray(file.attrs["version"]).item(), VERSION, path)
        arrays = {
            name: local_dataset(file, name, max_bytes)[()]
            for name in file
            if name in SMALL_DATASETS or name.startswith("mesh_")
        }
        header = json.loads(arrays["header"].tobytes())
        # States that are really in the file are read in chunks, so their size is no danger.
        dataset = local_dataset(file, "states", max(max_bytes, source.stat().st_size))
        if dataset.ndim != 2 or dataset.dtype.kind not in "fiub":
            raise ValueError("its states are not a table of real numbers")
        n_snapshots, n_dofs = dataset.shape
        lengths = _lengths(arrays, "lengths", None, n_snapshots)
        layout = saved_layout(header["layout"], arrays, n_dofs)
        states: Any = DiskStates(source, dataset.dtype)
        if dataset.nbytes <= LARGEST_IN_MEMORY:
            states = states[:]
        steady = header["steady"]
        if not isinstance(steady, bool) or (steady and lengths.max() > 1):
            raise ValueError(f"its steady is {steady!r}, which does not fit its trajectories")
        snapshots = Snapshots(
            states,
            lengths,
            layout,
            _times(arrays, n_snapshots, steady),
            checks.member(arrays, "parameters", lengths.size, None),
            steady,
            _solved_on(header, arrays),
            tuple(map(_failure, header["failures"])),
            _inputs(arrays, lengths.size),
            Names.checked(*header.get("names", ())),
        )
        return snapshots, _collection(header["collection"], snapshots)


def _lengths(arrays: dict[str, Any], name: str, count: int | None, total: int) -> np.ndarray:
    """How many of `total` rows belong to each trajectory."""
    lengths = required(arrays, name, count)
    if lengths.dtype.kind == "f" or lengths.min() < 1 or sum(lengths.tolist()) != total:
        raise ValueError(f"its {name} are not counts that add up to {total}")
    return lengths.astype(np.int64)


def _times(arrays: dict[str, Any], n_snapshots: int, steady: bool) -> np.ndarray | None:
    if steady and "times" in arrays and np.isposinf(arrays["times"]).all():
        return np.full(n_snapshots, np.inf)
    return checks.member(arrays, "times", n_snapshots)


def _solved_on(header: dict[str, Any], arrays: dict[str, Any]) -> SolvedOn | None:
    if "solver_times" not in arrays:
        return None
    times = np.array([np.inf])
    if not header["steady"]:
        times = checks.increasing(arrays["solver_times"], "its solver_times")
    return SolvedOn(times, scheme_to_json(scheme_from_json(header["scheme"])))


def _failure(entry: dict[str, Any]) -> Failure:
    index = checks.integer(entry["index"], "a failure's index", minimum=0)
    return Failure(index, tuple(map(float, entry["mu"])), str(entry["message"]))


def _inputs(arrays: dict[str, Any], n_runs: int) -> list[tuple[np.ndarray, np.ndarray]] | None:
    if "inputs" not in arrays and "input_lengths" not in arrays:
        return None
    table = required(arrays, "inputs", None, None).astype(float)
    ends = np.cumsum(_lengths(arrays, "input_lengths", n_runs, len(table)))
    return [
        (checks.increasing(piece[:, 0], "the inputs' times"), piece[:, 1:])
        for piece in np.split(table, ends[:-1])
    ]


def _collection(entry: Any, snapshots: Snapshots) -> Any:
    """Resuming takes a trajectory and a signature for each parameter that has not failed."""
    if entry is None:
        return None
    n_runs = snapshots.lengths.size
    failed = {failure.index for failure in snapshots.failures}
    if len(set(range(len(entry["list of parameters"]))) - failed) != n_runs:
        raise ValueError("its list of parameters does not match its trajectories")
    signatures = [list(map(float, each)) for each in entry.get("signatures") or ()]
    if len(signatures) not in (0, n_runs):
        raise ValueError("its signatures do not match its trajectories")
    return entry


def local_dataset(file: h5py.File, name: str, max_bytes: int) -> h5py.Dataset:
    """A dataset whose values are in this file, and not absurdly many."""
    node = file
    for part in name.strip("/").split("/"):
        if isinstance(node.get(part, getlink=True), h5py.ExternalLink | h5py.SoftLink):
            raise FileFormatError(f"{name} in {file.filename} is a link; name the dataset itself")
        node = node[part]
    if node.external or node.is_virtual:
        raise FileFormatError(
            f"{name} in {file.filename} keeps its values in other files, which fastrom does not "
            "follow; copy them into one file"
        )
    size = int(np.prod(node.shape, dtype=object)) * max(node.dtype.itemsize, 1)
    check_size(size, max_bytes, f"{name} in {file.filename}")
    return node


class DiskStates:
    """Rows of a snapshot file. It is opened for each read, so nothing stays locked."""

    def __init__(self, path: Path, dtype: np.dtype) -> None:
        self.path, self.dtype = path.resolve(), dtype
        self._stamp = self._current_stamp()

    def _current_stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        with reading(self.path, "a snapshot file"), h5py.File(self.path, "r") as file:
            if self._current_stamp() != self._stamp:
                raise FileFormatError(f"{self.path} has changed since it was opened; read it again")
            dataset = file["states"]
            # HDF5 is far slower at a list of rows than at one row after another.
            states = (
                dataset[rows] if isinstance(rows, slice) else np.array([dataset[i] for i in rows])
            )
        if not np.isfinite(states).all():
            checks.finite_array(states, f"the block {rows} of the states in {self.path}")
        return states
