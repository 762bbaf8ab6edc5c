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
        self.n = self.n_dofs = checks.integer(n, "n", minimum=2)
        self.grid = (self.n,)

    def settings(self) -> dict[str, int]:
        return {"n": self.n}

    def _sparsity(self) -> sp.spmatrix:
        return sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(self.n, self.n))

    def _kernel(self, cells: Cells) -> CellKernel:
        n = self.n
        return CellKernel(
            _evaluate, lambda mus: (n, *cells, mus, source_term(mus, n, cells.numbers))
        )


def source_term(mus: np.ndarray, n: int, columns: np.ndarray) -> np.ndarray:
    """The source at the centres of `columns`, out of `n`, for each parameter."""
    with np.errstate(over="ignore"):  # The solver reports the non-finite velocity.
        return 0.02 * np.exp(mus[:, 1:] * ((columns + 0.5) * (LENGTH / n)))


@inlined
def _godunov(left: float, right: float) -> tuple[float, float, float]:
    """The flux, and its derivatives by the left and the right state."""
    forward, backward = max(left, 0.0), min(right, 0.0)
    from_left = 1.0 * (forward >= -backward)  # An export cannot follow a branch on the state.
    forward, backward = from_left * forward, (1.0 - from_left) * backward
    return 0.5 * (forward * forward + backward * backward), forward, backward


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
    per_length = n / LENGTH
    for b in range(len(states)):
        x, f, values = states[b], velocities[b], jacobians[b]
        for i in range(cells.size):
            first, last = indptr[i], indptr[i + 1] - 1
            has_left, has_right = cells[i] > 0, cells[i] < n - 1
            left = x[indices[first]] if has_left else mus[b, 0]
            right = x[indices[last]]  # At the outlet, the cell itself.
            inflow, in_by_left, in_by_own = _godunov(left, x[i])
            outflow, out_by_own, out_by_right = _godunov(x[i], right)
            f[i] = (inflow - outflow) * per_length + sources[b, i]
            own = (in_by_own - out_by_own) * per_length
            if has_left:
                values[first] = in_by_left * per_length
            if has_right:
                values[last - 1] = own
                values[last] = -out_by_right * per_length
            else:
                values[last] = own - out_by_right * per_length
