"""SciPy's tables in several variables, evaluated points traced points."""

from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .arguments import Function, refuse_argument
from .curves import components
from .functions import as_array, where_
from .handlers import DOMAIN_ERRORS, RefusalError, refuse_if_caught
from .standins import concrete, holds_trace
from .tables import entry, horner, piece_of


def rule_of(table: Any, method: str) -> Function | None:
    """The rule for a method of a library's object, if that is one of the known tables."""
    if not type(table).__module__.startswith("scipy.interpolate"):
        return None
    from scipy.interpolate import BivariateSpline, RegularGridInterpolator

    if isinstance(table, RegularGridInterpolator) and method == "__call__":
        return partial(_regular_grid, table)
    if isinstance(table, BivariateSpline) and method in ("__call__", "ev"):
        return partial(_bivariate_spline, table, grid=method == "__call__")
    return None


def interpn(
    points: Any,
    values: Any,
    xi: Any,
    method: str = "linear",
    bounds_error: bool = True,
    fill_value: Any = np.nan,
) -> Any:
    """`scipy.interpolate.interpn`, on a constant grid with constant values."""
    from scipy.interpolate import RegularGridInterpolator

    if holds_trace([points, values]):
        raise RefusalError(
            "interpn can be traced with constant points and values only; write it with np.where"
        )
    table = RegularGridInterpolator(concrete(points), concrete(values), bounds_error=bounds_error)
    table.fill_value = fill_value  # It may be traced, which the constructor would not accept.
    return _regular_grid(table, xi, method)


def _regular_grid(table: Any, xi: Any, /, method: str | None = None) -> Any:
    """Call a `RegularGridInterpolator`, which is multilinear or takes the nearest knot."""
    method = method or table.method
    if method not in ("linear", "slinear", "nearest"):
        remedy = "use linear or nearest, or for a smooth table RectBivariateSpline"
        refuse_argument("a table on a regular grid", "method", method, remedy)
    if table.bounds_error:
        refuse_if_caught(DOMAIN_ERRORS, "a table with bounds_error")
    grid = [np.asarray(knots, float) for knots in table.grid]
    points = _coordinates(xi, len(grid))
    values: Any = np.asarray(table.values)
    corner: Any = 0  # the cell's first corner, as an index into the flattened grid
    shares = []  # for each axis to interpolate along, its stride and the place in the cell
    for axis, (x, knots) in enumerate(zip(points, grid, strict=True)):
        stride = int(np.prod(values.shape[axis + 1 : len(grid)]))
        piece = piece_of(x, knots[1:-1])
        if knots.size > 1:
            share = (x - entry(knots[:-1], piece)) / entry(np.diff(knots), piece)
            if method == "nearest":
                piece = piece + (share > 0.5)
            else:
                shares.append((stride, share))
        corner = corner + stride * piece

    def component(index: tuple[int, ...]) -> Any:
        result = _multilinear(values[(..., *index)].ravel(), corner, shares)
        return _filled(table, points, result)

    shape = values.shape[len(grid) :]
    return components(component, shape, 0)


def _coordinates(xi: Any, n_axes: int) -> list[Any]:
    """The points' coordinates along each axis, from a tuple of them or an array (..., axis)."""
    if isinstance(xi, tuple) and len(xi) > 1:
        return [as_array(x) for x in xi]
    xi = as_array(xi[0] if isinstance(xi, tuple) else xi)
    if xi.ndim == 1 and n_axes == 1:
        return [xi]
    return list(np.moveaxis(xi.reshape(-1, n_axes) if xi.ndim == 1 else xi, -1, 0))


def _multilinear(values: np.ndarray, corner: Any, shares: list[tuple[int, Any]]) -> Any:
    """Interpolate flat values in the cell at `corner`, one axis of `shares` at a time."""
    if not shares:
        return entry(values, corner)
    stride, share = shares[0]
    low = _multilinear(values, corner, shares[1:])
    high = _multilinear(values, corner + stride, shares[1:])
    return (1 - share) * low + share * high


def _filled(table: Any, points: list[Any], result: Any) -> Any:
    """The result, with the table's fill value outside its grid, or NaN where it would raise."""
    fill = np.nan if table.bounds_error else table.fill_value
    if fill is None:
        return result
    for x, knots in zip(points, table.grid, strict=True):
        result = where_((x < knots[0]) | (x > knots[-1]), fill, result)
    return result


def _bivariate_spline(
    spline: Any, x: Any, y: Any, /, dx: int = 0, dy: int = 0, grid: bool = True
) -> Any:
    """Call a `BivariateSpline`, as a polynomial on each cell of its knots.

    Beyond them, FITPACK takes the nearest edge.
    """
    points = [as_array(x), as_array(y)]
    if grid:
        points = [points[0].reshape(-1, 1), points[1].reshape(1, -1)]
    edges = [
        np.unique(knots[degree : knots.size - degree])
        for knots, degree in zip(spline.get_knots(), spline.degrees, strict=True)
    ]
    cell: Any = 0
    offsets = []
    for coordinate, knots in zip(points, edges, strict=True):
        inside = np.clip(coordinate, knots[0], knots[-1])
        piece = piece_of(inside, knots[1:-1])
        cell = cell * (knots.size - 1) + piece
        offsets.append(2 * (inside - entry(knots[:-1], piece)) / entry(np.diff(knots), piece) - 1)
    coefficients = _on_cells(partial(spline.ev, dx=dx, dy=dy), edges, max(spline.degrees))
    return horner(coefficients, cell, offsets)


def _on_cells(function: Function, edges: list[np.ndarray], degree: int) -> np.ndarray:
    """(power of x, power of y, cell): the coefficients, with each cell scaled to [-1, 1]."""
    nodes = chebyshev.chebpts1(degree + 1)
    points = [
        (knots[:-1, None] + np.diff(knots)[:, None] * (nodes + 1) / 2).ravel() for knots in edges
    ]
    values = function(*np.meshgrid(*points, indexing="ij"))
    values = values.reshape(edges[0].size - 1, nodes.size, edges[1].size - 1, nodes.size)
    inverse = np.linalg.inv(np.vander(nodes))
    coefficients = np.einsum("pa,qb,iajb->pqij", inverse, inverse, values, optimize=True)
    return coefficients.reshape(nodes.size, nodes.size, -1)
