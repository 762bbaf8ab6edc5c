"""Finite-difference Jacobians.

A step is the geometric mean of an unknown's round-off and of the distance over which it varies,
so neither its unit nor its offset matters. It turns round where it would leave the domain.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

Function = Callable[[np.ndarray], np.ndarray]
DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
# A step beyond this part of a small unknown is compared with a shorter one.
LONG_STEP, MOST_SHORTENINGS = 1e-3, 5


def typical_sizes(x: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """For each unknown, a size that is never far below that of its channel."""
    largest = np.zeros(channels.max() + 1)
    np.maximum.at(largest, channels, np.abs(x))
    return np.maximum(np.abs(x), 1e-2 * np.where(largest > 0, largest, 1.0)[channels])


def measure_precision(function: Function, x: np.ndarray) -> float:
    """Single precision shows in ignoring a change that double precision would see."""
    wave = 1.5 + np.sin(np.arange(x.size))
    sizes = np.abs(x) if x.any() else np.ones(x.size)
    base = x - 1e-3 * wave * (x if x.any() else -1.0)
    value, near, far = (
        _attempt(function, base + h * wave * sizes, x.size) for h in (0, 1e-12, 1e-4)
    )
    responds = np.abs(far - value) > 1e-6 * np.abs(value)
    return SINGLE if responds.any() and np.mean(near[responds] == value[responds]) > 0.9 else DOUBLE


def steps_for(
    x: np.ndarray, scales: np.ndarray, channels: np.ndarray, precision: float
) -> np.ndarray:
    """`scales` are the distances over which the unknowns vary, or 0 where that is not known."""
    if not scales.all():
        scales = np.where(scales > 0, scales, typical_sizes(x, channels))
    sizes = np.maximum(np.abs(x), scales)
    steps = np.sqrt(precision) * np.sqrt(sizes) * np.sqrt(np.maximum(scales, 1e-4 * sizes))
    return np.copysign(np.maximum(steps, np.maximum(1e3 * precision * sizes, 1e-290)), x + 0.0)


def directional(
    function: Function, x: np.ndarray, value: np.ndarray, direction: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The derivative along `direction`, with the step that suits the unknowns it moves most."""
    largest = np.abs(direction).max()
    if largest == 0:
        return np.zeros_like(value)
    unit = direction / largest
    step = 10 * np.abs(steps * unit).sum() / (unit @ unit)

    def slope(along: np.ndarray) -> np.ndarray:
        return (_attempt(function, x + step * along, value.size) - value) * (largest / step)

    if np.isfinite(forward := slope(unit)).all():
        return forward
    for side in np.sign(steps), -np.sign(steps):  # Move every unknown to one side only.
        found = slope(side * np.maximum(side * unit, 0)) - slope(side * np.maximum(-side * unit, 0))
        if np.isfinite(found).all():
            return found
    return forward


def by_colours(
    function: Function,
    x: np.ndarray,
    steps: np.ndarray,
    unsure: bool,
    precision: float,
    pattern: sp.csr_matrix | None,
    colours: np.ndarray,
) -> np.ndarray | sp.csr_matrix:
    """Columns of one colour share no row, so one evaluation serves them all.

    Without a pattern, each column has its own colour. `unsure` says that the steps are guesses.
    """
    value = function(x)
    rows, columns = np.arange(x.size)[:, None], np.arange(x.size)[None]
    if pattern is not None:
        rows, columns = np.repeat(rows, np.diff(pattern.indptr)), pattern.indices

    def matrix(entries: np.ndarray) -> np.ndarray | sp.csr_matrix:
        if pattern is None:
            return entries
        return sp.csr_matrix((entries, columns.copy(), pattern.indptr.copy()), pattern.shape)

    def quotients(steps: np.ndarray) -> np.ndarray:
        steps, changes = (x + steps) - x, np.zeros((colours.max() + 1, x.size))
        for c in np.unique(colours[steps != 0]):
            changes[c] = _attempt(function, x + steps * (colours == c), x.size) - value
        return changes[colours[columns], rows] / np.where(steps != 0, steps, 1.0)[columns]

    entries = quotients(steps)
    if (outside := ~np.isfinite(entries)).any():
        turned = np.zeros(x.size, dtype=bool)
        turned[np.broadcast_to(columns, entries.shape)[outside]] = True
        steps = np.where(turned, -steps, steps)
        entries = quotients(steps)
    # A tiny unknown may be a trace quantity, or just near zero. Where a step on its own scale
    # gives another answer than round-off explains, that answer is the right one.
    shorten = unsure & (np.abs(steps) > LONG_STEP * np.abs(x))
    for _ in range(MOST_SHORTENINGS):
        steps = np.where(x == 0, 1e-5 * steps, np.sqrt(precision) * x) * shorten
        if not (np.abs(steps) > 1e-290).any():
            break
        finer = quotients(steps)
        terms = np.abs(value) + abs(matrix(np.nan_to_num(finer))) @ np.abs(x)
        gaps = np.abs(finer - entries)
        agree = (gaps * np.abs(steps[columns]) <= 100 * precision * terms[rows]) | (
            gaps <= 1e-6 * np.abs(finer)
        )
        differs = ~agree & (finer != 0) & np.isfinite(finer)
        entries = np.where(differs, finer, entries)
        shorten = (x == 0) & np.isin(
            np.arange(x.size), np.broadcast_to(columns, entries.shape)[differs]
        )
    return matrix(entries)


def _attempt(function: Function, x: np.ndarray, size: int) -> np.ndarray:
    """Outside its domain a function may return NaN or raise. Both become NaN."""
    try:
        with np.errstate(all="ignore"):
            return function(x)
    except (ArithmeticError, ValueError, AssertionError):
        return np.full(size, np.nan)
