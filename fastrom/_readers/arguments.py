"""Interpreting the arguments of `read_snapshots`: sizes, times, parameters and input signals."""

import math
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model, require_model
from fastrom._models.signals import as_signal
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout, checked_grid

from .assembly import Run
from .axes import Hints
from .discovery import is_path
from .side_tables import read_signal

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npy")


def checked_hints(
    *,
    n_dofs: int | None,
    grid: Any,
    n_channels: int | None,
    channels_first: bool | None,
    snapshots_in: str | None,
    model: Model | None,
) -> Hints:
    """What is known of a snapshot's layout. The model supplies what the arguments leave out."""
    if snapshots_in is not None:
        checks.choice(snapshots_in, "snapshots_in", ("rows", "columns"))
    if n_dofs is not None:
        n_dofs = checks.integer(n_dofs, "n_dofs")
    if n_channels is not None:
        n_channels = checks.integer(n_channels, "n_channels")
    grid = checked_grid(grid)
    flat_channels_first = bool(channels_first)
    if model is not None:
        n_dofs = n_dofs or require_model(model).n_dofs
        grid = grid or model.grid
        n_channels = n_channels or model.n_channels
        if channels_first is None:
            flat_channels_first = model.channels_first
    if grid is not None:
        n_cells = math.prod(grid)
        n_channels = n_channels or max(1, (n_dofs or 1) // n_cells)
        # A layout refuses sizes that contradict each other.
        n_dofs = Layout(n_dofs or n_cells * n_channels, n_channels, grid).n_dofs
    if channels_first and n_channels is None:
        raise InputError("channels_first=True needs the number of channels; pass n_channels")
    return Hints(
        n_dofs=n_dofs,
        grid=grid,
        n_channels=n_channels or 1,
        channels_first=channels_first,
        flat_channels_first=flat_channels_first,
        snapshots_in=snapshots_in,
    )


def names_a_file(argument: Any) -> bool:
    """Whether `times` or `parameters` is a file. A string with another suffix is a variable."""
    if isinstance(argument, str):
        return argument.lower().endswith(TABLE_SUFFIXES)
    return is_path(argument)


def is_array(times: Any) -> bool:
    """Whether `times` lists the times, rather than being one number or None."""
    return bool(np.iterable(times))


def has_times_for_each_run(times: Any) -> bool:
    """Whether `times` holds several arrays of times, rather than one that all runs share."""
    return is_array(times) and len(times) > 1 and np.size(next(iter(times))) > 1


def snapshot_times(runs: list[Run], times: Any) -> np.ndarray | None:
    """The time of each snapshot, run after run, from the user's `times` or else from the data."""
    if has_times_for_each_run(times) and len(runs) not in (1, len(times)):
        raise InputError(
            f"times has {len(times)} entries for {len(runs)} trajectories; give one for each"
        )
    by_run = []
    for index, run in enumerate(runs):
        run_times = _times_of_run(run, index, times)
        if run_times is not None:
            by_run.append(checks.increasing(run_times, f"the times of {run.name}"))
    if 0 < len(by_run) < len(runs):
        raise InputError(f"only {len(by_run)} of {len(runs)} trajectories have times; pass times")
    return np.concatenate(by_run) if by_run else None


def _times_of_run(run: Run, index: int, times: Any) -> Any:
    """The times of the run with this index, or None if nothing gives any."""
    if times is None:
        return run.times
    if not is_array(times):  # A number is the step, or the time of a lone snapshot.
        if run.length == 1:
            return [times]
        step = checks.positive(np.asarray(times).item(), "times, as a step,")
        return step * np.arange(run.length)
    if isinstance(run.times, np.ndarray):  # A whole array took the user's times as it was added.
        return run.times
    run_times = np.ravel(times[index] if has_times_for_each_run(times) else times)
    if run_times.size != run.length:
        raise InputError(
            f"there are {run_times.size} times for the {run.length} steps from {run.name} on; "
            "give one for each, or the step"
        )
    return run_times


def parameter_table(parameters: Any, n_runs: int) -> np.ndarray | None:
    """The parameters as (run, parameter), if there are any. They may be given transposed."""
    if parameters is None:
        return None
    table = np.atleast_1d(checks.finite_array(parameters, "parameters"))
    if table.ndim == 2 and len(table) != n_runs:
        table = table.T
    is_vector_of_only_run = table.ndim == 1 and n_runs <= 1
    if table.ndim > 2 or (len(table) != n_runs and not is_vector_of_only_run):
        raise InputError(
            f"parameters has shape {np.shape(parameters)}, but there are {n_runs} trajectories; "
            "give one row each, or pass steady=True if every snapshot has its own"
        )
    return table.reshape(n_runs, -1).copy()


def sampled_signals(
    inputs: Any, snapshots: Snapshots, decimal: str | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each run's input signal, as its times and its values (time, input)."""
    n_runs = snapshots.lengths.size
    if snapshots.times is None or not isinstance(inputs, list) or len(inputs) != n_runs:
        raise InputError(
            f"inputs needs times, and a list of one signal for each of the {n_runs} trajectories"
        )
    times_by_run = np.split(snapshots.times, snapshots.offsets[1:-1])
    signals = []
    for signal, times in zip(inputs, times_by_run, strict=True):
        if is_path(signal):
            signal = read_signal(signal, decimal)
        signals.append(_sampled(signal, times))
    if len({values.shape[1] for _, values in signals}) > 1:
        raise InputError("the signals differ in their numbers of inputs; give each the same")
    return signals


def _sampled(signal: Any, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A table, a function or a constant, at a run's times. A table keeps its own times too."""
    if isinstance(signal, tuple) and len(signal) == 2 and np.ndim(signal[0]):
        table_times, table_values = signal
        times = np.union1d(times, np.clip(table_times, times[0], times[-1]))
        first_value = table_values[0]
    elif callable(signal):
        first_value = signal(times[0])
    else:
        first_value = signal
    return times, as_signal(signal, np.size(first_value)).at(times)
