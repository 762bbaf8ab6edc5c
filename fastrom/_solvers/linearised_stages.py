"""The projected equations of many stages, differentiated as one batch.

    T(z, mu)^T W r(z, past, mu) = 0

gives the derivatives S = dz/dmu:

    (T^T W dr/dz + H_z) S = -T^T W (dr/dmu + dr/dpast S_past) - H_mu

T is the test basis, and H = dT^T W r comes from differences; it is small with the residual.
Galerkin has T = I on the latent equation.

Here a jet is (stage, 1 + p + k, row): the value, the derivatives by the p latent coordinates, and
those by the k parameters.

Source: the implicit function theorem, on the equations of `projections`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._models.sample import Case
from fastrom._support.batch import Batch
from fastrom._support.jit import kernel

from .projections.base import Jets
from .projections.conservation import PENALTY
from .sampled_system import SampledSystem

# The steps of the differences for H, relative to the latent range and to mu.
FINE_STEP = 1e-4
# A single-precision decoder cannot resolve H well, so it is taken one-sidedly, at one stage in 16.
COARSE_STEP = 1e-3
COARSE_STRIDE = 16
COARSE_PRECISION = 1e-10


class Path(NamedTuple):
    """The stages that are evaluated."""

    points: np.ndarray  # (stage, p)
    times: np.ndarray  # (stage,)
    inputs: np.ndarray  # (stage, input)


class Equations(NamedTuple):
    """Residuals r = sum over terms of (alpha u - beta v). The first term is the stage's own."""

    places: np.ndarray  # (equation, term): where on the path u and v are
    alphas: np.ndarray  # (equation, term)
    betas: np.ndarray  # (equation, term)
    is_penalised: np.ndarray  # (equation,): whether a penalty stood in for the constraints


class LinearisedStages:
    """The derivatives of the stages' equations along a part of one solve.

    With `by_weights`, the k parameters are the logarithms of the sampled cells' weights.
    """

    def __init__(self, system: SampledSystem, case: Case, path: Path, *, by_weights: bool) -> None:
        self.system = system
        self.case = case
        self.path = path
        self.by_weights = by_weights
        self.p = path.points.shape[1]
        self.reference = system.references([case])[0]
        self.varied_mu = np.empty(0) if by_weights else case.mu
        if system.start is None or by_weights:
            self.start_derivatives = np.zeros((self.varied_mu.size, self.reference.size))
        else:
            self.start_derivatives = system.start.derivatives(case)

    def terms(self, equations: Equations) -> np.ndarray:
        """The derivatives of each equation's z by each term, (equation, term, p, p + k)."""
        jets = self._jets(self.path, by_mu=not self.by_weights)
        if self.system.projection.steps_latent_state:
            return self._galerkin_terms(equations, jets)
        return self._residual_terms(equations, jets)

    def _galerkin_terms(self, equations: Equations, jets: Jets) -> np.ndarray:
        """`terms` where the scheme is applied to z and the latent velocity."""
        velocities = self._latent_velocity_derivatives(jets)
        identity = np.eye(*velocities.shape[1:])
        alphas = equations.alphas[..., None, None]
        betas = equations.betas[..., None, None]
        terms = alphas * identity - betas * velocities[equations.places]
        return -np.linalg.inv(terms[:, :1, :, : self.p]) @ terms

    def _residual_terms(self, equations: Equations, jets: Jets) -> np.ndarray:
        """`terms` where the time-discrete residual is made orthogonal to a test basis."""
        p = self.p
        own = equations.places[:, 0]
        is_consecutive = own[-1] - own[0] == own.size - 1  # A slice then spares the copies.
        at = slice(own[0], own[-1] + 1) if is_consecutive else own
        own_jets = Jets._make(jet[at] for jet in jets)
        tests = self._test_basis(own_jets, equations.alphas[:, 0], equations.betas[:, 0])
        residual_jets = np.empty((*equations.places.shape, *jets.velocities.shape[1:]))
        _residual_jets(jets.mass_states, jets.velocities, *equations[:3], residual_jets)
        residual = residual_jets[:, :, 0].sum(axis=1)
        derivatives = residual_jets[:, :, 1:]
        weighted = self._weighted(residual)
        terms = self._weighted(tests)[:, None] @ derivatives.swapaxes(2, 3)

        sums = self.system.projection.constraints
        if sums.shape[0]:
            sum_derivatives = derivatives @ sums.T.toarray()
            gradients = sum_derivatives[:, 0, :p]
            multipliers = np.where(
                equations.is_penalised[:, None],
                PENALTY * (sums @ residual.T).T,
                -(np.linalg.pinv(gradients) @ (tests @ weighted[..., None]))[..., 0],
            )
            weighted = weighted + multipliers @ sums

        terms[:, 0] += self._test_basis_terms(equations, tests, weighted)
        if self.by_weights:
            shares = self._by_cell(tests, weighted)
            terms = np.pad(terms, [(0, 0), (0, 0), (0, 0), (0, shares.shape[2])])
            terms[:, 0, :, p:] = shares
        _hold_like_first_source(terms, self.system.n_free)
        matrix = terms[:, 0, :, :p]
        if sums.shape[0]:  # The multipliers join the unknowns, and the constraints the equations.
            slack = np.where(equations.is_penalised, -1 / PENALTY, 0.0)
            corner = slack[:, None, None] * np.eye(sums.shape[0])
            matrix = np.block([[matrix, gradients], [gradients.swapaxes(1, 2), corner]])
            terms = np.concatenate([terms, sum_derivatives.swapaxes(2, 3)], axis=2)
        return -(np.linalg.inv(matrix)[:, None, :p] @ terms)

    def _jets(self, path: Path, *, by_mu: bool, mu_changes: np.ndarray | None = None) -> Jets:
        """The jets of x, M x and f on the rows. `mu_changes`, (stage, k), are added to mu."""
        system = self.system
        decoded = self._decoded(path.points)
        batch = Batch.of(self.case.mu, path.times, path.inputs)
        n_parameters = self.case.mu.size if by_mu else 0
        states = np.empty((len(decoded) + n_parameters, *decoded.shape[1:]))
        states[: len(decoded)] = decoded
        states[0] += self.reference
        if mu_changes is not None and mu_changes.size:
            batch = replace(batch, mus=batch.mus + mu_changes)
            states[0] += mu_changes @ self.start_derivatives
        if by_mu:
            states[len(decoded) :] = self.start_derivatives[:, None]
            velocities = system.sample.jets_by_mu(
                batch, states, system.scales, system.model_precision
            )
        else:
            velocities = np.zeros((*states.shape[:2], system.sample.rows.size))
            batch.run(system.sample.bind(batch, states, velocities, system.scales))
        on_rows = states[..., : velocities.shape[2]]
        mass_states = on_rows if system.mass is None else _times(system.mass, states)
        return Jets._make(jet.swapaxes(0, 1) for jet in (on_rows, mass_states, velocities))

    def _decoded(self, points: np.ndarray) -> np.ndarray:
        """The decoder's jet, (1 + p, stage, part)."""
        return self.system.session(points.astype(self.system.decoder.dtype))

    def _weighted(self, vectors: np.ndarray) -> np.ndarray:
        """W times each vector on the last axis."""
        metric = self.system.projection.metric
        if metric.values.size:
            return _times(metric.matrix(), vectors)
        return vectors * metric.diagonal

    def _by_cell(self, tests: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        """Each cell's share of T^T W r, (stage, p, cell)."""
        shape = (len(tests), self.p, -1, self.system.layout.n_channels)
        return (tests * weighted[:, None]).reshape(shape).sum(axis=3)

    def _test_basis(self, jets: Jets, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The columns of T, (stage, p, row)."""
        by_z = slice(1, 1 + self.p)
        by_state = alpha[:, None, None] * jets.mass_states[:, by_z]
        by_velocity = beta[:, None, None] * jets.velocities[:, by_z]
        return self.system.projection.test_basis(jets.states[:, by_z], by_state - by_velocity)

    def _test_basis_terms(
        self, equations: Equations, tests: np.ndarray, weighted: np.ndarray
    ) -> np.ndarray:
        """H, (equation, p, p + k): the derivatives of T^T W r with W r held at `weighted`."""
        p = self.p
        count = len(tests)
        is_coarse = self.system.precision > COARSE_PRECISION
        skips = is_coarse and count >= COARSE_STRIDE and not self.by_weights
        stride = COARSE_STRIDE if skips else 1
        chosen = np.arange(count)[stride // 2 :: stride]
        mu_sizes = np.where(self.varied_mu != 0, np.abs(self.varied_mu), 1.0)
        step = COARSE_STEP if is_coarse else FINE_STEP
        sizes = step * np.r_[self.system.latent_widths, mu_sizes]

        def projected(moves: np.ndarray) -> np.ndarray:
            """T^T W r, (move, chosen equation, p), with T after each of `moves`, (move, p + k)."""
            rows = np.tile(chosen, len(moves))
            changes = moves.repeat(chosen.size, axis=0)
            points, times, inputs = (array[equations.places[rows, 0]] for array in self.path)
            moved = Path(points + changes[:, :p], times, inputs)
            jets = self._jets(moved, by_mu=False, mu_changes=changes[:, p:])
            basis = self._test_basis(jets, equations.alphas[rows, 0], equations.betas[rows, 0])
            return (basis @ weighted[rows, :, None]).reshape(len(moves), chosen.size, p)

        if is_coarse:
            unmoved = (tests[chosen] @ weighted[chosen, :, None])[..., 0]
            differences = projected(np.diag(sizes)) - unmoved
        else:
            differences = np.concatenate(
                [(projected(move) - projected(-move)) / 2 for move in np.diag(sizes)[:, None]]
            )
        at_chosen = (differences / sizes[:, None, None]).transpose(1, 2, 0)
        return at_chosen[np.minimum(np.arange(count) // stride, chosen.size - 1)]

    def _latent_velocity_derivatives(self, jets: Jets) -> np.ndarray:
        """The derivatives of Galerkin's z', (stage, p, p + k), from J^T W (M J z' - f) = 0."""
        system = self.system
        tangents = jets.states[:, 1 : 1 + self.p]
        mass_tangents = jets.mass_states[:, 1 : 1 + self.p]
        tests = self._weighted(tangents)
        gram = tests @ mass_tangents.swapaxes(1, 2)
        projected = tests @ jets.velocities.swapaxes(1, 2)
        free = slice(system.n_free)
        inverse = np.zeros_like(gram)
        inverse[:, free, free] = np.linalg.inv(gram[:, free, free])
        latent_velocity = (inverse @ projected[..., :1]).swapaxes(1, 2)
        misfit = self._weighted((latent_velocity @ mass_tangents)[:, 0] - jets.velocities[:, 0])

        right = projected[..., 1:]
        if not system.decoder.is_affine:
            for j in range(self.p):
                bend = self._tangent_derivative(j)
                on_rows = bend[..., : tests.shape[2]]
                mass_bend = on_rows if system.mass is None else _times(system.mass, bend)
                along_velocity = (latent_velocity @ mass_bend).swapaxes(1, 2)
                right[..., j] -= (on_rows @ misfit[..., None] + tests @ along_velocity)[..., 0]
        if self.by_weights:
            right = np.concatenate([right, -self._by_cell(tangents, misfit)], axis=2)
        return inverse @ right

    def _tangent_derivative(self, j: int) -> np.ndarray:
        """dJ/dz_j, (stage, p, part), by central differences."""
        precision = float(np.finfo(self.system.decoder.dtype).eps)
        move = np.zeros(self.p)
        move[j] = precision ** (1 / 3) * self.system.latent_widths[j] / 2
        ahead = self._decoded(self.path.points + move)[1:]
        behind = self._decoded(self.path.points - move)[1:]
        return (ahead.astype(float) - behind).swapaxes(0, 1) / (2 * move[j])


def _hold_like_first_source(terms: np.ndarray, n_free: int) -> None:
    """Give each coordinate that is not free the equation z - z_source = 0."""
    terms[:, :, n_free:] = 0.0
    for i in range(n_free, terms.shape[2]):
        terms[:, 0, i, i] = 1.0
        terms[:, 1, i, i] = -1.0


@kernel
def _residual_jets(
    mass_states: np.ndarray,
    velocities: np.ndarray,
    places: np.ndarray,
    alphas: np.ndarray,
    betas: np.ndarray,
    out: np.ndarray,
) -> None:
    """The jet of each term alpha M x - beta f: (equation, term, 1 + p + k, row)."""
    for equation in range(len(places)):
        for term in range(places.shape[1]):
            place = places[equation, term]
            alpha = alphas[equation, term]
            beta = betas[equation, term]
            for entry in range(out.shape[2]):
                state = mass_states[place, entry]
                velocity = velocities[place, entry]
                row = out[equation, term, entry]
                for i in range(row.size):
                    row[i] = alpha * state[i] - beta * velocity[i] if beta else alpha * state[i]


def _times(matrix: sp.csr_matrix, vectors: np.ndarray) -> np.ndarray:
    """`matrix` times each vector on the last axis."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    return (matrix @ flat.T).T.reshape(*vectors.shape[:-1], -1)
