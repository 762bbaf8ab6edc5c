"""A Stepper's time and steps, kept equal to those of `solve` however long it runs."""

import math
from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from fastrom._solvers.grid import SAME_TIME
from fastrom._solvers.plan import Plan, ring_length, slot_count, step_plan
from fastrom._solvers.schemes import SCHEMES, Scheme

ROUND_OFF = 1e-12  # of a step
FLOAT32_ROUND_OFF = 2.0**-23  # relative
LARGEST_JITTER = 0.01  # of a step; a clock that is coarser than this no longer counts them


class Time(NamedTuple):
    """A sum of steps, in twice the precision of a float.

    After k steps of dt its value is `k * dt` to the last bit, which is the time that `solve` uses.
    """

    value: float
    remainder: float = 0.0  # what rounding left out of the value

    def after(self, dt: float) -> "Time":
        """The time one step of `dt` later."""
        terms = (self.value, self.remainder, dt)
        value = math.fsum(terms)
        return Time(value, math.fsum((*terms, -value)))


def snapped(dt: float, unit: float, time: float) -> float:
    """The whole multiple or fraction of `unit` of which `dt` is a rounded form, or else `dt`."""
    allowed = SAME_TIME * dt
    if dt < 0.75 * unit:
        nearest = unit / round(unit / dt)
    else:
        nearest = unit * round(dt / unit)
        if _fits_float32(dt):  # It may be the difference of two times in float32.
            allowed += min(FLOAT32_ROUND_OFF * (abs(time) + dt), LARGEST_JITTER * unit)
    if ROUND_OFF * dt < abs(nearest - dt) <= allowed:
        return nearest
    return dt


def _fits_float32(value: float) -> bool:
    """Whether the 24 bits of a float32's mantissa hold `value` exactly."""
    mantissa, _ = math.frexp(value)
    return (mantissa * 2**24).is_integer()


def divided(dt: float, length: float) -> Iterator[float]:
    """Steps of `length` that add up to `dt`. The last one may be shorter."""
    count = math.ceil(dt / length - SAME_TIME)
    last = dt - (count - 1) * length
    yield from repeat(length, count - 1)
    yield length if abs(last - length) <= SAME_TIME * length else last


def next_plan(
    scheme: Scheme,
    lengths: tuple[float, ...],
    *,
    steps_taken: int,
    has_velocity: bool,
    is_algebraic: bool,
) -> Plan:
    """The stages of the last of the steps with these `lengths`, timed from its start.

    After a jump of mu or of the inputs, the step has no velocity to start from.
    """
    ring = ring_length(scheme)
    if steps_taken and is_algebraic and not has_velocity:
        # The algebraic unknowns jump too, and a formula that reads their past would ring.
        reads_past = any(getattr(scheme, "beta", ())[1:])
        if reads_past and slot_count(scheme) == ring:
            scheme = SCHEMES["backward_euler"]
    # Plans are cached, so later steps are counted round the ring. Only the true start is step 0.
    first_step = steps_taken - (len(lengths) - 1)
    offset = 0 if first_step == 0 else 1 + (first_step - 1) % ring
    return step_plan(scheme, lengths, offset, evaluate=not has_velocity)


def placed(plan: Plan, dt: float, start: float, end: float) -> Plan:
    """The plan of one step from 0 to `dt`, moved to run from exactly `start` to exactly `end`."""
    stages = plan.stages.copy()
    stages["time"] = start + stages["time"] / dt * (end - start)
    stages["time"][np.flatnonzero(plan.stages["time"] == dt)] = end
    return Plan(stages, plan.weights)
