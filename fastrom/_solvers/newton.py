"""The nonlinear solver: Newton, quasi-Newton or Gauss-Newton, as the problem's step makes it.

    y <- y + length * step(y),    until the error that is left is below the tolerance

It is written inside out. Each call digests one evaluation and names the next point, so the
members of a batch can be at different steps and iterations and still share one decoder call.

Source: Lee and Carlberg, section 3.4; for the stopping test, Hairer and Wanner, "Solving Ordinary
Differential Equations II", section IV.8.
"""

from typing import Any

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
MOST_UNDAMPED_ITERATIONS = 30


@inlined
def iterate(trial: Trial, base: np.ndarray, b: int, settings: Settings) -> int:
    """Decide what member `b` does next. On FAILED, its `verdict` is the cause."""
    m = trial.members[b]
    if m.iterations == 0:
        if m.verdict != FINE:
            return FAILED
        if m.given:
            return EXPLICIT
        if _first_step_suffices(m, settings):
            return SMALL_UPDATE
    else:
        if m.verdict == FINE:
            outcome = _convergence(m, settings)
            if outcome != CONTINUE:
                return outcome
        undamped = m.attempt == UNDAMPED and m.verdict == FINE
        if undamped and m.iterations >= min(MOST_UNDAMPED_ITERATIONS, settings.max_iterations):
            m.verdict = NO_CONVERGENCE
            return UNRESOLVED if m.overall <= settings.precision**0.5 else FAILED
        if not undamped and m.iterations >= 8 and m.overall <= settings.precision**0.5:
            m.verdict = NO_CONVERGENCE  # What is left is too small for the merit to show.
            return FAILED
        decision = line_search.ACCEPT if undamped else line_search.judge(m)
        if decision == line_search.TRY_AGAIN:
            _move(trial, base, b)
            return CONTINUE
        if decision == line_search.EXHAUSTED:
            if m.verdict == FINE:
                m.verdict = LINE_SEARCH
            return FAILED
    if m.iterations >= settings.max_iterations:
        m.verdict = NO_CONVERGENCE
        return FAILED
    m.iterations += 1
    m.base_size, m.base_defect = m.size, m.defect
    line_search.start(m)
    set_scaled(1.0, trial.point[b], base[b])
    set_scaled(1.0, trial.step[b], trial.direction[b])
    _move(trial, base, b)
    return CONTINUE


@inlined
def _first_step_suffices(m: Any, settings: Settings) -> bool:
    """Whether the error left by one step is small, going by earlier steps' convergence rate.

    The remembered rate decays towards 1, so it is measured again every few steps.
    """
    rate = max(m.rate * max(1.0, m.size / m.rate_size), settings.fastest_rate)
    if _error(m) * min(rate, 1.0) > settings.tolerance:
        return False
    m.rate = min(1.0, max(m.rate, settings.fastest_rate) * 1.1)
    return True


@inlined
def _error(m: Any) -> float:
    """A small update alone proves nothing: a steep or wrong Jacobian gives one anywhere."""
    return max(m.size, m.defect / RESIDUAL_SLACK) if m.size > 0 else 0.0


@inlined
def _convergence(m: Any, settings: Settings) -> int:
    contraction = m.size / m.base_size
    m.slow = m.slow or contraction > 0.25
    near_round_off = max(m.size, m.base_size) <= 1e3 * settings.precision
    if near_round_off or m.size <= settings.tolerance or line_search.decreased(m):
        rate, error = 1.0, _error(m)
        residual_follows = m.defect <= max(0.5 * m.base_defect, RESIDUAL_SLACK * m.size)
        if contraction < 0.5 and m.length == 1.0 and residual_follows:
            # Updates that shrink by a factor c leave c / (1 - c) of the last one to go.
            rate, error = contraction / (1.0 - contraction), m.size
        if m.iterations == 1:
            m.rate, m.rate_size = rate, m.base_size
        if error * max(rate, settings.fastest_rate) <= settings.tolerance:
            return SMALL_UPDATE
    if near_round_off and 0.9 < contraction < 10:
        return STAGNATION
    # An ill-conditioned problem meets its round-off sooner: no length lowers the merit.
    stuck = m.trials + 1 >= line_search.MAX_TRIALS
    if stuck and _error(m) <= max(settings.precision**0.5, settings.tolerance):
        return STAGNATION
    return CONTINUE


@inlined
def _move(trial: Trial, base: np.ndarray, b: int) -> None:
    point, start, direction = trial.point[b], base[b], trial.direction[b]
    length = trial.members[b].length
    for i in range(point.size):
        point[i] = start[i] + length * direction[i]
