"""Solving full and reduced models."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._errors import InputError, SolveError, StartError
from ._layout import Layout
from ._models.base import Model, require_model
from ._outcome import assess, failure_of, warn_about
from ._reduced.model import ReducedModel
from ._solution import Solution, Stats
from ._solvers.full import FullProblem
from ._solvers.state import STEP_LOG, Record
from ._solvers.steady import find_steady_state
from ._solvers.time_loop import TimeLoop
from ._time.grid import TimeGrid, time_grid
from ._time.plan import Plan, slot_count, steady_plan, whole_plan
from ._time.schemes import Multistep, RungeKutta, resolve

System = Model | ReducedModel
# Gauss-Newton converges only linearly at a step that a coarse manifold fits badly.
MAX_ITERATIONS = 200


def solve(
    model: System,
    mu: ArrayLike,
    dt: float | None = None,
    n_steps: int | None = None,
    scheme: str | Multistep = "backward_euler",
    *,
    times: ArrayLike | None = None,
    steady: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Solve a full or a reduced model at the parameter `mu`.

    Give `dt` and `n_steps`, or increasing `times`, or `steady=True`. `tolerance` bounds the
    error that each step's iteration leaves, relative to the state: 1e-8 for full models and 1e-6
    for reduced ones by default. A failed step raises `SolveError`, with the trajectory so far.

    >>> from fastrom.problems import Burgers1D
    >>> solve(Burgers1D(n=64), (4.5, 0.02), dt=0.1, n_steps=10).states.shape
    (11, 64)
    """
    job = Job(model, time_grid(dt, n_steps, scheme, times, steady), tolerance, max_iterations)
    (solution,) = job.run(full_model(model)._parameter(mu)[None])
    if solution.failure is not None:
        if solution.failure.step == 0 and isinstance(solution.failure.__cause__, InputError):
            raise solution.failure.__cause__
        solution.failure.solution = solution
        raise solution.failure
    if solution.warnings:
        warn_about([solution.warnings])
    return solution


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
        system._problem(mus)
        if isinstance(system, ReducedModel)
        else FullProblem(system, system._initial_state(mus[0], None))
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
        _checks.integer(self.max_iterations, "max_iterations")
        if self.tolerance is not None:
            _checks.positive(self.tolerance, "tolerance")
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
        layout = self.system._layout if isinstance(self.system, ReducedModel) else Layout(1)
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
        stats.device = system._online.session.device
        residuals = stats._log["residual"]
        if system.projection == "galerkin":  # Its residual is a velocity.
            residuals = residuals * np.diff(grid.times[:reached])
        stats.residual = float(residuals.sum(dtype=float))
        solution = Solution(mu, grid.times[kept], stats, system._layout, failure=failure)
        solution._scheme = grid.scheme
        solution.latent = record.path[b].take(kept, axis=0)
        assess(system, solution, grid.times, record.path[b, :reached])
        return solution


def check_projection(rom: ReducedModel, grid: TimeGrid) -> None:
    if rom.projection == "lspg" and isinstance(resolve(grid.scheme), RungeKutta):
        raise InputError(
            f"LSPG needs a linear multistep scheme, not {grid.scheme!r}; choose one such as "
            "'bdf2', or use projection='galerkin'"
        )
    if grid.steady and rom.projection != "lspg":
        raise InputError("a steady Galerkin projection minimises nothing; use projection='lspg'")
    if rom.manifold._steady and not grid.steady:
        raise InputError(
            "this manifold was trained on steady solutions and cannot meet an initial "
            "condition; pass steady=True, or train on trajectories"
        )
