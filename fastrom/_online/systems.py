"""What differs between solving a full model and a reduced one. A *system* is either."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fastrom._models.base import Model, require_model
from fastrom._models.outputs import evaluate_outputs
from fastrom._models.sample import Case
from fastrom._models.step import StepModel
from fastrom._solvers.algebraic import consistent_state, with_consistent_state
from fastrom._solvers.full import BYTES_PER_UNKNOWN, FullProblem
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.problem import Accuracy, Problem
from fastrom._solvers.schemes import resolve
from fastrom._solvers.stepping import SteppingProblem
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.forks import wait_at_fork
from fastrom._support.memory import require_memory

from .reduced_model import ReducedModel

System = Model | ReducedModel

LARGEST_IDLE_JET = 2**21  # values; a loop with a larger jet holds too much memory to be kept

_lock = threading.Lock()  # guards every reduced model's `idle_loops`
wait_at_fork(_lock)


def full_model(system: System) -> Model:
    """The system itself, or the model that it reduces."""
    return system.model if isinstance(system, ReducedModel) else require_model(system)


def consistent_case(system: System, case: Case) -> Case:
    """The case with its consistent initial state, if finding that takes a solve."""
    if isinstance(system, ReducedModel):
        return system.rule.with_consistent_state(case)
    return with_consistent_state(system, case)


def make_loop(system: System, cases: list[Case], grid: TimeGrid, accuracy: Accuracy) -> TimeLoop:
    """A new time loop with a member for each case. A full model takes only one."""
    mus = np.array([case.mu for case in cases])
    if isinstance(system, ReducedModel):
        problem = system.rule.problem(cases)
    else:
        problem = _full_problem(system, cases[0])
    return TimeLoop(problem, mus, resolve(grid.scheme), accuracy)


def _full_problem(model: Model, case: Case) -> Problem:
    n_bytes = BYTES_PER_UNKNOWN * (model.n_dofs or 0)
    require_memory(n_bytes, f"solving {model!r}", "use a coarser grid")
    if isinstance(model, StepModel):
        return SteppingProblem(model, case)
    return FullProblem(model, case, consistent_state(model, case))


@contextmanager
def borrowed_loop(
    system: System, cases: list[Case], grid: TimeGrid, accuracy: Accuracy
) -> Iterator[TimeLoop]:
    """A time loop for these cases, which the caller has to itself until the exit.

    A reduced model keeps its last few loops, since binding one takes longer than a small solve.
    """
    if isinstance(system, StepModel):
        with system.set_up.lock:  # Threads that took turns would set it up again at every step.
            yield make_loop(system, cases, grid, accuracy)
        return
    if not isinstance(system, ReducedModel) or accuracy.atol is not None:
        yield make_loop(system, cases, grid, accuracy)
        return

    key = (len(cases), cases[0].mu.size, resolve(grid.scheme), accuracy)
    loop = _take_idle_loop(system, key)
    if loop is None:
        loop = make_loop(system, cases, grid, accuracy)
    else:
        loop.restart(cases)
    yield loop
    jet_size = len(cases) * system.rule.width * system.manifold.dim
    if loop.problem.can_restart and loop.problem.device == "cpu" and jet_size < LARGEST_IDLE_JET:
        with _lock:
            system.idle_loops.append((key, loop))


def _take_idle_loop(rom: ReducedModel, key: Any) -> TimeLoop | None:
    """Remove and return the newest idle loop that was made for `key`, if there is one."""
    with _lock:
        for idle_key, loop in reversed(rom.idle_loops):
            if idle_key == key:
                rom.idle_loops.remove((idle_key, loop))
                return loop
    return None


def full_outputs(
    model: Model,
    mu: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    derivatives: np.ndarray | None = None,
) -> np.ndarray | None:
    """A full model's outputs as a jet, like `ReducedModel.outputs`. None if it has none.

    `states` is (time, unknown), and `derivatives` is (time, parameter, unknown).
    """
    sample = model.outputs(states.shape[1])
    if sample is None or times.size == 0:
        return None
    jet = [states]
    if derivatives is not None:
        jet.extend(derivatives.swapaxes(0, 1))
    jet_on_part = np.ascontiguousarray([sample.part.of(plane.T).T for plane in jet])
    return evaluate_outputs(sample, mu, times, jet_on_part)
