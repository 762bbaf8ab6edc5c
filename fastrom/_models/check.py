"""A check of a user's model against itself."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fastrom._support import checks
from fastrom._support.batch import Batch
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .base import Model, require_model
from .differences import Function, typical_sizes
from .sample import Case

STEP, MOST_COLUMNS = 1e-6, 2000


def check_model(
    model: Model,
    mu: ArrayLike,
    *,
    x: ArrayLike | None = None,
    t: float = 0.0,
    tolerance: float = 1e-4,
    u: ArrayLike | None = None,
) -> None:
    """Check a model against itself.

    Shapes, the Jacobian and the sparsity pattern are compared with central differences, and sampled
    rows with full ones.

    Parameters
    ----------
    model : Model
        The model to check.
    mu : array_like
        The parameter vector.
    x : array_like, optional
        Where to check; by default, the initial state with a little noise.
    t : float
        The time.
    tolerance : float
        Relative to the size of each row.
    u : array_like, optional
        The inputs' values, if the model has any; 0.5 by default.

    Raises
    ------
    InputError
        Naming the first wrong entry.
    """
    mu, rng = require_model(model).checked_mu(mu), np.random.default_rng(0)
    checks.positive(tolerance, "tolerance")
    start = model.initial_state(mu)
    layout = model.layout(start.size)
    if x is None:
        sizes = typical_sizes(start, layout.quantities())
        x = start + sizes * rng.uniform(0.02, 0.1, start.size)
    x = checks.vector(x, "x", start.size)
    u = model.checked_inputs(np.full(model.n_inputs, 0.5) if u is None else u)
    point = _Point(model, x, t, mu, u, typical_sizes(x, layout.quantities()), tolerance)
    for column in range(x.size) if x.size <= MOST_COLUMNS else point.suspect_columns():
        point.check_column(column)
    if model.can_sample:
        products = (point.jacobian @ point.directions.T).T
        jets = np.vstack([x, point.directions]), np.vstack([point.velocity, products])
        _check_sample(model, layout, Case(mu, t, u), *jets, point.allowed)


class _Point:
    def __init__(
        self,
        model: Model,
        x: np.ndarray,
        t: float,
        mu: np.ndarray,
        u: np.ndarray,
        sizes: np.ndarray,
        tolerance: float,
    ) -> None:
        self.velocity = checks.finite_array(model.velocity(x, t, mu, u), "the velocity")
        self.jacobian, self.sizes = model.jacobian(x, t, mu, u), sizes
        self.slope = partial(_central, partial(model.velocity, t=t, mu=mu, u=u), x)
        self.directions = sizes * np.random.default_rng(2).standard_normal((8, x.size))
        # Each row is judged on its own scale, above the round-off of differencing it.
        self.allowed = tolerance * np.abs([self.slope(d) for d in self.directions]).max(axis=0)
        self.allowed += 1e-14 / STEP * np.abs(self.velocity) + 1e-300
        self.columns = None if model.sparsity is None else model.sparsity.tocsc()

    def check_column(self, j: int) -> None:
        unit = np.zeros(self.sizes.size)
        unit[j] = size = self.sizes[j]
        expected, found = self.slope(unit), self.jacobian @ unit
        if self.columns is not None:
            missing = np.abs(expected) > self.allowed
            missing[self.columns[:, j].indices] = False
            for i in np.flatnonzero(missing)[:1]:
                raise InputError(
                    f"sparsity lacks the entry [{i}, {j}], where the Jacobian is "
                    f"{expected[i] / size:.6g}; add it to the pattern"
                )
        for i in np.flatnonzero(~(np.abs(found - expected) <= self.allowed))[:1]:
            raise InputError(
                f"jacobian[{i}, {j}] is {found[i] / size:.6g}, but finite differences give "
                f"{expected[i] / size:.6g}; correct the derivative of velocity[{i}] by x[{j}]"
            )

    def suspect_columns(self) -> list[int]:
        """Halve the columns behind a wrong product until one is left."""

        def misfit(columns: np.ndarray) -> float:
            direction = np.zeros(self.sizes.size)
            direction[columns] = np.copysign(self.sizes, self.directions[0])[columns]
            gap = np.abs(self.jacobian @ direction - self.slope(direction))
            return float(np.nan_to_num(gap / self.allowed, nan=np.inf).max())

        columns = np.arange(self.sizes.size)
        while columns.size > 1 and misfit(columns) > 1:
            columns = max(np.array_split(columns, 2), key=misfit)
        return [int(columns[0])]


def _central(function: Function, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return (function(x + STEP * direction) - function(x - STEP * direction)) / (2 * STEP)


def _check_sample(
    model: Model,
    layout: Layout,
    case: Case,
    states: np.ndarray,
    expected: np.ndarray,
    allowed: np.ndarray,
) -> None:
    """Every cell is tried, in scattered samples so that stencils reach outside them."""
    shuffled = np.random.default_rng(1).permutation(layout.n_cells)
    for cells in np.array_split(shuffled, min(8, layout.n_cells)):
        sample = model.sample(layout, np.sort(cells))
        batch = Batch.of(*case[:3])
        found = np.zeros((len(states), 1, sample.rows.size))
        for operation in sample.bind(
            batch,
            np.ascontiguousarray(sample.part.of(states.T).T[:, None]),
            found,
            np.zeros(sample.part.width),
        ):
            operation()
        if batch.errors:
            raise InputError(
                f"the sampled evaluation failed: {batch.errors[0]!r}"
            ) from batch.errors[0]
        gaps = np.abs(found[:, 0] - expected[:, sample.rows])
        for j, i in np.argwhere(~(gaps <= allowed[sample.rows]))[:1]:
            raise InputError(
                f"the sampled {'Jacobian action' if j else 'velocity'} is {found[j, 0, i]:.8g} in "
                f"row {sample.rows[i]}, but the full one is {expected[j, sample.rows[i]]:.8g}; "
                "correct the sampled function, or the stencil that sparsity gives this row"
            )
