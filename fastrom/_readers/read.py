"""Snapshots from users' arrays and files."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model, require_model
from fastrom._models.signals import as_signal
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout, checked_grid
from fastrom._support.mesh import as_mesh
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike, as_path

from .assembly import Assembly, Run
from .axes import Hints
from .side_tables import read_parameters, read_signal, side_table
from .source import Request
from .sources import find_sources, is_path, is_step, members_of

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npy")


def read_snapshots(
    source: Any,
    variable: str | Sequence[str] | None = None,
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
    inputs: Any = None,
    mesh: Any = None,
) -> Snapshots:
    """Read snapshots from arrays or files.

    The axes are worked out from the sizes that are known. If they stay ambiguous, that is an error.

    Parameters
    ----------
    source : array_like, path-like or list
        An array, or an xarray, pandas or pyMOR object. A NumPy, MATLAB, HDF5, netCDF, text or mesh
        file. A folder, a pattern or a list of these, with one step or one trajectory in each.
    variable : str or sequence of str, optional
        Which array or column. Several become named fields.
    n_dofs : int, optional
        The unknowns in a snapshot.
    snapshots_in : str, optional
        "rows" or "columns".
    times : array_like, float or str, optional
        An array, one per trajectory, the step between snapshots, a variable's name or a file. By
        default they come from the data, if it has any.
    parameters : array_like or str, optional
        One row per trajectory, a variable's name, or a file with such rows.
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
    inputs : list, optional
        Each trajectory's signal, as in `solve` or as a file with a time column.
    mesh : optional
        As in `FunctionModel`, for data that brings none.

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
    if is_path(source) and as_path(source).is_file() and (own := _own_format(source, max_bytes)):
        if hints.n_dofs not in (None, own.n_dofs) or times is not None or parameters is not None:
            raise InputError(
                f"{source} records {own.n_dofs} unknowns and its own times and parameters; "
                "leave out n_dofs, times and parameters"
            )
        return own
    variables = (variable,) if isinstance(variable, str) else tuple(variable or ())
    request = Request(
        hints, variables, None, None, False, decimal, header, max_bytes, steady=bool(steady)
    )
    if _is_file(times):
        times = side_table(times, decimal, None, 1).values.squeeze()
    if _is_file(parameters):
        parameters = read_parameters(
            parameters,
            decimal,
            None,
            model.n_parameters if model else None,
            _runs_in(source, request),
        )
    time_name, parameter_name = (v if isinstance(v, str) else None for v in (times, parameters))
    if parameters is not None and parameter_name is None:
        parameters = np.atleast_1d(checks.finite_array(parameters, "parameters"))
        request = replace(request, n_runs=len(parameters))
    request = replace(
        request, times=time_name, parameters=parameter_name, find_times=times is None and not steady
    )
    assembly = Assembly(hints, bool(model and model.channels_first))
    found = _assemble(assembly, source, request, None if time_name else times)
    states, layout = assembly.finished()
    if (known := mesh if mesh is not None else layout.mesh or (model and model.mesh)) is not None:
        layout = replace(layout, mesh=as_mesh(known))
    lengths = np.array([run.length for run in assembly.runs])
    lengths = np.ones(lengths.sum(), dtype=int) if steady else lengths
    if found and (parameters is None or parameter_name):
        parameters = found[0] if len(found) == 1 else [np.ravel(mu) for mu in found]
    table = None if parameters is None else _parameter_table(parameters, lengths.size)
    clocks = None if steady else _clocks(assembly.runs, None if time_name else times)
    snapshots = Snapshots(states, lengths, layout, clocks, table, bool(steady))
    snapshots.left_out = list(request.left_out)
    if inputs is not None:
        snapshots.inputs = _signals(inputs, snapshots, decimal)
    return snapshots


def _is_file(value: Any) -> bool:
    """Rather than a variable's name."""
    return is_path(value) and (not isinstance(value, str) or value.lower().endswith(TABLE_SUFFIXES))


def _runs_in(source: Any, request: Request) -> list[Any]:
    if is_path(source):
        return members_of(as_path(source), request)
    return list(source) if isinstance(source, list | tuple) and all(map(is_path, source)) else []


def _is_array(times: Any) -> bool:
    return bool(np.iterable(times))


def _one_each(times: Any) -> bool:
    return _is_array(times) and len(times) > 1 and np.size(next(iter(times))) > 1


def _assemble(assembly: Assembly, given: Any, request: Request, times: Any) -> list[Any]:
    """Returns the parameters that the data itself has."""
    sources, found = find_sources(given, request), []
    ahead = list(islice(sources, 2))
    request = replace(request, is_one_of_many=len(ahead) > 1)
    if (
        request.steady
        and len(ahead) == 1
        and assembly.hints.n_dofs is None
        and assembly.hints.snapshots_in is None
    ):
        own = ahead[0].parameters
        assembly.hints = replace(
            assembly.hints, n_snapshots=request.n_runs if own is None else len(own)
        )
    for i, source in enumerate(chain(ahead, sources)):
        found += [] if source.parameters is None else [source.parameters]
        if is_step(source, replace(request, hints=assembly.hints if i else request.hints)):
            assembly.add_step(source)
            continue
        if _is_array(times):  # Their number helps to tell the axes apart.
            is_own = request.is_one_of_many and _one_each(times)
            source = replace(source, times=times[min(i, len(times) - 1)] if is_own else times)
        assembly.add_array(source)
    return found


def _clocks(runs: list[Run], times: Any) -> np.ndarray | None:
    if _one_each(times) and len(runs) not in (1, len(times)):
        raise InputError(
            f"times has {len(times)} entries for {len(runs)} trajectories; give one for each"
        )
    clocks = []
    for i, run in enumerate(runs):
        clock = run.times
        if times is not None and not _is_array(times):
            clock = (
                [times]
                if run.length == 1
                else checks.positive(np.asarray(times).item(), "times, as a step,")
                * np.arange(run.length)
            )
        elif times is not None and not isinstance(clock, np.ndarray):
            clock = np.ravel(times[i] if _one_each(times) else times)
            if clock.size != run.length:
                raise InputError(
                    f"there are {clock.size} times for the {run.length} steps from {run.name} on; "
                    "give one for each, or the step"
                )
        if clock is not None:
            clocks.append(checks.increasing(clock, f"the times of {run.name}"))
    if 0 < len(clocks) < len(runs):
        raise InputError(f"only {len(clocks)} of {len(runs)} trajectories have times; pass times")
    return np.concatenate(clocks) if clocks else None


def _signals(
    inputs: Any, snapshots: Snapshots, decimal: str | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    count = snapshots.lengths.size
    if snapshots.times is None or not isinstance(inputs, list) or len(inputs) != count:
        raise InputError(
            f"inputs needs times, and a list of one signal for each of the {count} trajectories"
        )
    found = []
    for given, times in zip(
        inputs, np.split(snapshots.times, snapshots.offsets[1:-1]), strict=True
    ):
        given = read_signal(given, decimal) if is_path(given) else given
        if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
            times, first = np.union1d(times, np.clip(given[0], times[0], times[-1])), given[1][0]
        else:
            first = given(times[0]) if callable(given) else given
        found.append((times, as_signal(given, np.size(first)).at(times)))
    if len({values.shape[1] for _, values in found}) > 1:
        raise InputError("the signals differ in their numbers of inputs; give each the same")
    return found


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
    from fastrom._formats import snapshot_file  # h5py is slow to import

    return (
        snapshot_file.open_snapshots(path, max_bytes)[0]
        if snapshot_file.holds_snapshots(path)
        else None
    )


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
