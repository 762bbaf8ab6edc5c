"""A strong Wolfe line search on the merit m, one trial at a time.

    m(length) <= m(0) + DECREASE length m'(0),    |m'(length)| <= CURVATURE |m'(0)|

The first trial is the full step. Its evaluation is also the next iteration's, so a good step
costs nothing extra.

Source: Nocedal and Wright, "Numerical Optimization", algorithms 3.5 and 3.6.
"""

import math
from typing import Any

from fastrom._support.jit import inlined

from .state import OK, record_type

DECREASE = 1e-4
CURVATURE = 0.9
MAX_TRIALS = 12
MAX_LENGTH = 8.0
# The next trial lies between these fractions of the bracket, so that the bracket shrinks.
LEAST_FRACTION = 0.1
MOST_FRACTION = 0.7

ACCEPT = 0
TRY_AGAIN = 1
EXHAUSTED = 2

SEARCH = record_type(
    trials="i8",
    length="f8",  # of the current trial, in units of the direction
    base_merit="f8",  # m(0)
    base_slope="f8",  # m'(0)
    low="f8",  # the end of the bracket that has the lower merit
    low_merit="f8",
    low_slope="f8",
    high="f8",  # its other end; infinite until a trial has gone too far
    high_merit="f8",
)


@inlined
def start(search: Any, answer: Any) -> None:
    """Begin a search along the update of `answer`, with the full step."""
    search.base_merit = answer.update_merit
    search.base_slope = answer.update_slope
    search.low = 0.0
    search.low_merit = answer.update_merit
    search.low_slope = answer.update_slope
    search.high = math.inf
    search.high_merit = math.inf
    search.length = 1.0
    search.trials = 0


@inlined
def decreased(search: Any, answer: Any) -> bool:
    """Whether the trial meets the first Wolfe condition, up to round-off."""
    allowed = search.base_merit + DECREASE * search.length * search.base_slope
    return answer.status == OK and answer.merit <= allowed + answer.merit_round_off


@inlined
def judge(search: Any, answer: Any) -> int:
    """Accept the trial at `search.length`, or set the next length to try."""
    search.trials += 1
    is_longest = search.length >= MAX_LENGTH and answer.slope < 0
    is_last = search.trials > MAX_TRIALS or is_longest
    if not decreased(search, answer) or answer.merit > search.low_merit + answer.merit_round_off:
        search.high = search.length
        search.high_merit = answer.merit if answer.status == OK else math.inf
    elif abs(answer.slope) <= -CURVATURE * search.base_slope or is_last:
        return ACCEPT
    else:
        if answer.slope * (search.high - search.low) >= 0:
            search.high = search.low
            search.high_merit = search.low_merit
        search.low = search.length
        search.low_merit = answer.merit
        search.low_slope = answer.slope

    if search.trials >= MAX_TRIALS:
        # A kink can put the curvature condition out of reach: settle for the best decrease.
        search.length = search.low
        return TRY_AGAIN if search.trials == MAX_TRIALS and search.low > 0 else EXHAUSTED
    search.length = _next_length(search)
    return TRY_AGAIN


@inlined
def _next_length(search: Any) -> float:
    """Twice the last without a bracket, and else the minimum of a parabola through its ends."""
    if search.high == math.inf:
        return 2.0 * search.length
    width = search.high - search.low
    drop = -search.low_slope * width
    fraction = 0.5 * drop / (search.high_merit - search.low_merit + drop)
    if not fraction > LEAST_FRACTION:
        fraction = LEAST_FRACTION
    return search.low + width * min(fraction, MOST_FRACTION)
