"""Arrays whose axes have names, from netCDF and xarray."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastrom._support.errors import InputError

from . import names
from .source import Request, Source, listed


class Named(NamedTuple):
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    read: Callable[[Any], np.ndarray]  # from an index
    is_coordinate: bool = False
    is_time: bool = False

    def at(self, places: dict[str, int]) -> np.ndarray:
        return self.read(tuple(places.get(axis, slice(None)) for axis in self.axes))


def sources(where: str, variables: dict[str, Named], request: Request) -> Iterator[Source]:
    """One for each step. Without a time axis, the array's axes are worked out as any other's."""
    for name in request.times, request.parameters:
        if name is not None and name not in variables:
            raise InputError(f"{where} has no variable {name!r}; choose from {listed(variables)}")
    clock = request.times or next(
        (
            name
            for name, each in variables.items()
            if (each.is_time or names.TIME.fullmatch(name)) and len(each.axes) < 2
        ),
        None,
    )
    sizes = {
        axis: n
        for each in variables.values()
        for axis, n in zip(each.axes, each.shape, strict=True)
    }
    time = (
        next(iter(variables[clock].axes[-1:]), None)
        if clock
        else next(filter(names.TIME.fullmatch, sizes), None)
    )
    data = {
        name: each
        for name, each in variables.items()
        if not each.is_coordinate and name not in (clock, request.parameters)
    }
    default = [name for name, each in data.items() if time in (None, *each.axes)]
    most = min(max((len(data[name].axes) for name in default), default=0), 2)
    chosen = request.choose(
        [name for name in variables if name != clock],
        [name for name in default if len(data[name].axes) >= most],
        where,
    )
    first, mus = variables[chosen[0]], request.parameters and variables[request.parameters]
    run = next(
        (
            axis
            for axis in first.axes
            if axis != time and (names.RUN.fullmatch(axis) or (mus and axis in mus.axes[:1]))
        ),
        None,
    )
    times = (
        _seconds(variables[clock].at({}))
        if clock and (request.find_times or request.times)
        else None
    )
    if time not in first.axes and run is None and len(chosen) == 1:
        yield Source(f"{chosen[0]} in {where}", first.at({}), times, mus and mus.at({}))
        return
    for i in range(sizes[run] if run else 1):
        places = {run: i} if run else {}
        for k in range(sizes[time] if time in first.axes else 1):
            found = {name: variables[name].at(places | {str(time): k}) for name in chosen}
            step, grid = _by_place(found, request)
            yield Source(
                f"step {k} of {where}",
                step,
                None
                if times is None
                else np.broadcast_to(times, (sizes.get(run or "", 1), sizes.get(time or "", 1)))[
                    i, k
                ],
                mus.at(places) if mus and k == 0 else None,
                series=(where, i) if sizes.get(time or "", 1) > 1 or run else None,
                grid=grid,
            )


def _by_place(found: dict[str, np.ndarray], request: Request) -> tuple[Any, tuple[int, ...] | None]:
    shape = next(iter(found.values())).shape
    if len(found) == 1 and request.hints.n_channels > 1:  # One of its axes counts the channels.
        return next(iter(found.values()))[None], None
    is_grid = 1 < len(shape) <= 3 and all(values.shape == shape for values in found.values())
    return {
        name: values.reshape(-1, 1) for name, values in found.items()
    }, shape if is_grid else None


def _seconds(times: np.ndarray) -> np.ndarray:
    """Dates count from the first, or from 1970 if there is only one."""
    if times.dtype.kind in "MO":
        times = times - (
            times.flat[0] if times.size > 1 or times.dtype.kind == "O" else np.datetime64(0, "s")
        )
        times = times.astype("timedelta64[ns]")
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times
