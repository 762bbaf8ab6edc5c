"""The time loop, shared by full and reduced models and by single and batched solves.

    alpha u(y) - beta v(y) + known = 0,    for each stage of a plan in turn

Source: the residual of Lee and Carlberg, section 2, with u and v as `plan` defines them.
"""

from abc import ABC, abstractmethod
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrom._models.base import Batch, Model, Operation
from fastrom._support import checks
from fastrom._support.executors import abandoned
from fastrom._support.jit import add_scaled, bind, fill, inlined, kernel, set_scaled
from fastrom._support.memory import require_memory

from . import newton
from .plan import BEND, GUESS, STATES, TREND, VELOCITIES, Plan
from .state import (
    CONTINUE,
    EXTRAPOLATED,
    FAILED,
    FINE,
    FROM_PREVIOUS,
    LAST_DIGITS,
    MEMBER,
    MODEL_ERROR,
    STEP_LOG,
    UNDAMPED,
    History,
    Record,
    Settings,
    Trial,
)

# Gauss-Newton converges only linearly at a step that a coarse manifold fits badly.
MAX_ITERATIONS = 200
ROUGH = 1e-6  # of an unknown's scale; a guess that is wrong by less does no harm
NOTHING_KEPT = np.empty(0, dtype=int)


@dataclass(frozen=True)
class Accuracy:
    """When a step's iteration stops. None leaves the choice to the problem."""

    tolerance: float | None = None
    max_iterations: int = MAX_ITERATIONS
    atol: Any = None

    def __post_init__(self) -> None:
        checks.integer(self.max_iterations, "max_iterations")
        if self.tolerance is not None:
            checks.positive(self.tolerance, "tolerance")


class Problem(ABC):
    """One small (or large) system per stage, for each member of a batch."""

    model: Model
    start: np.ndarray  # (member, unknown)
    n_equations: int
    n_constraints: int = 0
    state_is_unknown: bool
    precision: float
    default_tolerance: float
    last_attempt: int  # the last way of attempting a stage before it counts as failed
    tracks_scales: bool = False
    cautious: bool = False
    fastest_rate: float = 1e-3

    @abstractmethod
    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        """The operations that evaluate `trial.point` and fill in the rest of `trial`."""


class TimeLoop:
    def __init__(
        self,
        problem: Problem,
        mus: np.ndarray,
        n_slots: int,
        accuracy: Accuracy,
    ) -> None:
        count, n = problem.start.shape
        m = problem.n_equations
        self.problem, self._atol = problem, accuracy.atol
        self.settings = Settings(
            accuracy.tolerance or problem.default_tolerance,
            problem.precision,
            accuracy.max_iterations,
            problem.last_attempt,
            problem.state_is_unknown,
            problem.fastest_rate,
            problem.cautious,
        )
        self.trial = Trial._make(
            (
                np.zeros(count, dtype=MEMBER),
                np.ones(count, dtype=bool),
                problem.start.copy(),
                *np.zeros((2, count, n + problem.n_constraints)),
                *np.zeros((3, count, m)),
                problem.start[:, : n * problem.tracks_scales].copy(),
                *np.zeros((2, count, n * problem.tracks_scales)),
            )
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
        self._operations = self.problem.bind(self.trial, batch, self.settings.tolerance, self._atol)

    def run(self, plan: Plan, kept_steps: np.ndarray) -> Record:
        """Solve the plan's stages. A member that fails stops, with its finished steps intact."""
        trial, history, settings = self.trial, self.history, self.settings
        count, n = trial.point.shape
        kept = np.full(plan.stages["step"][-1] + 1, -1)
        kept[kept_steps] = np.arange(kept_steps.size)
        require_memory(
            8 * count * kept_steps.size * n,
            f"{count * kept_steps.size:,} states of {n:,} unknowns",
            "take fewer steps, or keep fewer with every= or final_only=",
        )
        path = np.empty((count, kept_steps.size, n))
        record = Record(kept, path, np.zeros((count, kept.size), dtype=STEP_LOG))
        self.errors.clear()
        bind(_begin, trial, history, plan, settings)()
        advance, running = bind(_advance, trial, history, plan, record, settings), True
        is_abandoned = abandoned()
        while running:
            for operation in self._operations:
                operation()
            running = advance()
            if is_abandoned and is_abandoned():
                raise CancelledError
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
            m.failure = m.first_cause if m.attempt == UNDAMPED else m.verdict
            trial.active[b] = False
        elif outcome == FAILED:
            m.first_cause = m.verdict
            m.attempt = FROM_PREVIOUS if m.attempt == EXTRAPOLATED else settings.last_attempt
        elif outcome != CONTINUE:
            log.reason, log.residual = max(log.reason, outcome), m.residual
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
    m.alpha, m.beta, m.iterations, m.slow = stage.alpha, stage.beta, 0, False
    m.given = stage.given or (stage.beta == 0 and settings.state_is_unknown)
    _set_slots(weights[STATES], history.states[b], known)
    _add_slots(-1.0, weights[VELOCITIES], history.velocities[b], known)
    if stage.given or m.attempt != EXTRAPOLATED:
        set_scaled(1.0, history.points[b, stage.previous], point)
    elif m.given:
        set_scaled(-1.0 / stage.alpha, known, point)
    else:
        _set_slots(weights[GUESS], history.points[b], point)
        if settings.cautious:
            _hold_rough_unknowns(trial, history, weights, stage.previous, b)


@inlined
def _hold_rough_unknowns(
    trial: Trial, history: History, weights: np.ndarray, previous: int, b: int
) -> None:
    """Extrapolating a stiff decay overshoots, and Newton's method then finds a false root."""
    trend, bend = trial.step[b], trial.direction[b]  # free until the stage is evaluated
    _set_slots(weights[TREND], history.points[b], trend)
    _set_slots(weights[BEND], history.points[b], bend)
    point, last, scales = trial.point[b], history.points[b, previous], trial.scales[b]
    for i in range(scales.size):
        if abs(bend[i]) > max(0.5 * abs(trend[i]), ROUGH * scales[i]):
            point[i] = last[i]


@inlined
def _set_slots(weights: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    """A weighted sum. The first four slots, which most schemes are content with, take one pass."""
    a, b, c, d = weights[0], weights[1], weights[2], weights[3]
    busiest = 0 if a else 1 if b else 2 if c else 3  # Unused slots are not worth reading.
    w, x = slots[0 if a else busiest], slots[1 if b else busiest]
    y, z = slots[2 if c else busiest], slots[3 if d else busiest]
    if a or b or c or d:
        for i in range(out.size):
            out[i] = a * w[i] + b * x[i] + c * y[i] + d * z[i]
    else:
        fill(0.0, out)
    _add_slots(1.0, weights[4:], slots[4:], out)


@inlined
def _add_slots(sign: float, weights: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    for slot in range(weights.size):
        if weights[slot] != 0:
            add_scaled(sign * weights[slot], slots[slot], out)


@inlined
def _close_stage(trial: Trial, history: History, slot: int, b: int) -> None:
    # The last step is taken without evaluating its end: the problem has linearised there.
    point, origin, reach = history.points[b, slot], trial.origin[b], trial.reach[b]
    last, step = trial.point[b], trial.step[b]
    if trial.members[b].given:
        set_scaled(1.0, last, point)
    else:
        for i in range(point.size):
            point[i] = last[i] + step[i]
    for i in range(reach.size):
        reach[i] = max(reach[i], abs(point[i] - origin[i]))
    set_scaled(1.0, trial.state[b], history.states[b, slot])
    set_scaled(1.0, trial.velocity[b], history.velocities[b, slot])


@inlined
def implied_velocity(
    alpha: float, beta: float, state: np.ndarray, known: np.ndarray, velocity: np.ndarray
) -> None:
    """Replace a velocity from before the last update by the one that the stage's equation implies.

    On a very short step that quotient is mostly round-off, and the evaluated one stays.
    """
    per_beta = 1.0 / beta
    for i in range(velocity.size):
        implied = (alpha * state[i] + known[i]) * per_beta
        round_off = 4 * LAST_DIGITS * abs(known[i] * per_beta)
        velocity[i] = implied if abs(implied - velocity[i]) > round_off else velocity[i]
