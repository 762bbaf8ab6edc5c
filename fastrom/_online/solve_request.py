"""Everything about a solve but its parameters and inputs, and running it."""

import time
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.base import Model, require_model
from fastrom._models.outputs import evaluate_outputs
from fastrom._models.sample import Case
from fastrom._models.signals import NO_SIGNAL, Signal
from fastrom._models.step import StepModel
from fastrom._solvers.algebraic import consistent_state, settled, suitable
from fastrom._solvers.full import BYTES_PER_UNKNOWN, FullProblem
from fastrom._solvers.grid import TimeGrid, interpolation, time_grid
from fastrom._solvers.latent_sensitivity import Solved
from fastrom._solvers.plan import Plan, slot_count, steady_plan, whole_plan
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._solvers.sensitivity import full_slopes
from fastrom._solvers.state import STEP_LOG
from fastrom._solvers.steady import find_steady_state
from fastrom._solvers.stepping import SteppingProblem, stepping_grid
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.errors import InputError, SolveError, StartError
from fastrom._support.layout import Layout
from fastrom._support.memory import require_memory

from .outcome import failure_of, unresolved
from .reduced_model import ReducedModel
from .solution import Solution, Stats
from .trust import Course, assess

System = Model | ReducedModel


def full_model(system: System) -> Model:
    return system.model if isinstance(system, ReducedModel) else require_model(system)


def settled_in(system: System, case: Case) -> Case:
    if isinstance(system, ReducedModel):
        return system.rule.settled(case)
    return settled(system, case)


def own_dt(system: System, dt: float | None, n_steps: int | None) -> float | None:
    """A simulator that steps needs only their number."""
    return full_model(system).dt if dt is None and n_steps is not None else dt


def make_loop(system: System, cases: list[Case], grid: TimeGrid, accuracy: Accuracy) -> TimeLoop:
    mus = np.array([case.mu for case in cases])
    if isinstance(system, ReducedModel):
        return TimeLoop(system.rule.problem(cases), mus, resolve(grid.scheme), accuracy)
    require_memory(
        BYTES_PER_UNKNOWN * (system.n_dofs or 0), f"solving {system!r}", "use a coarser grid"
    )
    problem = (
        SteppingProblem(system, cases[0])
        if isinstance(system, StepModel)
        else FullProblem(system, cases[0], consistent_state(system, cases[0]))
    )
    return TimeLoop(problem, mus, resolve(grid.scheme), accuracy)


def full_outputs(
    model: Model,
    mu: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    slopes: np.ndarray | None = None,
) -> np.ndarray | None:
    """As `ReducedModel.outputs`."""
    if (sample := model.outputs(states.shape[1])) is None or times.size == 0:
        return None
    jets = [states] if slopes is None else [states, *slopes.swapaxes(0, 1)]
    return evaluate_outputs(
        sample, mu, times, np.ascontiguousarray([sample.part.of(jet.T).T for jet in jets])
    )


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

    @property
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

    def sampled(self, signals: list[Signal]) -> list[Signal]:
        """At every time that the scheme reads them, so that they are data from here on."""
        if not signals or signals[0].n_inputs == 0:
            return signals
        times, distinct = (
            np.unique(self.plan.stages["time"]),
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
    ) -> tuple[TimeLoop, list[Solved]]:
        """The time loop's own results: at `kept_steps`, or else at every stage."""
        grid, plan = self.grid, self.plan
        forcing = np.array([signal.at(plan.stages["time"]) for signal in signals])
        start = float(plan.stages["time"][0])
        cases = [Case(mu, start, u[0]) for mu, u in zip(mus, forcing, strict=True)]
        cases = [settled_in(self.system, case) for case in cases]
        loop = make_loop(self.system, cases, grid, self.accuracy)
        if grid.steady and isinstance(loop.problem, FullProblem):
            record = find_steady_state(loop, loop.problem, cases[0])
        else:
            record = loop.run(plan, kept_steps, forcing)
        return loop, [
            Solved(loop.problem, case, resolve(grid.scheme), plan, *own)
            for case, *own in zip(cases, record.path, forcing, record.log, strict=True)
        ]

    def _run_batch(self, mus: np.ndarray, signals: list[Signal]) -> list[Solution]:
        began = time.perf_counter()
        loop, members = self.integrate(
            mus, signals, None if self.sensitivities else self._recorded_steps
        )
        solutions = [self._solution(loop, b, solved) for b, solved in enumerate(members)]
        seconds = (time.perf_counter() - began) / len(mus)
        for solution, signal in zip(solutions, signals, strict=True):
            solution.stats.seconds, solution.signal = seconds, signal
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

    def _solution(self, loop: TimeLoop, b: int, solved: Solved) -> Solution:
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
        slopes = None
        if self.sensitivities and failure is None:
            slopes = (
                system.rule.slopes(solved)
                if isinstance(system, ReducedModel)
                else full_slopes(problem, case, plan, points, forcing)
            )
        times, values, slopes = self._reported(steps, path, slopes)
        layout = system.layout if isinstance(system, ReducedModel) else problem.layout
        solution = Solution(
            case.mu,
            times,
            stats,
            layout,
            case=case,
            names=problem.model.names,
            slopes=slopes,
            scheme=grid.scheme,
            failure=failure,
        )
        if not isinstance(system, ReducedModel):
            stats.linear_solver, solution.warnings = (
                problem.linear_solver_name,
                unresolved(stats.log),
            )
            solution.full_states, solution.observed = (
                values,
                full_outputs(system, case.mu, times, values, slopes),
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
        return solution

    def _reported(
        self, steps: np.ndarray, path: np.ndarray, slopes: np.ndarray | None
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
                None if slopes is None else slopes[chosen],
            )
        times = grid.reported if kept is None else grid.reported[kept]
        times = times if steps.size == grid.times.size else times[times <= grid.times[steps[-1]]]
        weights = _interpolation(
            grid.times[steps].tobytes(), times.tobytes(), resolve(grid.scheme).order
        )
        if slopes is not None:
            slopes = (weights @ slopes.reshape(steps.size, -1)).reshape(
                times.size, *slopes.shape[1:]
            )
        return times, weights @ path, slopes


@lru_cache(maxsize=4)
def _interpolation(times: bytes, at: bytes, order: int) -> Any:
    return interpolation(np.frombuffer(times), np.frombuffer(at), order)


def planned(
    system: System,
    dt: float | None,
    n_steps: int | None,
    scheme: str | Multistep,
    times: ArrayLike | None,
    steady: bool,
    t_eval: ArrayLike | None,
    accuracy: Accuracy,
) -> tuple[TimeGrid, Accuracy]:
    """The time arguments as given. If they are none, or those given to `reduce`, as it chose."""
    kept = system.remembered if isinstance(system, ReducedModel) else None
    if kept is not None and dt is None and n_steps is None and times is None and not steady:
        if scheme != "backward_euler" and scheme != kept.asked.scheme:
            raise InputError(f"scheme={scheme!r} needs its steps; pass dt and n_steps, or times")
    else:
        grid = time_grid(own_dt(system, dt, n_steps), n_steps, scheme, times, steady, t_eval)
        is_asked = (
            kept is not None
            and (grid.scheme == kept.asked.scheme or kept.asked.scheme == "step")
            and grid.times.size == kept.asked.times.size
        )
        if kept is None or not is_asked or not np.allclose(grid.times, kept.asked.times, 1e-12, 0):
            return grid, accuracy
    grid = kept.used
    if t_eval is not None:
        grid = time_grid(
            None, None, grid.scheme, None if grid.steady else grid.times, grid.steady, t_eval
        )
    return grid, replace(accuracy, tolerance=accuracy.tolerance or kept.tolerance)
