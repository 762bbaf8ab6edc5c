"""Derivatives of a latent path by mu or by a sample's weights, from each stage's equation.

    T(z, mu) r(z, past, mu) = 0  gives  (T dr/dz + H_z) S = -T (dr/dmu + dr/dpast S_past) - H_mu

T is the test basis, and H = dT r comes from differences; it is small with the residual. Galerkin
has T = I on the latent equation. All stages are evaluated as one batch.

Source: the implicit function theorem, on the equations of `projections`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._models.parameter_slopes import by_parameters
from fastrom._models.sample import Case
from fastrom._support.batch import Batch
from fastrom._support.errors import NumericalError
from fastrom._support.jit import add_scaled, kernel

from .plan import STATES, VELOCITIES, Plan
from .problem import Accuracy, Problem
from .projections.base import Jets
from .projections.lspg import PENALTY
from .sampled_system import SampledSystem
from .schemes import Scheme
from .state import PENALISED
from .time_loop import TimeLoop

VALUES_PER_BATCH = 2**19
# A single-precision decoder cannot resolve H well, so it is taken one-sidedly, at one stage in 16.
COARSE_STRIDE, COARSE_STEP = 16, 1e-3


class Path(NamedTuple):
    """One entry for each stage."""

    points: np.ndarray
    times: np.ndarray
    inputs: np.ndarray


class Solved(NamedTuple):
    """One member's solve, with the point and the inputs of every stage."""

    problem: Any
    case: Case
    scheme: Scheme
    plan: Plan
    points: np.ndarray
    forcing: np.ndarray
    log: np.ndarray


def slopes_by_solving(problem_of: Callable[[list[Case]], Problem], solved: Solved) -> np.ndarray:
    """For any rule: differences of whole solves."""
    _, case, scheme, plan, points, forcing, _ = solved

    def path(mu: np.ndarray) -> np.ndarray:
        loop = TimeLoop(problem_of([case._replace(mu=mu)]), mu[None], scheme, Accuracy(1e-13))
        found = loop.run(plan, None, forcing[None]).path[0]
        return found * (np.nan if loop.history.progress["failure"][0] else 1.0)

    return by_parameters(path, case.mu, value=points).swapaxes(0, 1)[plan.stages["closes_step"]]


def latent_slopes(solved: Solved, by_weights: bool = False, first: Any = 0.0) -> np.ndarray:
    """(step, parameter, dim). `first` is the derivative of the start, (dim, parameter).

    `by_weights`, the parameters are instead the logarithms of each region's cells' weights.
    """
    problem, case, _, plan, points, forcing, log = solved
    stages, (count, p), k = plan.stages, points.shape, 0 if by_weights else case.mu.size
    sources, a, b = _sources(plan)
    cells = problem.online.sample.rows.size // problem.online.layout.n_channels * by_weights
    width = k + cells * max(len(problem.regions) - 1, 1)
    # S at a stage is the sum over its sources of `carried` times theirs, plus `added`.
    carried, added = np.zeros((count, sources.shape[1], p, p)), np.zeros((count, p, width))
    regions, penalised = log["region"][stages["step"]], log["attempt"][stages["step"]] == PENALISED
    size = max(8, VALUES_PER_BATCH // ((1 + p + k) * problem.online.sample.part.width))
    ends = np.union1d(np.arange(size, count, size), 1 + np.flatnonzero(np.diff(regions)))
    for run in np.split(np.arange(count), ends):
        direct = stages["given"][run] | stages["combines"][run]
        carried[run[direct]] = -a[run[direct], :, None, None] * np.eye(p)
        if (run := run[~direct]).size == 0:
            continue
        used, places = np.unique(np.c_[run, sources[run]], return_inverse=True)
        coefficients = np.c_[stages["alpha"][run], a[run]], np.c_[stages["beta"][run], b[run]]
        linearised = _Linearised(
            problem.online_in(regions[run[0]]),
            case,
            Path(points[used], stages["time"][used], forcing[used]),
            by_weights,
        )
        try:
            terms = linearised.solve(places.reshape(run.size, -1), *coefficients, penalised[run])
        except np.linalg.LinAlgError as error:
            raise NumericalError(
                "a step's reduced Jacobian is singular, so the solution has no derivative by mu"
            ) from error
        columns = slice(low := cells * regions[run[0]], low + k + cells)
        carried[run], added[run, :, columns] = terms[:, 1:, :, :p], terms[..., p:].sum(axis=1)
    added[0] += first
    _carry(sources, carried, added)
    return added[stages["closes_step"]].swapaxes(1, 2)


def _sources(plan: Plan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The earlier stages that each one reads, with the weights of their states and velocities."""
    a, b = plan.weights[:, STATES], plan.weights[:, VELOCITIES]
    order = np.arange(len(a))[:, None]
    written = np.maximum.accumulate(
        np.where(plan.stages["slot"][:, None] == np.arange(a.shape[1]), order, 0)
    )
    used = (a != 0) | (b != 0)
    slots = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
    sources = np.where(used, np.vstack([written[:1], written[:-1]]), order)
    return sources[order, slots], a[order, slots], b[order, slots]


@kernel
def _carry(sources: np.ndarray, carried: np.ndarray, slopes: np.ndarray) -> None:
    for stage in range(len(sources)):
        for place in range(sources.shape[1]):
            if sources[stage, place] < stage:
                for i in range(slopes.shape[1]):
                    for j in range(slopes.shape[1]):
                        add_scaled(
                            carried[stage, place, i, j],
                            slopes[sources[stage, place], j],
                            slopes[stage, i],
                        )


class _Linearised:
    """Arrays are (stage, value | p latent directions | k parameters, row)."""

    def __init__(self, online: SampledSystem, case: Case, path: Path, by_weights: bool) -> None:
        self.online, self.case, self.path, self.by_weights = online, case, path, by_weights
        self.p, self.metric = path.points.shape[1], online.projection.metric
        self.reference = online.references([case])[0]
        self.varied_mu = np.empty(0) if by_weights else case.mu
        self.start_slopes = (
            np.zeros((self.varied_mu.size, self.reference.size))
            if online.start is None or by_weights
            else online.start.slopes(case)
        )

    def solve(
        self, places: np.ndarray, a: np.ndarray, b: np.ndarray, penalised: np.ndarray
    ) -> np.ndarray:
        """(stage, itself and then its sources, p, p + k): the terms of each stage's S."""
        p, jets, own = self.p, self._jets(self.path, not self.by_weights), places[:, 0]
        if self.online.projection.steps_latent_state:
            rates = self._latent_rates(jets)
            terms = (
                a[..., None, None] * np.eye(*rates.shape[1:]) - b[..., None, None] * rates[places]
            )
            return -np.linalg.inv(terms[:, :1, :, :p]) @ terms
        is_run = own[-1] - own[0] == own.size - 1  # Then a slice spares the copies.
        at = slice(own[0], own[-1] + 1) if is_run else own
        tests = self._tests(Jets(*(jet[at] for jet in jets)), a[:, 0], b[:, 0])
        parts = np.empty((*places.shape, *jets.velocities.shape[1:]))
        _residual_parts(jets.mass_states, jets.velocities, places, a, b, parts)
        residual, derivatives = parts[:, :, 0].sum(axis=1), parts[:, :, 1:]
        weighted, sums = self._weighted(residual), self.online.projection.constraints
        terms = self._weighted(tests)[:, None] @ derivatives.swapaxes(2, 3)
        q = sums.shape[0]
        if q:  # The multipliers join the unknowns, and the constraints the equations.
            violations = derivatives @ sums.T.toarray()
            gradients = violations[:, 0, :p]
            multipliers = -(np.linalg.pinv(gradients) @ (tests @ weighted[..., None]))[..., 0]
            multipliers = np.where(penalised[:, None], PENALTY * (sums @ residual.T).T, multipliers)
            weighted = weighted + multipliers @ sums
        terms[:, 0] += self._bending(own, a[:, 0], b[:, 0], tests, weighted)
        if self.by_weights:
            shares = self._by_cell(tests, weighted)
            terms = np.pad(terms, [(0, 0)] * 3 + [(0, shares.shape[2])])
            terms[:, 0, :, p:] = shares
        if self.online.projection.is_timing:  # The rest stay as at the last stage.
            terms[:, :, 1:] = 0.0
            terms[:, :2, 1:, 1:p] = np.multiply.outer([1, -1], np.eye(p - 1))
        matrix = terms[:, 0, :, :p]
        if q:
            slack = -penalised[:, None, None].astype(float) / PENALTY * np.eye(q)
            matrix = np.block([[matrix, gradients], [gradients.swapaxes(1, 2), slack]])
            terms = np.concatenate([terms, violations.swapaxes(2, 3)], axis=2)
        return -(np.linalg.inv(matrix)[:, None, :p] @ terms)

    def _jets(self, path: Path, by_mu: bool, moves: np.ndarray | None = None) -> Jets:
        """`moves` change mu at each stage."""
        online, k = self.online, self.case.mu.size
        decoded, batch = self._decoded(path.points), Batch.of(self.case.mu, path.times, path.inputs)
        states = np.empty((len(decoded) + k * by_mu, *decoded.shape[1:]))
        states[: len(decoded)] = decoded
        states[0] += self.reference
        if moves is not None and moves.size:
            batch = replace(batch, mus=batch.mus + moves)
            states[0] += moves @ self.start_slopes
        if by_mu:
            states[len(decoded) :] = self.start_slopes[:, None]
            velocities = online.sample.jets_by_mu(
                batch, states, online.scales, online.model_precision
            )
        else:
            velocities = np.zeros((*states.shape[:2], online.sample.rows.size))
            batch.run(online.sample.bind(batch, states, velocities, online.scales))
        on_rows = states[..., : velocities.shape[2]]
        masses = on_rows if online.mass is None else _times(online.mass, states)
        return Jets(*(jet.swapaxes(0, 1) for jet in (on_rows, masses, velocities)))

    def _decoded(self, points: np.ndarray) -> np.ndarray:
        return self.online.session(points.astype(self.online.decoder.dtype))

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        return (
            _times(self.metric.matrix(), rows)
            if self.metric.values.size
            else rows * self.metric.diagonal
        )

    def _by_cell(self, tests: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        """Each cell's share of T r, (stage, p, cell)."""
        shape = len(tests), self.p, -1, self.online.layout.n_channels
        return (tests * weighted[:, None]).reshape(shape).sum(axis=3)

    def _tests(self, jets: Jets, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        latent = slice(1, 1 + self.p)
        a, b = alpha[:, None, None], beta[:, None, None]
        derivatives = a * jets.mass_states[:, latent] - b * jets.velocities[:, latent]
        return self.online.projection.tests(jets.states[:, latent], derivatives)

    def _bending(
        self,
        own: np.ndarray,
        alpha: np.ndarray,
        beta: np.ndarray,
        tests: np.ndarray,
        weighted: np.ndarray,
    ) -> np.ndarray:
        """H, (stage, p, p + k)."""
        online, p, mu = self.online, self.p, self.varied_mu
        is_coarse = online.precision > 1e-10
        skips = is_coarse and own.size >= COARSE_STRIDE and not self.by_weights
        stride = COARSE_STRIDE if skips else 1
        chosen = np.arange(own.size)[stride // 2 :: stride]
        path = Path(*(array[own[chosen]] for array in self.path))
        units = np.r_[online.latent_widths, np.where(mu != 0, np.abs(mu), 1.0)]
        sizes = (COARSE_STEP if is_coarse else 1e-4) * units

        def projected(moves: np.ndarray) -> np.ndarray:
            """(move, stage, p)"""
            at, each = np.tile(np.arange(chosen.size), len(moves)), moves.repeat(chosen.size, 0)
            moved = Path(path.points[at] + each[:, :p], path.times[at], path.inputs[at])
            jets = self._jets(moved, False, each[:, p:])
            found = self._tests(jets, alpha[chosen[at]], beta[chosen[at]])
            return (found @ weighted[chosen[at], :, None]).reshape(len(moves), chosen.size, p)

        if is_coarse:
            unmoved = (tests[chosen] @ weighted[chosen, :, None])[..., 0]
            changes = projected(np.diag(sizes)) - unmoved
        else:
            changes = np.concatenate(
                [(projected(move) - projected(-move)) / 2 for move in np.diag(sizes)[:, None]]
            )
        found = (changes / sizes[:, None, None]).transpose(1, 2, 0)
        return found[np.minimum(np.arange(own.size) // stride, chosen.size - 1)]

    def _latent_rates(self, jets: Jets) -> np.ndarray:
        """The derivatives of Galerkin's latent velocity, (stage, p, p + k)."""
        online, p = self.online, self.p
        tests, masses = self._weighted(jets.states[:, 1 : 1 + p]), jets.mass_states[:, 1 : 1 + p]
        gram, right = tests @ masses.swapaxes(1, 2), tests @ jets.velocities.swapaxes(1, 2)
        free, inverse = slice(1 if online.projection.is_timing else p), np.zeros_like(gram)
        inverse[:, free, free] = np.linalg.inv(gram[:, free, free])
        rate = (inverse @ right[..., :1]).swapaxes(1, 2)
        left_over = self._weighted((rate @ masses)[:, 0] - jets.velocities[:, 0])[..., None]
        sizes = float(np.finfo(online.decoder.dtype).eps) ** (1 / 3) * online.latent_widths / 2
        for j, move in enumerate([] if online.decoder.is_affine else np.diag(sizes)):
            ahead, behind = (self._decoded(self.path.points + m)[1:] for m in (move, -move))
            bend = (ahead.astype(float) - behind).swapaxes(0, 1) / (2 * sizes[j])
            on_rows = bend[..., : tests.shape[2]]
            along = rate @ (on_rows if online.mass is None else _times(online.mass, bend))
            right[..., 1 + j] -= (on_rows @ left_over + tests @ along.swapaxes(1, 2))[..., 0]
        if self.by_weights:
            shares = self._by_cell(jets.states[:, 1 : 1 + p], left_over[..., 0])
            right = np.concatenate([right, -shares], axis=2)
        return inverse @ right[..., 1:]


@kernel
def _residual_parts(
    mass_states: np.ndarray,
    velocities: np.ndarray,
    places: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    out: np.ndarray,
) -> None:
    """a M x - b f at each of `places`."""
    for stage in range(len(places)):
        for j in range(places.shape[1]):
            place, alpha, beta = places[stage, j], a[stage, j], b[stage, j]
            for entry in range(out.shape[2]):
                u, v = mass_states[place, entry], velocities[place, entry]
                row = out[stage, j, entry]
                for i in range(row.size):
                    row[i] = alpha * u[i] - beta * v[i] if beta else alpha * u[i]


def _times(matrix: sp.csr_matrix, rows: np.ndarray) -> np.ndarray:
    return (matrix @ rows.reshape(-1, rows.shape[-1]).T).T.reshape(*rows.shape[:-1], -1)
