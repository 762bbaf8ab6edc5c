"""Derivatives by the parameters from differences, whatever their units."""

import math
from collections.abc import Callable

import numpy as np

from .differences import DOUBLE

# A parameter below this size may be small for its unit, or only near zero, so its step is sought.
SMALL = 1e-2
LADDER, MOST_RUNGS = 30.0, 10
# Of its size, and absolutely: far below any tolerance, yet enough to leave a kink.
NUDGES = 16 * DOUBLE, 1e-30


def differentiate_by_parameters(
    function: Callable[[np.ndarray], np.ndarray],
    mu: np.ndarray,
    precision: float = DOUBLE,
    value: np.ndarray | None = None,
) -> np.ndarray:
    """Central differences, or one-sided ones at the edge of the function's domain."""
    centre = function(mu) if value is None else value
    share, derivatives = precision ** (1 / 3), np.zeros((mu.size, *centre.shape))

    def at(move: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return function(mu + move)
        except (ArithmeticError, ValueError, AssertionError):
            return np.full(centre.shape, np.nan)

    def slope(i: int, step: float) -> np.ndarray:
        move = step * np.eye(1, mu.size, i)[0]
        change = at(move) - at(-move)
        for side in (1, -1):
            if not np.isfinite(change).all():
                change = side * (4 * at(side * move) - at(2 * side * move) - 3 * centre)
        return change / (2 * step)

    for i, size in enumerate(np.abs(mu)):
        if size >= SMALL:
            derivatives[i] = slope(i, share * size)
            continue
        least, ladder = math.inf, share / LADDER ** np.arange(MOST_RUNGS)
        for step in [*ladder[ladder > share * size], *[share * size] * bool(size)]:
            long, short = slope(i, step), slope(i, step / 2)
            if not short.any():  # The step may have passed over all that the parameter does.
                continue
            gap = np.nan_to_num(np.abs(long - short).max() / np.abs(short).max(), nan=1e300)
            if gap < least:
                least, derivatives[i] = gap, short
            if gap <= share:
                break
    return derivatives


def nudged(values: np.ndarray) -> np.ndarray:
    """Off any kink, where a smooth law such as sign(v) g(|v|) has no slope of its own."""
    wave = 1.5 + np.sin(np.arange(values.shape[-1]))
    return values + wave * (NUDGES[0] * np.abs(values) + NUDGES[1])
