"""A solve that is ready to run at any parameters. `solve`, `solve_many` and `collect` use it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fastrom._models.sample import Case
from fastrom._models.signals import NO_SIGNAL, Signal
from fastrom._models.step import StepModel
from fastrom._solvers.algebraic import grid_for_model
from fastrom._solvers.full import FullProblem
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.latent_sensitivity import SolvedStages
from fastrom._solvers.plan import Plan, slot_count, steady_plan, whole_plan
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import resolve
from fastrom._solvers.state import OK
from fastrom._solvers.steady import find_steady_state
from fastrom._solvers.stepping import stepping_grid
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.errors import InputError, StartError

from .assembly import finished_steps, make_solution, unstarted_solution
from .output_times import at_output_times, correct_algebraic_unknowns, interpolates_algebraic
from .reduced_model import ReducedModel
from .sensitivities import path_derivatives
from .solution import Solution
from .systems import System, borrowed_loop, consistent_case


@dataclass(frozen=True)
class SolveRequest:
    """Everything about a solve but its parameters and inputs. It can be sent to a worker."""

    system: System
    grid: TimeGrid  # It is replaced by the grid that the system can be solved on.
    accuracy: Accuracy = field(default_factory=Accuracy)
    kept_steps: np.ndarray | None = None  # positions in the output times; None keeps all
    sensitivities: bool = False

    def __post_init__(self) -> None:
        system = self.system
        if isinstance(system, ReducedModel):
            grid = system.rule.solvable_grid(self.grid)
        elif isinstance(system, StepModel):
            if self.sensitivities:
                raise InputError(system.refusal)
            grid = stepping_grid(system, self.grid)
        else:
            grid = grid_for_model(system, self.grid)
        object.__setattr__(self, "grid", grid)

    @cached_property
    def plan(self) -> Plan:
        """All the stages of the solve, with their times and coefficients."""
        scheme = resolve(self.grid.scheme)
        if self.grid.steady:
            return steady_plan(slot_count(scheme))
        return whole_plan(scheme, self.grid.times)

    @property
    def shares_batches(self) -> bool:
        """Whether several parameters can advance together, as the members of one time loop."""
        return isinstance(self.system, ReducedModel) and self.system.rule.shares_batches

    def tabulated(self, signals: list[Signal]) -> list[Signal]:
        """The signals as data: their values at every time that the solve will read them."""
        if not signals or signals[0].n_inputs == 0:
            return signals
        times = self.plan.stages["time"]
        if interpolates_algebraic(self.system, self.grid):
            times = np.r_[times, self.grid.output_times]
        times = np.unique(times)
        distinct = {id(signal): signal for signal in signals}
        samples = {key: signal.sampled(times) for key, signal in distinct.items()}
        return [samples[id(signal)] for signal in signals]

    def run(self, mus: np.ndarray, signals: list[Signal] | None = None) -> list[Solution]:
        """A solution for each row of `mus`, (member, parameter). A failure is returned in it.

        A reduced model advances all the members together.
        """
        signals = signals or [NO_SIGNAL] * len(mus)
        if self.shares_batches or len(mus) == 1:
            try:
                return self._run_batch(mus, signals)
            except StartError as error:
                if len(mus) == 1:
                    return [unstarted_solution(self.system, mus[0], error)]
        # One at a time. That also shows which member of a batch could not start.
        return [self.run(mu[None], [signal])[0] for mu, signal in zip(mus, signals, strict=True)]

    def integrate(
        self, mus: np.ndarray, signals: list[Signal], kept_steps: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[SolvedStages]]:
        """Run the time loop, without making solutions.

        Returns whether each member failed, and its points: at `kept_steps`, or at every stage.
        """
        with self._finished_loop(mus, signals, kept_steps) as (loop, members):
            return loop.history.progress["failure"] != OK, members

    def _run_batch(self, mus: np.ndarray, signals: list[Signal]) -> list[Solution]:
        """Run one time loop for all of `mus`, and make each member's solution."""
        began = time.perf_counter()
        kept_steps = None if self.sensitivities else self._recorded_steps
        with self._finished_loop(mus, signals, kept_steps) as (loop, members):
            solutions = [
                self._solution(loop, member, solved, signals[member])
                for member, solved in enumerate(members)
            ]
        seconds = (time.perf_counter() - began) / len(mus)
        for solution, signal in zip(solutions, signals, strict=True):
            solution.stats.seconds = seconds
            solution.signal = signal
            if signal.missed:
                solution.warnings["signal"] = signal.missed
        return solutions

    @contextmanager
    def _finished_loop(
        self, mus: np.ndarray, signals: list[Signal], kept_steps: np.ndarray | None
    ) -> Iterator[tuple[TimeLoop, list[SolvedStages]]]:
        """Run the plan. Yields the loop, which is borrowed until the exit, and its results."""
        plan = self.plan
        scheme = resolve(self.grid.scheme)
        stage_times = plan.stages["time"]
        first_time = float(stage_times[0])
        forcing = np.array([signal.at(stage_times) for signal in signals])  # (member, stage, input)
        cases = [
            consistent_case(self.system, Case(mu, first_time, inputs[0]))
            for mu, inputs in zip(mus, forcing, strict=True)
        ]
        with borrowed_loop(self.system, cases, self.grid, self.accuracy) as loop:
            if self.grid.steady and isinstance(loop.problem, FullProblem):
                record = find_steady_state(loop, loop.problem, cases[0])
            else:
                record = loop.run(plan, kept_steps, forcing)
            members = [
                SolvedStages(
                    problem=loop.problem,
                    case=case,
                    scheme=scheme,
                    plan=plan,
                    points=record.path[member],
                    forcing=forcing[member],
                    log=record.log[member],
                )
                for member, case in enumerate(cases)
            ]
            yield loop, members

    @cached_property
    def _recorded_steps(self) -> np.ndarray:
        """The steps whose points the solution is made from."""
        # Latent paths are small, and are checked against the trained range at every step.
        needs_all = (
            isinstance(self.system, ReducedModel)
            or self.sensitivities
            or self.grid.reported is not None
        )
        if needs_all or self.kept_steps is None:
            return np.arange(self.grid.times.size)
        return self.kept_steps

    def _solution(
        self, loop: TimeLoop, member: int, solved: SolvedStages, signal: Signal
    ) -> Solution:
        """One member's solution, from what the loop recorded."""
        system = self.system
        grid = self.grid
        finished = finished_steps(
            loop,
            member,
            solved,
            grid,
            recorded_steps=self._recorded_steps,
            has_every_stage=self.sensitivities,
        )
        derivatives = None
        warnings: dict[str, str] = {}
        if self.sensitivities and finished.failure is None:
            derivatives, warning = path_derivatives(system, solved, grid, self._steady_state)
            if warning:
                warnings["derivatives"] = warning
        output = at_output_times(grid, self.kept_steps, finished.steps, finished.path, derivatives)
        if interpolates_algebraic(system, grid):
            warnings |= correct_algebraic_unknowns(system, grid, output, solved.case.mu, signal)
        return make_solution(system, grid, finished, output, warnings)

    def _steady_state(self, inputs: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """The result of a steady solve at constant inputs, or NaN if it fails."""
        (failed,), (solved,) = self.integrate(mu[None], [Signal(inputs.size, values=inputs)])
        state = solved.points[0]
        return np.full_like(state, np.nan) if failed else state
