"""A reduced model's test basis and residual at a snapshot, in every cell.

For a step that ends at the snapshot, with the scheme's coefficients alpha_j and beta_j:

    dr/dz = M J - dt beta_0 (df/dx) J

    LSPG        tests: dr/dz    r = sum_j (alpha_j M x^(n-j) - dt beta_j f^(n-j))
    Galerkin    tests: J        r = dt (f - M J dz/dt)
    steady      tests: dr/dz    r = f
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.sample import Case
from fastrom._models.signals import Signal
from fastrom._models.traced import TracedModel
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.rules.sampling import Sampling
from fastrom._solvers.projections.weights import per_unknown
from fastrom._solvers.schemes import SCHEMES, Multistep, resolve
from fastrom._support.batch import Batch
from fastrom._support.errors import NumericalError
from fastrom._support.layout import Layout

from .validation import Stepping

MOST_DIRECTIONS = 3  # The residual's derivatives are kept along so many random directions of z.
SAFETY_FACTOR = 5.0  # A row must stay defined at this multiple of the manifold's error.
# Beside a shock, a few cells may undershoot into a negative pressure.
LEAST_DEFINED_SHARE = 0.98

# From z and t, the jets of x, M x and f. Each is (1 + p, row).
JetFunction = Callable[[np.ndarray, float], list[np.ndarray]]


class Candidates(NamedTuple):
    """The cells that a sample is chosen from."""

    cells: np.ndarray
    share: np.ndarray  # how many cells of the mesh each stands for


class StateIntegrands(NamedTuple):
    """One state's entries of `Integrands`, on all cells that are evaluated."""

    tests: np.ndarray  # (p, cell, channel)
    vectors: np.ndarray  # (vector, cell, channel)
    sums: np.ndarray  # (p, vector)


class _Linearisation(NamedTuple):
    """The terms of the projected equations at one state."""

    tests: np.ndarray  # (p, row)
    derivatives: np.ndarray  # (p, row): dr/dz
    residual: np.ndarray  # (row,)


class Lineariser:
    """Evaluates a reduced model at snapshots, on the whole mesh or on `candidates` alone.

    It also marks the fragile rows: those that a few times the manifold's error takes out of the
    model's domain. One such row in a sample ends a solve, and a sampler's fit favours them for
    their large residuals.
    """

    def __init__(
        self,
        rom: ReducedModel,
        snapshots: Snapshots,
        stepping: Stepping,
        rng: np.random.Generator,
        candidates: Candidates | None = None,
    ) -> None:
        layout = rom.layout
        weights = per_unknown(rom.projected.weights, layout)
        row_shares: Any = 1.0
        if candidates is not None:
            cells = candidates.cells
            weights = weights[layout.rows_of(cells)]
            row_shares = np.repeat(candidates.share, layout.n_channels)
            sampling = Sampling("", cells[None], weights[None], error=math.inf, tolerance=None)
            rom = rom.with_sampling(sampling)
            layout = Layout(weights.size, layout.n_channels)

        self.rom = rom
        self.snapshots = snapshots
        self.stepping = stepping
        self.rng = rng
        self.layout = layout  # of the rows that are evaluated
        self.row_shares = row_shares
        self.metric_is_diagonal = not sp.issparse(weights)
        self.metric = sp.diags(weights) if self.metric_is_diagonal else weights
        self.root_weights = np.sqrt(self.metric.diagonal())
        self.is_fragile = np.zeros(self.root_weights.size, dtype=bool)

    def integrands_at(self, snapshot: int) -> StateIntegrands:
        """The normalised integrands at one snapshot. Raises NumericalError if the model fails."""
        tests, derivatives, residual = self._linearise(snapshot)

        # Change coordinates so that the tests are orthonormal.
        eigenvalues, eigenvectors = np.linalg.eigh(self._weighted(tests) @ tests.T)
        whitening = (eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-12 * eigenvalues[-1]))).T
        tests = whitening @ tests
        derivatives = whitening @ derivatives
        weighted_tests = self._weighted(tests)

        # The reduced model would have stepped to where the residual is orthogonal to its tests.
        reduced_jacobian = weighted_tests @ derivatives.T
        newton_step = np.linalg.lstsq(reduced_jacobian, weighted_tests @ residual)[0]
        residual = residual - newton_step @ derivatives

        p = len(tests)
        directions = np.linalg.qr(self.rng.standard_normal((p, min(p, MOST_DIRECTIONS))))[0].T
        size = np.sqrt(np.sum((derivatives * self.root_weights) ** 2 * self.row_shares) / p)
        vectors = np.vstack([residual, directions @ derivatives / size])
        return StateIntegrands(
            tests=self.layout.by_cell(tests * self.root_weights),
            vectors=self.layout.by_cell(vectors * self.root_weights),
            sums=weighted_tests @ vectors.T,
        )

    def screen_final_states(self, most: int) -> None:
        """Mark the fragile rows at the ends of up to `most` runs.

        The training states thin out there, just where the trajectories are farthest apart.
        """
        ends = self.snapshots.offsets[1:] - 1
        stride = math.ceil(ends.size / most)
        for snapshot in ends[::stride]:
            z = self.rom.manifold.latents_of(self.snapshots, np.array([snapshot]))
            self._mark_fragile_rows(snapshot, z)

    def fragile_cells(self) -> np.ndarray:
        """Whether each evaluated cell has a row that was marked so far."""
        return np.ravel(self.layout.by_cell(self.is_fragile).any(axis=1))

    def _weighted(self, vectors: np.ndarray) -> np.ndarray:
        """W times each of `vectors`, (vector, row)."""
        if self.metric_is_diagonal:
            return vectors * (self.root_weights**2 * self.row_shares)
        return (self.metric @ vectors.T).T

    def _linearise(self, snapshot: int) -> _Linearisation:
        """The equations at the top of this file, for a step that ends at `snapshot`."""
        snapshots = self.snapshots
        z = self.rom.manifold.latents_of(snapshots, np.array([snapshot]))
        jets_at = self._bind_jets(snapshot, z)
        if snapshots.steady:
            _, _, f = jets_at(z, 0.0)
            return _Linearisation(tests=f[1:], derivatives=f[1:], residual=f[0])

        assert snapshots.times is not None
        t = snapshots.times[snapshot]
        dt, scheme = self._step_ending_at(snapshot, t)
        x, mass_x, f = jets_at(z, t)
        self._mark_fragile_rows(snapshot, z)
        tangents = x[1:]
        mass_tangents = mass_x[1:]
        derivatives = mass_tangents - dt * scheme.beta[0] * f[1:]
        weighted_tangents = self._weighted(tangents)
        reduced_mass = weighted_tangents @ mass_tangents.T
        latent_velocity = np.linalg.lstsq(reduced_mass, weighted_tangents @ f[0])[0]

        if not self.rom.projected.sampled_system.projection.minimises:
            residual = dt * (f[0] - latent_velocity @ mass_tangents)
            return _Linearisation(tests=tangents, derivatives=derivatives, residual=residual)

        # Snapshots may skip steps, so the earlier states are extrapolated backwards.
        residual = mass_x[0] - dt * scheme.beta[0] * f[0]
        for lag in range(1, len(scheme.alpha)):
            _, past_mass_x, past_f = jets_at(z - lag * dt * latent_velocity, t - lag * dt)
            residual += scheme.alpha[lag] * past_mass_x[0] - dt * scheme.beta[lag] * past_f[0]
        return _Linearisation(tests=derivatives, derivatives=derivatives, residual=residual)

    def _step_ending_at(self, snapshot: int, t: float) -> tuple[float, Multistep]:
        """The length and the scheme of the reduced model's step that reaches the time `t`.

        Backward Euler stands in for a Runge-Kutta scheme, and for a multistep one's first steps.
        """
        grid = self.stepping.grid(self.snapshots, self._run_of(snapshot))
        step = int(np.clip(np.searchsorted(grid.times, t), 1, grid.times.size - 1))
        scheme = resolve(grid.scheme)
        if not isinstance(scheme, Multistep) or step < len(scheme.alpha) - 1:
            scheme = SCHEMES["backward_euler"]
        assert isinstance(scheme, Multistep)
        return grid.times[step] - grid.times[step - 1], scheme

    def _bind_jets(self, snapshot: int, z: np.ndarray) -> JetFunction:
        """The jets for the run of `snapshot`. They are zero where the velocity is not finite."""
        system = self.rom.projected.sampled_system
        case, signal = self._case_of(snapshot)
        batch = Batch.of(case.mu, case.time, case.inputs)
        point = z.copy()
        operations, jets = system.bind_jets(batch, point, system.references([case]))

        def jets_at(latent: np.ndarray, t: float) -> list[np.ndarray]:
            point[:] = latent
            batch.times[:] = t
            batch.inputs[:] = signal.at(np.maximum(batch.times, case.time))
            for operation in operations:
                operation()
            is_defined = np.isfinite(jets.velocities[:, 0]).all(axis=0)
            if batch.errors or is_defined.mean() < LEAST_DEFINED_SHARE:
                raise NumericalError(
                    f"the model fails on the manifold at snapshot {snapshot} "
                    f"(mu={case.mu.tolist()}); train a more accurate manifold"
                ) from batch.errors.get(0)
            return [np.where(is_defined, jet[:, 0, : is_defined.size], 0.0) for jet in jets]

        return jets_at

    def _mark_fragile_rows(self, snapshot: int, z: np.ndarray) -> None:
        """Evaluate the model on both sides of a snapshot, along the manifold's error at `z`."""
        snapshots = self.snapshots
        is_traced = isinstance(self.rom.model, TracedModel)
        if not is_traced or snapshots.steady or snapshots.times is None:
            return
        system = self.rom.projected.sampled_system
        case, signal = self._case_of(snapshot)
        exact = system.sample.part.of(snapshots.read(np.array([snapshot]))[0])
        reference = system.references([case])[0]
        decoded = reference + system.value_session(z.astype(system.decoder.dtype))[0]
        states = exact + np.outer([SAFETY_FACTOR, -SAFETY_FACTOR], decoded - exact)

        times = snapshots.times[[snapshot, snapshot]]
        batch = Batch.of(case.mu, times, signal.at(times))
        velocities = np.zeros((1, 2, self.is_fragile.size))  # a jet without derivatives
        batch.run(system.sample.bind(batch, states[None], velocities, system.scales))
        self.is_fragile |= ~np.isfinite(velocities[0]).all(axis=0)

    def _run_of(self, snapshot: int) -> int:
        (run,) = self.snapshots.runs_of(np.array([snapshot]))
        return run

    def _case_of(self, snapshot: int) -> tuple[Case, Signal]:
        """What fixes the start of the run of `snapshot`, and that run's inputs."""
        snapshots = self.snapshots
        assert snapshots.parameters is not None
        run = self._run_of(snapshot)
        signal = snapshots.signal(run, self.rom.model.n_inputs)
        start_time = 0.0
        if snapshots.times is not None and not snapshots.steady:
            start_time = float(snapshots.times[snapshots.offsets[run]])
        start_inputs = signal.at(np.array([start_time]))[0]
        return Case(snapshots.parameters[run], start_time, start_inputs), signal
