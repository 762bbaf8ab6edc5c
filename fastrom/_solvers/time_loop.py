"""The time loop, shared by full and reduced models and by single and batched solves.

    alpha u(y) - beta v(y) + known = 0,    for each stage of a plan in turn

Source: the residual of Lee and Carlberg, section 2, with u and v as `plan` defines them.
"""

from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from fastrom._models.sample import Case
from fastrom._support.batch import Batch
from fastrom._support.cycle import Cycle
from fastrom._support.executors import abandoned
from fastrom._support.jit import Call, entry_point
from fastrom._support.memory import require_memory

from .line_search import SEARCH
from .newton import Searches
from .plan import Plan, ring_length, slot_count, steps_used
from .problem import Accuracy, Problem
from .schemes import Scheme
from .stages import MOVED, RUNNING, advance, nearest_region
from .state import (
    ANSWER,
    EXTRAPOLATED,
    FINE,
    ITERATION,
    MODEL_ERROR,
    PROGRESS,
    REQUEST,
    STEP_LOG,
    History,
    Record,
    Settings,
    Trial,
)

NOTHING_KEPT = np.empty(0, dtype=int)


class TimeLoop:
    def __init__(
        self,
        problem: Problem,
        mus: np.ndarray,
        scheme: Scheme,
        accuracy: Accuracy,
    ) -> None:
        count, n = problem.start.shape
        m, n_slots, n_inputs = problem.n_equations, slot_count(scheme), problem.model.n_inputs
        self._ring, self._steps_used = ring_length(scheme), steps_used(scheme)
        self.problem, self._atol = problem, accuracy.atol
        self.settings = Settings(
            accuracy.tolerance or problem.default_tolerance,
            problem.precision,
            accuracy.max_iterations,
            problem.last_attempt,
            problem.state_is_unknown,
            problem.fastest_rate,
        )
        self.trial = Trial._make(
            (
                *(np.zeros(count, dtype=kind) for kind in (REQUEST, ANSWER, ITERATION)),
                np.zeros(count, dtype=bool),
                np.zeros((count, n)),
                *np.zeros((2, count, n + problem.n_constraints)),
                *np.zeros((3, count, m)),
                problem.start[:, : n * problem.tracks_scales].copy(),
                *np.zeros((2, count, n * problem.tracks_scales)),
            )
        )
        self.history = History(
            np.zeros(count, dtype=PROGRESS),
            np.zeros(count),
            np.zeros((count, n_inputs)),
            np.zeros((count, n_slots, 1 + n_inputs)),
            np.zeros((count, n_slots, n)),
            *np.zeros((2, count, n_slots, m)),
        )
        self._searches = Searches(np.zeros(count, dtype=SEARCH), np.zeros((count, n)))
        self._entry: Any = None
        self.errors: dict[int, Exception] = {}
        self._outdated: set[int] = set()  # regions that are bound to earlier parameters
        self._begin()
        self.set_parameters(mus)

    def restart(self, cases: list[Case]) -> None:
        """As a new one for as many other cases, but without binding anything again."""
        self.problem.restart(cases)
        for array in *self.trial, *self.history, *self._searches, *self.problem.memory().values():
            array.fill(0)
        self._begin()
        self._mus[:], self._outdated = [case.mu for case in cases], set(self._bound)
        self.locate(0)

    def _begin(self) -> None:
        trial, start = self.trial, self.problem.start
        trial.point[:], self.history.points[:], trial.active[:] = start, start[:, None], True
        trial.iterations["rate"] = trial.iterations["rate_size"] = 1.0

    def set_parameters(self, mus: np.ndarray, slot: int = 0) -> None:
        """Bind the problem afresh, in the region of the point in `slot`."""
        self._mus, self._bound = np.array(mus, order="C"), dict[int, tuple[Batch, Cycle]]()
        self.locate(slot)

    def forget(self, mus: np.ndarray) -> None:
        """What the solvers keep no longer belongs to the points."""
        for kept in self.problem.memory().values():
            kept[...] = 0
        self.trial.iterations["rate"] = self.trial.iterations["rate_size"] = 1.0
        self.set_parameters(mus)

    def locate(self, slot: int) -> None:
        regions = self.problem.regions
        self._enter(nearest_region(regions, self.history.points[0, slot]) if regions.size else 0)

    def run(
        self, plan: Plan, kept_steps: np.ndarray | None, forcing: np.ndarray | None = None
    ) -> Record:
        """Solve the plan's stages. A member that fails stops, with its finished steps intact.

        `kept_steps` of None keeps every stage. `forcing` is (member, stage, input).
        """
        trial, history, stages = self.trial, self.history, plan.stages
        count, n = trial.point.shape
        kept, n_steps = np.arange(stages.size), stages["step"][-1] + 1
        if kept_steps is not None:
            places = np.full(n_steps, -1)
            places[kept_steps] = np.arange(kept_steps.size)
            kept = np.where(stages["closes_step"], places[stages["step"]], -1)
        size = stages.size if kept_steps is None else kept_steps.size
        require_memory(
            8 * count * size * n,
            f"{count * size:,} states of {n:,} unknowns",
            "take fewer steps, or keep fewer with every= or final_only=",
        )
        table = np.empty((count, stages.size, history.inputs.shape[1]))
        table[:] = history.inputs[:, None] if forcing is None else forcing
        record = Record(
            table, kept, np.empty((count, size, n)), np.zeros((count, n_steps), dtype=STEP_LOG)
        )
        arguments = (
            trial,
            history,
            plan,
            record,
            self.settings,
            self._searches,
            self.problem.regions,
        )
        self._entry = self._entry or entry_point(advance, *arguments, False)
        digest, is_abandoned, status = Call(self._entry, *arguments, False), abandoned(), RUNNING
        digest.kernel = advance
        self.errors.clear()
        history.progress["stage"], history.progress["failure"] = 0, FINE
        trial.requests["attempt"], trial.active[:] = EXTRAPOLATED, True
        self._entry(*arguments, True)
        while status:
            status = self._cycle.run(digest)
            for chore in self._batch.upkeep:
                chore()
            if status == MOVED:
                status = self._change_region(stages)
                self._entry(*arguments, True)
            if is_abandoned and is_abandoned():
                raise CancelledError
        for member in self.errors:
            history.progress["failure"][member] = MODEL_ERROR
        return record

    def _enter(self, region: int) -> None:
        if region != self.problem.region:
            for kept in self.problem.memory().values():
                kept[...] = 0
        self.history.progress["region"] = self.problem.region = region
        if region not in self._bound:
            trial, history = self.trial, self.history
            batch = Batch(self._mus, history.times, history.inputs, trial.active, self.errors)
            operations = self.problem.bind(trial, batch, self.settings.tolerance, self._atol)
            self._bound[region] = batch, Cycle(operations)
        self._batch, self._cycle = self._bound[region]
        if region in self._outdated:
            self._outdated.remove(region)
            for renew in self._batch.renewals:
                renew()

    def _change_region(self, stages: np.ndarray) -> bool:
        """Evaluate the past on the new sample. Returns whether there are stages left."""
        trial, history, member = self.trial, self.history, self.history.progress[0]
        self._enter(int(member["region"]))
        last, unfinished = stages["slot"][member["stage"] - 1], bool(trial.active[0])
        trial.requests["given"] = trial.active[0] = True
        for slot in {(last - lag) % self._ring for lag in range(self._steps_used)}:
            trial.point[0], clock = history.points[0, slot], history.clocks[0, slot]
            history.times[0], history.inputs[0] = clock[0], clock[1:]
            for operation in self._cycle.operations:
                operation()
            history.states[0, slot], history.velocities[0, slot] = trial.state[0], trial.velocity[0]
        trial.active[0] = unfinished and not self.errors
        member["stage"] = min(member["stage"], stages.size - 1)
        return bool(trial.active[0])
