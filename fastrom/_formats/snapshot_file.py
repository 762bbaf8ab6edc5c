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

FORMAT = "fastrom-snapshots"
VERSION = 3
LARGEST_IN_MEMORY = 2**28  # bytes of states. More stay on disk.
CHUNK_BYTES = 2**18  # HDF5 stores the states, and checks their sums, in chunks of about this size.
# These, and a mesh's arrays, are always read whole.
SMALL_DATASETS = (
    "header",
    "lengths",
    "times",
    "parameters",
    "solver_times",
    "inputs",
    "input_lengths",
)


class _DeferringFile(io.FileIO):
    """A file that keeps the error of a failed write, and raises it at the end of a `with` block.

    HDF5 can crash after a failed write, so it is never told of one.
    """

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
    """Write a snapshot file. A failure leaves any earlier file intact.

    `blocks` of consecutive states, each (snapshot, unknown), may stand in for the snapshots' own.
    `collection` is what `collect` compares on resuming.
    """
    arrays = _small_datasets(snapshots, collection)
    states = snapshots.store
    n_snapshots = snapshots.n_snapshots
    n_dofs = snapshots.n_dofs
    chunk_rows = int(np.clip(CHUNK_BYTES // (n_dofs * states.dtype.itemsize), 1, n_snapshots))
    if not blocks:
        blocks = (states[first : first + chunk_rows] for first in range(0, n_snapshots, chunk_rows))
    # From format 1.10 on, HDF5 has checksums on its own metadata too.
    with (
        replacing(path) as temporary,
        _DeferringFile(temporary, "r+") as output,
        h5py.File(output, "w", libver="v110") as file,
    ):
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = VERSION
        for name, array in arrays.items():
            if array is not None:
                file.create_dataset(name, data=array, fletcher32=array.size > 0)
        dataset = file.create_dataset(
            "states",
            shape=(n_snapshots, n_dofs),
            dtype=states.dtype,
            chunks=(chunk_rows, n_dofs),
            fletcher32=True,
        )
        n_written = 0
        for block in blocks:
            dataset[n_written : n_written + len(block)] = block
            n_written += len(block)
            if output.failure:
                break


def _small_datasets(snapshots: Snapshots, collection: Any) -> dict[str, np.ndarray | None]:
    """Every dataset but the states, with None for one that does not apply."""
    solved_on = snapshots.solved_on
    header = {
        "layout": snapshots.layout.as_json(),
        "steady": snapshots.steady,
        "scheme": None if solved_on is None else solved_on.scheme,
        "failures": [asdict(failure) for failure in snapshots.failures],
        "collection": collection,
        "names": snapshots.names,
    }
    arrays: dict[str, np.ndarray | None] = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "lengths": snapshots.lengths,
        "times": snapshots.times,
        "parameters": snapshots.parameters,
        "solver_times": None if solved_on is None else solved_on.times,
    }
    if snapshots.layout.mesh is not None:
        arrays |= snapshots.layout.mesh.arrays()
    if snapshots.inputs is not None:
        tables = [np.c_[times, values] for times, values in snapshots.inputs]
        arrays["inputs"] = np.concatenate(tables)
        arrays["input_lengths"] = np.array([times.size for times, _ in snapshots.inputs])
    return arrays


def holds_snapshots(path: PathLike) -> bool:
    """Whether a file is marked as being in this format."""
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
        lengths = _lengths(arrays, "lengths", n_runs=None, total=n_snapshots)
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
            times=_times(arrays, n_snapshots, steady),
            parameters=checks.member(arrays, "parameters", lengths.size, None),
            steady=steady,
            solved_on=_solved_on(header, arrays),
            failures=tuple(map(_failure, header["failures"])),
            inputs=_inputs(arrays, lengths.size),
            names=Names.checked(*header.get("names", ())),
        )
        return snapshots, _checked_collection(header["collection"], snapshots)


def _lengths(arrays: dict[str, Any], name: str, n_runs: int | None, total: int) -> np.ndarray:
    """The dataset that says how many of `total` rows belong to each trajectory."""
    lengths = required(arrays, name, n_runs)
    if lengths.dtype.kind == "f" or lengths.min() < 1 or sum(lengths.tolist()) != total:
        raise ValueError(f"its {name} are not counts that add up to {total}")
    return lengths.astype(np.int64)


def _times(arrays: dict[str, Any], n_snapshots: int, steady: bool) -> np.ndarray | None:
    """The time of each snapshot, if there are any. That of a steady solution is infinite."""
    if steady and "times" in arrays and np.isposinf(arrays["times"]).all():
        return np.full(n_snapshots, np.inf)
    return checks.member(arrays, "times", n_snapshots)


def _solved_on(header: dict[str, Any], arrays: dict[str, Any]) -> SolvedOn | None:
    """The times and the scheme of the solves, if `collect` made the snapshots."""
    if "solver_times" not in arrays:
        return None
    if header["steady"]:
        times = np.array([np.inf])
    else:
        times = checks.increasing(arrays["solver_times"], "its solver_times")
    scheme = scheme_to_json(scheme_from_json(header["scheme"]))  # Parsing checks it.
    return SolvedOn(times, scheme)


def _failure(entry: dict[str, Any]) -> Failure:
    index = checks.integer(entry["index"], "a failure's index", minimum=0)
    return Failure(index, tuple(map(float, entry["mu"])), str(entry["message"]))


def _inputs(arrays: dict[str, Any], n_runs: int) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """Each trajectory's signal, as its times and its values (time, input), if there are any."""
    if "inputs" not in arrays and "input_lengths" not in arrays:
        return None
    table = required(arrays, "inputs", None, None).astype(float)
    ends = np.cumsum(_lengths(arrays, "input_lengths", n_runs, len(table)))
    return [
        (checks.increasing(piece[:, 0], "the inputs' times"), piece[:, 1:])
        for piece in np.split(table, ends[:-1])
    ]


def _checked_collection(entry: Any, snapshots: Snapshots) -> Any:
    """The description of the collection that made the snapshots, if one did.

    Resuming takes a trajectory and a signature for each parameter that has not failed.
    """
    if entry is None:
        return None
    n_runs = snapshots.lengths.size
    failed = {failure.index for failure in snapshots.failures}
    attempted = set(range(len(entry["list of parameters"])))
    if len(attempted - failed) != n_runs:
        raise ValueError("its list of parameters does not match its trajectories")
    signatures = [list(map(float, signature)) for signature in entry.get("signatures") or ()]
    if len(signatures) not in (0, n_runs):
        raise ValueError("its signatures do not match its trajectories")
    return entry


def local_dataset(file: h5py.File, name: str, max_bytes: int) -> h5py.Dataset:
    """The dataset `name` of any HDF5 file. A link, or a dataset above `max_bytes`, is refused.

    So is one whose values are in other files, since a file must not make us read those.
    """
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
    n_values = int(np.prod(node.shape, dtype=object))  # Python's integers cannot overflow.
    size = n_values * max(node.dtype.itemsize, 1)
    check_size(size, max_bytes, f"{name} in {file.filename}")
    return node


class DiskStates:
    """The states of a snapshot file, indexed by a slice or by row numbers as an array is.

    The file is opened for each read, so nothing stays locked.
    """

    def __init__(self, path: Path, dtype: np.dtype) -> None:
        self.path = path.resolve()
        self.dtype = dtype
        self._stamp = self._current_stamp()

    def _current_stamp(self) -> tuple[int, int]:
        """The file's size and time of modification, which show whether it has been replaced."""
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        with reading(self.path, "a snapshot file"), h5py.File(self.path, "r") as file:
            if self._current_stamp() != self._stamp:
                raise FileFormatError(f"{self.path} has changed since it was opened; read it again")
            dataset = file["states"]
            if isinstance(rows, slice):
                states = dataset[rows]
            else:  # HDF5 is far slower at a list of rows than at one row after another.
                states = np.array([dataset[row] for row in rows])
        if not np.isfinite(states).all():  # The check below raises, and says where.
            checks.finite_array(states, f"the block {rows} of the states in {self.path}")
        return states
