"""Tables in several variables and special functions, as polynomials on the cells of a grid."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .curves import interp
from .functions import as_array, where_
from .handlers import DOMAIN_ERRORS, RefusalError, refuse_if_caught
from .scalars import HOOKS
from .standins import holds_trace, plain, wrap

# A special function is fitted to this accuracy, on [-1, 1] and on each octave beyond.
DEGREE, ACCURACY, OCTAVES = 12, 2e-13, 60
# It is NaN closer to a pole than this share of x, and in an octave that needs more pieces.
NARROWEST, MOST_PIECES = 1e-4, 256
DEGREES = {"linear": 1, "slinear": 1, "nearest": 0}


def evaluated(table: Any, *arguments: Any, **options: Any) -> Any:
    """One of SciPy's tables at traced points, or None if it is not one of those known."""
    owner = getattr(table, "__self__", table)
    if not type(owner).__module__.startswith("scipy.interpolate"):
        return None
    from scipy.interpolate import BivariateSpline, RegularGridInterpolator

    if isinstance(owner, RegularGridInterpolator) and len(arguments) == 1:
        return _regular(owner, arguments[0], options.get("method") or owner.method)
    pointwise = options == {"grid": False} or (
        getattr(table, "__name__", "") == "ev" and not options
    )
    if isinstance(owner, BivariateSpline) and len(arguments) == 2 and pointwise:
        edges = [np.unique(knots) for knots in owner.get_knots()]
        points = [np.clip(as_array(x), e[0], e[-1]) for x, e in zip(arguments, edges, strict=True)]
        return _on_cells(lambda at: owner.ev(*at), edges, max(owner.degrees), points)
    return None


def interpn(
    points: Any,
    values: Any,
    xi: Any,
    method: str = "linear",
    bounds_error: bool = True,
    fill_value: Any = np.nan,
) -> Any:
    from scipy.interpolate import RegularGridInterpolator

    if holds_trace([points, values]):
        raise RefusalError("interpn can be traced on a constant table only; write it with np.where")
    table = RegularGridInterpolator(
        plain(points), plain(values), bounds_error=bounds_error, fill_value=fill_value
    )
    return _regular(table, xi, method)


def _regular(table: Any, xi: Any, method: str) -> Any:
    if method not in DEGREES or table.values.ndim != len(table.grid):
        raise RefusalError(
            "a RegularGridInterpolator can be traced with one value at each point, and the method "
            "linear or nearest; for a smooth table use RectBivariateSpline"
        )
    if table.bounds_error:
        refuse_if_caught(DOMAIN_ERRORS, "a table with bounds_error")
    if not isinstance(xi, tuple):
        xi = as_array(xi)
        xi = np.moveaxis(xi.reshape(-1, len(table.grid)) if xi.ndim == 1 else xi, -1, 0)
    points, edges = [as_array(x) for x in xi], [np.sort(knots) for knots in table.grid]
    cells = edges if DEGREES[method] else [np.r_[e[0], (e[1:] + e[:-1]) / 2, e[-1]] for e in edges]
    result = _on_cells(lambda at: table(tuple(at), method=method), cells, DEGREES[method], points)
    if table.bounds_error or table.fill_value is not None:
        for x, knots in zip(points, edges, strict=True):
            outside = np.nan if table.bounds_error else table.fill_value
            result = where_((x < knots[0]) | (x > knots[-1]), outside, result)
    return result


def _on_cells(
    real: Callable[[Sequence[np.ndarray]], np.ndarray],
    edges: list[np.ndarray],
    degree: int,
    points: list[Any],
) -> Any:
    """`real` is a polynomial of `degree` in each variable on each cell."""
    nodes = chebyshev.chebpts1(degree + 1)
    at = [(e[:-1, None] + np.diff(e)[:, None] * (nodes + 1) / 2).ravel() for e in edges]
    values = real(np.meshgrid(*at, indexing="ij"))
    values = values.reshape([n for e in edges for n in (e.size - 1, degree + 1)])
    inverse = np.linalg.inv(np.vander(nodes))
    for axis in range(1, values.ndim, 2):
        values = np.moveaxis(np.tensordot(inverse, values, (1, axis)), 0, axis)
    ordered = values.transpose([*range(1, values.ndim, 2), *range(0, values.ndim, 2)])
    cell: Any = 0
    offsets: list[Any] = []
    for x, knots in zip(points, edges, strict=True):
        piece, offset = _located(x, knots)
        cell, offsets = cell * (knots.size - 1) + piece, [*offsets, offset]
    return _horner(ordered.reshape(*ordered.shape[: len(edges)], -1), cell, offsets)


def _located(x: Any, knots: np.ndarray) -> tuple[Any, Any]:
    """The piece that holds x, and where in it, from -1 to 1."""
    numbers = np.arange(knots.size - 1)
    piece = np.floor(interp(x, knots, np.r_[numbers, numbers[-1]]))
    start, width = _entry(knots[:-1], piece), _entry(np.diff(knots), piece)
    return piece, 2 * (x - start) / width - 1


def _entry(column: np.ndarray, number: Any) -> Any:
    return interp(number, np.arange(column.size), column)


def _horner(coefficients: np.ndarray, cell: Any, offsets: list[Any]) -> Any:
    if not offsets:
        return _entry(coefficients, cell)
    total = _horner(coefficients[0], cell, offsets[1:])
    for row in coefficients[1:]:
        total = total * offsets[0] + _horner(row, cell, offsets[1:])
    return total


def special(function: Any, *operands: np.ndarray) -> np.ndarray:
    """A function of one traced operand. The others are numbers, such as an order."""
    traced = [place for place, each in enumerate(operands) if holds_trace(each)]
    others = tuple(each.item() for each in operands if not holds_trace(each) and each.size == 1)
    if len(traced) != 1 or len(others) != len(operands) - 1 or getattr(function, "nout", 1) != 1:
        raise RefusalError(
            f"{function.__name__} can be traced in one argument, with single numbers as the "
            "others; "
            "write it with elementary functions, or as a table"
        )
    knots, coefficients, at_zero = _fitted(function, traced[0], others)
    x, is_known = as_array(wrap(operands[traced[0]])), np.isfinite(coefficients).all(axis=0)
    piece, offset = _located(x, knots)
    values = _horner(np.where(is_known, coefficients, 0), piece, [offset])
    values = where_(_entry(1.0 * is_known, piece) * (abs(x) <= knots[-1]), values, np.nan)
    return np.asarray(
        plain(values if is_known[knots.searchsorted(0)] else where_(x == 0, at_zero, values))
    )


@lru_cache(32)
def _fitted(
    function: Any, place: int, others: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, float]:
    def real(x: np.ndarray) -> np.ndarray:
        return function(*others[:place], x, *others[place:])

    octaves = 2.0 ** np.arange(OCTAVES + 1)
    ends = np.r_[-octaves[::-1], 0, octaves]
    pieces: list[tuple[float, np.ndarray]] = []
    with np.errstate(all="ignore"):
        for low, high in pairwise(ends):
            found = [
                each
                for each, _ in zip(_pieces(real, low, high), range(MOST_PIECES + 1), strict=False)
            ]
            pieces += found if len(found) <= MOST_PIECES else [(low, np.full(DEGREE + 1, np.nan))]
        starts, rows = zip(*pieces, strict=True)
        return np.r_[starts, ends[-1]], np.transpose(rows), float(real(np.zeros(1))[0])


_NODES = chebyshev.chebpts1(DEGREE + 1)
_CHECKED = np.linspace(-0.999, 0.999, 2 * DEGREE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))


def _pieces(
    real: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> Iterator[tuple[float, np.ndarray]]:
    middle, half = (low + high) / 2, (high - low) / 2
    series, wanted = _TO_SERIES @ real(middle + half * _NODES), real(middle + half * _CHECKED)
    # Rounding x itself moves a steep function by this much.
    allowed = ACCURACY * np.abs(wanted).max() + 1e-15 * abs(middle) * np.ptp(wanted) / half + 1e-300
    if np.abs(chebyshev.chebval(_CHECKED, series) - wanted).max() <= allowed < np.inf:
        powers = chebyshev.cheb2poly(series)
        yield low, np.r_[np.zeros(DEGREE + 1 - powers.size), powers[::-1]]
    elif not np.isfinite(wanted).any() or half < max(NARROWEST * abs(middle), 2.0**-OCTAVES):
        yield low, np.full(DEGREE + 1, np.nan)
    else:
        yield from _pieces(real, low, middle)
        yield from _pieces(real, middle, high)


HOOKS["special"] = special
