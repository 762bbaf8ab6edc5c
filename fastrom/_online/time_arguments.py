"""From the time arguments of a call to the grid that it is solved on."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrom._solvers.grid import TimeGrid, time_grid
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import InputError

from .reduced_model import ReducedModel
from .systems import System, full_model


class TimeArguments(NamedTuple):
    """The arguments of `solve` and `solve_many` that concern time, not yet checked."""

    dt: float | None
    n_steps: int | None
    scheme: str | Multistep
    times: ArrayLike | None
    steady: bool
    t_eval: ArrayLike | None

    @property
    def omits_steps(self) -> bool:
        """Whether the caller leaves the steps to the model."""
        return self.dt is None and self.n_steps is None and self.times is None and not self.steady


def dt_or_default(system: System, dt: float | None, n_steps: int | None) -> float | None:
    """`dt`, or else the model's own: a simulator that steps needs only the number of steps."""
    if dt is None and n_steps is not None:
        return full_model(system).dt
    return dt


def choose_grid(
    system: System, arguments: TimeArguments, accuracy: Accuracy
) -> tuple[TimeGrid, Accuracy]:
    """The grid and the accuracy to solve with.

    They are as the caller gave them, with one exception. A model from `reduce` remembers the times
    that it was made for, and the steps and tolerance that were chosen to meet them. It uses those
    if the caller gives no steps, or the same ones as to `reduce`.
    """
    remembered = system.remembered if isinstance(system, ReducedModel) else None
    if remembered is None:
        return _requested_grid(system, arguments), accuracy

    if not arguments.omits_steps:
        grid = _requested_grid(system, arguments)
        if not _has_same_steps(grid, remembered.asked):
            return grid, accuracy
    elif arguments.scheme not in ("backward_euler", remembered.asked.scheme):
        raise InputError(
            f"scheme={arguments.scheme!r} needs its steps; pass dt and n_steps, or times"
        )

    grid = remembered.used
    if arguments.t_eval is not None:
        times = None if grid.steady else grid.times
        grid = time_grid(
            scheme=grid.scheme, times=times, steady=grid.steady, t_eval=arguments.t_eval
        )
    return grid, replace(accuracy, tolerance=accuracy.tolerance or remembered.tolerance)


def interpolant_times(
    arguments: TimeArguments, *, inputs: Any, sensitivities: bool
) -> np.ndarray | None:
    """The times at which an interpolant is wanted. None stands for those of its data."""
    if inputs is not None or sensitivities:
        raise InputError(
            "an interpolant takes no inputs and has no sensitivities; use a reduced model"
        )
    if arguments.omits_steps:
        return None if arguments.t_eval is None else checks.increasing(arguments.t_eval, "t_eval")
    grid = time_grid(
        dt=arguments.dt,
        n_steps=arguments.n_steps,
        times=arguments.times,
        steady=arguments.steady,
        t_eval=arguments.t_eval,
    )
    return grid.output_times


def _requested_grid(system: System, arguments: TimeArguments) -> TimeGrid:
    return time_grid(
        dt=dt_or_default(system, arguments.dt, arguments.n_steps),
        n_steps=arguments.n_steps,
        scheme=arguments.scheme,
        times=arguments.times,
        steady=arguments.steady,
        t_eval=arguments.t_eval,
    )


def _has_same_steps(grid: TimeGrid, asked: TimeGrid) -> bool:
    """Whether `grid` is the one that `reduce` was `asked` for. A simulator's step has no scheme."""
    return (
        asked.scheme in (grid.scheme, "step")
        and grid.times.size == asked.times.size
        and np.allclose(grid.times, asked.times, rtol=1e-12, atol=0)
    )
