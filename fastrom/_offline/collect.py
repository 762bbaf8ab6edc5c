"""Solving the full model at training parameters."""

import warnings
from collections.abc import Callable, Generator
from contextlib import closing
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
from fastrom._online.planned import own_dt
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import scheme_to_json, time_grid
from fastrom._solvers.problem import MAX_ITERATIONS, Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, NumericalError, keep_on
from fastrom._support.memory import require_memory
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike, as_path

from .signatures import signature, verified_signatures

# For the parameters at some positions: (position, its states or why it failed).
Outcomes = Callable[[list[int]], Generator[tuple[int, np.ndarray | str], None, None]]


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
    grid = time_grid(own_dt(require_model(model), dt, n_steps), n_steps, scheme, times, steady)
    kept = grid.kept_steps(
        checks.integer(every, "every"), checks.integer(keep_first, "keep_first", minimum=0)
    )
    request = SolveRequest(
        require_model(model), grid, Accuracy(tolerance, max_iterations, atol), kept
    )
    table = model.checked_mus(mus)
    checks.choice(dtype, "dtype", ("float64", "float32"))

    signals = request.sampled(model.signals(inputs, len(table)))
    doubts: list[dict[str, str]] = []

    def outcomes(positions: list[int]) -> Generator[tuple[int, np.ndarray | str], None, None]:
        with closing(
            solve_each(
                request,
                table[positions],
                [signals[i] for i in positions],
                executor=executor,
                progress=progress,
            )
        ) as results:
            for i, solution in results:
                doubts.append(solution.warnings)
                kept_states = solution.states.astype(dtype, copy=False)
                yield positions[i], kept_states if solution.success else str(solution.failure)

    if path is None:
        snapshots = _in_memory(request, table, signals, outcomes)
    else:
        snapshots = _on_disk(
            request,
            table,
            signals,
            outcomes,
            as_path(path),
            describe(request, model, table, signals, dtype),
        )
    warn_about(doubts)
    if snapshots.failures:
        warnings.warn(
            f"{len(snapshots.failures)} of {len(table)} parameters failed, and are listed in "
            f"snapshots.failures. The first: {snapshots.failures[0].message}",
            FastromWarning,
            stacklevel=2,
        )
    return snapshots


def _in_memory(
    request: SolveRequest, mus: np.ndarray, signals: list[Signal], outcomes: Outcomes
) -> Snapshots:
    block = np.empty((0, 0, 0))
    messages: dict[int, str] = {}
    good: list[int] = []

    def finished() -> Snapshots:
        for place, i in enumerate(
            sorted(good)
        ):  # Close the gaps in place: the block may fill the memory.
            block[place] = block[i]
        return _snapshots(
            request,
            mus,
            signals,
            sorted(good),
            messages,
            block[: len(good)].reshape(-1, block.shape[2]),
        )

    try:
        for i, outcome in outcomes(list(range(len(mus)))):
            if isinstance(outcome, str):
                messages[i] = outcome
                continue
            if block.size == 0:
                require_memory(
                    len(mus) * outcome.nbytes,
                    f"{len(mus):,} trajectories",
                    "pass path= to stream them to disk, or keep fewer steps with every=",
                )
                block = np.empty((len(mus), *outcome.shape), outcome.dtype)
            checks.vector(outcome[0], f"the state at mu={mus[i].tolist()}", block.shape[2])
            block[i] = outcome
            good.append(i)
    except KeyboardInterrupt as interrupt:
        if good:
            keep_on(interrupt, "snapshots", finished())
        raise
    _require_a_success(good, messages)
    return finished()


def _on_disk(
    request: SolveRequest,
    mus: np.ndarray,
    signals: list[Signal],
    outcomes: Outcomes,
    path: Path,
    description: dict[str, Any],
) -> Snapshots:
    """Failed parameters are tried again, since the call may differ in what helps them finish."""
    from fastrom._formats.snapshot_file import (
        open_snapshots,
        write_snapshots,
    )  # h5py is slow to import

    parts, earlier = Parts(path), None
    stored: dict[int, Callable[[], tuple[np.ndarray, Any]]] = {}
    if path.exists():
        earlier, found = open_snapshots(path, DEFAULT_MAX_BYTES)
        require_same(found, description, path)
        done = sorted(set(range(len(mus))) - {failure.index for failure in earlier.failures})
        known = found.get("signatures") or [None] * len(done)
        stored = {i: partial(_from_file, earlier, k, known[k]) for k, i in enumerate(done)}
    if len(stored) < len(mus):
        parts.open(description)
        stored |= {i: partial(parts.read, i) for i in range(len(mus)) if parts.has(i)}
    signatures = verified_signatures(request, mus, stored, path)
    messages = {}
    for i, outcome in outcomes([i for i in range(len(mus)) if i not in stored]):
        if isinstance(outcome, str):
            messages[i] = outcome
        else:
            signatures[i] = signature(request, mus, i, outcome)
            parts.store(i, outcome, signatures[i])
            stored[i] = partial(parts.read, i)
    good = sorted(stored)
    if good and (earlier is None or len(good) > earlier.lengths.size):
        outline = _snapshots(request, mus, signals, good, messages, stored[good[0]]()[0][:1].copy())
        collection = description | {"signatures": [signatures[i] for i in good]}
        write_snapshots(outline, path, (stored[i]()[0] for i in good), collection)
        earlier = None
    parts.remove()
    _require_a_success(good, messages)
    return earlier or open_snapshots(path, DEFAULT_MAX_BYTES)[0]


def _from_file(snapshots: Snapshots, index: int, known: Any) -> tuple[np.ndarray, Any]:
    return snapshots.store[snapshots.offsets[index] : snapshots.offsets[index + 1]], known


def _require_a_success(good: list[int], messages: dict[int, str]) -> None:
    if not good:
        raise NumericalError(f"all {len(messages)} parameters failed. The first: {messages[0]}")


def _snapshots(
    request: SolveRequest,
    mus: np.ndarray,
    signals: list[Signal],
    good: list[int],
    messages: dict[int, str],
    states: np.ndarray,
) -> Snapshots:
    times = request.grid.output_times[request.kept_steps]
    return Snapshots(
        states,
        np.full(len(good), times.size),
        require_model(request.system).layout(states.shape[1]),
        np.tile(times, len(good)),
        mus[good],
        request.grid.steady,
        SolvedOn(request.grid.output_times, scheme_to_json(request.grid.scheme)),
        tuple(Failure(i, tuple(mus[i].tolist()), messages[i]) for i in sorted(messages)),
        [(signals[i].times, signals[i].values) for i in good] if signals[0].n_inputs else None,  # type: ignore[misc]
        require_model(request.system).names,
    )
