"""The time loop, shared by full and reduced models and by single and batched solves.

    open the first stage of the plan                      stages.advance
    while a member has stages left:
        evaluate every member's point                     the operations of Problem.bind
        move each point, or close its stage and open      stages.advance, with newton.iterate
        the next

A `Dispatcher` repeats the body, from Python at first and then from machine code. `state` describes
the arrays that these parts share.
"""

from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from fastrom._models.sample import Case
from fastrom._support.batch import Batch
from fastrom._support.dispatcher import Dispatcher
from fastrom._support.executors import abandoned
from fastrom._support.jit import Call, entry_point
from fastrom._support.memory import require_memory

from .newton import Searches
from .plan import Plan, ring_length, slot_count, steps_used
from .problem import Accuracy, Problem
from .schemes import Scheme
from .stages import CHANGED_REGION, FINISHED, RUNNING, advance, nearest_region
from .state import EXTRAPOLATED, MODEL_ERROR, OK, STEP_LOG, History, Record, Settings, Trial

NOTHING_KEPT = np.empty(0, dtype=int)


class TimeLoop:
    """Advances the members of a problem through the stages of a plan.

    It keeps their past between calls of `run`, so a `Stepper` can run one step at a time.
    """

    def __init__(
        self, problem: Problem, mus: np.ndarray, scheme: Scheme, accuracy: Accuracy
    ) -> None:
        self.problem = problem
        self.settings = Settings(
            tolerance=accuracy.tolerance or problem.default_tolerance,
            precision=problem.precision,
            max_iterations=accuracy.max_iterations,
            last_attempt=problem.last_attempt,
            state_is_unknown=problem.state_is_unknown,
            fastest_rate=problem.fastest_rate,
        )
        self.trial = Trial.starting_at(
            problem.start,
            n_equations=problem.n_equations,
            n_constraints=problem.n_constraints,
            tracks_scales=problem.tracks_scales,
        )
        self.history = History.blank(
            self.trial, n_slots=slot_count(scheme), n_inputs=problem.model.n_inputs
        )
        self.errors: dict[int, Exception] = {}  # what the model raised, by member
        self._searches = Searches.blank(*problem.start.shape)
        self._atol = accuracy.atol
        self._ring_length = ring_length(scheme)
        self._steps_used = steps_used(scheme)
        self._advance: Any = None  # the kernel's code, once the types of its arguments are known
        self._bound: dict[int, tuple[Batch, Dispatcher]] = {}  # by region
        self._outdated: set[int] = set()  # regions that are bound to earlier parameters
        self._begin()
        self.set_parameters(mus)

    def run(
        self, plan: Plan, kept_steps: np.ndarray | None, forcing: np.ndarray | None = None
    ) -> Record:
        """Solve the plan's stages. A member that fails stops, with its finished steps intact.

        `kept_steps` of None keeps every stage. `forcing` is (member, stage, input).
        """
        record = self._new_record(plan, kept_steps, forcing)
        arguments = (
            self.trial,
            self.history,
            plan,
            record,
            self.settings,
            self._searches,
            self.problem.regions,
        )
        if self._advance is None:
            self._advance = entry_point(advance, *arguments, False)
        open_stages = Call(self._advance, *arguments, True)
        take_evaluation = Call(self._advance, *arguments, False)
        take_evaluation.kernel = advance
        is_abandoned = abandoned()

        self.errors.clear()
        self.history.progress["stage"] = 0
        self.history.progress["failure"] = OK
        self.trial.requests["attempt"] = EXTRAPOLATED
        self.trial.active[:] = True
        open_stages()
        status = RUNNING
        while status != FINISHED:
            # The dispatcher comes back now and then, so that a long solve can be interrupted.
            status = self._dispatcher.run(take_evaluation)
            for operation in self._batch.upkeep:
                operation()
            if status == CHANGED_REGION:
                status = self._change_region(plan.stages)
                open_stages()
            if is_abandoned and is_abandoned():
                raise CancelledError
        for member in self.errors:
            self.history.progress["failure"][member] = MODEL_ERROR
        return record

    def restart(self, cases: list[Case]) -> None:
        """Become a new loop for as many other cases, without binding anything again."""
        self.problem.restart(cases)
        for array in (*self.trial, *self.history, *self._searches):
            array.fill(0)
        self._clear_problem_memory()
        self._begin()
        self._mus[:] = [case.mu for case in cases]
        self._outdated = set(self._bound)
        self.locate(0)

    def set_parameters(self, mus: np.ndarray, slot: int = 0) -> None:
        """Bind the problem afresh, in the region of the point in `slot`."""
        self._mus = np.array(mus, order="C")
        self._bound = {}
        self.locate(slot)

    def forget(self, mus: np.ndarray) -> None:
        """Drop what the solvers carry between steps, after the points were changed from outside."""
        self._clear_problem_memory()
        self._clear_convergence_rates()
        self.set_parameters(mus)

    def locate(self, slot: int) -> None:
        """Enter the region of the point in `slot`."""
        regions = self.problem.regions
        region = nearest_region(regions, self.history.points[0, slot]) if regions.size else 0
        self._enter(region)

    def _begin(self) -> None:
        start = self.problem.start
        self.trial.point[:] = start
        self.trial.active[:] = True
        self.history.points[:] = start[:, None]
        self._clear_convergence_rates()

    def _clear_convergence_rates(self) -> None:
        self.trial.iterations["rate"] = 1.0
        self.trial.iterations["rate_size"] = 1.0

    def _clear_problem_memory(self) -> None:
        for array in self.problem.memory().values():
            array.fill(0)

    def _new_record(
        self, plan: Plan, kept_steps: np.ndarray | None, forcing: np.ndarray | None
    ) -> Record:
        """Room for the results of a run. Without `forcing`, the current inputs hold."""
        stages = plan.stages
        count, n_unknowns = self.trial.point.shape
        n_steps = stages["step"][-1] + 1
        if kept_steps is None:
            n_kept = stages.size
            places = np.arange(n_kept)
        else:
            n_kept = kept_steps.size
            step_places = np.full(n_steps, -1)
            step_places[kept_steps] = np.arange(n_kept)
            places = np.where(stages["closes_step"], step_places[stages["step"]], -1)
        require_memory(
            8 * count * n_kept * n_unknowns,
            f"{count * n_kept:,} states of {n_unknowns:,} unknowns",
            "take fewer steps, or keep fewer with every= or final_only=",
        )
        inputs = np.empty((count, stages.size, self.history.inputs.shape[1]))
        inputs[:] = self.history.inputs[:, None] if forcing is None else forcing
        return Record(
            forcing=inputs,
            places=places,
            path=np.empty((count, n_kept, n_unknowns)),
            log=np.zeros((count, n_steps), dtype=STEP_LOG),
        )

    def _enter(self, region: int) -> None:
        """Use the operations of this region's sample, which are bound on the first visit."""
        if region != self.problem.region:
            self._clear_problem_memory()
        self.problem.region = region
        self.history.progress["region"] = region
        if region not in self._bound:
            batch = Batch(
                mus=self._mus,
                times=self.history.times,
                inputs=self.history.inputs,
                active=self.trial.active,
                errors=self.errors,
            )
            operations = self.problem.bind(self.trial, batch, self.settings.tolerance, self._atol)
            self._bound[region] = (batch, Dispatcher(operations))
        self._batch, self._dispatcher = self._bound[region]
        if region in self._outdated:
            self._outdated.remove(region)
            for renew in self._batch.renewals:
                renew()

    def _change_region(self, stages: np.ndarray) -> int:
        """Evaluate the past steps on the new region's sample. Returns RUNNING or FINISHED."""
        trial = self.trial
        history = self.history
        progress = history.progress[0]
        self._enter(int(progress["region"]))
        newest = stages["slot"][progress["stage"] - 1]
        has_stages_left = bool(trial.active[0])
        trial.requests["evaluate_only"] = True
        trial.active[0] = True
        for slot in {(newest - lag) % self._ring_length for lag in range(self._steps_used)}:
            trial.point[0] = history.points[0, slot]
            history.times[0] = history.clocks[0, slot, 0]
            history.inputs[0] = history.clocks[0, slot, 1:]
            for operation in self._dispatcher.operations:
                operation()
            history.states[0, slot] = trial.state[0]
            history.velocities[0, slot] = trial.velocity[0]
        trial.active[0] = has_stages_left and not self.errors
        progress["stage"] = min(progress["stage"], stages.size - 1)
        return RUNNING if trial.active[0] else FINISHED
