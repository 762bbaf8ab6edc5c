"""Snapshots from users' arrays and files."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model, require_model
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout, checked_grid
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike

from .axes import Hints, interpret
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
    """Read snapshots from arrays or files.

    The axes are worked out from the sizes that are known. If they stay ambiguous, that is an error.

    Parameters
    ----------
    source : array_like, path-like or list
        An array, a .npy, .npz, .mat, HDF5 or CSV file, or a list with one trajectory in each.
    variable : str, optional
        Which array, in a file with several.
    n_dofs : int, optional
        The unknowns in a snapshot.
    snapshots_in : str, optional
        "rows" or "columns".
    times : array_like or str, optional
        An array, one per trajectory, or a variable's name. One named t or time is found by itself.
    parameters : array_like or str, optional
        One row per trajectory, or a variable's name.
    steady : bool
        Each snapshot is a solution of its own, and is not centred.
    grid, n_channels, channels_first
        The layout of a snapshot, as in `FunctionModel`. Without `model`, the result is
        channel-last.
    model : Model, optional
        Gives the size and layout.
    decimal : str, optional
        "." or ",", for an ambiguous table.
    header : bool, optional
        Whether an ambiguous first line names the columns.
    max_bytes : int
        A file that declares more is refused.

    Returns
    -------
    Snapshots
        A copy of the data.

    Raises
    ------
    InputError
        If the data is ambiguous, not finite or cannot be read.

    Examples
    --------
    >>> read_snapshots(np.arange(12.0).reshape(3, 4), n_dofs=4).n_snapshots
    3
    """
    checks.integer(max_bytes, "max_bytes")
    if decimal is not None:
        checks.choice(decimal, "decimal", (".", ","))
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
        checks.choice(snapshots_in, "snapshots_in", ("rows", "columns"))
    if n_dofs is not None:
        n_dofs = checks.integer(n_dofs, "n_dofs")
    if n_channels is not None:
        n_channels = checks.integer(n_channels, "n_channels")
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
    from fastrom._files import snapshot_file  # h5py is slow to import

    return (
        snapshot_file.open_snapshots(path, max_bytes)[0]
        if snapshot_file.holds_snapshots(path)
        else None
    )


def _arrange(
    source: Source, hints: Hints
) -> tuple[np.ndarray, tuple[int, ...] | None, list[np.ndarray | None]]:
    """(trajectory, time, cell, channel), the grid if the shape shows it, and each one's times."""
    array = checks.real_array(source.values, source.name)
    if array.size == 0:
        raise InputError(f"{source.name} has shape {array.shape}, and so no snapshots")
    if source.times is not None:
        times = checks.finite_array(source.times, "times")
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
        clocks = [checks.increasing(row, f"the times of {source.name}") for row in rows]
    return block, chosen.grid(hints.n_channels), clocks


def _parameter_table(parameters: Any, count: int) -> np.ndarray:
    table = np.atleast_1d(checks.finite_array(parameters, "parameters"))
    if table.ndim == 2 and len(table) != count:
        table = table.T
    if table.ndim > 2 or (len(table) != count and (count > 1 or table.ndim > 1)):
        raise InputError(
            f"parameters has shape {np.shape(parameters)}, but there are {count} trajectories; "
            "give one row each, or pass steady=True if every snapshot has its own"
        )
    return table.reshape(count, -1).copy()
