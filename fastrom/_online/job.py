"""Everything about a solve but its parameters, and running it."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastrom._models.base import Model, require_model
from fastrom._solvers.full import FullProblem
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.plan import Plan, slot_count, steady_plan, whole_plan
from fastrom._solvers.projections import PROJECTIONS
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._solvers.state import STEP_LOG, Record
from fastrom._solvers.steady import find_steady_state
from fastrom._solvers.time_loop import MAX_ITERATIONS, TimeLoop
from fastrom._support import checks
from fastrom._support.errors import InputError, SolveError, StartError
from fastrom._support.layout import Layout

from .outcome import failure_of, penalty_notice
from .reduced_model import ReducedModel
from .solution import Solution, Stats

System = Model | ReducedModel


def full_model(system: System) -> Model:
    return system.model if isinstance(system, ReducedModel) else require_model(system)


def make_loop(
    system: System,
    mus: np.ndarray,
    scheme: str | Multistep,
    tolerance: float | None,
    max_iterations: int,
) -> TimeLoop:
    problem = (
        system.problem(mus)
        if isinstance(system, ReducedModel)
        else FullProblem(system, system.initial_rows(mus[0], None))
    )
    return TimeLoop(problem, mus, slot_count(resolve(scheme)), tolerance, max_iterations)


@dataclass(frozen=True)
class Job:
    """Everything about a solve but its parameters. It can be sent to a worker."""

    system: System
    grid: TimeGrid
    tolerance: float | None = None
    max_iterations: int = MAX_ITERATIONS
    kept_steps: np.ndarray | None = None  # None keeps all

    def __post_init__(self) -> None:
        full_model(self.system)
        checks.integer(self.max_iterations, "max_iterations")
        if self.tolerance is not None:
            checks.positive(self.tolerance, "tolerance")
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
        loop = make_loop(system, mus, grid.scheme, self.tolerance, self.max_iterations)
        scheme = resolve(grid.scheme)
        plan = steady_plan(slot_count(scheme)) if grid.steady else whole_plan(scheme, grid.times)
        # Latent paths are small, and are checked against the training range at every step.
        keep_all = self.kept_steps is None or isinstance(system, ReducedModel)
        steps = np.arange(grid.times.size) if keep_all else np.asarray(self.kept_steps)
        if grid.steady and not isinstance(system, ReducedModel):
            record = find_steady_state(loop)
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
            return Solution(mu, grid.times[kept], stats, problem.layout, states, failure=failure)

        assert isinstance(system, ReducedModel)
        stats.device = system.online.session.device
        residuals = stats.log["residual"]
        if system.online.projection.steps_latent_state:
            residuals = residuals * np.diff(grid.times[:reached])
        stats.residual = float(residuals.sum(dtype=float))
        solution = Solution(mu, grid.times[kept], stats, system.layout, failure=failure)
        solution.scheme = grid.scheme
        solution.latent = record.path[b].take(kept, axis=0)
        assess(system, solution, grid.times, record.path[b, :reached])
        return solution


def check_projection(rom: ReducedModel, grid: TimeGrid) -> None:
    PROJECTIONS[rom.projection].check(grid)
    if rom.manifold.steady and not grid.steady:
        raise InputError(
            "this manifold was trained on steady solutions and cannot meet an initial "
            "condition; pass steady=True, or train on trajectories"
        )


def assess(rom: ReducedModel, solution: Solution, times: np.ndarray, path: np.ndarray) -> None:
    """Add the error estimate and whatever the caller should be warned of."""
    coverage, calibration, stats = rom.manifold.coverage, rom.calibration, solution.stats
    solution.reconstruct = partial(rom.reconstruct, solution.mu)
    if coverage is not None:
        solution.warnings = coverage.departures(solution.mu, times, path)
    if calibration is not None and stats.residual is not None and solution.success:
        solution.error_estimate = calibration.estimate(stats.residual)
        if complaint := calibration.complaint(solution.error_estimate):
            solution.warnings["error"] = complaint
    if rom.subdomains is not None and stats.penalty_steps.size:
        solution.warnings["conservation"] = penalty_notice(f"{stats.penalty_steps.size} steps")
