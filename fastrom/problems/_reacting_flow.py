import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fastrom._models.compiled import CellKernel, Cells, CompiledModel
from fastrom._support import checks
from fastrom._support.jit import bind, kernel, unsigned

WIDTH, HEIGHT = 1.8, 0.9
DIFFUSIVITY, FLOW_SPEED = 2.0, 50.0
DENSITY, GAS_CONSTANT, REACTION_HEAT = 1.39e-3, 8.314, 9800.0
W_H2, W_O2, W_H2O = 2.016, 31.9, 18.0
INLET = (950.0, 0.0282, 0.2259, 0.0)
COLD = (300.0, 0.0, 0.0, 0.0)
# The change of (T, H2, O2, H2O) per unit of reaction rate.
YIELDS = tuple(w / DENSITY for w in (2 * W_H2O * REACTION_HEAT, -2 * W_H2, -W_O2, 2 * W_H2O))


class ReactingFlow(CompiledModel):
    """A premixed hydrogen flame with channels (T, H2, O2, H2O).

    mu is the Arrhenius factor A and the activation energy E.

    Parameters
    ----------
    nx, ny : int
        The cells along and across the flow.

    Raises
    ------
    InputError
        If an axis has fewer than two cells.
    """

    n_parameters = 2
    n_channels = 4
    _uniform_start = COLD

    def __init__(self, nx: int = 64, ny: int = 32) -> None:
        self.nx = checks.integer(nx, "nx", minimum=2)
        self.ny = checks.integer(ny, "ny", minimum=2)
        self.grid = (self.ny, self.nx)
        self.n_dofs = 4 * self.nx * self.ny

    def settings(self) -> dict[str, int]:
        return {"nx": self.nx, "ny": self.ny}

    @cached_property
    def _transport(self) -> tuple[np.ndarray, np.ndarray]:
        """Per cell: weights of (south, west, own, east, north), and the left edge's forcing."""
        dx, dy = WIDTH / self.nx, HEIGHT / self.ny
        across = DIFFUSIVITY / dy**2
        upstream = DIFFUSIVITY / dx**2 + FLOW_SPEED / (2 * dx)
        downstream = DIFFUSIVITY / dx**2 - FLOW_SPEED / (2 * dx)
        weights = np.empty((self.ny, self.nx, 5))
        weights[:] = across, upstream, -upstream - downstream - 2 * across, downstream, across
        # A Neumann ghost repeats the second cell from the wall.
        weights[0, :, 4] += across
        weights[-1, :, 0] += across
        weights[:, -1, 1] += downstream
        # The Dirichlet ghost is (8/3) g - 2 w0 + (1/3) w1.
        weights[:, 0, 2] -= 2 * upstream
        weights[:, 0, 3] += upstream / 3
        # 0.3 < y <= 0.6 in integers, since a cell centre can lie exactly on either limit.
        centres = 3 * (2 * np.arange(self.ny) + 1)
        is_inlet = (centres > 2 * self.ny) & (centres <= 4 * self.ny)
        forcing = 8 / 3 * upstream * np.where(is_inlet[:, None], INLET, COLD)
        return weights.reshape(-1, 5), forcing

    def _sparsity(self) -> sp.spmatrix:
        lines = [sp.diags([1.0, 1.0], [-1, 1], shape=(n, n)) for n in (self.nx, self.ny)]
        reaction = [[1, 1, 1, 0]] * 3 + [[1, 1, 1, 1]]
        return sp.kron(sp.kronsum(*lines), sp.eye(4)) + sp.kron(sp.eye(self.n_dofs // 4), reaction)

    def _kernel(self, cells: Cells) -> CellKernel:
        weights, forcing = self._transport
        rows, columns = (unsigned(part) for part in np.divmod(cells.numbers, self.nx))
        geometry = self.nx, rows, columns, weights[cells.numbers], forcing, *cells[1:]
        return lambda batch, *arrays: bind(_evaluate, *geometry, batch.mus, *arrays)


@kernel
def _evaluate(
    nx: int,
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    forcing: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    mus: np.ndarray,
    states: np.ndarray,
    velocities: np.ndarray,
    jacobians: np.ndarray,
) -> None:
    ny = len(forcing)
    for b in range(len(states)):
        x, f, values = states[b], velocities[b], jacobians[b]
        factor = mus[b, 0] * ((DENSITY / W_H2) ** 2 * DENSITY / W_O2)
        activation = mus[b, 1] / GAS_CONSTANT
        for i in range(rows.size):
            coldness, fuel, oxygen = 1.0 / x[4 * i], x[4 * i + 1], x[4 * i + 2]
            arrhenius = factor * math.exp(-activation * coldness)
            by_oxygen = arrhenius * fuel * fuel
            by_fuel = 2.0 * arrhenius * fuel * oxygen
            rate = by_oxygen * oxygen
            by_temperature = rate * activation * coldness * coldness
            south, west, own = weights[i, 0], weights[i, 1], weights[i, 2]
            east, north = weights[i, 3], weights[i, 4]
            row, column = rows[i], columns[i]
            for c in range(4):
                k = np.int64(indptr[4 * i + c])
                total = own * x[4 * i + c] + YIELDS[c] * rate
                if row > 0:
                    total += south * x[indices[k]]
                    values[k] = south
                    k += 1
                if column > 0:
                    total += west * x[indices[k]]
                    values[k] = west
                    k += 1
                else:
                    total += forcing[row, c]
                values[k] = YIELDS[c] * by_temperature + (own if c == 0 else 0.0)
                values[k + 1] = YIELDS[c] * by_fuel + (own if c == 1 else 0.0)
                values[k + 2] = YIELDS[c] * by_oxygen + (own if c == 2 else 0.0)
                k += 3
                if c == 3:
                    values[k] = own
                    k += 1
                if column < nx - 1:
                    total += east * x[indices[k]]
                    values[k] = east
                    k += 1
                if row < ny - 1:
                    total += north * x[indices[k]]
                    values[k] = north
                f[4 * i + c] = total
