"""The time loop's kernels: opening a stage, and digesting each evaluation of it."""

import math

import numpy as np

from fastrom._support.jit import add_scaled, fill, inlined, kernel, set_scaled

from . import newton
from .plan import BEND, GUESS, STATES, TREND, VELOCITIES, Plan
from .state import (
    CONTINUE,
    EXTRAPOLATED,
    FAILED,
    FROM_PREVIOUS,
    UNDAMPED,
    History,
    Record,
    Settings,
    Trial,
)

FINISHED, RUNNING, MOVED = range(3)  # A `Cycle` goes on at the second.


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
def advance(
    trial: Trial,
    history: History,
    plan: Plan,
    record: Record,
    settings: Settings,
    searches: newton.Searches,
    regions: np.ndarray,
    only_opens: bool,
) -> int:
    """Digest one evaluation for each member, or only open the stage that each is at."""
    status = FINISHED
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        own, request = history.progress[b], trial.requests[b]
        stage = plan.stages[own.stage]
        log = record.log[b, stage.step]
        log.evaluations += not only_opens
        outcome = FAILED if only_opens else newton.iterate(trial, searches, b, settings)
        if only_opens:
            pass
        elif outcome == FAILED and (request.given or request.attempt == settings.last_attempt):
            own.failure = (
                own.first_cause if request.attempt == UNDAMPED else trial.iterations[b].cause
            )
            trial.active[b] = False
        elif outcome == FAILED:
            own.first_cause, was_first = trial.iterations[b].cause, request.attempt == EXTRAPOLATED
            request.attempt = FROM_PREVIOUS if was_first else settings.last_attempt
        elif outcome != CONTINUE:
            log.reason, log.region = max(log.reason, outcome), own.region
            log.attempt = max(log.attempt, request.attempt)
            if not stage.combines or settings.state_is_unknown:
                log.residual = trial.answers[b].residual
            _close_stage(trial, history, stage.slot, b)
            place = record.kept[own.stage]
            if place >= 0:
                set_scaled(1.0, history.points[b, stage.slot], record.path[b, place])
            own.stage, request.attempt = own.stage + 1, EXTRAPOLATED
            trial.active[b] = own.stage < plan.stages.size
            if regions.size and stage.closes_step:  # Such a batch has one member.
                own.region = nearest_region(regions, history.points[b, stage.slot])
                if own.region != log.region:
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
    request, number = trial.requests[b], history.progress[b].stage
    stage, weights = plan.stages[number], plan.weights[number]
    point, known = trial.point[b], trial.known[b]
    history.times[b] = stage.time
    set_scaled(1.0, forcing[b, number], history.inputs[b])
    request.alpha, request.beta, request.opens = stage.alpha, stage.beta, stage.given
    newton.begin(trial.iterations[b])
    request.given = stage.given or stage.combines or (stage.beta == 0 and settings.state_is_unknown)
    _set_slots(weights[STATES], history.states[b], known)
    _add_slots(-1.0, weights[VELOCITIES], history.velocities[b], known)
    if stage.given or request.attempt != EXTRAPOLATED:
        set_scaled(1.0, history.points[b, stage.previous], point)
    elif stage.combines:
        fill(0.0, point)
        _add_slots(-1.0, weights[STATES], history.points[b], point)
    elif request.given:
        set_scaled(-1.0 / stage.alpha, known, point)
    else:
        _set_slots(weights[GUESS], history.points[b], point)
        if trial.scales.size:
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
    if trial.requests[b].given:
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
