"""The nonlinear solver: Newton, quasi-Newton or Gauss-Newton, as the problem's update makes it.

For one stage of one member, it is this loop:

    update = evaluate(y)
    until the error that y + update would leave is below the tolerance:
        length = line search along update
        y = y + length * update
        update = evaluate(y)
    y = y + update

It never calls `evaluate` itself. `iterate` takes one evaluation and names the next point, so the
members of a batch can be at different steps and iterations and still share one decoder call.

Source: Lee and Carlberg, section 3.4; for the stopping test, Hairer and Wanner, "Solving Ordinary
Differential Equations II", section IV.8.
"""

from typing import Any, NamedTuple

import numpy as np

from fastrom._support.jit import inlined, set_scaled

from . import line_search
from .state import (
    CONTINUE,
    EXPLICIT,
    FAILED,
    LINE_SEARCH,
    NO_CONVERGENCE,
    OK,
    SMALL_UPDATE,
    STAGNATION,
    UNDAMPED,
    UNRESOLVED,
    Settings,
    Trial,
)

# A stiff row's residual overstates its error, so the residual has a wider limit than the update.
RESIDUAL_SLACK = 100.0
MOST_UNDAMPED_ITERATIONS = 30
MOST_ITERATIONS_AT_ROUND_OFF = 8
# The contraction is the size of an update over that of the one before.
SLOW_CONTRACTION = 0.25
STALLED_CONTRACTIONS = (0.9, 10.0)
# The remembered rate decays towards 1 by this factor, so it is measured again every few steps.
FORGETTING = 1.1


class Searches(NamedTuple):
    """Each member's line search."""

    lines: np.ndarray  # (member,) of `line_search.SEARCH`
    base: np.ndarray  # (member, unknown): the points where they started

    @staticmethod
    def blank(count: int, n_unknowns: int) -> "Searches":
        return Searches(np.zeros(count, dtype=line_search.SEARCH), np.zeros((count, n_unknowns)))


@inlined
def begin(iteration: Any) -> None:
    """Start on a new stage. The rate of convergence carries over."""
    iteration.count = 0
    iteration.is_slow = False


@inlined
def iterate(trial: Trial, searches: Searches, member: int, settings: Settings) -> int:
    """Take a member's answer, and stop or move its point. A failure leaves `iteration.cause`."""
    request = trial.requests[member]
    answer = trial.answers[member]
    iteration = trial.iterations[member]
    search = searches.lines[member]
    iteration.cause = answer.status if answer.status != OK else NO_CONVERGENCE
    if answer.must_verify:
        iteration.rate = 1.0

    if iteration.count == 0:
        outcome = _stop_at_guess(request, answer, iteration, settings)
    else:
        outcome = _stop_after_update(request, answer, iteration, search, settings)
    if outcome != CONTINUE:
        return outcome

    if iteration.count > 0 and not _is_undamped(request, answer):
        decision = line_search.judge(search, answer)
        if decision == line_search.TRY_AGAIN:
            _move(trial, searches, member)
            return CONTINUE
        if decision == line_search.EXHAUSTED:
            iteration.cause = LINE_SEARCH if answer.status == OK else answer.status
            return FAILED

    if iteration.count >= settings.max_iterations:
        iteration.cause = NO_CONVERGENCE
        return FAILED
    _start_update(trial, searches, member)
    _move(trial, searches, member)
    return CONTINUE


@inlined
def _start_update(trial: Trial, searches: Searches, member: int) -> None:
    """Accept the point, and begin a line search along the update that was proposed there."""
    answer = trial.answers[member]
    iteration = trial.iterations[member]
    iteration.count += 1
    iteration.base_merit = answer.update_merit
    iteration.base_update_size = answer.update_size
    iteration.base_removed_residual = answer.removed_residual
    line_search.start(searches.lines[member], answer)
    set_scaled(1.0, trial.point[member], searches.base[member])
    set_scaled(1.0, trial.update[member], trial.direction[member])


@inlined
def _move(trial: Trial, searches: Searches, member: int) -> None:
    """y = base + length * direction"""
    point = trial.point[member]
    base = searches.base[member]
    direction = trial.direction[member]
    length = searches.lines[member].length
    for i in range(point.size):
        point[i] = base[i] + length * direction[i]


@inlined
def _is_undamped(request: Any, answer: Any) -> bool:
    return request.attempt == UNDAMPED and answer.status == OK


@inlined
def _error(answer: Any) -> float:
    """The error of the point, from the update and from the residual that the update removes.

    A small update alone proves nothing: a steep or wrong Jacobian gives one anywhere.
    """
    if answer.update_size > 0:
        return max(answer.update_size, answer.removed_residual / RESIDUAL_SLACK)
    return 0.0


@inlined
def _stop_at_guess(request: Any, answer: Any, iteration: Any, settings: Settings) -> int:
    """The outcome of a stage's first evaluation.

    One update is enough if the rate of convergence in earlier stages says so.
    """
    if answer.status != OK:
        return FAILED
    if request.evaluate_only:
        return EXPLICIT
    # Newton's rate grows with the size of the update.
    rate = iteration.rate * max(1.0, answer.update_size / iteration.rate_size)
    rate = min(max(rate, settings.fastest_rate), 1.0)
    if _error(answer) * rate > settings.tolerance:
        return CONTINUE
    iteration.rate = min(1.0, max(iteration.rate, settings.fastest_rate) * FORGETTING)
    return SMALL_UPDATE


@inlined
def _stop_after_update(
    request: Any, answer: Any, iteration: Any, search: Any, settings: Settings
) -> int:
    """The outcome of a later evaluation: convergence, a hopeless iteration, or CONTINUE."""
    if answer.status == OK:
        outcome = _convergence(answer, iteration, search, settings)
        if outcome != CONTINUE:
            return outcome
    is_negligible = answer.overall_size <= settings.precision**0.5
    if _is_undamped(request, answer):
        if iteration.count >= min(MOST_UNDAMPED_ITERATIONS, settings.max_iterations):
            return UNRESOLVED if is_negligible else FAILED
    elif iteration.count >= MOST_ITERATIONS_AT_ROUND_OFF and is_negligible:
        # The merit cannot see such small unknowns, so the undamped attempt takes over.
        iteration.cause = NO_CONVERGENCE
        return FAILED
    return CONTINUE


@inlined
def _convergence(answer: Any, iteration: Any, search: Any, settings: Settings) -> int:
    """SMALL_UPDATE, STAGNATION or CONTINUE, from how the updates shrink."""
    contraction = answer.update_size / iteration.base_update_size
    if contraction > SLOW_CONTRACTION:
        iteration.is_slow = True
    larger_update = max(answer.update_size, iteration.base_update_size)
    near_round_off = larger_update <= 1e3 * settings.precision
    is_small = near_round_off or answer.update_size <= settings.tolerance
    if is_small or line_search.decreased(search, answer):
        rate = 1.0
        error = _error(answer)
        residual_limit = max(
            0.5 * iteration.base_removed_residual, RESIDUAL_SLACK * answer.update_size
        )
        residual_shrinks = answer.removed_residual <= residual_limit
        if contraction < 0.5 and search.length == 1.0 and residual_shrinks:
            # Updates that shrink by a factor c leave c / (1 - c) of the last one to go.
            rate = contraction / (1.0 - contraction)
            error = answer.update_size
        if iteration.count == 1:
            iteration.rate = rate
            iteration.rate_size = iteration.base_update_size
        if error * max(rate, settings.fastest_rate) <= settings.tolerance:
            return SMALL_UPDATE
    if near_round_off and STALLED_CONTRACTIONS[0] < contraction < STALLED_CONTRACTIONS[1]:
        return STAGNATION
    # An ill-conditioned problem meets its round-off sooner: no length lowers the merit.
    is_stuck = search.trials + 1 >= line_search.MAX_TRIALS
    if is_stuck and _error(answer) <= max(settings.precision**0.5, settings.tolerance):
        return STAGNATION
    return CONTINUE
