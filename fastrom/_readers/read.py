"""`read_snapshots`, which makes snapshots of users' arrays and files."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.mesh import as_mesh
from fastrom._support.paths import DEFAULT_MAX_BYTES, as_path

from . import arguments
from .assembly import Assembly
from .discovery import find_sources, is_path, is_step, run_paths
from .side_tables import read_parameters, side_table
from .source import Request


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
    steady = bool(steady)
    hints = arguments.checked_hints(
        n_dofs=n_dofs,
        grid=grid,
        n_channels=n_channels,
        channels_first=channels_first,
        snapshots_in=snapshots_in,
        model=model,
    )

    saved = _open_if_snapshot_file(source, max_bytes)
    if saved is not None:
        if hints.n_dofs not in (None, saved.n_dofs) or times is not None or parameters is not None:
            raise InputError(
                f"{source} records {saved.n_dofs} unknowns and its own times and parameters; "
                "leave out n_dofs, times and parameters"
            )
        return saved

    request = Request(
        hints=hints,
        variables=(variable,) if isinstance(variable, str) else tuple(variable or ()),
        decimal=decimal,
        header=header,
        max_bytes=max_bytes,
        steady=steady,
    )
    if arguments.names_a_file(times):
        times = side_table(times, decimal, width=1).values.squeeze()
    if arguments.names_a_file(parameters):
        width = model.n_parameters if model else None
        runs = run_paths(source, request)
        parameters = read_parameters(parameters, decimal, width=width, runs=runs)
    if parameters is not None and not isinstance(parameters, str):
        parameters = np.atleast_1d(checks.finite_array(parameters, "parameters"))
    request = _with_times_and_parameters(request, times, parameters)
    if request.time_name:
        times = None  # They come with the data.

    assembly = Assembly(hints, channels_first=bool(model and model.channels_first))
    _add_sources(assembly, source, request, times)
    states, layout = assembly.finished()
    layout = _with_mesh(layout, mesh, model)
    lengths = np.array([run.length for run in assembly.runs])
    if steady:
        lengths = np.ones(lengths.sum(), dtype=int)
    if parameters is None or request.parameter_name:
        parameters = assembly.parameters(default=parameters)
    snapshots = Snapshots(
        states,
        lengths,
        layout,
        parameters=arguments.parameter_table(parameters, lengths.size),
        times=None if steady else arguments.snapshot_times(assembly.runs, times),
        steady=steady,
    )
    snapshots.left_out = list(request.left_out)
    if inputs is not None:
        snapshots.inputs = arguments.sampled_signals(inputs, snapshots, decimal)
    return snapshots


def _open_if_snapshot_file(source: Any, max_bytes: int) -> Snapshots | None:
    """The snapshots of a file in fastrom's own format. None for any other source."""
    if not (is_path(source) and as_path(source).is_file()):
        return None
    from fastrom._formats import snapshot_file  # h5py is slow to import

    if not snapshot_file.holds_snapshots(source):
        return None
    snapshots, _ = snapshot_file.open_snapshots(source, max_bytes)
    return snapshots


def _with_times_and_parameters(request: Request, times: Any, parameters: Any) -> Request:
    """Tell the readers where these two come from. A string is the name of a variable."""
    if isinstance(times, str):
        request = replace(request, time_name=times)
    elif times is None and not request.steady:
        request = replace(request, find_times=True)
    if isinstance(parameters, str):
        request = replace(request, parameter_name=parameters)
    elif parameters is not None:
        request = replace(request, n_runs=len(parameters))
    return request


def _add_sources(assembly: Assembly, data: Any, request: Request, times: Any) -> None:
    """Add each array or step of `data` to the assembly. `times` are those that the user gave."""
    sources = find_sources(data, request)
    first_two = list(islice(sources, 2))
    is_one_of_many = len(first_two) > 1
    hints = assembly.hints
    has_unknown_axes = hints.n_dofs is None and hints.snapshots_in is None
    if request.steady and len(first_two) == 1 and has_unknown_axes:
        # One array of steady solutions has as many snapshots as there are rows of parameters.
        in_data = first_two[0].parameters
        n_snapshots = request.n_runs if in_data is None else len(in_data)
        assembly.hints = replace(hints, n_snapshots=n_snapshots)

    for i, source in enumerate(chain(first_two, sources)):
        if is_step(source, assembly.hints, is_one_of_many=is_one_of_many):
            assembly.add_step(source)
            continue
        if arguments.is_array(times):  # Their number helps to tell the axes apart.
            if is_one_of_many and arguments.has_times_for_each_run(times):
                source = replace(source, times=times[min(i, len(times) - 1)])
            else:
                source = replace(source, times=times)
        assembly.add_array(source)


def _with_mesh(layout: Layout, mesh: Any, model: Model | None) -> Layout:
    """The layout on the mesh that was passed, or else on the data's, or else on the model's."""
    if mesh is None:
        mesh = layout.mesh
    if mesh is None and model:
        mesh = model.mesh
    return layout if mesh is None else replace(layout, mesh=as_mesh(mesh))
