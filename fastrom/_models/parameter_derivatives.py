"""Derivatives by the parameters from finite differences, whatever their units."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .differences import DOUBLE, Function, value_or_nan, wave

# A parameter below this size may be small for its unit, or only near zero, so its step is sought.
SMALL_PARAMETER = 1e-2
STEP_RATIO = 30.0  # between one trial step and the next
MOST_TRIAL_STEPS = 10

# Both are far below any tolerance, yet enough to leave a kink.
RELATIVE_NUDGE = 16 * DOUBLE
ABSOLUTE_NUDGE = 1e-30


def differentiate_by_parameters(
    function: Function,
    mu: np.ndarray,
    precision: float = DOUBLE,
    value: np.ndarray | None = None,
) -> np.ndarray:
    """The derivatives of `function` at mu, (parameter, ...).

    `precision` is the function's relative round-off. `value` is function(mu), if that is known.
    """
    centre = function(mu) if value is None else value
    relative_step = precision ** (1 / 3)  # the best for a central difference
    derivatives = np.zeros((mu.size, *centre.shape))
    for i, size in enumerate(np.abs(mu)):
        quotient = partial(_quotient, function, mu, centre, i)
        if size >= SMALL_PARAMETER:
            derivatives[i] = quotient(relative_step * size)
        else:
            derivatives[i] = _steadiest_quotient(quotient, size, relative_step)
    return derivatives


def _quotient(
    function: Function, mu: np.ndarray, centre: np.ndarray, i: int, step: float
) -> np.ndarray:
    """The central difference by mu[i], or at the edge of the domain a one-sided one of order 2."""

    def moved_by(move: np.ndarray) -> np.ndarray:
        return value_or_nan(function, mu + move, centre.shape)

    move = step * np.eye(1, mu.size, i)[0]
    change = moved_by(move) - moved_by(-move)
    for side in (1, -1):
        if not np.isfinite(change).all():
            change = side * (4 * moved_by(side * move) - moved_by(2 * side * move) - 3 * centre)
    return change / (2 * step)


def _steadiest_quotient(
    quotient: Callable[[float], np.ndarray], size: float, relative_step: float
) -> np.ndarray | float:
    """The quotient that changes least when its step is halved, or 0 if none sees any change.

    The steps fall from the one for a parameter of size 1 to the one for a parameter of `size`.
    """
    shortest = relative_step * size
    falling = relative_step / STEP_RATIO ** np.arange(MOST_TRIAL_STEPS)
    steps = list(falling[falling > shortest])
    if size:
        steps.append(shortest)

    best: np.ndarray | float = 0.0
    least_gap = math.inf
    for step in steps:
        coarse = quotient(step)
        fine = quotient(step / 2)
        if not fine.any():  # The step may have passed over all that the parameter does.
            continue
        gap = np.nan_to_num(np.abs(coarse - fine).max() / np.abs(fine).max(), nan=1e300)
        if gap < least_gap:
            least_gap = gap
            best = fine
        if gap <= relative_step:
            break
    return best


def nudged(values: np.ndarray) -> np.ndarray:
    """`values`, moved by a few round-offs so that they lie on no kink.

    At v = 0, the chain rule misses the derivative of a smooth law written as sign(v) g(|v|).
    """
    return values + wave(values.shape[-1]) * (RELATIVE_NUDGE * np.abs(values) + ABSOLUTE_NUDGE)
