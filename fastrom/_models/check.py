"""`check_model`: a user's Jacobian, pattern and sampled rows, compared with their velocity."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fastrom._support import checks
from fastrom._support.batch import Batch
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .base import Model, require_model
from .differences import typical_sizes
from .sample import Sample

STEP = 1e-6  # of the central differences, relative to each unknown's typical size
MOST_COLUMNS = 2000  # A larger Jacobian is searched by bisection, instead of column by column.
N_DIRECTIONS = 8
N_SAMPLES = 8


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
    mu = require_model(model).checked_mu(mu)
    checks.positive(tolerance, "tolerance")
    start = model.initial_state(mu)
    layout = model.layout(start.size)
    if x is None:
        noise = np.random.default_rng(0).uniform(0.02, 0.1, start.size)
        x = start + typical_sizes(start, layout.quantities()) * noise
    x = checks.vector(x, "x", start.size)
    u = model.checked_inputs(np.full(model.n_inputs, 0.5) if u is None else u)

    checker = _Checker(model, layout, x=x, t=t, mu=mu, u=u, tolerance=tolerance)
    checker.check_jacobian()
    if model.can_sample:
        checker.check_samples()


class _Checker:
    """A model's velocity and Jacobian at one point, and the checks that are made there."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        *,
        x: np.ndarray,
        t: float,
        mu: np.ndarray,
        u: np.ndarray,
        tolerance: float,
    ) -> None:
        self.model = model
        self.layout = layout
        self.x = x
        self.new_batch = partial(Batch.of, mu, t, u)
        self.velocity_at = partial(model.velocity, t=t, mu=mu, u=u)
        self.sizes = typical_sizes(x, layout.quantities())
        self.velocity = checks.finite_array(self.velocity_at(x), "the velocity")
        self.jacobian = model.jacobian(x, t, mu, u)
        self.pattern = None if model.sparsity is None else model.sparsity.tocsc()

        random = np.random.default_rng(2).standard_normal((N_DIRECTIONS, x.size))
        self.directions = self.sizes * random
        # Each row is judged on its own scale, above the round-off of differencing it.
        derivatives = [self._central_difference(direction) for direction in self.directions]
        round_off = 1e-14 / STEP * np.abs(self.velocity) + 1e-300
        self.allowed = tolerance * np.abs(derivatives).max(axis=0) + round_off  # (row,)

    def check_jacobian(self) -> None:
        """Compare the Jacobian and its pattern with central differences."""
        if self.x.size > MOST_COLUMNS:
            self._check_column(self._suspect_column())
            return
        for j in range(self.x.size):
            self._check_column(j)

    def check_samples(self) -> None:
        """Compare the sampled velocity and Jacobian-vector products with the full ones.

        Every cell is tried, in scattered samples so that stencils reach outside them.
        """
        jvps = (self.jacobian @ self.directions.T).T
        state_jet = np.vstack([self.x, self.directions])
        velocity_jet = np.vstack([self.velocity, jvps])
        n_cells = self.layout.n_cells
        shuffled = np.random.default_rng(1).permutation(n_cells)
        for cells in np.array_split(shuffled, min(N_SAMPLES, n_cells)):
            sample = self.model.sample(self.layout, np.sort(cells))
            sampled = self._evaluate_sample(sample, state_jet)
            full = velocity_jet[:, sample.rows]
            is_wrong = ~(np.abs(sampled - full) <= self.allowed[sample.rows])  # NaN is wrong too.
            if is_wrong.any():
                j, i = np.argwhere(is_wrong)[0]
                what = "Jacobian action" if j else "velocity"
                raise InputError(
                    f"the sampled {what} is {sampled[j, i]:.8g} in row {sample.rows[i]}, but the "
                    f"full one is {full[j, i]:.8g}; correct the sampled function, or the stencil "
                    "that sparsity gives this row"
                )

    def _central_difference(self, direction: np.ndarray) -> np.ndarray:
        ahead = self.velocity_at(self.x + STEP * direction)
        behind = self.velocity_at(self.x - STEP * direction)
        return (ahead - behind) / (2 * STEP)

    def _check_column(self, j: int) -> None:
        """Raise at the first entry of column j that is missing from the pattern, or is wrong."""
        size = self.sizes[j]
        direction = np.zeros(self.sizes.size)
        direction[j] = size
        expected = self._central_difference(direction)
        actual = self.jacobian @ direction
        if self.pattern is not None:
            is_missing = np.abs(expected) > self.allowed
            is_missing[self.pattern[:, j].indices] = False
            if is_missing.any():
                i = np.flatnonzero(is_missing)[0]
                raise InputError(
                    f"sparsity lacks the entry [{i}, {j}], where the Jacobian is "
                    f"{expected[i] / size:.6g}; add it to the pattern"
                )
        is_wrong = ~(np.abs(actual - expected) <= self.allowed)  # NaN is wrong too.
        if is_wrong.any():
            i = np.flatnonzero(is_wrong)[0]
            raise InputError(
                f"jacobian[{i}, {j}] is {actual[i] / size:.6g}, but finite differences give "
                f"{expected[i] / size:.6g}; correct the derivative of velocity[{i}] by x[{j}]"
            )

    def _suspect_column(self) -> int:
        """A column behind a wrong Jacobian-vector product, by bisection; or any if it is right."""
        moves = np.copysign(self.sizes, self.directions[0])

        def misfit(columns: np.ndarray) -> float:
            direction = np.zeros(self.sizes.size)
            direction[columns] = moves[columns]
            gap = np.abs(self.jacobian @ direction - self._central_difference(direction))
            return float(np.nan_to_num(gap / self.allowed, nan=np.inf).max())

        columns = np.arange(self.sizes.size)
        while columns.size > 1 and misfit(columns) > 1:
            columns = max(np.array_split(columns, 2), key=misfit)
        return int(columns[0])

    def _evaluate_sample(self, sample: Sample, state_jet: np.ndarray) -> np.ndarray:
        """The sample's jet, (1 + direction, row), from the state's, (1 + direction, unknown)."""
        batch = self.new_batch()
        states = np.ascontiguousarray(sample.part.of(state_jet.T).T[:, None])
        out = np.zeros((len(state_jet), 1, sample.rows.size))
        for operation in sample.bind(batch, states, out, np.zeros(sample.part.width)):
            operation()
        if batch.errors:
            error = batch.errors[0]
            raise InputError(f"the sampled evaluation failed: {error!r}") from error
        return out[:, 0]
