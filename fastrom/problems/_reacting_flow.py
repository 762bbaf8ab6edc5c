"""A premixed hydrogen flame, which is Lee and Carlberg's second example.

    w_t = DIFFUSIVITY Laplace(w) - FLOW_SPEED w_x + YIELDS rate,    w = (T, H2, O2, H2O)
    rate = A (DENSITY H2 / W_H2)^2 (DENSITY O2 / W_O2) exp(-E / (GAS_CONSTANT T))

The differences are central. On the left, w is INLET in the middle third and COLD elsewhere. No
other boundary has a gradient across it. The units are cm, g, s and K.
"""

import math
from functools import reduce

import numpy as np
import scipy.sparse as sp

from fastrom._models.compiled import CellKernel, Cells, CompiledModel
from fastrom._support import checks
from fastrom._support.jit import kernel, unsigned

WIDTH = 1.8
HEIGHT = 0.9
DIFFUSIVITY = 2.0
FLOW_SPEED = 50.0
DENSITY = 1.39e-3
GAS_CONSTANT = 8.314
REACTION_HEAT = 9800.0
# Molecular weights.
W_H2 = 2.016
W_O2 = 31.9
W_H2O = 18.0
# These three are (T, H2, O2, H2O). The yields are their changes per unit of reaction rate.
INLET = (950.0, 0.0282, 0.2259, 0.0)
COLD = (300.0, 0.0, 0.0, 0.0)
YIELDS = tuple(w / DENSITY for w in (2 * W_H2O * REACTION_HEAT, -2 * W_H2, -W_O2, 2 * W_H2O))

# The points of a cell's stencil, in the order of their unknowns. The flow is from west to east.
BELOW, SOUTH, WEST, CENTRE, EAST, NORTH, ABOVE = range(7)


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
        settings = {"nx": self.nx, "ny": self.ny}
        if self.nz is not None:
            settings["nz"] = self.nz
        return settings

    def _sparsity(self) -> sp.spmatrix:
        """Transport couples a channel between neighbours, and the reaction a cell's channels."""
        assert self.grid is not None
        lines = [sp.diags([1.0, 1.0], [-1, 1], shape=(n, n)) for n in self.grid[::-1]]
        neighbours = reduce(sp.kronsum, lines)
        transport = sp.kron(neighbours, sp.eye(4), format="csr")
        # The rate does not depend on H2O.
        within_cell = sp.csr_matrix([[1, 1, 1, 0], [1, 1, 1, 0], [1, 1, 1, 0], [1, 1, 1, 1]])
        reaction = sp.kron(sp.eye(self.n_dofs // 4), within_cell, format="csr")
        return transport + reaction

    def _kernel(self, cells: Cells) -> CellKernel:
        nz = self.nz or 1
        places = np.unravel_index(cells.numbers, (nz, self.ny, self.nx))
        layers, rows, columns = map(unsigned, places)
        weights, inflow = self._transport(layers, rows, columns)
        geometry = (self.nx, self.ny, nz, layers, rows, columns)
        return CellKernel(
            _evaluate, lambda mus: (*geometry, weights, inflow, cells.indptr, cells.indices, mus)
        )

    def _transport(
        self, layers: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights of diffusion and convection, and what the left boundary adds to them.

        The weights are (cell, BELOW to ABOVE), and the inflow is (layer, row, channel).
        """
        nz = self.nz or 1
        dx = WIDTH / self.nx
        upstream = DIFFUSIVITY / dx**2 + FLOW_SPEED / (2 * dx)
        downstream = DIFFUSIVITY / dx**2 - FLOW_SPEED / (2 * dx)
        across = DIFFUSIVITY * (self.ny / HEIGHT) ** 2
        up = 0.0 if self.nz is None else DIFFUSIVITY * (self.nz / HEIGHT) ** 2
        centre = -upstream - downstream - 2 * across - 2 * up
        weights = np.tile([up, across, upstream, centre, downstream, across, up], (rows.size, 1))
        # A Neumann ghost repeats the second cell from the wall.
        weights[layers == 0, ABOVE] += up
        weights[layers == nz - 1, BELOW] += up
        weights[rows == 0, NORTH] += across
        weights[rows == self.ny - 1, SOUTH] += across
        weights[columns == self.nx - 1, WEST] += downstream
        # The Dirichlet ghost is (8/3) g - 2 w0 + (1/3) w1, for the boundary value g.
        weights[columns == 0, CENTRE] -= 2 * upstream
        weights[columns == 0, EAST] += upstream / 3
        is_inlet = _middle_third(nz)[:, None] & _middle_third(self.ny)
        boundary_values = np.where(is_inlet[..., None], INLET, COLD)
        return weights, 8 / 3 * upstream * boundary_values


def _middle_third(n: int) -> np.ndarray:
    """A mask of the cells, out of `n`, whose centres are in the middle third.

    It is worked out in integers, since a centre can lie exactly on either limit.
    """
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
    inflow: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    mus: np.ndarray,
    states: np.ndarray,
    velocities: np.ndarray,
    jacobians: np.ndarray,
) -> None:
    """Fill `velocities`, (member, equation), and `jacobians`, (member, entry), on some cells.

    `layers`, `rows` and `columns` place the cells in the grid. `states` is (member, stencil), and
    starts with their channels. An equation's entries go from BELOW to ABOVE, as far as those
    neighbours exist, with the cell's own channels at CENTRE.
    """
    for member in range(len(states)):
        x = states[member]
        f = velocities[member]
        entries = jacobians[member]
        factor = mus[member, 0] * ((DENSITY / W_H2) ** 2 * DENSITY / W_O2)
        activation = mus[member, 1] / GAS_CONSTANT
        for i in range(rows.size):
            # The reaction rate, and its derivatives.
            inverse_temperature = 1.0 / x[4 * i]
            fuel = x[4 * i + 1]
            oxygen = x[4 * i + 2]
            arrhenius = factor * math.exp(-activation * inverse_temperature)
            by_oxygen = arrhenius * fuel * fuel
            by_fuel = 2.0 * arrhenius * fuel * oxygen
            rate = by_oxygen * oxygen
            by_temperature = rate * activation * inverse_temperature * inverse_temperature

            below = weights[i, BELOW]
            south = weights[i, SOUTH]
            west = weights[i, WEST]
            centre = weights[i, CENTRE]
            east = weights[i, EAST]
            north = weights[i, NORTH]
            above = weights[i, ABOVE]
            layer = layers[i]
            row = rows[i]
            column = columns[i]
            for channel in range(4):
                k = np.int64(indptr[4 * i + channel])  # the equation's next entry
                total = centre * x[4 * i + channel] + YIELDS[channel] * rate
                if layer > 0:
                    total += below * x[indices[k]]
                    entries[k] = below
                    k += 1
                if row > 0:
                    total += south * x[indices[k]]
                    entries[k] = south
                    k += 1
                if column > 0:
                    total += west * x[indices[k]]
                    entries[k] = west
                    k += 1
                else:
                    total += inflow[layer, row, channel]
                entries[k] = YIELDS[channel] * by_temperature + (centre if channel == 0 else 0.0)
                entries[k + 1] = YIELDS[channel] * by_fuel + (centre if channel == 1 else 0.0)
                entries[k + 2] = YIELDS[channel] * by_oxygen + (centre if channel == 2 else 0.0)
                k += 3
                if channel == 3:
                    entries[k] = centre
                    k += 1
                if column < nx - 1:
                    total += east * x[indices[k]]
                    entries[k] = east
                    k += 1
                if row < ny - 1:
                    total += north * x[indices[k]]
                    entries[k] = north
                    k += 1
                if layer < nz - 1:
                    total += above * x[indices[k]]
                    entries[k] = above
                f[4 * i + channel] = total
