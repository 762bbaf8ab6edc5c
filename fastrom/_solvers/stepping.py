"""A simulator that steps, as a problem for the time loop."""

from functools import partial
from typing import Any

import numpy as np

from fastrom._models.sample import Case
from fastrom._models.step import StepModel
from fastrom._models.user_calls import for_active_members
from fastrom._support.batch import Batch, Operation
from fastrom._support.errors import InputError

from .grid import SAME_TIME, TimeGrid
from .problem import Problem
from .state import EPSILON, EXTRAPOLATED, FINE, NON_FINITE, Trial


def stepping_grid(model: StepModel, grid: TimeGrid) -> TimeGrid:
    if grid.scheme not in ("backward_euler", "step"):  # The first is every function's default.
        raise InputError(f"{model!r} takes its own steps; leave out scheme={grid.scheme!r}")
    if not grid.steady:
        for length in np.unique(np.diff(grid.times)):
            whole_steps(model, length)
    return grid.own_steps(model.dt)


def whole_steps(model: StepModel, length: float) -> int:
    count = round(length / model.dt)
    if abs(length / model.dt - count) > SAME_TIME * count:
        raise InputError(
            f"{model!r} takes steps of {model.dt:g}, and {length:g} is not a whole number of them; "
            "leave out dt, or ask for other times with t_eval"
        )
    return count


class SteppingProblem(Problem):
    model: StepModel
    state_is_unknown, n_equations, last_attempt = True, 0, EXTRAPOLATED
    precision = default_tolerance = EPSILON

    def __init__(self, model: StepModel, case: Case) -> None:
        start = model.initial_rows(case.mu, None)
        self.model, self.layout, self.start = model, model.layout(start.size), start[None]
        self._clock = np.r_[case.time, case.inputs]  # at the last stage

    def memory(self) -> dict[str, np.ndarray]:
        return {"clock": self._clock}

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        def advance(b: int) -> None:
            x, last, now = trial.point[b], self._clock, np.r_[batch.times[b], batch.inputs[b]]
            count = 0 if trial.requests["opens"][b] else whole_steps(self.model, now[0] - last[0])
            for i in range(count):
                clock = last + (now - last) * (i / count)
                x = self.model.advance(x, float(clock[0]), batch.mus[b], clock[1:])
            is_finite = np.isfinite(x).all()
            trial.answers["verdict"][b] = FINE if is_finite else NON_FINITE
            if is_finite:
                trial.point[b], last[:] = x, now

        return [partial(for_active_members, batch, advance)]
