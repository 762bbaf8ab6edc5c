"""Solving the full model at training parameters.

Source: Lee and Carlberg, section 5.1.
"""

import warnings
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._formats.parts import Parts, describe, require_same
from fastrom._manifolds.snapshots import Failure, Snapshots, SolvedOn
from fastrom._models.base import Model, require_model
from fastrom._models.signals import Signal
from fastrom._online.many import solve_each
from fastrom._online.outcome import warn_about
from fastrom._online.solve_request import SolveRequest
from fastrom._online.time_arguments import dt_or_default
from fastrom._solvers.grid import scheme_to_json, time_grid
from fastrom._solvers.problem import MAX_ITERATIONS, Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, NumericalError, attach_finished_work
from fastrom._support.memory import require_memory
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike, as_path

from .signatures import TrajectoryReader, signature, verified_signatures


def collect(
    model: Model,
    mus: ArrayLike,
    dt: float | None = None,
    n_steps: int | None = None,
    scheme: str | Multistep = "backward_euler",
    *,
    times: ArrayLike | None = None,
    steady: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    atol: ArrayLike | None = None,
    every: int = 1,
    keep_first: int = 0,
    dtype: str = "float64",
    path: PathLike | None = None,
    executor: Any = None,
    progress: bool = False,
    inputs: Any = None,
) -> Snapshots:
    """Solve a full model at training parameters.

    Parameters that fail are listed in the result's `failures`, with a warning.

    Parameters
    ----------
    model : Model
        The full model.
    mus : array_like
        One parameter vector per row.
    dt, n_steps, scheme, times, steady, tolerance, max_iterations, atol
        As in `solve`.
    every : int
        Keep one step in this many, and the last.
    keep_first : int
        Also keep this many steps from the start. A solution often changes fastest there, and a
        nonlinear manifold cannot pass through states that it has not seen.
    dtype : str
        "float64" or "float32", for the stored states.
    path : path-like, optional
        An HDF5 file to stream to. The same call resumes an interrupted collection.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. By default, compiled models use a thread per core.
    progress : bool
        Whether to show a progress bar.
    inputs : list, optional
        One signal for each row of `mus`, or one for all, each as in `solve`.

    Returns
    -------
    Snapshots
        One trajectory for each parameter that succeeded.

    Raises
    ------
    InputError
        If an argument cannot be used, or `path` holds another collection.
    FastromError
        If every parameter fails.
    KeyboardInterrupt
        On Ctrl-C. Without `path`, its `snapshots` has the finished trajectories.

    Examples
    --------
    >>> import fastrom
    >>> model, time = fastrom.problems.Burgers1D(48), {"dt": 0.25, "n_steps": 20}
    >>> snapshots = fastrom.collect(model, [(4.5, 0.02), (5.0, 0.02)], **time)
    >>> snapshots.states.shape
    (42, 48)
    """
    model = require_model(model)
    grid = time_grid(dt_or_default(model, dt, n_steps), n_steps, scheme, times, steady)
    every = checks.integer(every, "every")
    keep_first = checks.integer(keep_first, "keep_first", minimum=0)
    kept_steps = grid.kept_steps(every, keep_first)
    request = SolveRequest(model, grid, Accuracy(tolerance, max_iterations, atol), kept_steps)
    mus = model.checked_mus(mus)
    checks.choice(dtype, "dtype", ("float64", "float32"))
    signals = request.tabulated(model.signals(inputs, len(mus)))

    collection = _Collection(request, mus, signals, dtype, executor, progress)
    if path is None:
        snapshots = _collect_in_memory(collection)
    else:
        path = as_path(path)
        description = describe(request, model, mus, signals, dtype)
        snapshots = _collect_on_disk(collection, path, description)

    warn_about(collection.solve_warnings)
    if snapshots.failures:
        warnings.warn(
            f"{len(snapshots.failures)} of {len(mus)} parameters failed, and are listed in "
            f"snapshots.failures. The first: {snapshots.failures[0].message}",
            FastromWarning,
            stacklevel=2,
        )
    return snapshots


@dataclass
class _Collection:
    """The runs of one call of `collect`. A run is known by its row of `mus`."""

    request: SolveRequest
    mus: np.ndarray  # (run, parameter)
    signals: list[Signal]
    dtype: str
    executor: Any
    progress: bool
    failures: dict[int, str] = field(default_factory=dict)  # why each run that failed did so
    solve_warnings: list[dict[str, str]] = field(default_factory=list)

    def solve(self, runs: list[int]) -> Generator[tuple[int, np.ndarray], None, None]:
        """Yield each run that succeeds, with its states, (time, unknown). Record the others."""
        solutions = solve_each(
            self.request,
            self.mus[runs],
            [self.signals[run] for run in runs],
            executor=self.executor,
            progress=self.progress,
        )
        with closing(solutions):
            for position, solution in solutions:
                self.solve_warnings.append(solution.warnings)
                if solution.success:
                    yield runs[position], solution.states.astype(self.dtype, copy=False)
                else:
                    self.failures[runs[position]] = str(solution.failure)

    def require_a_success(self, solved: list[int]) -> None:
        if not solved:
            raise NumericalError(
                f"all {len(self.failures)} parameters failed. The first: {self.failures[0]}"
            )

    def snapshots(self, solved: list[int], states: np.ndarray) -> Snapshots:
        """The runs `solved`, in rising order, with their `states`, (snapshot, unknown)."""
        model = require_model(self.request.system)
        grid = self.request.grid
        times = grid.output_times[self.request.kept_steps]
        failures = tuple(
            Failure(run, tuple(self.mus[run].tolist()), message)
            for run, message in sorted(self.failures.items())
        )
        inputs: Any = None
        if self.signals[0].n_inputs:
            inputs = [(self.signals[run].times, self.signals[run].values) for run in solved]
        return Snapshots(
            states,
            lengths=np.full(len(solved), times.size),
            layout=model.layout(states.shape[1]),
            times=np.tile(times, len(solved)),
            parameters=self.mus[solved],
            steady=grid.steady,
            solved_on=SolvedOn(grid.output_times, scheme_to_json(grid.scheme)),
            failures=failures,
            inputs=inputs,
            names=model.names,
        )


def _collect_in_memory(collection: _Collection) -> Snapshots:
    """Solve every run into one array. On Ctrl-C, the exception carries those that finished."""
    mus = collection.mus
    block = np.empty((0, 0, 0))  # (run, time, unknown), once the first run shows its shape
    solved: list[int] = []
    try:
        for run, states in collection.solve(list(range(len(mus)))):
            if block.size == 0:
                require_memory(
                    len(mus) * states.nbytes,
                    f"{len(mus):,} trajectories",
                    "pass path= to stream them to disk, or keep fewer steps with every=",
                )
                block = np.empty((len(mus), *states.shape), states.dtype)
            checks.vector(states[0], f"the state at mu={mus[run].tolist()}", block.shape[2])
            block[run] = states
            solved.append(run)
    except KeyboardInterrupt as interrupt:
        if solved:
            attach_finished_work(
                interrupt, "snapshots", _compacted(collection, block, sorted(solved))
            )
        raise
    collection.require_a_success(solved)
    return _compacted(collection, block, sorted(solved))


def _compacted(collection: _Collection, block: np.ndarray, solved: list[int]) -> Snapshots:
    """Snapshots of the runs `solved`. Gaps are closed in place, as `block` may fill the memory."""
    for position, run in enumerate(solved):
        block[position] = block[run]
    states = block[: len(solved)].reshape(-1, block.shape[2])
    return collection.snapshots(solved, states)


def _collect_on_disk(collection: _Collection, path: Path, description: dict[str, Any]) -> Snapshots:
    """Solve the runs that are not stored yet, each into a part file, and join them in `path`.

    Failed parameters are tried again, since the call may differ in what helps them finish.
    """
    # h5py is slow to import.
    from fastrom._formats.snapshot_file import open_snapshots, write_snapshots

    request = collection.request
    mus = collection.mus
    runs = range(len(mus))
    parts = Parts(path)

    in_file = None  # the snapshots in `path`, as long as they are up to date
    readers: dict[int, TrajectoryReader] = {}
    if path.exists():
        in_file, file_description = open_snapshots(path, DEFAULT_MAX_BYTES)
        require_same(file_description, description, path)
        readers = _file_readers(in_file, file_description.get("signatures"), len(mus))
    if len(readers) < len(mus):
        parts.open(description)
        readers |= {run: partial(parts.read, run) for run in runs if parts.has(run)}
    signatures = verified_signatures(request, mus, readers, path)

    for run, states in collection.solve([run for run in runs if run not in readers]):
        signatures[run] = signature(request, mus, run, states)
        parts.store(run, states, signatures[run])
        readers[run] = partial(parts.read, run)

    def states_of(run: int) -> np.ndarray:
        return readers[run]()[0]

    solved = sorted(readers)
    if solved and (in_file is None or len(solved) > in_file.lengths.size):
        # One state gives the layout. The rest are streamed, a trajectory at a time.
        outline = collection.snapshots(solved, states_of(solved[0])[:1].copy())
        signed = description | {"signatures": [signatures[run] for run in solved]}
        write_snapshots(outline, path, (states_of(run) for run in solved), signed)
        in_file = None
    parts.remove()
    collection.require_a_success(solved)
    if in_file is None:
        in_file, _ = open_snapshots(path, DEFAULT_MAX_BYTES)
    return in_file


def _file_readers(
    snapshots: Snapshots, signatures: list[Any] | None, n_runs: int
) -> dict[int, TrajectoryReader]:
    """A reader for each run that a snapshot file holds. An older file has no signatures."""
    failed = {failure.index for failure in snapshots.failures}
    solved = [run for run in range(n_runs) if run not in failed]
    signatures = signatures or [None] * len(solved)
    return {
        run: partial(_read_trajectory, snapshots, index, signatures[index])
        for index, run in enumerate(solved)
    }


def _read_trajectory(
    snapshots: Snapshots, index: int, stored_signature: Any
) -> tuple[np.ndarray, Any]:
    first, end = snapshots.offsets[index : index + 2]
    return snapshots.store[first:end], stored_signature
