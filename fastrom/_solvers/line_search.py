"""A strong Wolfe line search on the merit m, one trial at a time.

    m(length) <= m(0) + DECREASE length m'(0),    |m'(length)| <= CURVATURE |m'(0)|

The first trial is the full step. Its evaluation is also the next iteration's, so a good step
costs nothing extra.

Source: Nocedal and Wright, "Numerical Optimization", algorithms 3.5 and 3.6.
"""

import math
from typing import Any

from fastrom._support.jit import inlined

from .state import FINE, record_type

DECREASE, CURVATURE = 1e-4, 0.9
MAX_TRIALS, MAX_LENGTH = 12, 8.0
ACCEPT, TRY_AGAIN, EXHAUSTED = range(3)


SEARCH = record_type(
    trials="i8",
    length="f8",
    base_merit="f8",
    base_slope="f8",
    low="f8",  # the ends of the bracket
    low_merit="f8",
    low_slope="f8",
    high="f8",
    high_merit="f8",
)


@inlined
def start(s: Any, answer: Any) -> None:
    s.base_merit, s.base_slope = answer.step_merit, answer.step_slope
    s.low, s.low_merit, s.low_slope = 0.0, answer.step_merit, answer.step_slope
    s.high, s.high_merit = math.inf, math.inf
    s.length, s.trials = 1.0, 0


@inlined
def decreased(s: Any, answer: Any) -> bool:
    allowed = s.base_merit + DECREASE * s.length * s.base_slope + answer.noise
    return answer.verdict == FINE and answer.merit <= allowed


@inlined
def judge(s: Any, answer: Any) -> int:
    """Accept the trial at `s.length`, or set the next length to try."""
    s.trials += 1
    out_of_options = s.trials > MAX_TRIALS or (s.length >= MAX_LENGTH and answer.slope < 0)
    if not decreased(s, answer) or answer.merit > s.low_merit + answer.noise:
        s.high, s.high_merit = s.length, answer.merit if answer.verdict == FINE else math.inf
    elif abs(answer.slope) <= -CURVATURE * s.base_slope or out_of_options:
        return ACCEPT
    else:
        if answer.slope * (s.high - s.low) >= 0:
            s.high, s.high_merit = s.low, s.low_merit
        s.low, s.low_merit, s.low_slope = s.length, answer.merit, answer.slope

    if s.trials >= MAX_TRIALS:
        # A kink can put the curvature condition out of reach: settle for the best decrease.
        s.length = s.low
        return TRY_AGAIN if s.trials == MAX_TRIALS and s.low > 0 else EXHAUSTED
    if s.high == math.inf:
        s.length *= 2.0
    else:
        width = s.high - s.low
        drop = -s.low_slope * width
        fraction = 0.5 * drop / (s.high_merit - s.low_merit + drop)  # a parabola's minimum
        s.length = s.low + width * (min(fraction, 0.7) if fraction > 0.1 else 0.1)
    return TRY_AGAIN
