"""A scheme on a time grid, unrolled into the stages that the time loop solves one by one.

Every stage of every scheme is the equation

    alpha u(y) - beta v(y) + past_terms = 0,    past_terms = sum_s (a[s] u_s - b[s] v_s)

for an unknown y with state u and velocity v. The sum is over the *slots* s, which hold finished
stages. The first slots are a ring: step n is kept in slot n modulo the ring's length. The inner
stages of a Runge-Kutta step are in the slots after the ring.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastrom._solvers.schemes import Multistep, RungeKutta, Scheme, starter
from fastrom._support.memory import require_memory

from .grid import lagrange_weights
from .state import record_type

GUESS_POINTS = 4  # the most past steps that a first guess is extrapolated from
# Beyond this ratio between its steps, a multistep formula amplifies the errors of its past.
LARGEST_STEP_RATIO = 5.0
# The same for the sum of a guess's |weights|. The cubic one has 15 on equal steps.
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
# The sums over the slots that a stage has weights for.
STATES = 0  # a[s]
VELOCITIES = 1  # b[s]
GUESS = 2  # the first guess of y
TREND = 3  # the guess's linear term
BEND = 4  # and its quadratic term
N_SUMS = 5


class Plan(NamedTuple):
    """The stages of a solve, in the order in which they are solved."""

    stages: np.ndarray  # (stage,) of STAGE
    weights: np.ndarray  # (stage, STATES to BEND, slot)

    @staticmethod
    def zeros(n_stages: int, n_slots: int) -> "Plan":
        return Plan(np.zeros(n_stages, dtype=STAGE), np.zeros((n_stages, N_SUMS, n_slots)))


def steps_used(scheme: Scheme) -> int:
    """The number of past steps in the scheme's formula."""
    return len(scheme.alpha) - 1 if isinstance(scheme, Multistep) else 1


def ring_length(scheme: Scheme) -> int:
    """The number of past steps that are kept, for the formula and for the guess."""
    return max(steps_used(scheme), GUESS_POINTS)


def slot_count(scheme: Scheme) -> int:
    """The number of slots: the ring, and the most inner stages that a step can have."""
    n_inner_stages = len(one_step_method(scheme, restart=True).stages) - 1
    return ring_length(scheme) + n_inner_stages


@lru_cache(maxsize=16)
def one_step_method(scheme: Scheme, restart: bool) -> RungeKutta:
    """The method for a step that cannot use the past: at the start, or after a jump in dt.

    A start happens once, so it may be one order lower. Restarts can fill a whole grid.
    """
    if isinstance(scheme, RungeKutta):
        return scheme
    if restart and steps_used(scheme) > 1:
        return starter(scheme, scheme.order)
    return starter(scheme, scheme.order - 1)


def whole_plan(scheme: Scheme, times: np.ndarray) -> Plan:
    """The plan from the initial state through `times`."""
    return _cached_plan(scheme, times.tobytes())


@lru_cache(maxsize=4)
def _cached_plan(scheme: Scheme, times: bytes) -> Plan:
    return make_plan(scheme, np.frombuffer(times), done=0, offset=0, evaluate_start=True)


@lru_cache(maxsize=64)
def step_plan(scheme: Scheme, steps: tuple[float, ...], offset: int, evaluate: bool) -> Plan:
    """The plan of one step, with times counted from its start.

    `steps` are the lengths of the last few steps, and end with this one's. `offset` and `evaluate`
    are `offset` and `evaluate_start` of `make_plan`.
    """
    ages = np.cumsum(steps[-2::-1])  # of the earlier steps' starts, newest first
    times = np.array([*-ages[::-1], 0.0, steps[-1]])
    return make_plan(scheme, times, done=len(steps) - 1, offset=offset, evaluate_start=evaluate)


def steady_plan(n_slots: int) -> Plan:
    """The single stage v(y) = 0, started from slot 0. The velocity is evaluated at t = 0."""
    plan = Plan.zeros(1, n_slots)
    plan.stages["beta"] = 1
    plan.stages["closes_step"] = True
    plan.weights[0, GUESS, 0] = 1
    return plan


def make_plan(
    scheme: Scheme, times: np.ndarray, done: int, offset: int, evaluate_start: bool
) -> Plan:
    """The stages that lead from `times[done]` to the last time. `times[0]` is step `offset`.

    With `evaluate_start`, a first stage finds the state and the velocity at `times[done]`.
    """
    steps = np.arange(done + 1, times.size)
    stages_per_step = 1 if isinstance(scheme, Multistep) else len(scheme.stages)
    require_memory(
        BYTES_PER_STAGE * steps.size * stages_per_step,
        f"a plan of {steps.size:,} steps",
        "take fewer, or use a Stepper",
    )
    builder = _PlanBuilder(scheme, times, offset)
    parts = [builder.start_stage(done)] if evaluate_start else []
    parts += builder.parts_for(steps)

    stages = np.concatenate([part.stages for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    stages["step"] -= done
    order = np.argsort(stages["step"], kind="stable")
    return Plan(stages[order], weights[order])


class _PlanBuilder:
    """Writes the parts of a plan, each for all the steps that one method takes.

    A step is named by the index of the time at which it ends.
    """

    def __init__(self, scheme: Scheme, times: np.ndarray, offset: int) -> None:
        self.scheme = scheme
        self.times = times
        self.offset = offset
        self.ring_length = ring_length(scheme)

    def start_stage(self, step: int) -> Plan:
        """The stage that only evaluates the point that `step` has already reached."""
        plan = self._closing_stages(np.array([step]))
        plan.stages["previous"] = plan.stages["slot"]
        plan.stages["is_start"] = True
        return plan

    def parts_for(self, steps: np.ndarray) -> list[Plan]:
        """The stages of `steps`. A multistep scheme needs another method to start and restart."""
        scheme = self.scheme
        if not isinstance(scheme, Multistep):
            return [self._one_step(steps, restart=False)]
        starting = steps < steps_used(scheme)
        later = steps[~starting]
        lengths = np.diff(self.times)[later[:, None] - np.arange(1, len(scheme.alpha))]
        jumps = lengths.max(axis=1) > LARGEST_STEP_RATIO * lengths.min(axis=1)
        parts = [
            self._one_step(steps[starting], restart=False),
            self._multistep(scheme, later[~jumps]),
        ]
        if jumps.any():
            parts.append(self._one_step(later[jumps], restart=True))
        return parts

    def _slots(self, steps: np.ndarray) -> np.ndarray:
        return (steps + self.offset) % self.ring_length

    def _closing_stages(self, steps: np.ndarray) -> Plan:
        """A stage that closes each of `steps`, with beta and all weights still zero."""
        plan = Plan.zeros(steps.size, slot_count(self.scheme))
        stages = plan.stages
        stages["time"] = self.times[steps]
        stages["step"] = steps
        stages["slot"] = self._slots(steps)
        stages["previous"] = self._slots(steps - 1)
        stages["alpha"] = 1
        stages["closes_step"] = True
        return plan

    def _multistep(self, scheme: Multistep, steps: np.ndarray) -> Plan:
        """One stage for each of `steps`, by the multistep formula."""
        plan = self._closing_stages(steps)
        window = steps[:, None] - np.arange(len(scheme.alpha))  # (step, lag)
        alpha, beta = scheme.coefficients(self.times[window])
        rows = np.arange(steps.size)[:, None]
        past_slots = self._slots(window[:, 1:])
        plan.stages["beta"] = beta[:, 0]
        plan.weights[rows, STATES, past_slots] = alpha[:, 1:]
        plan.weights[rows, VELOCITIES, past_slots] = beta[:, 1:]
        self._extrapolate(plan, steps)
        return plan

    def _extrapolate(self, plan: Plan, steps: np.ndarray) -> None:
        """Guess each step from the polynomial through as many earlier ones as is well posed."""
        # The initial state is left out: a solution seldom leaves it smoothly.
        n_earlier = steps - 1 if self.offset == 0 else steps
        n_available = np.maximum(n_earlier, 1)
        rows = np.arange(steps.size)  # those whose guess may still gain a point
        for n_points in range(1, GUESS_POINTS + 1):
            rows = rows[n_available[rows] >= n_points]
            window = steps[rows, None] - np.arange(1, n_points + 1)
            weights = lagrange_weights(self.times[window] - self.times[steps[rows], None])
            well_posed = np.abs(weights).sum(axis=1) <= LARGEST_GUESS_GAIN
            rows = rows[well_posed]
            weights = weights[well_posed]
            slots = self._slots(window[well_posed])

            new_term = weights - plan.weights[rows[:, None], GUESS, slots]
            plan.weights[rows[:, None], GUESS, slots] = weights
            if n_points == 2:
                plan.weights[rows[:, None], TREND, slots] = new_term
            # A trend counts as rough until a third point shows how it bends.
            if n_points in (2, 3):
                plan.weights[rows[:, None], BEND, slots] = new_term

    def _one_step(self, steps: np.ndarray, *, restart: bool) -> Plan:
        """All the stages of each of `steps`, by the scheme's one-step method."""
        tableau = one_step_method(self.scheme, restart).stages
        n_stages = len(tableau)
        plan = self._closing_stages(np.repeat(steps, n_stages))
        start = self.times[steps - 1]
        dt = self.times[steps] - start
        rows = np.arange(steps.size)
        # The slots of what the tableau counts from 0: the step's start, and then its stages.
        start_slots = self._slots(steps - 1)
        sources = [start_slots, *range(self.ring_length, self.ring_length + n_stages)]
        for i, stage in enumerate(tableau):
            stages = plan.stages[i::n_stages]
            weights = plan.weights[i::n_stages]
            stages["beta"] = stage.implicit * dt
            stages["combines"] = not (stage.implicit or stage.velocities)
            if i < n_stages - 1:
                stages["time"] = start + stage.offset * dt
                stages["slot"] = self.ring_length + i
                stages["closes_step"] = False
            weights[rows, GUESS, start_slots] = 1
            for source, weight in zip(sources, stage.states, strict=False):
                weights[rows, STATES, source] = -weight
            for source, weight in zip(sources, stage.velocities, strict=False):
                weights[rows, VELOCITIES, source] = weight * dt
        return plan
