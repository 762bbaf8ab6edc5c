"""What differs between solving a full model and a reduced one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fastrom._models.base import Model, require_model
from fastrom._models.outputs import evaluate_outputs
from fastrom._models.sample import Case
from fastrom._models.step import StepModel
from fastrom._solvers.algebraic import consistent_state, settled
from fastrom._solvers.full import BYTES_PER_UNKNOWN, FullProblem
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import resolve
from fastrom._solvers.stepping import SteppingProblem
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.forks import wait_at_fork
from fastrom._support.memory import require_memory

from .reduced_model import ReducedModel

System = Model | ReducedModel
LARGEST_KEPT = 2**21  # values in a jet
_lock = threading.Lock()
wait_at_fork(_lock)


def full_model(system: System) -> Model:
    return system.model if isinstance(system, ReducedModel) else require_model(system)


def settled_in(system: System, case: Case) -> Case:
    if isinstance(system, ReducedModel):
        return system.rule.settled(case)
    return settled(system, case)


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


@contextmanager
def borrowed_loop(
    system: System, cases: list[Case], grid: TimeGrid, accuracy: Accuracy
) -> Iterator[TimeLoop]:
    """A reduced model keeps its last few, since binding one takes longer than a small solve."""
    if isinstance(system, StepModel):
        with system.set_up.lock:  # Threads that took turns would set it up again at every step.
            yield make_loop(system, cases, grid, accuracy)
        return
    if not isinstance(system, ReducedModel) or accuracy.atol is not None:
        yield make_loop(system, cases, grid, accuracy)
        return
    key = len(cases), cases[0].mu.size, resolve(grid.scheme), accuracy
    idle, loop = system.idle_loops, None
    with _lock:
        for entry in [each for each in idle if each[0] == key][-1:]:
            idle.remove(entry)
            loop = entry[1]
    if loop is None:
        loop = make_loop(system, cases, grid, accuracy)
    else:
        loop.restart(cases)
    yield loop
    size = len(cases) * system.rule.width * system.manifold.dim
    if loop.problem.can_restart and loop.problem.device == "cpu" and size < LARGEST_KEPT:
        with _lock:
            idle.append((key, loop))


def full_outputs(
    model: Model,
    mu: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    derivatives: np.ndarray | None = None,
) -> np.ndarray | None:
    """As `ReducedModel.outputs`."""
    if (sample := model.outputs(states.shape[1])) is None or times.size == 0:
        return None
    jets = [states] if derivatives is None else [states, *derivatives.swapaxes(0, 1)]
    return evaluate_outputs(
        sample, mu, times, np.ascontiguousarray([sample.part.of(jet.T).T for jet in jets])
    )
