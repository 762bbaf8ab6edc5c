"""Solving the full model at training parameters."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._files.parts import Parts, describe, require_same
from fastrom._manifolds.snapshots import Failure, Snapshots, SolvedOn
from fastrom._models.base import Model, require_model
from fastrom._online.job import Job
from fastrom._online.many import solve_each
from fastrom._solvers.grid import scheme_to_json, time_grid
from fastrom._solvers.schemes import Multistep
from fastrom._solvers.time_loop import MAX_ITERATIONS
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, NumericalError
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike, as_path

# For the parameters at some positions: (position, its states or why it failed).
Outcomes = Callable[[list[int]], Iterator[tuple[int, np.ndarray | str]]]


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
    every: int = 1,
    keep_first: int = 0,
    dtype: str = "float64",
    path: PathLike | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Snapshots:
    """Solve a full model at training parameters.

    Parameters that fail are listed in the result's `failures`, with a warning.

    Parameters
    ----------
    model : Model
        The full model.
    mus : array_like
        One parameter vector per row.
    dt, n_steps, scheme, times, steady, tolerance, max_iterations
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

    Examples
    --------
    >>> import fastrom
    >>> model, time = fastrom.problems.Burgers1D(48), {"dt": 0.25, "n_steps": 20}
    >>> snapshots = fastrom.collect(model, [(4.5, 0.02), (5.0, 0.02)], **time)
    >>> snapshots.states.shape
    (42, 48)
    """
    grid = time_grid(dt, n_steps, scheme, times, steady)
    kept = grid.kept_steps(
        checks.integer(every, "every"), checks.integer(keep_first, "keep_first", minimum=0)
    )
    job = Job(require_model(model), grid, tolerance, max_iterations, kept)
    table = model.checked_mus(mus)
    checks.choice(dtype, "dtype", ("float64", "float32"))

    def outcomes(positions: list[int]) -> Iterator[tuple[int, np.ndarray | str]]:
        for i, solution in solve_each(job, table[positions], executor=executor, progress=progress):
            kept_states = solution.states.astype(dtype, copy=False)
            yield positions[i], kept_states if solution.success else str(solution.failure)

    if path is None:
        snapshots = _in_memory(job, table, outcomes)
    else:
        snapshots = _on_disk(
            job, table, outcomes, as_path(path), describe(job, model, table, dtype)
        )
    if snapshots.failures:
        warnings.warn(
            f"{len(snapshots.failures)} of {len(table)} parameters failed, and are listed in "
            f"snapshots.failures. The first: {snapshots.failures[0].message}",
            FastromWarning,
            stacklevel=2,
        )
    return snapshots


def _in_memory(job: Job, mus: np.ndarray, outcomes: Outcomes) -> Snapshots:
    block, messages = np.empty((0, 0, 0)), {}
    for i, outcome in outcomes(list(range(len(mus)))):
        if isinstance(outcome, str):
            messages[i] = outcome
            continue
        if block.size == 0:
            block = np.empty((len(mus), *outcome.shape), outcome.dtype)
        checks.vector(outcome[0], f"the state at mu={mus[i].tolist()}", block.shape[2])
        block[i] = outcome
    good = _successes(mus, messages)
    for place, i in enumerate(good):  # Close the gaps in place: the block may fill the memory.
        block[place] = block[i]
    return _snapshots(job, mus, messages, block[: len(good)].reshape(-1, block.shape[2]))


def _on_disk(
    job: Job, mus: np.ndarray, outcomes: Outcomes, path: Path, description: dict[str, Any]
) -> Snapshots:
    from fastrom._files.snapshot_file import (
        open_snapshots,
        write_snapshots,
    )  # h5py is slow to import

    if not path.exists():
        parts = Parts(path)
        parts.open(description)
        for i, outcome in outcomes([i for i in range(len(mus)) if not parts.has(i)]):
            parts.store(i, outcome)
        messages = {i: text for i in range(len(mus)) if (text := parts.failure(i))}
        if len(messages) == len(mus):
            parts.remove()
        good = _successes(mus, messages)
        outline = _snapshots(job, mus, messages, parts.states(good[0])[:1].copy())
        write_snapshots(outline, path, map(parts.states, good), description)
        parts.remove()
    snapshots, found = open_snapshots(path, DEFAULT_MAX_BYTES)
    require_same(found, description, path)
    return snapshots


def _successes(mus: np.ndarray, messages: dict[int, str]) -> list[int]:
    if len(messages) == len(mus):
        raise NumericalError(f"all {len(mus)} parameters failed. The first: {messages[0]}")
    return [i for i in range(len(mus)) if i not in messages]


def _snapshots(
    job: Job, mus: np.ndarray, messages: dict[int, str], states: np.ndarray
) -> Snapshots:
    good, times = _successes(mus, messages), job.grid.times[job.kept_steps]
    return Snapshots(
        states,
        np.full(len(good), times.size),
        require_model(job.system).layout(states.shape[1]),
        np.tile(times, len(good)),
        mus[good],
        job.grid.steady,
        SolvedOn(job.grid.times, scheme_to_json(job.grid.scheme)),
        tuple(Failure(i, tuple(mus[i].tolist()), messages[i]) for i in sorted(messages)),
    )
