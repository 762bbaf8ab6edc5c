"""Snapshots from arrays whose axes have names, as those of netCDF and xarray do."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastrom._support.errors import InputError

from . import names
from .source import Request, Source, listed


class NamedArray(NamedTuple):
    """A variable of a dataset, of which a part can be read alone."""

    axes: tuple[str, ...]
    shape: tuple[int, ...]
    read: Callable[[Any], np.ndarray]  # from an index, with an integer or a slice for each axis
    is_coordinate: bool = False
    is_time: bool = False  # by its type or its attributes, whatever its name

    def at(self, position: dict[str, int]) -> np.ndarray:
        """The values at these indices, by axis. An axis that it lacks is ignored."""
        return self.read(tuple(position.get(axis, slice(None)) for axis in self.axes))

    def whole(self) -> np.ndarray:
        return self.at({})


def sources(where: str, variables: dict[str, NamedArray], request: Request) -> Iterator[Source]:
    """A source for each step of each run of the dataset that messages call `where`.

    A lone variable with no axis of time or runs is passed on whole, like any other array.
    """
    for name in request.time_name, request.parameter_name:
        if name is not None and name not in variables:
            raise InputError(f"{where} has no variable {name!r}; choose from {listed(variables)}")
    sizes = {
        axis: size
        for variable in variables.values()
        for axis, size in zip(variable.axes, variable.shape, strict=True)
    }
    time_name = request.time_name or _time_variable(variables)
    time_axis = _time_axis(variables[time_name] if time_name else None, sizes)
    available = [name for name in variables if name != time_name]
    default = _likely_solution(variables, time_axis, other_than=(time_name, request.parameter_name))
    chosen = request.choose(available, default, where)
    first = variables[chosen[0]]
    parameters = variables[request.parameter_name] if request.parameter_name else None
    run_axis = _run_axis(first, time_axis, parameters)
    times = None
    if time_name and request.wants_times:
        times = _in_seconds(variables[time_name].whole())

    if time_axis not in first.axes and run_axis is None and len(chosen) == 1:
        values = first.whole()
        mus = parameters.whole() if parameters else None
        yield Source(f"{chosen[0]} in {where}", values, times=times, parameters=mus)
        return

    n_runs = sizes[run_axis] if run_axis else 1
    n_times = sizes[time_axis] if time_axis else 1
    n_steps = n_times if time_axis in first.axes else 1
    for run in range(n_runs):
        of_run = {run_axis: run} if run_axis else {}
        for step in range(n_steps):
            position = of_run | {str(time_axis): step}
            arrays = {name: variables[name].at(position) for name in chosen}
            step_values, grid = _step_and_grid(arrays, request)
            time = None if times is None else np.broadcast_to(times, (n_runs, n_times))[run, step]
            yield Source(
                f"step {step} of {where}",
                step_values,
                times=time,
                parameters=parameters.at(of_run) if parameters and step == 0 else None,
                # A file of one step joins the files beside it.
                series=(where, run) if n_times > 1 or run_axis else None,
                grid=grid,
            )


def _time_variable(variables: dict[str, NamedArray]) -> str | None:
    """The first number or vector that is marked or named as a time."""
    for name, variable in variables.items():
        if (variable.is_time or names.TIME.fullmatch(name)) and len(variable.axes) < 2:
            return name
    return None


def _time_axis(times: NamedArray | None, sizes: dict[str, int]) -> str | None:
    """The last axis of the variable of times or, without one, an axis that is named like a time."""
    if times is None:
        return next(filter(names.TIME.fullmatch, sizes), None)
    return times.axes[-1] if times.axes else None


def _run_axis(
    solution: NamedArray, time_axis: str | None, parameters: NamedArray | None
) -> str | None:
    """The axis that counts runs: one that is so named, or the first axis of the parameters."""
    for axis in solution.axes:
        has_parameters = parameters is not None and axis in parameters.axes[:1]
        if axis != time_axis and (names.RUN.fullmatch(axis) or has_parameters):
            return axis
    return None


def _likely_solution(
    variables: dict[str, NamedArray], time_axis: str | None, other_than: tuple[str | None, ...]
) -> list[str]:
    """The variables that are read unless the user picks some: those that change with time.

    Where some have two axes or more, those with fewer, such as a total energy, are left out.
    """
    n_axes = {
        name: len(variable.axes)
        for name, variable in variables.items()
        if not variable.is_coordinate
        and name not in other_than
        and (time_axis is None or time_axis in variable.axes)
    }
    fewest_axes = min(max(n_axes.values(), default=0), 2)
    return [name for name, count in n_axes.items() if count >= fewest_axes]


def _step_and_grid(
    arrays: dict[str, np.ndarray], request: Request
) -> tuple[Any, tuple[int, ...] | None]:
    """One step's arrays as the values of a `Source`, and the 2D or 3D grid if they share one."""
    first = next(iter(arrays.values()))
    if len(arrays) == 1 and request.hints.n_channels > 1:  # One of its axes counts the channels.
        return first[None], None
    is_grid = 1 < first.ndim <= 3 and all(array.shape == first.shape for array in arrays.values())
    step = {name: array.reshape(-1, 1) for name, array in arrays.items()}
    return step, first.shape if is_grid else None


def _in_seconds(times: np.ndarray) -> np.ndarray:
    """Dates and durations in seconds. Dates count from the first, or from 1970 if there is one."""
    is_objects = times.dtype.kind == "O"  # as the dates of cftime's calendars are
    if is_objects or times.dtype.kind == "M":
        origin = times.flat[0] if times.size > 1 or is_objects else np.datetime64(0, "s")
        times = (times - origin).astype("timedelta64[ns]")
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s")
    return times
