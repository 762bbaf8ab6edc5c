"""The inviscid Burgers equations in two dimensions, the benchmark of Barnett, Farhat and Maday.

u_t + (u^2 / 2)_x + (u v / 2)_y = 0.02 exp(mu[1] x)
v_t + (u v / 2)_x + (v^2 / 2)_y = 0
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._models.compiled import CellKernel, Cells, CompiledModel
from fastrom._support import checks
from fastrom._support.jit import kernel

from ._burgers1d import LENGTH, source_term


class Burgers2D(CompiledModel):
    """Inviscid Burgers flow (u, v) on [0, 100]^2, upwinded from the left and from below.

    Both channels start at 1. u enters on the left at mu[0] and has the source 0.02 exp(mu[1] x).

    Parameters
    ----------
    nx, ny : int
        The cells along each axis.

    Raises
    ------
    InputError
        If an axis has fewer than two cells.
    """

    n_parameters = 2
    n_channels = 2
    _uniform_start = (1.0, 1.0)

    def __init__(self, nx: int = 250, ny: int = 250) -> None:
        self.nx = checks.integer(nx, "nx", minimum=2)
        self.ny = checks.integer(ny, "ny", minimum=2)
        self.grid = (self.ny, self.nx)
        self.n_dofs = 2 * self.nx * self.ny

    def settings(self) -> dict[str, int]:
        return {"nx": self.nx, "ny": self.ny}

    def _sparsity(self) -> sp.spmatrix:
        """Each neighbour's cells, times which of its (u, v) the two equations read."""
        south = sp.kron(sp.eye(self.ny, k=-1), sp.eye(self.nx))
        west = sp.kron(sp.eye(self.ny), sp.eye(self.nx, k=-1))
        return (
            sp.kron(south, [[1, 1], [0, 1]])
            + sp.kron(west, [[1, 0], [1, 1]])
            + sp.kron(sp.eye(self.nx * self.ny), [[1, 1], [1, 1]])
        )

    def _kernel(self, cells: Cells) -> CellKernel:
        nx = self.nx
        per_dx = nx / LENGTH
        per_dy = self.ny / LENGTH
        rows, columns = np.divmod(cells.numbers, nx)
        has_south = rows > 0
        has_west = columns > 0

        def arguments(mus: np.ndarray) -> tuple[Any, ...]:
            sources = source_term(mus, nx, columns)
            return per_dx, per_dy, has_south, has_west, cells.indptr, cells.indices, mus, sources

        return CellKernel(_evaluate, arguments)


@kernel
def _evaluate(
    per_dx: float,
    per_dy: float,
    has_south: np.ndarray,
    has_west: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    mus: np.ndarray,
    sources: np.ndarray,
    states: np.ndarray,
    velocities: np.ndarray,
    jacobians: np.ndarray,
) -> None:
    """Fill `velocities`, (member, row), and `jacobians`, (member, entry), on some cells.

    `states` is (member, stencil), and starts with (u, v) of those cells. A row's entries are for
    the south neighbour, the west neighbour and the cell itself, as far as those exist.
    """
    half_x = 0.5 * per_dx
    half_y = 0.5 * per_dy
    for member in range(len(states)):
        x = states[member]
        f = velocities[member]
        entries = jacobians[member]
        for i in range(has_south.size):
            u = x[2 * i]
            v = x[2 * i + 1]
            # The next entry in the row of u, and in that of v.
            ku = np.int64(indptr[2 * i])
            kv = np.int64(indptr[2 * i + 1])
            du = sources[member, i] - half_x * u * u - half_y * u * v
            dv = -half_x * u * v - half_y * v * v
            if has_south[i]:
                u_south = x[indices[ku]]
                v_south = x[indices[ku + 1]]
                du += half_y * u_south * v_south
                dv += half_y * v_south * v_south
                entries[ku] = half_y * v_south
                entries[ku + 1] = half_y * u_south
                entries[kv] = per_dy * v_south
                ku += 2
                kv += 1
            if has_west[i]:
                u_west = x[indices[kv]]
                v_west = x[indices[kv + 1]]
                du += half_x * u_west * u_west
                dv += half_x * u_west * v_west
                entries[ku] = per_dx * u_west
                entries[kv] = half_x * v_west
                entries[kv + 1] = half_x * u_west
                ku += 1
                kv += 2
            else:
                du += half_x * mus[member, 0] ** 2
            f[2 * i] = du
            f[2 * i + 1] = dv
            entries[ku] = -per_dx * u - half_y * v
            entries[ku + 1] = -half_y * u
            entries[kv] = -half_x * v
            entries[kv + 1] = -half_x * u - per_dy * v
