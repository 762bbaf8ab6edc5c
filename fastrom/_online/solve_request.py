"""Everything about a solve but its parameters and inputs, and running it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from fastrom._models.parameter_derivatives import differentiate_by_parameters
from fastrom._models.sample import Case
from fastrom._models.signals import NO_SIGNAL, Signal
from fastrom._models.step import StepModel
from fastrom._solvers.algebraic import make_consistent, suitable
from fastrom._solvers.full import FullProblem
from fastrom._solvers.grid import SAME_TIME, TimeGrid, interpolation, nearest_places
from fastrom._solvers.latent_sensitivity import SolvedStages
from fastrom._solvers.plan import Plan, slot_count, steady_plan, whole_plan
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import resolve
from fastrom._solvers.sensitivity import full_derivatives, has_a_line_of_roots
from fastrom._solvers.state import STEP_LOG
from fastrom._solvers.steady import find_steady_state
from fastrom._solvers.stepping import stepping_grid
from fastrom._solvers.switches import moving_switch
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.errors import InputError, SolveError, StartError
from fastrom._support.layout import Layout

from .outcome import failure_of, unresolved
from .reduced_model import ReducedModel
from .solution import Solution, Stats
from .systems import System, borrowed_loop, full_model, full_outputs, settled_in
from .trust import Course, assess

REST_PRECISION = 1e-11  # of a steady state that Newton's method could not finish


@dataclass(frozen=True)
class SolveRequest:
    """It can be sent to a worker."""

    system: System
    grid: TimeGrid
    accuracy: Accuracy = field(default_factory=Accuracy)
    kept_steps: np.ndarray | None = None  # positions in the output times; None keeps all
    sensitivities: bool = False

    def __post_init__(self) -> None:
        system, grid = self.system, self.grid
        if isinstance(system, ReducedModel):
            grid = system.rule.suited(grid)
        elif isinstance(system, StepModel):
            if self.sensitivities:
                raise InputError(system.lacks)
            grid = stepping_grid(system, grid)
        else:
            grid = suitable(system, grid)
        object.__setattr__(self, "grid", grid)

    @cached_property
    def plan(self) -> Plan:
        scheme = resolve(self.grid.scheme)
        return (
            steady_plan(slot_count(scheme))
            if self.grid.steady
            else whole_plan(scheme, self.grid.times)
        )

    @property
    def shares_batches(self) -> bool:
        return isinstance(self.system, ReducedModel) and self.system.rule.shares_batches

    @property
    def _also_read(self) -> np.ndarray:
        is_algebraic = (
            self.grid.reported is not None and full_model(self.system).constraints is not None
        )
        return self.grid.output_times if is_algebraic else np.empty(0)

    def sampled(self, signals: list[Signal]) -> list[Signal]:
        """At every time that the scheme reads them, so that they are data from here on."""
        if not signals or signals[0].n_inputs == 0:
            return signals
        times, distinct = (
            np.unique(np.r_[self.plan.stages["time"], self._also_read]),
            {id(signal): signal for signal in signals},
        )
        found = {key: signal.sampled(times) for key, signal in distinct.items()}
        return [found[id(signal)] for signal in signals]

    def run(self, mus: np.ndarray, signals: list[Signal] | None = None) -> list[Solution]:
        """Failures are returned, not raised. A reduced model advances all `mus` together."""
        signals = signals or [NO_SIGNAL] * len(mus)
        try:
            if self.shares_batches or len(mus) == 1:
                return self._run_batch(mus, signals)
        except StartError as error:
            if len(mus) == 1:
                return [self._unstarted(mus[0], error)]
        return [self.run(mu[None], [signal])[0] for mu, signal in zip(mus, signals, strict=True)]

    def _unstarted(self, mu: np.ndarray, error: StartError) -> Solution:
        failure = SolveError(f"step 0 failed for mu={mu.tolist()}: {error}", 0, "model_error")
        failure.__cause__ = error
        layout = self.system.layout if isinstance(self.system, ReducedModel) else Layout(1)
        stats = Stats(0.0, "cpu", np.zeros(0, dtype=STEP_LOG))
        return Solution(
            mu, np.empty(0), stats, layout, np.empty((0, layout.n_dofs)), failure=failure
        )

    def integrate(
        self, mus: np.ndarray, signals: list[Signal], kept_steps: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[SolvedStages]]:
        """Whether each failed, and the loop's own results: at `kept_steps`, or at every stage."""
        with self._integrated(mus, signals, kept_steps) as (loop, members):
            return loop.history.progress["failure"] != 0, members

    @contextmanager
    def _integrated(
        self, mus: np.ndarray, signals: list[Signal], kept_steps: np.ndarray | None
    ) -> Iterator[tuple[TimeLoop, list[SolvedStages]]]:
        grid, plan = self.grid, self.plan
        forcing = np.array([signal.at(plan.stages["time"]) for signal in signals])
        start, scheme = float(plan.stages["time"][0]), resolve(grid.scheme)
        cases = [Case(mu, start, u[0]) for mu, u in zip(mus, forcing, strict=True)]
        cases = [settled_in(self.system, case) for case in cases]
        with borrowed_loop(self.system, cases, grid, self.accuracy) as loop:
            if grid.steady and isinstance(loop.problem, FullProblem):
                record = find_steady_state(loop, loop.problem, cases[0])
            else:
                record = loop.run(plan, kept_steps, forcing)
            results = zip(cases, record.path, forcing, record.log, strict=True)
            yield (
                loop,
                [SolvedStages(loop.problem, case, scheme, plan, *own) for case, *own in results],
            )

    def _run_batch(self, mus: np.ndarray, signals: list[Signal]) -> list[Solution]:
        began, kept = time.perf_counter(), None if self.sensitivities else self._recorded_steps
        with self._integrated(mus, signals, kept) as (loop, members):
            solutions = [
                self._solution(loop, b, solved, signals[b]) for b, solved in enumerate(members)
            ]
        seconds = (time.perf_counter() - began) / len(mus)
        for solution, signal in zip(solutions, signals, strict=True):
            solution.stats.seconds, solution.signal = seconds, signal
            solution.warnings |= {"signal": signal.missed} if signal.missed else {}
        return solutions

    @cached_property
    def _recorded_steps(self) -> np.ndarray:
        # Latent paths are small, and are checked against the training range at every step.
        needs_all = (
            isinstance(self.system, ReducedModel)
            or self.sensitivities
            or self.grid.reported is not None
        )
        return (
            np.arange(self.grid.times.size)
            if needs_all or self.kept_steps is None
            else self.kept_steps
        )

    def _solution(self, loop: TimeLoop, b: int, solved: SolvedStages, signal: Signal) -> Solution:
        system, grid, (problem, case, _, plan, points, forcing, log) = (
            self.system,
            self.grid,
            solved,
        )
        failure = failure_of(loop, plan, b, case.mu)
        reached = grid.times.size if failure is None else failure.step
        if reached == 0 and not grid.steady and self._recorded_steps[0] == 0:
            reached, points[0] = 1, problem.start[b]
        steps = self._recorded_steps[self._recorded_steps < reached]
        path = (points[plan.stages["closes_step"]] if self.sensitivities else points)[: steps.size]
        stats = Stats(0.0, "cpu", log[(0 if grid.steady else 1) : reached].copy())
        derivatives, doubts = (
            self._derivatives(solved) if self.sensitivities and failure is None else (None, {})
        )
        times, values, derivatives = self._reported(steps, path, derivatives)
        doubts |= self._between_steps(case, signal, times, values, derivatives)
        layout = system.layout if isinstance(system, ReducedModel) else problem.layout
        solution = Solution(
            case.mu,
            times,
            stats,
            layout,
            case=case,
            names=problem.model.names,
            derivatives=derivatives,
            scheme=grid.scheme,
            failure=failure,
        )
        if not isinstance(system, ReducedModel):
            stats.linear_solver, solution.warnings = (
                problem.linear_solver_name,
                unresolved(stats.log) | doubts,
            )
            solution.full_states, solution.observed = (
                values,
                full_outputs(system, case.mu, times, values, derivatives),
            )
            return solution
        stats.device, stats.residual = problem.device, 0.0
        solution.rom, solution.latent = system, values.copy()
        if reached:
            course = Course.of(system, grid.times[:reached], path, forcing, stats.log)
            stats.residual = course.residual
            solution.error_estimate, solution.warnings = assess(
                system, case.mu, grid.scheme, course, solution.success
            )
            solution.warnings |= doubts
        return solution

    def _derivatives(self, solved: SolvedStages) -> tuple[np.ndarray, dict[str, str]]:
        system, (problem, case, _, plan, points, forcing, _) = self.system, solved
        if isinstance(system, ReducedModel):
            derivatives, doubt = (
                system.rule.derivatives(solved),
                system.rule.derivative_warning(solved),
            )
        elif self.grid.steady and has_a_line_of_roots(system, points[0], case):
            derivatives, doubt = (
                differentiate_by_parameters(
                    partial(self._rest, case.inputs), case.mu, REST_PRECISION, points[0]
                )[None],
                "",
            )
        else:
            derivatives, sample = (
                full_derivatives(problem, case, plan, points, forcing),
                system.sample(problem.layout, None),
            )
            doubt = moving_switch(
                sample, points[-1], case.mu, np.unique(plan.stages["time"]), case.inputs
            )
        return derivatives, {"derivatives": doubt} if doubt else {}

    def _rest(self, inputs: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """Which of a line of roots is reached depends on the way there."""
        (failed,), (solved,) = self.integrate(mu[None], [Signal(inputs.size, values=inputs)])
        return solved.points[0] * (np.nan if failed else 1.0)

    def _between_steps(
        self,
        case: Case,
        signal: Signal,
        times: np.ndarray,
        values: np.ndarray,
        derivatives: np.ndarray | None,
    ) -> dict[str, str]:
        """Algebraic unknowns follow their equations, which no polynomial through the steps does."""
        system, steps = self.system, self.grid.times
        if self.grid.reported is None or full_model(system).constraints is None:
            return {}
        between = np.flatnonzero(
            np.abs(steps[nearest_places(steps, times)] - times)
            > SAME_TIME * np.diff(steps).min(initial=np.inf)
        )
        if isinstance(system, ReducedModel):
            sentence = (
                "algebraic unknowns are only interpolated between steps; step on the times that "
                "you need"
            )
            return {"accuracy": sentence} if between.size and system.remembered is None else {}
        for i in between:
            there = Case(case.mu, float(times[i]), signal.at(times[[i]])[0])
            make_consistent(
                system, there, values[i], None if derivatives is None else derivatives[i]
            )
        return {}

    def _reported(
        self, steps: np.ndarray, path: np.ndarray, derivatives: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The wanted times that were reached, with the path and its slopes there."""
        grid, kept = self.grid, self.kept_steps
        if grid.reported is None:
            chosen = (
                slice(None)
                if kept is None or (steps.size <= kept.size and np.isin(steps, kept).all())
                else np.isin(steps, kept)
            )
            return (
                grid.times[steps[chosen]],
                path[chosen],
                None if derivatives is None else derivatives[chosen],
            )
        times = grid.reported if kept is None else grid.reported[kept]
        times = times if steps.size == grid.times.size else times[times <= grid.times[steps[-1]]]
        weights = _interpolation(
            grid.times[steps].tobytes(), times.tobytes(), resolve(grid.scheme).order
        )
        if derivatives is not None:
            derivatives = (weights @ derivatives.reshape(steps.size, -1)).reshape(
                times.size, *derivatives.shape[1:]
            )
        return times, weights @ path, derivatives


@lru_cache(maxsize=4)
def _interpolation(times: bytes, at: bytes, order: int) -> Any:
    return interpolation(np.frombuffer(times), np.frombuffer(at), order)
