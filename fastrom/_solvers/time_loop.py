"""The time loop, shared by full and reduced models and by single and batched solves.

    alpha u(y) - beta v(y) + known = 0,    for each stage of a plan in turn

Source: the residual of Lee and Carlberg, section 2, with u and v as `plan` defines them.
"""

from abc import ABC, abstractmethod

import numpy as np

from fastrom._models.base import Batch, Operation
from fastrom._support.jit import add_scaled, bind, fill, inlined, kernel, set_scaled

from . import newton
from .plan import GUESS, STATES, VELOCITIES, Plan
from .state import (
    CONTINUE,
    EXTRAPOLATED,
    FAILED,
    FINE,
    MEMBER,
    MODEL_ERROR,
    STEP_LOG,
    History,
    Record,
    Settings,
    Trial,
)

# Gauss-Newton converges only linearly at a step that a coarse manifold fits badly.
MAX_ITERATIONS = 200
NOTHING_KEPT = np.empty(0, dtype=int)


class Problem(ABC):
    """One small (or large) system per stage, for each member of a batch."""

    start: np.ndarray  # (member, unknown)
    n_equations: int
    n_constraints: int = 0
    state_is_unknown: bool
    precision: float
    default_tolerance: float

    @abstractmethod
    def bind(self, trial: Trial, batch: Batch, tolerance: float) -> list[Operation]:
        """The operations that evaluate `trial.point` and fill in the rest of `trial`."""

    @abstractmethod
    def last_attempt(self) -> int:
        """The last way of attempting a stage before it counts as failed."""


class TimeLoop:
    def __init__(
        self,
        problem: Problem,
        mus: np.ndarray,
        n_slots: int,
        tolerance: float | None,
        max_iterations: int,
    ) -> None:
        count, n = problem.start.shape
        m = problem.n_equations
        self.problem = problem
        self.settings = Settings(
            tolerance or problem.default_tolerance,
            problem.precision,
            max_iterations,
            problem.last_attempt(),
            problem.state_is_unknown,
        )
        self.trial = Trial(
            np.zeros(count, dtype=MEMBER),
            np.ones(count, dtype=bool),
            problem.start.copy(),
            *np.zeros((2, count, n + problem.n_constraints)),
            *np.zeros((3, count, m)),
        )
        self.history = History(
            np.zeros(count),
            np.zeros((count, n)),
            np.zeros((count, n_slots, n)),
            *np.zeros((2, count, n_slots, m)),
        )
        self.history.points[:, 0] = problem.start
        self.trial.members["rate"] = self.trial.members["rate_size"] = 1.0
        self.errors: dict[int, Exception] = {}
        self.set_parameters(mus)

    def set_parameters(self, mus: np.ndarray) -> None:
        batch = Batch(mus, self.history.times, self.trial.active, self.errors)
        self._operations = self.problem.bind(self.trial, batch, self.settings.tolerance)

    def run(self, plan: Plan, kept_steps: np.ndarray) -> Record:
        """Solve the plan's stages. A member that fails stops, with its finished steps intact."""
        trial, history, settings = self.trial, self.history, self.settings
        count, n = trial.point.shape
        kept = np.full(plan.stages["step"][-1] + 1, -1)
        kept[kept_steps] = np.arange(kept_steps.size)
        path = np.empty((count, kept_steps.size, n))
        record = Record(kept, path, np.zeros((count, kept.size), dtype=STEP_LOG))
        self.errors.clear()
        bind(_begin, trial, history, plan, settings)()
        advance, running = bind(_advance, trial, history, plan, record, settings), True
        while running:
            for operation in self._operations:
                operation()
            running = advance()
        for member in self.errors:
            trial.members["failure"][member] = MODEL_ERROR
        return record


@kernel
def _begin(trial: Trial, history: History, plan: Plan, settings: Settings) -> None:
    for b in range(trial.active.size):
        m = trial.members[b]
        m.stage, m.attempt, m.failure = 0, EXTRAPOLATED, FINE
        trial.active[b] = True
        _open_stage(trial, history, plan, b, settings)


@kernel
def _advance(
    trial: Trial, history: History, plan: Plan, record: Record, settings: Settings
) -> bool:
    """Digest one evaluation for each member. Returns whether any needs another."""
    running = False
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        m = trial.members[b]
        stage = plan.stages[m.stage]
        log = record.log[b, stage.step]
        log.evaluations += 1
        outcome = newton.iterate(trial, history.base, b, settings)
        if outcome == FAILED and (m.given or m.attempt == settings.last_attempt):
            m.failure = m.verdict
            trial.active[b] = False
        elif outcome == FAILED:
            m.attempt += 1
        elif outcome != CONTINUE:
            log.reason, log.residual = outcome, m.residual
            log.attempt = max(log.attempt, m.attempt)
            _close_stage(trial, history, stage.slot, b)
            if stage.closes_step and record.kept[stage.step] >= 0:
                kept = record.path[b, record.kept[stage.step]]
                set_scaled(1.0, history.points[b, stage.slot], kept)
            m.stage, m.attempt = m.stage + 1, EXTRAPOLATED
            trial.active[b] = m.stage < plan.stages.size
        if trial.active[b]:
            running = True
            if outcome != CONTINUE:
                _open_stage(trial, history, plan, b, settings)
    return running


@inlined
def _open_stage(trial: Trial, history: History, plan: Plan, b: int, settings: Settings) -> None:
    m = trial.members[b]
    stage, weights = plan.stages[m.stage], plan.weights[m.stage]
    point, known = trial.point[b], trial.known[b]
    history.times[b] = stage.time
    m.alpha, m.beta, m.iterations = stage.alpha, stage.beta, 0
    m.given = stage.given or (stage.beta == 0 and settings.state_is_unknown)
    fill(0.0, known)
    _add_slots(1.0, weights[STATES], history.states[b], known)
    _add_slots(-1.0, weights[VELOCITIES], history.velocities[b], known)
    if stage.given or m.attempt != EXTRAPOLATED:
        set_scaled(1.0, history.points[b, stage.previous], point)
    elif m.given:
        set_scaled(-1.0 / stage.alpha, known, point)
    else:
        fill(0.0, point)
        _add_slots(1.0, weights[GUESS], history.points[b], point)


@inlined
def _add_slots(sign: float, weights: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    for slot in range(weights.size):
        if weights[slot] != 0:
            add_scaled(sign * weights[slot], slots[slot], out)


@inlined
def _close_stage(trial: Trial, history: History, slot: int, b: int) -> None:
    # The last step is taken without evaluating its end: the problem has linearised there.
    set_scaled(1.0, trial.point[b], history.points[b, slot])
    if not trial.members[b].given:
        add_scaled(1.0, trial.step[b], history.points[b, slot])
    set_scaled(1.0, trial.state[b], history.states[b, slot])
    set_scaled(1.0, trial.velocity[b], history.velocities[b, slot])
