"""The time loop, shared by full and reduced models and by single and batched solves.

    alpha u(y) - beta v(y) + known = 0,    for each stage of a plan in turn

Source: the residual of Lee and Carlberg, section 2, with u and v as `plan` defines them.
"""

import math
from abc import ABC, abstractmethod
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastrom._models.base import Model
from fastrom._models.sample import Batch, Operation
from fastrom._support import checks
from fastrom._support.executors import abandoned
from fastrom._support.jit import add_scaled, entry_point, fill, inlined, kernel, set_scaled
from fastrom._support.memory import require_memory

from . import newton
from .plan import BEND, GUESS, STATES, TREND, VELOCITIES, Plan, ring_length, slot_count, steps_used
from .schemes import Scheme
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
FINISHED, RUNNING, MOVED = range(3)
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
    # For a sample that changes along the way: each region's centre, then the unit of distance.
    regions: np.ndarray = np.empty((0, 0))
    region: int = 0  # the one that `bind` works in
    memory: np.ndarray = np.empty((1, 0))  # (member, anything that is kept between steps)

    @abstractmethod
    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        """The operations that evaluate `trial.point` and fill in the rest of `trial`."""


class TimeLoop:
    def __init__(
        self,
        problem: Problem,
        mus: np.ndarray,
        scheme: Scheme,
        accuracy: Accuracy,
    ) -> None:
        count, n = problem.start.shape
        m, n_slots, n_inputs = problem.n_equations, slot_count(scheme), problem.model.n_inputs
        self._ring, self._steps_used = ring_length(scheme), steps_used(scheme)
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
            np.zeros((count, n_inputs)),
            np.zeros((count, n_slots, 1 + n_inputs)),
            np.zeros((count, n)),
            np.zeros((count, n_slots, n)),
            *np.zeros((2, count, n_slots, m)),
        )
        self.history.points[:] = problem.start[:, None]
        self.trial.members["rate"] = self.trial.members["rate_size"] = 1.0
        self._entries: tuple[Any, Any] | None = None
        self.errors: dict[int, Exception] = {}
        self.set_parameters(mus)

    def set_parameters(self, mus: np.ndarray, slot: int = 0) -> None:
        """Bind the problem afresh, in the region of the point in `slot`."""
        self._batch = Batch(
            mus, self.history.times, self.history.inputs, self.trial.active, self.errors
        )
        self._bound: dict[int, list[Operation]] = {}
        self.locate(slot)

    def locate(self, slot: int) -> None:
        regions = self.problem.regions
        self._enter(nearest_region(regions, self.history.points[0, slot]) if regions.size else 0)

    def run(
        self, plan: Plan, kept_steps: np.ndarray | None, forcing: np.ndarray | None = None
    ) -> Record:
        """Solve the plan's stages. A member that fails stops, with its finished steps intact.

        `kept_steps` of None keeps every stage. `forcing` is (member, stage, input).
        """
        trial, history, stages = self.trial, self.history, plan.stages
        count, n = trial.point.shape
        kept, n_steps = np.arange(stages.size), stages["step"][-1] + 1
        if kept_steps is not None:
            places = np.full(n_steps, -1)
            places[kept_steps] = np.arange(kept_steps.size)
            kept = np.where(stages["closes_step"], places[stages["step"]], -1)
        size = stages.size if kept_steps is None else kept_steps.size
        require_memory(
            8 * count * size * n,
            f"{count * size:,} states of {n:,} unknowns",
            "take fewer steps, or keep fewer with every= or final_only=",
        )
        table = np.empty((count, stages.size, history.inputs.shape[1]))
        table[:] = history.inputs[:, None] if forcing is None else forcing
        record = Record(
            table, kept, np.empty((count, size, n)), np.zeros((count, n_steps), dtype=STEP_LOG)
        )
        arguments = trial, history, plan, record, self.settings, self.problem.regions
        if self._entries is None:
            self._entries = entry_point(_open, *arguments, True), entry_point(_advance, *arguments)
        self.errors.clear()
        self._entries[0](*arguments, True)
        advance, is_abandoned, status = partial(self._entries[1], *arguments), abandoned(), RUNNING
        while status:
            for operation in self._operations:
                operation()
            status = advance()
            if status == MOVED:
                status = self._change_region(stages)
                self._entries[0](*arguments, False)
            if is_abandoned and is_abandoned():
                raise CancelledError
        for member in self.errors:
            trial.members["failure"][member] = MODEL_ERROR
        return record

    def _enter(self, region: int) -> None:
        if region != self.problem.region:
            self.problem.memory[:] = 0.0
        self.trial.members["region"] = self.problem.region = region
        if region not in self._bound:
            self._bound[region] = self.problem.bind(
                self.trial, self._batch, self.settings.tolerance, self._atol
            )
        self._operations = self._bound[region]

    def _change_region(self, stages: np.ndarray) -> bool:
        """Evaluate the past on the new sample. Returns whether there are stages left."""
        trial, history, member = self.trial, self.history, self.trial.members[0]
        self._enter(int(member["region"]))
        last, unfinished = stages["slot"][member["stage"] - 1], bool(trial.active[0])
        if not self.settings.state_is_unknown:
            member["given"] = trial.active[0] = True
            for slot in {(last - lag) % self._ring for lag in range(self._steps_used)}:
                trial.point[0] = history.points[0, slot]
                history.times[0], history.inputs[0] = (
                    history.clocks[0, slot, 0],
                    history.clocks[0, slot, 1:],
                )
                for operation in self._operations:
                    operation()
                history.states[0, slot], history.velocities[0, slot] = (
                    trial.state[0],
                    trial.velocity[0],
                )
        trial.active[0] = unfinished and not self.errors
        member["stage"] = min(member["stage"], stages.size - 1)
        return bool(trial.active[0])


@kernel
def nearest_region(regions: np.ndarray, point: np.ndarray) -> int:
    best, least = 0, math.inf
    for region in range(len(regions) - 1):
        distance = 0.0
        for i in range(point.size):
            distance += ((point[i] - regions[region, i]) / regions[-1, i]) ** 2
        if distance < least:
            best, least = region, distance
    return best


@kernel
def _open(
    trial: Trial,
    history: History,
    plan: Plan,
    record: Record,
    settings: Settings,
    regions: np.ndarray,
    first: bool,
) -> None:
    for b in range(trial.active.size):
        m = trial.members[b]
        if first:
            m.stage, m.attempt, m.failure = 0, EXTRAPOLATED, FINE
            trial.active[b] = True
        if trial.active[b]:
            _open_stage(trial, history, plan, record.forcing, b, settings)


@kernel
def _advance(
    trial: Trial,
    history: History,
    plan: Plan,
    record: Record,
    settings: Settings,
    regions: np.ndarray,
) -> int:
    """Digest one evaluation for each member."""
    status = FINISHED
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
            log.reason, log.region = max(log.reason, outcome), m.region
            log.attempt = max(log.attempt, m.attempt)
            if not stage.combines or settings.state_is_unknown:
                log.residual = m.residual
            _close_stage(trial, history, stage.slot, b)
            if record.kept[m.stage] >= 0:
                set_scaled(1.0, history.points[b, stage.slot], record.path[b, record.kept[m.stage]])
            m.stage, m.attempt = m.stage + 1, EXTRAPOLATED
            trial.active[b] = m.stage < plan.stages.size
            if regions.size and stage.closes_step:  # Such a batch has one member.
                m.region = nearest_region(regions, history.points[b, stage.slot])
                if m.region != log.region:
                    return MOVED
        if trial.active[b]:
            status = RUNNING
            if outcome != CONTINUE:
                _open_stage(trial, history, plan, record.forcing, b, settings)
    return status


@inlined
def _open_stage(
    trial: Trial, history: History, plan: Plan, forcing: np.ndarray, b: int, settings: Settings
) -> None:
    m = trial.members[b]
    stage, weights = plan.stages[m.stage], plan.weights[m.stage]
    point, known = trial.point[b], trial.known[b]
    history.times[b] = stage.time
    set_scaled(1.0, forcing[b, m.stage], history.inputs[b])
    m.alpha, m.beta, m.iterations, m.slow = stage.alpha, stage.beta, 0, False
    m.given = stage.given or stage.combines or (stage.beta == 0 and settings.state_is_unknown)
    _set_slots(weights[STATES], history.states[b], known)
    _add_slots(-1.0, weights[VELOCITIES], history.velocities[b], known)
    if stage.given or m.attempt != EXTRAPOLATED:
        set_scaled(1.0, history.points[b, stage.previous], point)
    elif stage.combines:
        fill(0.0, point)
        _add_slots(-1.0, weights[STATES], history.points[b], point)
    elif m.given:
        set_scaled(-1.0 / stage.alpha, known, point)
    else:
        _set_slots(weights[GUESS], history.points[b], point)
        if settings.cautious:
            _hold_rough_unknowns(trial, history, weights, stage.previous, b, settings.tolerance)


@inlined
def _hold_rough_unknowns(
    trial: Trial, history: History, weights: np.ndarray, previous: int, b: int, tolerance: float
) -> None:
    """Extrapolating a stiff decay overshoots, and Newton's method then finds a false root."""
    trend, bend = trial.step[b], trial.direction[b]  # free until the stage is evaluated
    _set_slots(weights[TREND], history.points[b], trend)
    _set_slots(weights[BEND], history.points[b], bend)
    point, last, scales = trial.point[b], history.points[b, previous], trial.scales[b]
    for i in range(scales.size):
        if abs(bend[i]) > max(0.5 * abs(trend[i]), tolerance * scales[i]):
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
    history.clocks[b, slot, 0] = history.times[b]
    set_scaled(1.0, history.inputs[b], history.clocks[b, slot, 1:])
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
