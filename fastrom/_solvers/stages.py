"""The time loop's kernel, which runs after each evaluation of the problem.

It hands the evaluation to the nonlinear solver. When that has finished a stage, it stores the
result and opens the next stage, with that stage's equation and a first guess.
"""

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

# The status of the whole batch.
FINISHED = 0
RUNNING = 1  # A `Dispatcher` repeats its operations while it gets this.
CHANGED_REGION = 2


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
    """Take one evaluation of each active member, and give the member its next point.

    With `only_opens` nothing has been evaluated yet, and it opens the stage that each is at.
    """
    status = FINISHED
    for member in range(trial.active.size):
        if not trial.active[member]:
            continue
        needs_opening = True
        if not only_opens:
            progress = history.progress[member]
            stage = plan.stages[progress.stage]
            record.log[member, stage.step].evaluations += 1
            outcome = newton.iterate(trial, searches, member, settings)
            if outcome == CONTINUE:
                needs_opening = False
            elif outcome == FAILED:
                _retry_or_give_up(trial, history, member, settings)
            else:
                _log_stage(trial, history, plan, record, member, outcome, settings)
                _close_stage(trial, history, plan, record, member)
                if regions.size and stage.closes_step:  # Such a batch has one member.
                    last_region = progress.region
                    progress.region = nearest_region(regions, history.points[member, stage.slot])
                    if progress.region != last_region:
                        return CHANGED_REGION
        if trial.active[member]:
            status = RUNNING
            if needs_opening:
                _open_stage(trial, history, plan, record, member, settings)
    return status


@kernel
def nearest_region(regions: np.ndarray, point: np.ndarray) -> int:
    """The region whose centre is nearest. The last row of `regions` is the unit of distance."""
    nearest = 0
    least = math.inf
    for region in range(len(regions) - 1):
        distance = 0.0
        for i in range(point.size):
            distance += ((point[i] - regions[region, i]) / regions[-1, i]) ** 2
        if distance < least:
            nearest = region
            least = distance
    return nearest


@inlined
def _open_stage(
    trial: Trial, history: History, plan: Plan, record: Record, member: int, settings: Settings
) -> None:
    """Write the time, the equation and the first guess of the stage that a member is at."""
    number = history.progress[member].stage
    stage = plan.stages[number]
    weights = plan.weights[number]
    history.times[member] = stage.time
    set_scaled(1.0, record.forcing[member, number], history.inputs[member])

    request = trial.requests[member]
    request.alpha = stage.alpha
    request.beta = stage.beta
    request.is_start = stage.is_start
    is_explicit = stage.beta == 0 and settings.state_is_unknown
    request.evaluate_only = stage.is_start or stage.combines or is_explicit
    past_terms = trial.past_terms[member]
    _set_weighted_sum(weights[STATES], history.states[member], past_terms)
    _add_weighted_sum(-1.0, weights[VELOCITIES], history.velocities[member], past_terms)

    newton.begin(trial.iterations[member])
    point = trial.point[member]
    past_points = history.points[member]
    if stage.is_start or request.attempt != EXTRAPOLATED:
        set_scaled(1.0, past_points[stage.previous], point)
    elif stage.combines:
        fill(0.0, point)
        _add_weighted_sum(-1.0, weights[STATES], past_points, point)
    elif is_explicit:
        set_scaled(-1.0 / stage.alpha, past_terms, point)
    else:
        _set_weighted_sum(weights[GUESS], past_points, point)
        if trial.scales.size:
            _hold_rough_unknowns(trial, member, past_points, stage.previous, weights, settings)


@inlined
def _hold_rough_unknowns(
    trial: Trial,
    member: int,
    past_points: np.ndarray,
    previous: int,
    weights: np.ndarray,
    settings: Settings,
) -> None:
    """Guess the last step's value for each unknown whose past is not smooth.

    Extrapolating a stiff decay overshoots, and Newton's method then finds a false root.
    """
    # These two arrays are free until the stage is evaluated.
    trend = trial.update[member]
    bend = trial.direction[member]
    _set_weighted_sum(weights[TREND], past_points, trend)
    _set_weighted_sum(weights[BEND], past_points, bend)
    point = trial.point[member]
    last = past_points[previous]
    scales = trial.scales[member]
    for i in range(scales.size):
        if abs(bend[i]) > max(0.5 * abs(trend[i]), settings.tolerance * scales[i]):
            point[i] = last[i]


@inlined
def _retry_or_give_up(trial: Trial, history: History, member: int, settings: Settings) -> None:
    """After a failed attempt at a stage, ask for the next attempt or stop the member."""
    request = trial.requests[member]
    progress = history.progress[member]
    cause = trial.iterations[member].cause
    if request.evaluate_only or request.attempt == settings.last_attempt:
        # An undamped iteration may end anywhere, so the earlier cause says more.
        progress.failure = progress.first_cause if request.attempt == UNDAMPED else cause
        trial.active[member] = False
    else:
        progress.first_cause = cause
        was_first = request.attempt == EXTRAPOLATED
        request.attempt = FROM_PREVIOUS if was_first else settings.last_attempt


@inlined
def _log_stage(
    trial: Trial,
    history: History,
    plan: Plan,
    record: Record,
    member: int,
    outcome: int,
    settings: Settings,
) -> None:
    """Add a finished stage to its step's log, which keeps the worst outcome and attempt."""
    progress = history.progress[member]
    stage = plan.stages[progress.stage]
    log = record.log[member, stage.step]
    log.reason = max(log.reason, outcome)
    log.attempt = max(log.attempt, trial.requests[member].attempt)
    log.region = progress.region
    if not stage.combines or settings.state_is_unknown:
        log.residual = trial.answers[member].residual


@inlined
def _close_stage(trial: Trial, history: History, plan: Plan, record: Record, member: int) -> None:
    """Store the result of a member's stage in its slot, and go on to the next stage."""
    request = trial.requests[member]
    progress = history.progress[member]
    slot = plan.stages[progress.stage].slot
    result = history.points[member, slot]
    point = trial.point[member]
    if request.evaluate_only:
        set_scaled(1.0, point, result)
    else:
        # The last update needs no evaluation: the problem has given u and v after it.
        update = trial.update[member]
        for i in range(result.size):
            result[i] = point[i] + update[i]
    history.clocks[member, slot, 0] = history.times[member]
    set_scaled(1.0, history.inputs[member], history.clocks[member, slot, 1:])
    set_scaled(1.0, trial.state[member], history.states[member, slot])
    set_scaled(1.0, trial.velocity[member], history.velocities[member, slot])

    initial_state = trial.initial_state[member]
    excursion = trial.excursion[member]
    for i in range(excursion.size):
        excursion[i] = max(excursion[i], abs(result[i] - initial_state[i]))
    place = record.places[progress.stage]
    if place >= 0:
        set_scaled(1.0, result, record.path[member, place])

    progress.stage += 1
    request.attempt = EXTRAPOLATED
    trial.active[member] = progress.stage < plan.stages.size


@inlined
def _set_weighted_sum(weights: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    """out = weights @ slots. The first four slots, which most schemes need, take one pass."""
    used = 0
    while used < 4 and weights[used] == 0:
        used += 1
    if used == 4:
        fill(0.0, out)
    else:
        w0 = weights[0]
        w1 = weights[1]
        w2 = weights[2]
        w3 = weights[3]
        # In the place of a slot without weight, read one that is in the cache anyway.
        row0 = slots[0 if w0 else used]
        row1 = slots[1 if w1 else used]
        row2 = slots[2 if w2 else used]
        row3 = slots[3 if w3 else used]
        for i in range(out.size):
            out[i] = w0 * row0[i] + w1 * row1[i] + w2 * row2[i] + w3 * row3[i]
    _add_weighted_sum(1.0, weights[4:], slots[4:], out)


@inlined
def _add_weighted_sum(sign: float, weights: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    """out += sign * weights @ slots"""
    for slot in range(weights.size):
        if weights[slot] != 0:
            add_scaled(sign * weights[slot], slots[slot], out)
