"""From the time arguments of a call to the grid that it is solved on."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastrom._solvers.grid import TimeGrid, time_grid
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support.errors import InputError

from .reduced_model import ReducedModel
from .systems import System, full_model


def own_dt(system: System, dt: float | None, n_steps: int | None) -> float | None:
    """A simulator that steps needs only their number."""
    return full_model(system).dt if dt is None and n_steps is not None else dt


def planned(
    system: System,
    dt: float | None,
    n_steps: int | None,
    scheme: str | Multistep,
    times: ArrayLike | None,
    steady: bool,
    t_eval: ArrayLike | None,
    accuracy: Accuracy,
) -> tuple[TimeGrid, Accuracy]:
    """The time arguments as given. If they are none, or those given to `reduce`, as it chose."""
    kept = system.remembered if isinstance(system, ReducedModel) else None
    if kept is not None and dt is None and n_steps is None and times is None and not steady:
        if scheme != "backward_euler" and scheme != kept.asked.scheme:
            raise InputError(f"scheme={scheme!r} needs its steps; pass dt and n_steps, or times")
    else:
        grid = time_grid(own_dt(system, dt, n_steps), n_steps, scheme, times, steady, t_eval)
        is_asked = (
            kept is not None
            and (grid.scheme == kept.asked.scheme or kept.asked.scheme == "step")
            and grid.times.size == kept.asked.times.size
        )
        if kept is None or not is_asked or not np.allclose(grid.times, kept.asked.times, 1e-12, 0):
            return grid, accuracy
    grid = kept.used
    if t_eval is not None:
        grid = time_grid(
            None, None, grid.scheme, None if grid.steady else grid.times, grid.steady, t_eval
        )
    return grid, replace(accuracy, tolerance=accuracy.tolerance or kept.tolerance)
