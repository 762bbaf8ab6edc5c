"""Finite differences by the state: directional derivatives, and whole Jacobians.

A step is the geometric mean of an unknown's round-off and of the distance over which it varies,
so neither its unit nor its offset matters. It turns round where it would leave the domain.

`quantities`, (unknown,), numbers the field or channel of each unknown. `precision` is the relative
round-off of the function.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

Function = Callable[[np.ndarray], np.ndarray]

DOUBLE = float(np.finfo(np.float64).eps)
SINGLE = float(np.finfo(np.float32).eps)
SHORTEST_STEP = 1e-290  # clear of underflow
LONG_STEP = 1e-3  # A step beyond this part of a small unknown is compared with a shorter one.
MOST_SHORTENINGS = 5
LARGEST_DENSE_JACOBIAN = 2000  # unknowns; each takes an evaluation


def wave(size: int) -> np.ndarray:
    """Fixed, irregular numbers from 0.5 to 2.5, for perturbations that have no symmetry."""
    return 1.5 + np.sin(np.arange(size))


def value_or_nan(function: Function, x: np.ndarray, shape: int | tuple[int, ...]) -> np.ndarray:
    """function(x), or NaN if it raises. Outside its domain, a function may do either."""
    try:
        with np.errstate(all="ignore"):
            return function(x)
    except (ArithmeticError, ValueError, AssertionError):
        return np.full(shape, np.nan)


def largest_in_quantity(values: np.ndarray, quantities: np.ndarray) -> np.ndarray:
    """For each unknown, the largest of the non-negative `values` in its field or channel."""
    largest = np.zeros(quantities.max() + 1)
    np.maximum.at(largest, quantities, values)
    return largest[quantities]


def typical_sizes(x: np.ndarray, quantities: np.ndarray) -> np.ndarray:
    """For each unknown, a size that is never far below that of its field or channel."""
    sizes = np.abs(x)
    largest = largest_in_quantity(sizes, quantities)
    return np.maximum(sizes, 1e-2 * np.where(largest > 0, largest, 1.0))


def measure_precision(function: Function, x: np.ndarray) -> float:
    """SINGLE or DOUBLE: the precision that `function` computes in, whatever type it returns.

    In single precision, it ignores a change of 1e-12 that double precision would see.
    """
    factors = wave(x.size)
    if x.any():
        sizes = np.abs(x)
        base = x - 1e-3 * factors * x
    else:
        sizes = np.ones(x.size)
        base = x + 1e-3 * factors

    def moved_by(change: float) -> np.ndarray:
        return value_or_nan(function, base + change * factors * sizes, x.size)

    value = moved_by(0)
    near = moved_by(1e-12)
    far = moved_by(1e-4)
    responds = np.abs(far - value) > 1e-6 * np.abs(value)
    if responds.any() and np.mean(near[responds] == value[responds]) > 0.9:
        return SINGLE
    return DOUBLE


def steps_for(
    x: np.ndarray, scales: np.ndarray, quantities: np.ndarray, precision: float
) -> np.ndarray:
    """A step for each unknown, which points away from zero.

    `scales` are the distances over which the unknowns vary, or 0 where that is not known.
    """
    if not scales.all():
        scales = np.where(scales > 0, scales, typical_sizes(x, quantities))
    sizes = np.maximum(np.abs(x), scales)
    distances = np.maximum(scales, 1e-4 * sizes)
    steps = np.sqrt(precision) * np.sqrt(sizes) * np.sqrt(distances)
    shortest = np.maximum(1e3 * precision * sizes, SHORTEST_STEP)
    return np.copysign(np.maximum(steps, shortest), x + 0.0)  # The sum turns -0.0 into 0.0.


def directional(
    function: Function, x: np.ndarray, value: np.ndarray, direction: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The derivative along `direction`, with the step that suits the unknowns it moves most.

    `value` is function(x), and `steps` are from `steps_for`.
    """
    largest = np.abs(direction).max()
    if largest == 0:
        return np.zeros_like(value)
    unit = direction / largest
    step = 10 * np.abs(steps * unit).sum() / (unit @ unit)

    def quotient(along: np.ndarray) -> np.ndarray:
        change = value_or_nan(function, x + step * along, value.size) - value
        return change * (largest / step)

    forward = quotient(unit)
    if np.isfinite(forward).all():
        return forward
    # That left the domain. Write the direction as a difference of two that move each unknown to
    # one side only: first away from zero, and failing that towards it.
    for side in np.sign(steps), -np.sign(steps):
        with_side = side * np.maximum(side * unit, 0)
        against_side = side * np.maximum(-side * unit, 0)
        derivative = quotient(with_side) - quotient(against_side)
        if np.isfinite(derivative).all():
            return derivative
    return forward


def jacobian(
    function: Function,
    x: np.ndarray,
    *,
    scales: np.ndarray,
    quantities: np.ndarray,
    precision: float,
    pattern: sp.csr_matrix | None,
    colours: np.ndarray | None,
) -> Any:
    """The Jacobian of a function with one value for each unknown.

    With a sparsity pattern and the colours of its columns, it is a CSR matrix. Without them it is
    an array, a CSR matrix if most of it is zero, or a LinearOperator if it is large.
    """
    steps = steps_for(x, scales, quantities, precision)
    if pattern is None and x.size > LARGEST_DENSE_JACOBIAN:
        jvp = partial(directional, function, x.copy(), function(x), steps=steps)
        return LinearOperator((x.size, x.size), lambda v: jvp(v.ravel()), dtype=float)

    differences = _ColouredDifferences(function, x, pattern, colours)
    entries, steps = differences.within_domain(steps)
    if not scales.any():  # The steps are guesses.
        entries = differences.refined(entries, steps, precision)
    if pattern is not None:
        return differences.matrix(entries)
    is_mostly_zero = 10 * np.count_nonzero(entries) < entries.size
    return sp.csr_matrix(entries) if is_mostly_zero else entries


class _ColouredDifferences:
    """Forward differences for the entries of a Jacobian, with one evaluation for each colour.

    Columns of one colour share no row, so they can be moved together. The entries are the data of
    the pattern, (entry,). Without a pattern they are (row, column), and each column is a colour.
    """

    def __init__(
        self,
        function: Function,
        x: np.ndarray,
        pattern: sp.csr_matrix | None,
        colours: np.ndarray | None,
    ) -> None:
        self.function = function
        self.x = x
        self.value = function(x)
        self.pattern = pattern
        unknowns = np.arange(x.size)
        self.colours = unknowns if colours is None else colours
        # The row and the column of each entry, as arrays that broadcast to the entries' shape.
        if pattern is None:
            self.rows = unknowns[:, None]
            self.columns = unknowns[None]
        else:
            self.rows = np.repeat(unknowns, np.diff(pattern.indptr))
            self.columns = pattern.indices

    def matrix(self, entries: np.ndarray) -> np.ndarray | sp.csr_matrix:
        if self.pattern is None:
            return entries
        arrays = (entries, self.columns.copy(), self.pattern.indptr.copy())
        return sp.csr_matrix(arrays, self.pattern.shape)

    def within_domain(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries and their steps. A step that leaves the domain is turned round."""
        entries = self._quotients(steps)
        is_outside = ~np.isfinite(entries)
        if is_outside.any():
            steps = np.where(self._columns_with(is_outside), -steps, steps)
            entries = self._quotients(steps)
        return entries, steps

    def refined(self, entries: np.ndarray, steps: np.ndarray, precision: float) -> np.ndarray:
        """The entries, corrected by shorter steps where a step is long for its unknown.

        A tiny unknown may be a trace quantity, or just near zero. Where a step on its own scale
        gives another answer than round-off explains, that answer is the right one.
        """
        x = self.x
        shorten = np.abs(steps) > LONG_STEP * np.abs(x)
        for _ in range(MOST_SHORTENINGS):
            steps = np.where(x == 0, 1e-5 * steps, np.sqrt(precision) * x) * shorten
            if not (np.abs(steps) > SHORTEST_STEP).any():
                break
            finer = self._quotients(steps)
            gaps = np.abs(finer - entries)
            # A row's round-off is relative to the size of its terms, which may cancel.
            term_sizes = np.abs(self.value) + abs(self.matrix(np.nan_to_num(finer))) @ np.abs(x)
            round_off = 100 * precision * term_sizes[self.rows]
            is_round_off = gaps * np.abs(steps[self.columns]) <= round_off
            is_close = gaps <= 1e-6 * np.abs(finer)
            differs = ~(is_round_off | is_close) & (finer != 0) & np.isfinite(finer)
            entries = np.where(differs, finer, entries)
            # Only an unknown at zero has no scale of its own, so only its step shrinks again.
            shorten = (x == 0) & self._columns_with(differs)
        return entries

    def _quotients(self, steps: np.ndarray) -> np.ndarray:
        """The difference quotient of each entry. A column whose step is zero is not moved."""
        x = self.x
        colours = self.colours
        steps = (x + steps) - x  # as rounding leaves them
        changes = np.zeros((colours.max() + 1, x.size))
        for colour in np.unique(colours[steps != 0]):
            moved = x + steps * (colours == colour)
            changes[colour] = value_or_nan(self.function, moved, x.size) - self.value
        divisors = np.where(steps != 0, steps, 1.0)
        return changes[colours[self.columns], self.rows] / divisors[self.columns]

    def _columns_with(self, is_marked: np.ndarray) -> np.ndarray:
        """For each column, whether any of its entries is marked."""
        has_mark = np.zeros(self.x.size, dtype=bool)
        has_mark[np.broadcast_to(self.columns, is_marked.shape)[is_marked]] = True
        return has_mark
