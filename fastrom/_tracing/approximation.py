"""A function of one variable as polynomial pieces, accurate relative to its own size.

Each octave of |x| is bisected until a polynomial fits on every piece. Towards zero and towards
infinity the octaves end in a tail, which is a power or a logarithm of x.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

RealFunction = Callable[[np.ndarray], np.ndarray]

DEGREE = 12
ACCURACY = 2e-13  # as a share of a piece's largest value
TAIL_ACCURACY = 5e-13  # as a share of each value
NEGLIGIBLE = 1e-280  # Below this, SciPy's own functions underflow in their various ways.
OCTAVES = 60  # above 1
NARROWEST = 2.0**-41  # half of a piece, as a share of |x|
MOST_PIECES = 256  # in an octave
FEW_PIECES = 8  # in an octave that follows one in which nothing fitted
FURTHEST_ROOT = 2  # that is closed in on, which takes dozens of pieces
# The tail at zero begins at the first of these powers of 1/2 at which it fits.
DEPTHS = (*range(8), *range(8, 64, 4), 64, 96, 128, 256, 512, 990)
DEEPEST = 1000  # It is checked down to this power.


def _with_few_bits(points: np.ndarray) -> np.ndarray:
    """The points, with few enough bits that none of even the narrowest piece is rounded."""
    return np.round(1024 * points) / 1024


# On [-1, 1]: where a piece interpolates the function, and where it is compared with it.
_NODES = _with_few_bits(chebyshev.chebpts1(DEGREE + 1))
_CHECKED = _with_few_bits(np.linspace(-0.999, 0.999, 2 * DEGREE))
# From values at the nodes to Chebyshev coefficients, and from those to the powers' coefficients.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, DEGREE - k)) for k in range(DEGREE + 1)]
)


class Piece(NamedTuple):
    """A polynomial on the interval from `low` to `high`. It is NaN where nothing fits."""

    low: float
    high: float
    powers: np.ndarray  # the coefficients, rising, with the piece scaled to [-1, 1]
    has_small_values: bool = False  # beside its largest, as around a root


class Tail(NamedTuple):
    """The curve factor * u**power + logarithm * log(u), where u = x / start."""

    start: float
    factor: float = np.nan
    power: float = 0.0
    logarithm: float = 0.0


class Approximation(NamedTuple):
    """A function on the whole real line, as sorted pieces and four tails."""

    edges: np.ndarray  # between the pieces
    middles: np.ndarray  # (piece,)
    half_widths: np.ndarray  # (piece,)
    coefficients: np.ndarray  # (falling power, piece)
    # Towards -inf, below zero, above zero and towards inf. One that starts at zero is not needed.
    tails: tuple[Tail, Tail, Tail, Tail]
    at_zero: float


def approximation(function: RealFunction) -> Approximation:
    """Approximate an elementwise function of real arrays."""
    with np.errstate(all="ignore"):
        below, far_below, negative = _side(function, -1.0)
        above, far_above, positive = _side(function, 1.0)
        pieces = sorted(negative + positive, key=lambda piece: piece.low)
        starts, pieces = _without_repeats(*_with_end_points(function, pieces))
        at_zero = float(function(np.zeros(1))[0])
    return Approximation(
        edges=np.array(starts[1:]),
        middles=np.array([(piece.low + piece.high) / 2 for piece in pieces]),
        half_widths=np.array([(piece.high - piece.low) / 2 for piece in pieces]),
        coefficients=np.array([piece.powers[::-1] for piece in pieces]).T,
        tails=(far_below, below, above, far_above),
        at_zero=at_zero,
    )


def _side(function: RealFunction, sign: float) -> tuple[Tail, Tail, list[Piece]]:
    """For one sign of x: the tails at zero and at infinity, and the pieces between them."""
    depth, near, pieces = _near_zero(function, sign)
    coarse = _coarse(function, sign)
    most = MOST_PIECES
    for exponent in range(-depth, OCTAVES):
        low, high = sorted([sign * 2.0**exponent, sign * 2.0 ** (exponent + 1)])
        fitted = _bisected(function, low, high, most)
        most = MOST_PIECES if any(map(_is_known, fitted)) else FEW_PIECES
        if coarse and coarse.low <= low < high <= coarse.high and not all(map(_is_known, fitted)):
            fitted = [_restricted(coarse, low, high)]
            most = FEW_PIECES
        pieces += [part for piece in fitted for part in _refined(function, piece)]
    points = sign * 2.0 ** np.array([OCTAVES, OCTAVES + 1, 70, 100, 200, 400])
    return near, _tail(points, function(points)) or Tail(points[0]), pieces


def _near_zero(function: RealFunction, sign: float) -> tuple[int, Tail, list[Piece]]:
    """How many octaves below 1 are needed, and the tail or else the piece that follows them."""
    points = sign * 2.0 ** -np.arange(DEEPEST + 1.0)
    values = function(points)
    for depth in DEPTHS:
        low, high = sorted([0.0, points[depth]])
        (piece,) = _fitted(function, np.array([low]), np.array([high]))
        if piece and _is_known(piece) and _agree(_values(piece, points[depth:]), values[depth:]):
            return depth, Tail(0.0), [piece]
        if tail := _tail(points[depth:], values[depth:]):
            return depth, tail, []
    return DEPTHS[-1], Tail(points[DEPTHS[-1]]), []


def _coarse(function: RealFunction, sign: float) -> Piece | None:
    """The widest piece that ends at zero, for where SciPy's own small values are mostly noise."""
    ends = sign * 2.0 ** -np.arange(30.0)
    pieces = _fitted(function, np.minimum(ends, 0.0), np.maximum(ends, 0.0))
    return next((piece for piece in pieces if piece and _is_known(piece)), None)


def _restricted(piece: Piece, low: float, high: float) -> Piece:
    """The same polynomial as a piece on a narrower interval."""
    points = (low + high) / 2 + (high - low) / 2 * _NODES
    return Piece(low, high, (_TO_SERIES @ _values(piece, points)) @ _TO_POWERS)


def _values(piece: Piece, x: np.ndarray) -> np.ndarray:
    return polynomial.polyval(2 * (x - piece.low) / (piece.high - piece.low) - 1, piece.powers)


def _tail(points: np.ndarray, values: np.ndarray) -> Tail | None:
    """The tail from the first point on, if there is one that gives all the values."""
    if np.isnan(values).all():
        return Tail(points[0])
    ratios = points / points[0]
    candidates = [Tail(points[0], values[0] if abs(values[0]) > NEGLIGIBLE else 0.0)]
    (ordinary,) = np.nonzero((np.abs(values) > NEGLIGIBLE) & (np.abs(values) < 1 / NEGLIGIBLE))
    if ordinary.size > 2:  # Any two values lie on a power.
        last = ordinary[-1]
        power = np.log2(values[last] / values[0]) / np.log2(ratios[last])
        logarithm = (values[last] - values[0]) / np.log(ratios[last])
        candidates += [
            # A whole power comes first, since it has the right derivative at zero itself.
            Tail(points[0], values[0], np.rint(power)),
            Tail(points[0], values[0], power),
            Tail(points[0], values[0], logarithm=logarithm),
        ]
    for tail in candidates:
        if _agree(tail.factor * ratios**tail.power + tail.logarithm * np.log(ratios), values):
            return tail
    return None


def _agree(fitted: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether fitted values match the wanted ones, or overflow where those do."""
    is_close = np.abs(fitted - wanted) <= TAIL_ACCURACY * np.abs(fitted) + NEGLIGIBLE
    overflows = (np.abs(fitted) > 1 / NEGLIGIBLE) & ~(np.abs(wanted) < 1 / NEGLIGIBLE)
    return bool(np.where(np.isfinite(fitted) & np.isfinite(wanted), is_close, overflows).all())


def _bisected(function: RealFunction, low: float, high: float, most: int) -> list[Piece]:
    """Pieces that cover an interval. What needs over `most` of them, as beside a pole, is NaN."""
    pieces: list[Piece] = []
    lows = np.array([low])
    width = high - low
    while lows.size:
        fits = _fitted(function, lows, lows + width)
        pieces += [piece for piece in fits if piece]
        lows = lows[[piece is None for piece in fits]]
        if len(pieces) + 2 * lows.size > most or width / 4 < NARROWEST * min(abs(low), abs(high)):
            return pieces + [_constant(each, each + width, np.nan) for each in lows]
        width /= 2
        lows = np.r_[lows, lows + width]
    return pieces


def _fitted(function: RealFunction, lows: np.ndarray, highs: np.ndarray) -> list[Piece | None]:
    """A piece for each interval, or None where it takes a narrower one."""
    middles = (lows + highs)[:, None] / 2
    halves = (highs - lows)[:, None] / 2
    wanted = function(middles + halves * _CHECKED)
    powers = (function(middles + halves * _NODES) @ _TO_SERIES.T) @ _TO_POWERS
    errors = np.abs(polynomial.polyval(_CHECKED, powers.T) - wanted).max(axis=1)
    largest = np.abs(wanted).max(axis=1)
    # A steep function is moved by this much where SciPy rounds x on its way.
    noise = np.minimum(1e-15 * np.abs(middles / halves)[:, 0], 1e-11) * np.ptp(wanted, axis=1)
    fits = np.isfinite(errors) & (errors <= ACCURACY * largest + noise + 1e-300)
    has_small_values = (np.sign(wanted[:, :1]) * wanted).min(axis=1) < largest / 50
    pieces: list[Piece | None] = []
    for i, (low, high) in enumerate(zip(lows, highs, strict=True)):
        if (wanted[i] == wanted[i, 0]).all():
            pieces.append(_constant(low, high, wanted[i, 0]))
        elif not np.isfinite(wanted[i]).any():
            pieces.append(_constant(low, high, np.nan))
        else:
            pieces.append(Piece(low, high, powers[i], has_small_values[i]) if fits[i] else None)
    return pieces


def _refined(function: RealFunction, piece: Piece) -> list[Piece]:
    """A piece, or its halves if it holds small values, since its error follows its largest one.

    Towards a root at one of its ends, such as that of gammaln at 1, the halving goes on.
    """
    middle = (piece.low + piece.high) / 2
    if not piece.has_small_values or (middle - piece.low) / 2 < NARROWEST * abs(middle):
        return [piece]
    ends = np.array([piece.low, middle, piece.high])
    left, right = _fitted(function, ends[:2], ends[1:])
    if left is None or right is None:
        return [piece]
    is_root = (function(ends) == 0) & (np.abs(ends) <= FURTHEST_ROOT)
    left_pieces = _refined(function, left) if is_root[:2].any() else [left]
    right_pieces = _refined(function, right) if is_root[1:].any() else [right]
    return left_pieces + right_pieces


def _constant(low: float, high: float, value: float) -> Piece:
    return Piece(low, high, np.r_[value, np.zeros(DEGREE)])


def _is_known(piece: Piece) -> bool:
    return not np.isnan(piece.powers[0])


def _without_repeats(starts: list[float], pieces: list[Piece]) -> tuple[list[float], list[Piece]]:
    """The starts and pieces, without each constant piece that only repeats the one before."""
    kept = [0]
    for i, (before, piece) in enumerate(pairwise(pieces), start=1):
        is_repeat = np.array_equal(piece.powers, before.powers, equal_nan=True)
        if piece.powers[1:].any() or not is_repeat:
            kept.append(i)
    return [starts[i] for i in kept], [pieces[i] for i in kept]


def _with_end_points(
    function: RealFunction, pieces: list[Piece]
) -> tuple[list[float], list[Piece]]:
    """Where each piece starts to count, and the pieces.

    A point between two pieces belongs to the right one, unless that misses the function's value
    there, as at a jump or at the end of its domain.
    """
    starts = [pieces[0].low]
    kept = pieces[:1]
    values = function(np.array([piece.low for piece in pieces[1:]]))
    for piece, value in zip(pieces[1:], values, strict=True):
        if np.isnan(value) or _reaches(piece, -1.0, value):
            starts.append(piece.low)
            if value == 0:  # A root is kept exactly.
                piece.powers[0] -= polynomial.polyval(-1.0, piece.powers)
        else:
            if not _reaches(kept[-1], 1.0, value):
                starts.append(piece.low)
                kept.append(_constant(piece.low, piece.high, value))
            starts.append(np.nextafter(piece.low, np.inf))
        kept.append(piece)
    return starts, kept


def _reaches(piece: Piece, end: float, value: float) -> bool:
    """Whether a piece has this value at its `end`, which is -1 or 1."""
    fitted = polynomial.polyval(end, piece.powers)
    if not np.isfinite(fitted):
        return bool(fitted == value)
    return bool(abs(fitted - value) <= 1e-10 * np.abs(piece.powers).max() + NEGLIGIBLE)
