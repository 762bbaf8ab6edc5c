import math
from functools import reduce

import numpy as np
import scipy.sparse as sp

from fastrom._models.compiled import CellKernel, Cells, CompiledModel
from fastrom._support import checks
from fastrom._support.jit import kernel, unsigned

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
    nz : int, optional
        With it, the flame is three-dimensional, and as deep as it is high.

    Raises
    ------
    InputError
        If an axis has fewer than two cells.
    """

    n_parameters = 2
    n_channels = 4
    _uniform_start = COLD

    def __init__(self, nx: int = 64, ny: int = 32, nz: int | None = None) -> None:
        self.nx = checks.integer(nx, "nx", minimum=2)
        self.ny = checks.integer(ny, "ny", minimum=2)
        self.nz = None if nz is None else checks.integer(nz, "nz", minimum=2)
        self.grid = (self.ny, self.nx) if self.nz is None else (self.nz, self.ny, self.nx)
        self.n_dofs = 4 * math.prod(self.grid)

    def settings(self) -> dict[str, int]:
        return {"nx": self.nx, "ny": self.ny} | ({} if self.nz is None else {"nz": self.nz})

    def _sparsity(self) -> sp.spmatrix:
        assert self.grid is not None
        lines = [sp.diags([1.0, 1.0], [-1, 1], shape=(n, n)) for n in self.grid[::-1]]
        reaction = [[1, 1, 1, 0]] * 3 + [[1, 1, 1, 1]]
        transport = sp.kron(reduce(sp.kronsum, lines), sp.eye(4), format="csr")
        return transport + sp.kron(sp.eye(self.n_dofs // 4), sp.csr_matrix(reaction), format="csr")

    def _kernel(self, cells: Cells) -> CellKernel:
        places = np.unravel_index(cells.numbers, (self.nz or 1, self.ny, self.nx))
        layers, rows, columns = map(unsigned, places)
        geometry = (
            self.nx,
            self.ny,
            self.nz or 1,
            layers,
            rows,
            columns,
            *self._transport(layers, rows, columns),
        )
        return CellKernel(_evaluate, lambda mus: (*geometry, *cells[1:], mus))

    def _transport(
        self, layers: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's weights of (below, south, west, own, east, north, above), and the inflow."""
        dx, nz = WIDTH / self.nx, self.nz or 1
        upstream = DIFFUSIVITY / dx**2 + FLOW_SPEED / (2 * dx)
        downstream = DIFFUSIVITY / dx**2 - FLOW_SPEED / (2 * dx)
        across, up = (
            DIFFUSIVITY * (self.ny / HEIGHT) ** 2,
            DIFFUSIVITY * ((self.nz or 0) / HEIGHT) ** 2,
        )
        own = -upstream - downstream - 2 * across - 2 * up
        weights = np.tile([up, across, upstream, own, downstream, across, up], (rows.size, 1))
        # A Neumann ghost repeats the second cell from the wall.
        weights[layers == 0, 6] += up
        weights[layers == nz - 1, 0] += up
        weights[rows == 0, 5] += across
        weights[rows == self.ny - 1, 1] += across
        weights[columns == self.nx - 1, 2] += downstream
        # The Dirichlet ghost is (8/3) g - 2 w0 + (1/3) w1.
        weights[columns == 0, 3] -= 2 * upstream
        weights[columns == 0, 4] += upstream / 3
        is_inlet = _middle_third(nz)[:, None] & _middle_third(self.ny)
        return weights, 8 / 3 * upstream * np.where(is_inlet[..., None], INLET, COLD)


def _middle_third(n: int) -> np.ndarray:
    """In integers, since a cell centre can lie exactly on either limit."""
    centres = 3 * (2 * np.arange(n) + 1)
    return (centres > 2 * n) & (centres <= 4 * n)


@kernel
def _evaluate(
    nx: int,
    ny: int,
    nz: int,
    layers: np.ndarray,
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
            below, south, west, own = weights[i, 0], weights[i, 1], weights[i, 2], weights[i, 3]
            east, north, above = weights[i, 4], weights[i, 5], weights[i, 6]
            layer, row, column = layers[i], rows[i], columns[i]
            for c in range(4):
                k = np.int64(indptr[4 * i + c])
                total = own * x[4 * i + c] + YIELDS[c] * rate
                if layer > 0:
                    total += below * x[indices[k]]
                    values[k] = below
                    k += 1
                if row > 0:
                    total += south * x[indices[k]]
                    values[k] = south
                    k += 1
                if column > 0:
                    total += west * x[indices[k]]
                    values[k] = west
                    k += 1
                else:
                    total += forcing[layer, row, c]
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
                    k += 1
                if layer < nz - 1:
                    total += above * x[indices[k]]
                    values[k] = above
                f[4 * i + c] = total
