"""pyMOR's POD-DEIM on our discretisation, with every advantage that we can give it.

It works on centred, channel-scaled states, and its restricted operator calls our Numba kernels.
pyMOR has neither BDF2 nor the trapezoidal rule, so a time stepper supplies them; it starts
Newton's method from an extrapolated guess and solves the small systems directly with NumPy.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.algorithms.ei import deim
from pymor.algorithms.timestepping import TimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.basic import InstationaryRBReductor
from pymor.vectorarrays.numpy import NumpyVectorSpace

import fastrom
from fastrom._manifolds.pod import leading_modes
from fastrom._solvers.schemes import SCHEMES
from fastrom._support.batch import Batch

set_log_levels({"pymor": "ERROR"})


class Physics(Operator):
    """Minus the velocity on `dofs`, from their stencil; on everything if `dofs` is None."""

    linear = False

    def __init__(self, model: Any, scale: np.ndarray, dofs: np.ndarray | None = None) -> None:
        self.model, self.scale, self.dofs = model, scale, dofs
        layout = model.layout(model.n_dofs)
        dofs = np.arange(model.n_dofs) if dofs is None else dofs
        self.sample = sample = model.sample(layout, np.unique(dofs // layout.n_channels))
        self.picked = np.searchsorted(sample.rows, dofs)
        self.source, self.range = (
            NumpyVectorSpace(sample.part.stencil.size),
            NumpyVectorSpace(dofs.size),
        )
        self.parameters_own = {"mu": 2}
        self._sizes = scale[sample.part.stencil], -scale[dofs]
        self._start = model.initial_rows(np.zeros(2), None, sample.part.stencil)
        self._x, self._f = np.zeros((1, self.source.dim)), np.zeros((1, sample.rows.size))
        self._values, self._kernels = np.zeros((1, sample.cells.indices.size)), {}
        positions = np.arange(1, sample.cells.indices.size + 1)
        pattern = sp.csr_matrix((positions, sample.cells.indices, sample.cells.indptr))[self.picked]
        self._entries = pattern.data - 1
        self._matrix = sp.csr_matrix(
            (np.zeros(pattern.nnz), pattern.indices, pattern.indptr), (dofs.size, self.source.dim)
        )
        rows = np.repeat(np.arange(dofs.size), np.diff(pattern.indptr))
        self._factors = self._sizes[0][pattern.indices] / self._sizes[1][rows]

    def _evaluate(self, state: Any, mu: Any) -> None:
        key = mu["mu"].tobytes()
        if key not in self._kernels:
            batch = Batch.of(np.array(mu["mu"]), 0.0)
            arrays = self._x, self._f, self._values
            self._kernels[key] = self.sample.kernel(batch, *arrays)
        self._x[0] = self._start + self._sizes[0] * state.to_numpy()[:, 0]
        self._kernels[key]()

    def apply(self, U: Any, mu: Any = None) -> Any:
        self._evaluate(U, mu)
        return self.range.make_array((self._f[0, self.picked] / self._sizes[1])[:, None])

    def jacobian(self, U: Any, mu: Any = None) -> Any:
        self._evaluate(U, mu)
        self._matrix.data[:] = self._values[0, self._entries] * self._factors
        return NumpyMatrixOperator(self._matrix)

    def restricted(self, dofs: np.ndarray) -> tuple["Physics", np.ndarray]:
        part = Physics(self.model, self.scale, np.asarray(dofs))
        return part, part.sample.part.stencil


class MultistepStepper(TimeStepper):
    """Our multistep schemes, as a time stepper of pyMOR's."""

    def __init__(self, dt: float, n_steps: int, scheme: str) -> None:
        self.dt, self.n_steps, self.scheme = dt, n_steps, scheme

    def estimate_time_step_count(self, initial_time: float, end_time: float) -> int:
        return self.n_steps

    def iterate(
        self,
        initial_time: float,
        end_time: float,
        initial_data: Any,
        operator: Any,
        mu: Any = None,
        **_: Any,
    ) -> Iterator[tuple[Any, float]]:
        space, identity = operator.source, np.eye(operator.source.dim)
        states = [initial_data.to_numpy()]
        velocity = -operator.apply(initial_data, mu=mu).to_numpy()
        yield initial_data, 0.0
        for step in range(1, self.n_steps + 1):
            method: Any = SCHEMES[self.scheme]
            if len(method.alpha) > step + 1:
                method = SCHEMES["backward_euler"]
            weight = self.dt * method.beta[0]
            known = sum(a * x for a, x in zip(method.alpha[1:], states[::-1], strict=False))
            known = known - self.dt * method.beta[1] * velocity
            x = 3 * states[-1] - 3 * states[-2] + states[-3] if step > 3 else states[-1]
            for _iteration in range(30):
                vector = space.make_array(x)
                residual = x + weight * operator.apply(vector, mu=mu).to_numpy() + known
                jacobian = identity + weight * operator.jacobian(vector, mu=mu).matrix
                update = np.linalg.solve(jacobian, residual)
                x = x - update
                # Newton's method squares the error, so this leaves about 1e-6.
                if np.linalg.norm(update) <= 1e-3 * np.linalg.norm(x):
                    break
            else:
                raise FloatingPointError(f"Newton's method failed at step {step}")
            states, velocity = [*states[-2:], x], (x + known) / weight
            yield space.make_array(x), step * self.dt


class _Velocities:
    """The velocity at each snapshot, computed as it is read."""

    def __init__(self, model: Any, snapshots: fastrom.Snapshots) -> None:
        self.model, self.snapshots = model, snapshots

    def __getitem__(self, rows: slice) -> np.ndarray:
        snapshots = self.snapshots
        mus = snapshots.parameters[snapshots.runs_of(np.arange(snapshots.n_snapshots)[rows])]
        pairs = zip(snapshots.read(rows), mus, strict=True)
        return np.array([self.model.velocity(x, 0.0, mu) for x, mu in pairs])


def velocity_modes(model: Any, snapshots: fastrom.Snapshots, count: int) -> np.ndarray:
    """POD modes of the scaled velocities. pyMOR's own POD needs them all in memory."""
    scale, layout = snapshots.statistics.scale, snapshots.layout
    velocities = fastrom.Snapshots(
        _Velocities(model, snapshots), snapshots.lengths, layout, steady=True
    )
    return leading_modes(velocities, count, scale, "auto", 0)[0] / layout.spread(scale)[:, None]


class PodDeim:
    """pyMOR's POD-DEIM model of one of our problems."""

    def __init__(
        self,
        model: Any,
        scale: np.ndarray,
        modes: np.ndarray,
        collateral: np.ndarray,
        time: dict[str, Any],
    ) -> None:
        self.start, self.scale, self.modes = model.initial_state(np.zeros(2)), scale, modes
        physics = Physics(model, scale)
        space = physics.source
        dofs, basis, _ = deim(space.make_array(np.asfortranarray(collateral)), pod=False)
        operator = EmpiricalInterpolatedOperator(physics, dofs, basis, triangular=False)
        full = InstationaryModel(
            time["dt"] * time["n_steps"],
            space.zeros(),
            operator,
            None,
            time_stepper=MultistepStepper(**time),
        )
        basis = space.make_array(np.asfortranarray(modes))
        self.rom = InstationaryRBReductor(full, basis, check_orthonormality=False).reduce()

    def solve(self, mu: tuple[float, ...]) -> np.ndarray:
        return self.rom.solve({"mu": list(mu)}).to_numpy().T

    def decode(self, latent: np.ndarray) -> np.ndarray:
        states = latent @ self.modes.T
        states *= self.scale
        states += self.start
        return states
