"""A simulator that steps, as a problem for the time loop."""

import math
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
from .state import EPSILON, EXTRAPOLATED, NON_FINITE, OK, Trial


def stepping_grid(model: StepModel, grid: TimeGrid) -> TimeGrid:
    """The simulator's own steps over the span of `grid`."""
    if grid.scheme not in ("backward_euler", "step"):  # The first is every function's default.
        raise InputError(f"{model!r} takes its own steps; leave out scheme={grid.scheme!r}")
    if not grid.steady:
        largest_time = np.abs(grid.times[[0, -1]]).max()
        for length in np.unique(np.diff(grid.times)):
            whole_steps(model, length, largest_time)  # It raises for a fraction of a step.
    return grid.own_steps(model.dt)


def whole_steps(
    model: StepModel,
    length: float,
    time: float,
    remedy: str = "leave out dt, or ask for other times with t_eval",
) -> int:
    """The number of steps in `length`, which is a difference of times as large as `time`."""
    count = round(length / model.dt)
    allowed = SAME_TIME * count * model.dt + 2 * math.ulp(time)
    if count == 0 or abs(length - count * model.dt) > allowed:
        raise InputError(
            f"{model!r} takes steps of {model.dt:g}, and {length:g} is not a whole number of them; "
            + remedy
        )
    return count


class SteppingProblem(Problem):
    """A simulator's own steps. Each stage takes as many as fit in the time since the last one.

    There is no equation to solve, and the batch has one member.
    """

    model: StepModel
    state_is_unknown = True
    n_equations = 0
    last_attempt = EXTRAPOLATED
    precision = EPSILON
    default_tolerance = EPSILON

    def __init__(self, model: StepModel, case: Case) -> None:
        start, self._first_types = model.begin(case.mu)
        self.model = model
        self.layout = model.layout(start.size)
        self.start = start[None]
        self._first_time = case.time
        self._clock = np.r_[case.time, case.inputs]  # the time and inputs of the last stage
        # The types of the state's parts after the last step, and that step's time. A restored
        # state has another time, so they are not taken for its own.
        self._types = self._first_types
        self._time_of_types = case.time

    def memory(self) -> dict[str, np.ndarray]:
        return {"clock": self._clock}

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        def advance(member: int) -> None:
            now = np.concatenate([batch.times[[member]], batch.inputs[member]])
            x = trial.point[member]
            if not trial.requests["is_start"][member]:
                x = self._stepped(x, batch.mus[member], now)
            is_finite = np.isfinite(x).all()
            trial.answers["status"][member] = OK if is_finite else NON_FINITE
            if is_finite:
                trial.point[member] = x
                self._clock[:] = now

        return [partial(for_active_members, batch, advance)]

    def _stepped(self, x: np.ndarray, mu: np.ndarray, now: np.ndarray) -> np.ndarray:
        """The state at `now`, which holds the time and the inputs, from `x` at the last stage."""
        model = self.model
        assert model.structure is not None
        last_time = self._clock[0]
        last_inputs = self._clock[1:]
        time = now[0]
        input_change = now[1:] - last_inputs
        types = self._types if last_time == self._time_of_types else self._first_types
        types = model.structure.widened_for(types, x)
        done = round((last_time - self._first_time) / model.dt)
        count = whole_steps(model, time - last_time, time)
        for i in range(count):
            # Counting the steps gives the same t however the caller divides or rounds the time.
            t = self._first_time + (done + i) * model.dt
            inputs = last_inputs + input_change * (i / count)
            x, types = model.advance_as(types, x, t, mu, inputs)
        self._types = types
        self._time_of_types = time
        return x
