"""The inviscid Burgers equation in one dimension, which is Lee and Carlberg's first example."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._models.compiled import CellKernel, Cells, CompiledModel
from fastrom._support import checks
from fastrom._support.jit import inlined, kernel

LENGTH = 100.0


class Burgers1D(CompiledModel):
    """u_t + (u^2 / 2)_x = 0.02 exp(mu[1] x) on [0, 100], by Godunov's scheme.

    u starts at 1, and mu[0] flows in on the left.

    Parameters
    ----------
    n : int
        The number of cells.

    Raises
    ------
    InputError
        If an axis has fewer than two cells.
    """

    n_parameters = 2
    _uniform_start = (1.0,)

    def __init__(self, n: int = 256) -> None:
        self.n = checks.integer(n, "n", minimum=2)
        self.n_dofs = self.n
        self.grid = (self.n,)

    def settings(self) -> dict[str, int]:
        return {"n": self.n}

    def _sparsity(self) -> sp.spmatrix:
        return sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(self.n, self.n))

    def _kernel(self, cells: Cells) -> CellKernel:
        n = self.n

        def arguments(mus: np.ndarray) -> tuple[Any, ...]:
            sources = source_term(mus, n, cells.numbers)
            return n, cells.numbers, cells.indptr, cells.indices, mus, sources

        return CellKernel(_evaluate, arguments)


def source_term(mus: np.ndarray, n: int, columns: np.ndarray) -> np.ndarray:
    """The source, (member, column), at the centres of some `columns` out of `n`."""
    centres = (columns + 0.5) * (LENGTH / n)
    with np.errstate(over="ignore"):  # The solver reports the non-finite velocity.
        return 0.02 * np.exp(mus[:, 1:] * centres)


@inlined
def _godunov(left: float, right: float) -> tuple[float, float, float]:
    """The flux through a face, and its derivatives by the left and the right state."""
    rightward = max(left, 0.0)
    leftward = min(right, 0.0)
    # The faster wave wins. This is a factor, since an export cannot follow a branch on the state.
    from_left = 1.0 * (rightward >= -leftward)
    by_left = from_left * rightward
    by_right = (1.0 - from_left) * leftward
    return 0.5 * (by_left * by_left + by_right * by_right), by_left, by_right


@kernel
def _evaluate(
    n: int,
    cells: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    mus: np.ndarray,
    sources: np.ndarray,
    states: np.ndarray,
    velocities: np.ndarray,
    jacobians: np.ndarray,
) -> None:
    """Fill `velocities`, (member, cell), and `jacobians`, (member, entry), on some `cells`.

    `states` is (member, stencil), and starts with those cells. A row's entries are for the left
    neighbour, the cell itself and the right neighbour, as far as those exist.
    """
    per_dx = n / LENGTH
    for member in range(len(states)):
        x = states[member]
        f = velocities[member]
        entries = jacobians[member]
        for i in range(cells.size):
            first = indptr[i]
            last = indptr[i + 1] - 1
            has_left = cells[i] > 0
            has_right = cells[i] < n - 1
            left = x[indices[first]] if has_left else mus[member, 0]
            right = x[indices[last]]  # At the outlet, the cell itself.
            inflow, in_by_left, in_by_centre = _godunov(left, x[i])
            outflow, out_by_centre, out_by_right = _godunov(x[i], right)
            f[i] = (inflow - outflow) * per_dx + sources[member, i]

            diagonal = (in_by_centre - out_by_centre) * per_dx
            if has_left:
                entries[first] = in_by_left * per_dx
            if has_right:
                entries[last - 1] = diagonal
                entries[last] = -out_by_right * per_dx
            else:
                entries[last] = diagonal - out_by_right * per_dx
