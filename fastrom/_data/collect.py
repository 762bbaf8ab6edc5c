"""Solving the full model at training parameters."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import FastromWarning, NumericalError
from .._files import DEFAULT_MAX_BYTES, PathLike, as_path
from .._many import solve_each
from .._models.base import Model, require_model
from .._solve import MAX_ITERATIONS, Job
from .._time.grid import time_grid
from .._time.schemes import Multistep
from .parts import Parts, describe, require_same
from .snapshots import Failure, Snapshots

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
    """Solve `model` at each row of `mus`, keeping every `every`-th step and the last.

    `keep_first` also keeps that many steps from the start. A solution often changes fastest
    there, and a nonlinear manifold cannot pass through states that it has not seen.

    With `path`, trajectories stream to that HDF5 file, and the same call resumes an interrupted
    collection. Parameters that fail are listed in the result's `failures`, with a warning.
    """
    grid = time_grid(dt, n_steps, scheme, times, steady)
    kept = grid.kept_steps(
        _checks.integer(every, "every"), _checks.integer(keep_first, "keep_first", minimum=0)
    )
    job = Job(require_model(model), grid, tolerance, max_iterations, kept)
    table = model._parameters(mus)
    _checks.choice(dtype, "dtype", ("float64", "float32"))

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
        _checks.vector(outcome[0], f"the state at mu={mus[i].tolist()}", block.shape[2])
        block[i] = outcome
    good = _successes(mus, messages)
    for place, i in enumerate(good):  # Close the gaps in place: the block may fill the memory.
        block[place] = block[i]
    return _snapshots(job, mus, messages, block[: len(good)].reshape(-1, block.shape[2]))


def _on_disk(
    job: Job, mus: np.ndarray, outcomes: Outcomes, path: Path, description: dict[str, Any]
) -> Snapshots:
    from .hdf5 import open_snapshots, write_snapshots  # h5py is slow to import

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
        require_model(job.system)._layout(states.shape[1]),
        np.tile(times, len(good)),
        mus[good],
        job.grid.steady,
        job.grid,
        tuple(Failure(i, tuple(mus[i].tolist()), messages[i]) for i in sorted(messages)),
    )
