"""A strong Wolfe line search on the merit m, one trial at a time.

    m(length) <= m(0) + DECREASE length m'(0),    |m'(length)| <= CURVATURE |m'(0)|

The first trial is the full step. Its evaluation is also the next iteration's, so a good step
costs nothing extra.

Source: Nocedal and Wright, "Numerical Optimization", algorithms 3.5 and 3.6.
"""

import math
from typing import Any

from fastrom._support.jit import inlined

from .state import FINE

DECREASE, CURVATURE = 1e-4, 0.9
MAX_TRIALS, MAX_LENGTH = 12, 8.0
ACCEPT, TRY_AGAIN, EXHAUSTED = range(3)


@inlined
def start(m: Any) -> None:
    m.base_merit, m.base_slope = m.step_merit, m.step_slope
    m.low, m.low_merit, m.low_slope = 0.0, m.step_merit, m.step_slope
    m.high, m.high_merit = math.inf, math.inf
    m.length, m.trials = 1.0, 0


@inlined
def decreased(m: Any) -> bool:
    allowed = m.base_merit + DECREASE * m.length * m.base_slope + m.noise
    return m.verdict == FINE and m.merit <= allowed


@inlined
def judge(m: Any) -> int:
    """Accept the trial at `m.length`, or set the next length to try."""
    m.trials += 1
    out_of_options = m.trials > MAX_TRIALS or (m.length >= MAX_LENGTH and m.slope < 0)
    if not decreased(m) or m.merit > m.low_merit + m.noise:
        m.high, m.high_merit = m.length, m.merit if m.verdict == FINE else math.inf
    elif abs(m.slope) <= -CURVATURE * m.base_slope or out_of_options:
        return ACCEPT
    else:
        if m.slope * (m.high - m.low) >= 0:
            m.high, m.high_merit = m.low, m.low_merit
        m.low, m.low_merit, m.low_slope = m.length, m.merit, m.slope

    if m.trials >= MAX_TRIALS:
        # A kink can put the curvature condition out of reach: settle for the best decrease.
        m.length = m.low
        return TRY_AGAIN if m.trials == MAX_TRIALS and m.low > 0 else EXHAUSTED
    if m.high == math.inf:
        m.length *= 2.0
    else:
        width = m.high - m.low
        drop = -m.low_slope * width
        fraction = 0.5 * drop / (m.high_merit - m.low_merit + drop)  # a parabola's minimum
        m.length = m.low + width * (min(fraction, 0.7) if fraction > 0.1 else 0.1)
    return TRY_AGAIN
