"""Everything about a solve but its parameters, and running it."""

import time
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fastrom._models.base import Model, require_model
from fastrom._solvers.full import FullProblem
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.plan import Plan, slot_count, steady_plan, whole_plan
from fastrom._solvers.projections import PROJECTIONS
from fastrom._solvers.schemes import resolve
from fastrom._solvers.state import STEP_LOG, Record
from fastrom._solvers.steady import find_steady_state
from fastrom._solvers.time_loop import Accuracy, TimeLoop
from fastrom._support.errors import InputError, SolveError, StartError
from fastrom._support.layout import Layout

from .outcome import failure_of, unresolved
from .reduced_model import ReducedModel
from .solution import Solution, Stats
from .trust import Course, assess

System = Model | ReducedModel


def full_model(system: System) -> Model:
    return system.model if isinstance(system, ReducedModel) else require_model(system)


def make_loop(system: System, mus: np.ndarray, grid: TimeGrid, accuracy: Accuracy) -> TimeLoop:
    problem = (
        system.problem(mus)
        if isinstance(system, ReducedModel)
        else FullProblem(system, mus[0], 0.0 if grid.steady else float(grid.times[0]))
    )
    return TimeLoop(problem, mus, slot_count(resolve(grid.scheme)), accuracy)


@dataclass(frozen=True)
class Job:
    """Everything about a solve but its parameters. It can be sent to a worker."""

    system: System
    grid: TimeGrid
    accuracy: Accuracy = field(default_factory=Accuracy)
    kept_steps: np.ndarray | None = None  # None keeps all

    def __post_init__(self) -> None:
        full_model(self.system)
        if isinstance(self.system, ReducedModel):
            check_projection(self.system, self.grid)

    def run(self, mus: np.ndarray) -> list[Solution]:
        """Failures are returned, not raised. A reduced model advances all `mus` together."""
        try:
            if isinstance(self.system, ReducedModel) or len(mus) == 1:
                return self._run_batch(mus)
        except StartError as error:
            if len(mus) == 1:
                return [self._unstarted(mus[0], error)]
        return [self.run(mu[None])[0] for mu in mus]

    def _unstarted(self, mu: np.ndarray, error: StartError) -> Solution:
        failure = SolveError(f"step 0 failed for mu={mu.tolist()}: {error}", 0, "model_error")
        failure.__cause__ = error
        layout = self.system.layout if isinstance(self.system, ReducedModel) else Layout(1)
        stats = Stats(0.0, "cpu", np.zeros(0, dtype=STEP_LOG))
        return Solution(
            mu, np.empty(0), stats, layout, np.empty((0, layout.n_dofs)), failure=failure
        )

    def _run_batch(self, mus: np.ndarray) -> list[Solution]:
        began = time.perf_counter()
        system, grid = self.system, self.grid
        loop = make_loop(system, mus, grid, self.accuracy)
        scheme = resolve(grid.scheme)
        plan = steady_plan(slot_count(scheme)) if grid.steady else whole_plan(scheme, grid.times)
        # Latent paths are small, and are checked against the training range at every step.
        keep_all = self.kept_steps is None or isinstance(system, ReducedModel)
        steps = np.arange(grid.times.size) if keep_all else np.asarray(self.kept_steps)
        if grid.steady and isinstance(loop.problem, FullProblem):
            record = find_steady_state(loop, loop.problem, mus[0])
        else:
            record = loop.run(plan, steps)
        seconds = (time.perf_counter() - began) / len(mus)
        return [self._solution(loop, plan, record, b, mu, seconds) for b, mu in enumerate(mus)]

    def _solution(
        self, loop: TimeLoop, plan: Plan, record: Record, b: int, mu: np.ndarray, seconds: float
    ) -> Solution:
        system, grid, problem = self.system, self.grid, loop.problem
        failure = failure_of(loop, plan, b, mu)
        reached = grid.times.size if failure is None else failure.step
        if reached == 0 and not grid.steady and record.kept[0] == 0:
            reached, record.path[b, 0] = 1, problem.start[b]
        kept = np.arange(reached) if self.kept_steps is None else self.kept_steps
        kept = kept[kept < reached]
        stats = Stats(seconds, "cpu", record.log[b, (0 if grid.steady else 1) : reached].copy())
        if isinstance(problem, FullProblem):
            stats.linear_solver = problem.linear_solver.name
            states = record.path[b, : kept.size]
            solution = Solution(
                mu, grid.times[kept], stats, problem.layout, states, failure=failure
            )
            solution.warnings = unresolved(stats.log)
            return solution

        assert isinstance(system, ReducedModel)
        stats.device = system.online.session.device
        solution = Solution(mu, grid.times[kept], stats, system.layout, failure=failure)
        solution.scheme = grid.scheme
        solution.latent = record.path[b].take(kept, axis=0)
        solution.reconstruct, stats.residual = partial(system.reconstruct, mu), 0.0
        if reached:
            course = Course.of(system, grid.times[:reached], record.path[b, :reached], stats.log)
            stats.residual = course.residual
            solution.error_estimate, solution.warnings = assess(
                system, mu, grid.scheme, course, solution.success
            )
        return solution


def check_projection(rom: ReducedModel, grid: TimeGrid) -> None:
    PROJECTIONS[rom.projection].check(grid)
    if rom.manifold.steady and not grid.steady:
        raise InputError(
            "this manifold was trained on steady solutions and cannot meet an initial "
            "condition; pass steady=True, or train on trajectories"
        )
