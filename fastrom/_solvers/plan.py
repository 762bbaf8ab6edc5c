"""A scheme on a time grid, unrolled into the stages that the time loop solves one by one.

Every stage of every scheme is the equation

    alpha u(y) - beta v(y) + sum over slots s of (a[s] u_s - b[s] v_s) = 0

for an unknown y with state u and velocity v. Step n is kept in slot n modulo the ring's length,
and the inner stages of a Runge-Kutta step in the slots after the ring.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastrom._solvers.schemes import Multistep, RungeKutta, Scheme, starter
from fastrom._support.memory import require_memory

from .grid import lagrange_weights
from .state import record_type

GUESS_POINTS = 4
# Beyond this ratio between its steps, a multistep formula amplifies the errors of its past.
LARGEST_STEP_RATIO = 5.0
# The same for a guess. The cubic one has 15 on equal steps.
LARGEST_GUESS_GAIN = 60.0

BYTES_PER_STAGE = 1000

STAGE = record_type(
    time="f8",
    alpha="f8",
    beta="f8",
    step="i8",  # counted from the plan's start
    slot="i8",  # where the result goes
    previous="i8",  # the slot of the last finished step
    is_start="?",  # y is that of `previous`, and only u and v are wanted
    combines="?",  # y is a combination of earlier ones, and there is nothing to solve
    closes_step="?",
)
# TREND and BEND are the guess's linear and quadratic terms.
STATES, VELOCITIES, GUESS, TREND, BEND = range(5)


class Plan(NamedTuple):
    stages: np.ndarray
    weights: np.ndarray  # (stage, STATES to BEND, slot)


def ring_length(scheme: Scheme) -> int:
    return max(steps_used(scheme), GUESS_POINTS)


def slot_count(scheme: Scheme) -> int:
    return ring_length(scheme) + len(one_step_method(scheme, restart=True).stages) - 1


def steps_used(scheme: Scheme) -> int:
    return len(scheme.alpha) - 1 if isinstance(scheme, Multistep) else 1


@lru_cache(maxsize=16)
def one_step_method(scheme: Scheme, restart: bool) -> RungeKutta:
    """A start happens once, so it may be one order lower. Restarts can fill a whole grid."""
    if isinstance(scheme, RungeKutta):
        return scheme
    return starter(scheme, scheme.order - (not restart or steps_used(scheme) == 1))


def whole_plan(scheme: Scheme, times: np.ndarray) -> Plan:
    """The plan from the initial state through `times`."""
    return _cached_plan(scheme, times.tobytes())


@lru_cache(maxsize=4)
def _cached_plan(scheme: Scheme, times: bytes) -> Plan:
    return make_plan(scheme, np.frombuffer(times), done=0, offset=0, evaluate_start=True)


def make_plan(
    scheme: Scheme, times: np.ndarray, done: int, offset: int, evaluate_start: bool
) -> Plan:
    """The stages that lead from `times[done]` to the last time. `times[0]` is step `offset`."""
    steps = np.arange(done + 1, times.size)
    stages = steps.size * (1 if isinstance(scheme, Multistep) else len(scheme.stages))
    require_memory(
        BYTES_PER_STAGE * stages, f"a plan of {steps.size:,} steps", "take fewer, or use a Stepper"
    )
    unroller = _Unroller(scheme, times, offset)
    parts = [unroller.given(done)] if evaluate_start else []
    if isinstance(scheme, Multistep):
        starting = steps < steps_used(scheme)
        later = steps[~starting]
        lengths = np.diff(times)[later[:, None] - np.arange(1, len(scheme.alpha))]
        jumps = lengths.max(axis=1) > LARGEST_STEP_RATIO * lengths.min(axis=1)
        parts += [unroller.one_step(steps[starting]), unroller.multistep(scheme, later[~jumps])]
        parts += [unroller.one_step(later[jumps], restart=True)] if jumps.any() else []
    else:
        parts.append(unroller.one_step(steps))
    plan = Plan(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    plan.stages["step"] -= done
    order = np.argsort(plan.stages["step"], kind="stable")
    return Plan(plan.stages[order], plan.weights[order])


def steady_plan(n_slots: int) -> Plan:
    """The single stage v(y) = 0, started from slot 0. The velocity is evaluated at t = 0."""
    plan = Plan(np.zeros(1, dtype=STAGE), np.zeros((1, 5, n_slots)))
    plan.stages["beta"] = plan.stages["closes_step"] = plan.weights[0, GUESS, 0] = 1
    return plan


class _Unroller:
    def __init__(self, scheme: Scheme, times: np.ndarray, offset: int) -> None:
        self.scheme, self.times, self.offset = scheme, times, offset
        self.ring = ring_length(scheme)

    def slot(self, steps: np.ndarray) -> np.ndarray:
        return (steps + self.offset) % self.ring

    def blank(self, steps: np.ndarray) -> Plan:
        stages = np.zeros(steps.size, dtype=STAGE)
        stages["time"], stages["step"] = self.times[steps], steps
        stages["slot"], stages["previous"] = self.slot(steps), self.slot(steps - 1)
        stages["alpha"] = stages["closes_step"] = 1
        return Plan(stages, np.zeros((steps.size, 5, slot_count(self.scheme))))

    def given(self, step: int) -> Plan:
        plan = self.blank(np.array([step]))
        plan.stages["previous"], plan.stages["is_start"] = plan.stages["slot"], True
        return plan

    def multistep(self, scheme: Multistep, steps: np.ndarray) -> Plan:
        plan = self.blank(steps)
        window = steps[:, None] - np.arange(len(scheme.alpha))
        alpha, beta = scheme.coefficients(self.times[window])
        rows, slots = np.arange(steps.size)[:, None], self.slot(window[:, 1:])
        plan.stages["beta"] = beta[:, 0]
        plan.weights[rows, STATES, slots] = alpha[:, 1:]
        plan.weights[rows, VELOCITIES, slots] = beta[:, 1:]
        self.extrapolate(plan, steps)
        return plan

    def extrapolate(self, plan: Plan, steps: np.ndarray) -> None:
        """Guess each step from the polynomial through as many earlier ones as is well posed."""
        # The initial state is left out: a solution seldom leaves it smoothly.
        available = np.maximum(steps - (self.offset == 0), 1)
        rows = np.arange(steps.size)
        for count in range(1, GUESS_POINTS + 1):
            rows = rows[available[rows] >= count]
            window = steps[rows, None] - np.arange(1, count + 1)
            weights = lagrange_weights(self.times[window] - self.times[steps[rows], None])
            posed = np.abs(weights).sum(axis=1) <= LARGEST_GUESS_GAIN
            rows, weights, slots = rows[posed], weights[posed], self.slot(window[posed])
            added = weights - plan.weights[rows[:, None], GUESS, slots]
            plan.weights[rows[:, None], GUESS, slots] = weights
            # A trend counts as rough until a third point shows how it bends.
            for term in {2: (TREND, BEND), 3: (BEND,)}.get(count, ()):
                plan.weights[rows[:, None], term, slots] = added

    def one_step(self, steps: np.ndarray, restart: bool = False) -> Plan:
        tableau = one_step_method(self.scheme, restart).stages
        plan = self.blank(np.repeat(steps, len(tableau)))
        start, dt = self.times[steps - 1], self.times[steps] - self.times[steps - 1]
        rows = np.arange(steps.size)
        sources = [self.slot(steps - 1), *range(self.ring, self.ring + len(tableau))]
        for i, stage in enumerate(tableau):
            stages, weights = plan.stages[i :: len(tableau)], plan.weights[i :: len(tableau)]
            stages["beta"], stages["combines"] = (
                stage.implicit * dt,
                not (stage.implicit or stage.velocities),
            )
            if i < len(tableau) - 1:
                stages["time"] = start + stage.offset * dt
                stages["slot"], stages["closes_step"] = self.ring + i, False
            weights[rows, GUESS, sources[0]] = 1
            for source, weight in zip(sources, stage.states, strict=False):
                weights[rows, STATES, source] = -weight
            for source, weight in zip(sources, stage.velocities, strict=False):
                weights[rows, VELOCITIES, source] = weight * dt
        return plan


@lru_cache(maxsize=64)
def step_plan(scheme: Scheme, steps: tuple[float, ...], offset: int, evaluate: bool) -> Plan:
    """The plan of the last of `steps`, with times counted from its start."""
    times = np.array([*-np.cumsum(steps[-2::-1])[::-1], 0.0, steps[-1]])
    return make_plan(scheme, times, len(steps) - 1, offset, evaluate)
