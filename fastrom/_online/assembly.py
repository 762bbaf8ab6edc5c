"""Putting a `Solution` together from what the time loop recorded for one member."""

from typing import NamedTuple

import numpy as np

from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.latent_sensitivity import SolvedStages
from fastrom._solvers.state import STEP_LOG
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.errors import SolveError, StartError
from fastrom._support.layout import Layout

from .outcome import accuracy_warning, failure_of
from .output_times import Trajectory
from .reduced_model import ReducedModel
from .solution import Solution, Stats
from .systems import System, full_outputs
from .trajectory_summary import TrajectorySummary
from .trust import assess


class FinishedSteps(NamedTuple):
    """The part of a member's solve that succeeded, which is all of it without a `failure`."""

    solved: SolvedStages
    failure: SolveError | None
    n_reached: int  # how many of the grid's times, counting the initial one
    steps: np.ndarray  # the recorded ones among them
    path: np.ndarray  # (step, unknown or latent coordinate), at `steps`


def finished_steps(
    loop: TimeLoop,
    member: int,
    solved: SolvedStages,
    grid: TimeGrid,
    *,
    recorded_steps: np.ndarray,
    has_every_stage: bool,
) -> FinishedSteps:
    """Cut a member's record off at its failure.

    `solved.points` are at `recorded_steps`, or with `has_every_stage` at the plan's stages.
    """
    failure = failure_of(loop, solved.plan, member, solved.case.mu)
    n_reached = grid.times.size if failure is None else failure.step
    points = solved.points
    if n_reached == 0 and not grid.steady and recorded_steps[0] == 0:
        # The initial state is known, even if the model cannot be evaluated there.
        n_reached = 1
        points[0] = solved.problem.start[member]
    if has_every_stage:
        points = points[solved.plan.stages["closes_step"]]
    steps = recorded_steps[recorded_steps < n_reached]
    return FinishedSteps(solved, failure, n_reached, steps, points[: steps.size])


def make_solution(
    system: System,
    grid: TimeGrid,
    finished: FinishedSteps,
    output: Trajectory,
    warnings: dict[str, str],
) -> Solution:
    """The solution that holds `output`. Its own warnings come before `warnings`."""
    solved = finished.solved
    problem = solved.problem
    mu = solved.case.mu
    first_solved_step = 0 if grid.steady else 1
    log = solved.log[first_solved_step : finished.n_reached].copy()
    solution = Solution(
        mu=mu,
        times=output.times,
        stats=Stats(seconds=0.0, device="cpu", log=log),
        layout=system.layout if isinstance(system, ReducedModel) else problem.layout,
        case=solved.case,
        names=problem.model.names,
        derivatives=output.derivatives,
        scheme=grid.scheme,
        failure=finished.failure,
    )
    if isinstance(system, ReducedModel):
        solution.rom = system
        solution.latent = output.values.copy()
        solution.stats.device = problem.device
        solution.stats.residual = 0.0
        if finished.n_reached:
            times = grid.times[: finished.n_reached]
            summary = TrajectorySummary.of(system, times, finished.path, solved.forcing, log)
            solution.stats.residual = summary.residual
            solution.error_estimate, solution.warnings = assess(
                system, mu, grid.scheme, summary, can_estimate=solution.success
            )
            solution.warnings |= warnings
    else:
        solution.full_states = output.values
        solution.stats.linear_solver = problem.linear_solver_name
        solution.warnings = accuracy_warning(log) | warnings
        solution.observed = full_outputs(
            system, mu, output.times, output.values, output.derivatives
        )
    return solution


def unstarted_solution(system: System, mu: np.ndarray, error: StartError) -> Solution:
    """The empty solution of a member whose initial state could not be made."""
    failure = SolveError(f"step 0 failed for mu={mu.tolist()}: {error}", 0, "model_error")
    failure.__cause__ = error
    layout = system.layout if isinstance(system, ReducedModel) else Layout(1)
    return Solution(
        mu=mu,
        times=np.empty(0),
        stats=Stats(seconds=0.0, device="cpu", log=np.zeros(0, dtype=STEP_LOG)),
        layout=layout,
        full_states=np.empty((0, layout.n_dofs)),
        failure=failure,
    )
