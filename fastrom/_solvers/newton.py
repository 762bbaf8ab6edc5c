"""The nonlinear solver: Newton, quasi-Newton or Gauss-Newton, as the problem's step makes it.

    y <- y + length * step(y),    until the error that is left is below the tolerance

It is written inside out. Each call digests one evaluation and names the next point, so the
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
    FINE,
    LINE_SEARCH,
    NO_CONVERGENCE,
    SMALL_UPDATE,
    STAGNATION,
    UNDAMPED,
    UNRESOLVED,
    Settings,
    Trial,
)

# A stiff row's residual overstates its error, so the residual has a wider limit than the update.
RESIDUAL_SLACK = 100.0
MOST_UNDAMPED_ITERATIONS, MOST_AT_ROUND_OFF = 30, 8
# Updates that shrink by less than the first are slow. Those within the others have stalled.
SLOW, STALLED = 0.25, (0.9, 10.0)
# The remembered rate decays towards 1 by this factor, so it is measured again every few steps.
FORGETTING = 1.1


class Searches(NamedTuple):
    lines: np.ndarray  # of `line_search.SEARCH`
    base: np.ndarray  # the points where they started


@inlined
def begin(own: Any) -> None:
    own.count, own.slow = 0, False


@inlined
def iterate(trial: Trial, searches: Searches, b: int, settings: Settings) -> int:
    """Decide what member `b` does next. On FAILED, its iteration has the `cause`."""
    answer, own, line = trial.answers[b], trial.iterations[b], searches.lines[b]
    own.cause = answer.verdict if answer.verdict != FINE else NO_CONVERGENCE
    if answer.must_verify:
        own.rate = 1.0
    if own.count == 0:
        if answer.verdict != FINE:
            return FAILED
        if trial.requests[b].given:
            return EXPLICIT
        if _first_step_suffices(answer, own, settings):
            return SMALL_UPDATE
    else:
        if answer.verdict == FINE:
            outcome = _convergence(answer, own, line, settings)
            if outcome != CONTINUE:
                return outcome
        undamped = trial.requests[b].attempt == UNDAMPED and answer.verdict == FINE
        too_small_to_show = answer.overall <= settings.precision**0.5
        if undamped and own.count >= min(MOST_UNDAMPED_ITERATIONS, settings.max_iterations):
            return UNRESOLVED if too_small_to_show else FAILED
        if not undamped and own.count >= MOST_AT_ROUND_OFF and too_small_to_show:
            own.cause = NO_CONVERGENCE
            return FAILED
        decision = line_search.ACCEPT if undamped else line_search.judge(line, answer)
        if decision == line_search.TRY_AGAIN:
            _move(trial, searches, b)
            return CONTINUE
        if decision == line_search.EXHAUSTED:
            own.cause = LINE_SEARCH if answer.verdict == FINE else answer.verdict
            return FAILED
    if own.count >= settings.max_iterations:
        own.cause = NO_CONVERGENCE
        return FAILED
    own.count += 1
    own.base_merit, own.base_size, own.base_defect = (
        answer.step_merit,
        answer.step_size,
        answer.defect,
    )
    line_search.start(line, answer)
    set_scaled(1.0, trial.point[b], searches.base[b])
    set_scaled(1.0, trial.step[b], trial.direction[b])
    _move(trial, searches, b)
    return CONTINUE


@inlined
def _first_step_suffices(answer: Any, own: Any, settings: Settings) -> bool:
    """Whether the error left by one step is small, going by earlier steps' convergence rate."""
    rate = max(own.rate * max(1.0, answer.step_size / own.rate_size), settings.fastest_rate)
    if _error(answer) * min(rate, 1.0) > settings.tolerance:
        return False
    own.rate = min(1.0, max(own.rate, settings.fastest_rate) * FORGETTING)
    return True


@inlined
def _error(answer: Any) -> float:
    """A small update alone proves nothing: a steep or wrong Jacobian gives one anywhere."""
    return max(answer.step_size, answer.defect / RESIDUAL_SLACK) if answer.step_size > 0 else 0.0


@inlined
def _convergence(answer: Any, own: Any, line: Any, settings: Settings) -> int:
    contraction = answer.step_size / own.base_size
    own.slow = own.slow or contraction > SLOW
    near_round_off = max(answer.step_size, own.base_size) <= 1e3 * settings.precision
    if (
        near_round_off
        or answer.step_size <= settings.tolerance
        or line_search.decreased(line, answer)
    ):
        rate, error = 1.0, _error(answer)
        follows = answer.defect <= max(0.5 * own.base_defect, RESIDUAL_SLACK * answer.step_size)
        if contraction < 0.5 and line.length == 1.0 and follows:
            # Updates that shrink by a factor c leave c / (1 - c) of the last one to go.
            rate, error = contraction / (1.0 - contraction), answer.step_size
        if own.count == 1:
            own.rate, own.rate_size = rate, own.base_size
        if error * max(rate, settings.fastest_rate) <= settings.tolerance:
            return SMALL_UPDATE
    if near_round_off and STALLED[0] < contraction < STALLED[1]:
        return STAGNATION
    # An ill-conditioned problem meets its round-off sooner: no length lowers the merit.
    stuck = line.trials + 1 >= line_search.MAX_TRIALS
    if stuck and _error(answer) <= max(settings.precision**0.5, settings.tolerance):
        return STAGNATION
    return CONTINUE


@inlined
def _move(trial: Trial, searches: Searches, b: int) -> None:
    point, start, direction = trial.point[b], searches.base[b], trial.direction[b]
    length = searches.lines[b].length
    for i in range(point.size):
        point[i] = start[i] + length * direction[i]
