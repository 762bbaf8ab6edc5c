"""Snapshots from users' arrays and files."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._errors import InputError
from .._files import DEFAULT_MAX_BYTES, PathLike
from .._layout import Layout, checked_grid
from .._models.base import Model, require_model
from .._time.grid import increasing
from .axes import Hints, interpret
from .snapshots import Snapshots
from .sources import FileOptions, Source, find_sources, is_path


def read_snapshots(
    source: Any,
    variable: str | None = None,
    n_dofs: int | None = None,
    *,
    snapshots_in: str | None = None,
    times: Any = None,
    parameters: Any = None,
    steady: bool = False,
    grid: tuple[int, ...] | None = None,
    n_channels: int | None = None,
    channels_first: bool | None = None,
    model: Model | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> Snapshots:
    """Read an array, a .npy, .npz, .mat, HDF5 or CSV file, or a list of trajectories in either.

    The axes are worked out from `n_dofs`, `grid`, `model`, the number of times, or
    `snapshots_in` ("rows" or "columns"); if they stay ambiguous, that is an error. `times` and
    `parameters` are arrays or names of variables. With `steady`, each snapshot is a solution of
    its own. `decimal` and `header` settle an ambiguous CSV file. See docs/your-data.md.
    """
    _checks.integer(max_bytes, "max_bytes")
    if decimal is not None:
        _checks.choice(decimal, "decimal", (".", ","))
    hints = _hints(n_dofs, grid, n_channels, channels_first, snapshots_in, model)
    if is_path(source) and (own := _own_format(source, max_bytes)):
        if hints.n_dofs not in (None, own.n_dofs) or times is not None or parameters is not None:
            raise InputError(
                f"{source} records {own.n_dofs} unknowns and its own times and parameters; "
                "leave out n_dofs, times and parameters"
            )
        return own
    time_name, parameter_name = (v if isinstance(v, str) else None for v in (times, parameters))
    find_times = times is None and not steady
    options = FileOptions(
        variable, time_name, parameter_name, find_times, decimal, header, max_bytes
    )
    sources = find_sources(source, options)
    if times is not None and options.times is None:
        one_each = len(sources) > 1 and np.size(times[0]) > 1 and len(times) == len(sources)
        each = times if one_each else [times] * len(sources)
        sources = [replace(s, times=t) for s, t in zip(sources, each, strict=True)]
    if options.parameters is not None:
        found = [s.parameters for s in sources if s.parameters is not None]
        parameters = found[0] if len(found) == 1 else [np.ravel(mu) for mu in found]
    if steady and parameters is not None and len(sources) == 1:
        shape = np.shape(parameters)
        if hints.n_dofs is None and hints.snapshots_in is None and shape:
            hints = replace(hints, n_snapshots=shape[0])

    trajectories: list[np.ndarray] = []
    clocks: list[np.ndarray | None] = []
    for entry in sources:
        block, found_grid, block_times = _arrange(entry, hints)
        hints = replace(hints, n_dofs=block[0, 0].size, grid=hints.grid or found_grid)
        trajectories += list(block)
        clocks += block_times
    assert hints.n_dofs is not None
    layout = Layout(
        hints.n_dofs, hints.n_channels, hints.grid, bool(model and model.channels_first)
    )
    states = np.concatenate([layout.flatten(trajectory) for trajectory in trajectories])
    lengths = (
        np.ones(len(states), dtype=int) if steady else np.array([len(t) for t in trajectories])
    )
    known = [clock for clock in clocks if clock is not None]
    if known and len(known) < len(clocks):
        raise InputError(f"only {len(known)} of {len(clocks)} trajectories have times; pass times")
    all_times = np.concatenate(known) if known and not steady else None
    table = None if parameters is None else _parameter_table(parameters, lengths.size)
    return Snapshots(np.ascontiguousarray(states), lengths, layout, all_times, table, bool(steady))


def _hints(
    n_dofs: int | None,
    grid: Any,
    n_channels: int | None,
    channels_first: bool | None,
    snapshots_in: str | None,
    model: Model | None,
) -> Hints:
    if snapshots_in is not None:
        _checks.choice(snapshots_in, "snapshots_in", ("rows", "columns"))
    if n_dofs is not None:
        n_dofs = _checks.integer(n_dofs, "n_dofs")
    if n_channels is not None:
        n_channels = _checks.integer(n_channels, "n_channels")
    grid, flat_first = checked_grid(grid), bool(channels_first)
    if model is not None:
        n_dofs, grid = n_dofs or require_model(model).n_dofs, grid or model.grid
        n_channels = n_channels or model.n_channels
        flat_first = model.channels_first if channels_first is None else flat_first
    if grid is not None:
        n_channels = n_channels or max(1, (n_dofs or 1) // math.prod(grid))
        n_dofs = Layout(n_dofs or math.prod(grid) * n_channels, n_channels, grid).n_dofs
    if channels_first and n_channels is None:
        raise InputError("channels_first=True needs the number of channels; pass n_channels")
    return Hints(n_dofs, grid, n_channels or 1, channels_first, flat_first, snapshots_in)


def _own_format(path: PathLike, max_bytes: int) -> Snapshots | None:
    from . import hdf5  # h5py is slow to import

    return hdf5.open_snapshots(path, max_bytes)[0] if hdf5.holds_snapshots(path) else None


def _arrange(
    source: Source, hints: Hints
) -> tuple[np.ndarray, tuple[int, ...] | None, list[np.ndarray | None]]:
    """(trajectory, time, cell, channel), the grid if the shape shows it, and each one's times."""
    array = _checks.real_array(source.values, source.name)
    if array.size == 0:
        raise InputError(f"{source.name} has shape {array.shape}, and so no snapshots")
    if source.times is not None:
        times = _checks.finite_array(source.times, "times")
        hints = replace(hints, n_snapshots=times.size)
    hints = replace(hints, snapshots_in=hints.snapshots_in or source.snapshots_in)
    chosen = interpret(array.shape, hints, source.name)
    block = chosen.apply(array, hints.n_channels)
    if not np.isfinite(block).all():
        run, step, cell, channel = np.argwhere(~np.isfinite(block))[0]
        kind = "NaN" if np.isnan(block[run, step, cell, channel]) else "infinite"
        raise InputError(
            f"{source.name} is {kind} in trajectory {run}, snapshot {step}, unknown "
            f"{cell * hints.n_channels + channel} (the array's first such entry is at index "
            f"{np.argwhere(~np.isfinite(array))[0].tolist()}); remove or repair that snapshot"
        )
    clocks: list[np.ndarray | None] = [None] * len(block)
    if source.times is not None:
        rows = np.broadcast_to(times.reshape(-1, block.shape[1]), block.shape[:2])
        clocks = [increasing(row, f"the times of {source.name}") for row in rows]
    return block, chosen.grid(hints.n_channels), clocks


def _parameter_table(parameters: Any, count: int) -> np.ndarray:
    table = np.atleast_1d(_checks.finite_array(parameters, "parameters"))
    if table.ndim == 2 and len(table) != count:
        table = table.T
    if table.ndim > 2 or (len(table) != count and (count > 1 or table.ndim > 1)):
        raise InputError(
            f"parameters has shape {np.shape(parameters)}, but there are {count} trajectories; "
            "give one row each, or pass steady=True if every snapshot has its own"
        )
    return table.reshape(count, -1).copy()
