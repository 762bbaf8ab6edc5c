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
        south = sp.kron(sp.eye(self.ny, k=-1), sp.eye(self.nx))
        west = sp.kron(sp.eye(self.ny), sp.eye(self.nx, k=-1))
        return (
            sp.kron(south, [[1, 1], [0, 1]])
            + sp.kron(west, [[1, 0], [1, 1]])
            + sp.kron(sp.eye(self.nx * self.ny), [[1, 1], [1, 1]])
        )

    def _kernel(self, cells: Cells) -> CellKernel:
        rows, columns = np.divmod(cells.numbers, self.nx)
        geometry = self.nx / LENGTH, self.ny / LENGTH, rows > 0, columns > 0, *cells[1:]
        nx = self.nx
        return CellKernel(_evaluate, lambda mus: (*geometry, mus, source_term(mus, nx, columns)))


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
    half_x, half_y = 0.5 * per_dx, 0.5 * per_dy
    for b in range(len(states)):
        x, f, values = states[b], velocities[b], jacobians[b]
        for i in range(has_south.size):
            u, v = x[2 * i], x[2 * i + 1]
            ku, kv = np.int64(indptr[2 * i]), np.int64(indptr[2 * i + 1])
            du = sources[b, i] - half_x * u * u - half_y * u * v
            dv = -half_x * u * v - half_y * v * v
            if has_south[i]:
                us, vs = x[indices[ku]], x[indices[ku + 1]]
                du += half_y * us * vs
                dv += half_y * vs * vs
                values[ku], values[ku + 1], values[kv] = half_y * vs, half_y * us, per_dy * vs
                ku, kv = ku + 2, kv + 1
            if has_west[i]:
                uw, vw = x[indices[kv]], x[indices[kv + 1]]
                du += half_x * uw * uw
                dv += half_x * uw * vw
                values[ku], values[kv], values[kv + 1] = per_dx * uw, half_x * vw, half_x * uw
                ku, kv = ku + 1, kv + 2
            else:
                du += half_x * mus[b, 0] ** 2
            f[2 * i], f[2 * i + 1] = du, dv
            values[ku], values[ku + 1] = -per_dx * u - half_y * v, -half_y * u
            values[kv], values[kv + 1] = -half_x * v, -half_x * u - per_dy * v
