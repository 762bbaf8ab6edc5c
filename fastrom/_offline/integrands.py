"""The sums over cells that a sample has to reproduce.

A projection needs only inner products of its test basis with the residual and with the
residual's derivatives. These are gathered at training states, normalised, and kept on a set of
candidate cells whose size does not grow with the mesh.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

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

MOST_CANDIDATES, MOST_SUMS, MOST_STATES, MOST_ENDS = 5000, 8000, 400, 100
MOST_LOCAL_CANDIDATES, COSTLY_NODES = 1500, 1_000_000
HURRY = 10  # Under a deadline, and for each of many regions, only one end in so many is screened.
DIRECTIONS, SCOUTING_STATES, FEWEST_STATES, SAFETY = 3, 16, 6, 5.0


@dataclass(frozen=True)
class Integrands:
    """`tests` and `vectors` include the square root of the norm's diagonal."""

    cells: np.ndarray
    share: np.ndarray  # how many cells of the mesh each candidate stands for
    tests: np.ndarray  # (state, p, cell, channel)
    vectors: np.ndarray  # (state, the residual and then its derivatives, cell, channel)
    sums: np.ndarray  # (state, p, vector), over the whole mesh


def gather(
    rom: ReducedModel,
    snapshots: Snapshots,
    stepping: Stepping,
    rng: np.random.Generator,
    rows: np.ndarray | None = None,
    deadline: float = math.inf,
) -> Integrands:
    """At the snapshots `rows`, which are those of one region, or else all over the manifold."""
    layout, p = rom.layout, rom.manifold.dim
    is_hurried = rows is not None or deadline < math.inf
    most = MOST_LOCAL_CANDIDATES * (1 + (rows is None)) if is_hurried else MOST_CANDIDATES
    if rows is None:
        count = int(np.clip(MOST_SUMS // (p * (1 + min(p, DIRECTIONS))), 20, MOST_STATES))
        rows = training_rows(snapshots, count, rng)
    is_large = layout.n_cells > most
    # In a random order, any beginning is a fair share.
    rows = rng.permutation(rows) if is_large or deadline < math.inf else rows
    cells, share = np.arange(layout.n_cells), np.ones(layout.n_cells)
    kept: Any = slice(None)
    if is_large and (is_hurried or _is_costly(rom)) and not sp.issparse(rom.projected.weights):
        # The decoder alone shows where the solution moves, and the candidates stand for the mesh.
        jets = rom.manifold.on(None).derivatives(
            latents := rom.manifold.latents_of(snapshots, np.sort(rows[:SCOUTING_STATES])),
            rng.standard_normal((len(latents), 2, p)) * np.ptp(rom.manifold.latent_box, axis=0),
        )
        scores = _mesh_scores(rom, [_moving(jet, rom) for jet in jets])
        cells, share = priority_sample(scores, 1 - rng.random(scores.size), most)
        evaluator = _Evaluator(rom, snapshots, stepping, rng, cells, share)
        states = _usable(evaluator, rows, deadline)
    else:
        evaluator = _Evaluator(rom, snapshots, stepping, rng)
        states = _usable(evaluator, rows, deadline)
        if is_large:
            scouted = list(islice(states, SCOUTING_STATES))
            scores = _mesh_scores(
                rom,
                [
                    sum((test**2).sum(axis=(0, 2)) for test, *_ in scouted),
                    sum((vector[0] ** 2).sum(axis=1) for _, vector, _ in scouted),
                ],
            )
            cells, share = priority_sample(scores, 1 - rng.random(scores.size), most)
            states, kept = chain(scouted, states), cells
    tests, vectors, sums = [], [], []
    for test, vector, products in states:
        tests.append(test[:, kept].astype(np.float32))
        vectors.append(vector[:, kept])
        sums.append(products)
    evaluator.mark_fragile_rows_at_the_ends(MOST_ENDS // (HURRY if is_hurried else 1))
    safe: Any = ~np.ravel(evaluator.by_cell(evaluator.is_fragile).any(axis=1))[kept]
    safe = slice(None) if safe.all() or safe.mean() < 0.3 else safe
    cells, share, stacked = cells[safe], share[safe], np.array(vectors)[:, :, safe]
    # Large residuals do the harm, so all are measured against one typical size.
    sizes = np.einsum("scx,c->s", stacked[:, 0] ** 2, share)
    stacked[:, 0] /= np.sqrt(sizes.mean()) or 1.0
    totals = np.array(sums)
    totals[..., 0] = 0.0  # The residual is orthogonal to the tests.
    return Integrands(cells, share, np.array(tests)[:, :, safe], stacked.astype(np.float32), totals)


def _usable(
    evaluate: "_Evaluator", rows: np.ndarray, deadline: float
) -> Iterator[tuple[np.ndarray, ...]]:
    """Passing over the odd state where the model fails."""
    found, failures = 0, []
    for row in rows:
        if found >= FEWEST_STATES and time.perf_counter() > deadline:
            break
        try:
            yield evaluate(row)
            found += 1
        except NumericalError as error:
            failures.append(str(error))  # Its traceback would keep large arrays alive.
            if len(failures) > max(3 * found, 2 * FEWEST_STATES) or len(failures) == len(rows):
                raise


def priority_sample(
    scores: np.ndarray, draws: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`count` items drawn by score, and weights that make their sums unbiased.

    With the same uniform `draws`, a larger sample contains the smaller ones.
    """
    order = np.argsort(-scores / draws)
    threshold = (scores / draws)[order[count]] if count < scores.size else 0.0
    chosen = np.sort(order[:count])
    return chosen, np.maximum(1.0, threshold / np.maximum(scores[chosen], 1e-300))


def training_rows(snapshots: Snapshots, count: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spread in time, but denser early, when trajectories part from each other."""
    lengths = snapshots.lengths
    owners = np.resize(rng.permutation(lengths.size), count)
    positions = np.ceil(((np.arange(count) + 0.5) / count) ** 1.5 * (lengths[owners] - 1))
    return np.unique(snapshots.offsets[owners] + positions.astype(int))


def _mesh_scores(rom: ReducedModel, parts: list[Any]) -> np.ndarray:
    """Equal shares of `parts`, of the manifold's leverage and of the same for each cell."""
    layout = rom.layout
    leverage = layout.by_cell(rom.manifold.leverage * norm_diagonal(rom)).sum(axis=1)
    return np.sum(
        [part / (part.sum() or 1.0) for part in (leverage, *parts, np.ones(layout.n_cells))], axis=0
    )


def _moving(directions: np.ndarray, rom: ReducedModel) -> np.ndarray:
    squares = rom.layout.by_cell(directions**2 * norm_diagonal(rom)).sum(axis=2)
    return (1 / squares.sum(axis=1).clip(1e-300)) @ squares


def _is_costly(rom: ReducedModel) -> bool:
    return (
        isinstance(rom.model, TracedModel)
        and rom.model.programs["velocity"].ops.size > COSTLY_NODES
    )


def norm_diagonal(rom: ReducedModel) -> np.ndarray:
    weights = per_unknown(rom.projected.weights, rom.layout)
    return weights.diagonal() if sp.issparse(weights) else weights


class _Evaluator:
    """The unsampled model's test basis and residual near a snapshot."""

    def __init__(
        self,
        rom: ReducedModel,
        snapshots: Snapshots,
        stepping: Stepping,
        rng: np.random.Generator,
        cells: np.ndarray | None = None,
        share: np.ndarray | None = None,
    ) -> None:
        """With `cells`, only those are evaluated, and each stands for its `share` of the mesh."""
        weights, self.by_cell = (
            per_unknown(rom.projected.weights, rom.layout),
            rom.layout.by_cell,
        )
        self.shares: Any = 1.0
        if cells is not None and share is not None:
            weights, self.shares = (
                weights[rom.layout.rows_of(cells)],
                np.repeat(share, rom.layout.n_channels),
            )
            rom = rom.with_sampling(Sampling("", cells[None], weights[None], math.inf, None))
            self.by_cell = Layout(weights.size, rom.layout.n_channels).by_cell
        self.rom, self.snapshots, self.stepping, self.rng = rom, snapshots, stepping, rng
        self.metric = weights if sp.issparse(weights) else sp.diags(weights)
        self.root = np.sqrt(self.metric.diagonal())
        self.is_diagonal = not sp.issparse(weights)
        self.is_fragile = np.zeros(self.root.size, dtype=bool)

    def mark_fragile_rows_at_the_ends(self, most: int) -> None:
        """The training states thin out there, just where the trajectories are farthest apart."""
        ends = self.snapshots.offsets[1:] - 1
        for row in ends[:: -(-ends.size // most)]:
            self._mark_fragile_rows(
                row, self.rom.manifold.latents_of(self.snapshots, np.array([row]))
            )

    def _mark_fragile_rows(self, row: int, z: np.ndarray) -> None:
        """Those that a few times the manifold's error takes out of the model's domain.

        One such row in a sample ends a solve, and the fit favours them for their large residuals.
        """
        snapshots, sampled_system, (case, signal) = (
            self.snapshots,
            self.rom.projected.sampled_system,
            self._case(row),
        )
        if (
            not isinstance(self.rom.model, TracedModel)
            or snapshots.steady
            or snapshots.times is None
        ):
            return
        truth, times = (
            sampled_system.sample.part.of(snapshots.read(np.array([row]))[0]),
            snapshots.times[[row, row]],
        )
        miss = (
            sampled_system.references([case])[0]
            + sampled_system.value_session(z.astype(sampled_system.decoder.dtype))[0]
            - truth
        )
        moved, values = truth + np.outer([SAFETY, -SAFETY], miss), np.zeros((1, 2, self.root.size))
        batch = Batch.of(case.mu, times, signal.at(times))
        batch.run(sampled_system.sample.bind(batch, moved[None], values, sampled_system.scales))
        self.is_fragile |= ~np.isfinite(values[0]).all(axis=0)

    def _case(self, row: int) -> tuple[Case, Signal]:
        snapshots, (owner,) = self.snapshots, self.snapshots.owners(np.array([row]))
        assert snapshots.parameters is not None
        signal, first = snapshots.signal(owner, self.rom.model.n_inputs), snapshots.offsets[owner]
        began = (
            0.0 if snapshots.times is None or snapshots.steady else float(snapshots.times[first])
        )
        return Case(snapshots.parameters[owner], began, signal.at(np.array([began]))[0]), signal

    def __call__(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        tests, derivatives, residual = self._linearise(row)
        values, axes = np.linalg.eigh(self._weighted(tests) @ tests.T)
        whiten = (axes / np.sqrt(np.maximum(values, 1e-12 * values[-1]))).T
        tests, derivatives = whiten @ tests, whiten @ derivatives
        weighted = self._weighted(tests)
        coupling = weighted @ derivatives.T
        # The reduced model would have stepped to where the residual is orthogonal to its tests.
        residual = residual - np.linalg.lstsq(coupling, weighted @ residual)[0] @ derivatives
        p = len(tests)
        mixes = np.linalg.qr(self.rng.standard_normal((p, min(p, DIRECTIONS))))[0].T
        size = np.sqrt(np.sum((derivatives * self.root) ** 2 * self.shares) / p)
        vectors = np.vstack([residual, mixes @ derivatives / size])
        return (
            self.by_cell(tests * self.root),
            self.by_cell(vectors * self.root),
            weighted @ vectors.T,
        )

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        return rows * (self.root**2 * self.shares) if self.is_diagonal else (self.metric @ rows.T).T

    def _linearise(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Tests, the residual's derivatives, and the residual of a step that ends at `row`."""
        rom, snapshots, rows = self.rom, self.snapshots, np.array([row])
        (owner,), (case, signal) = snapshots.owners(rows), self._case(row)
        z = rom.manifold.latents_of(snapshots, rows)
        batch = Batch.of(*case[:3])
        point = z.copy()
        operations, (x, mass_x, f) = rom.projected.sampled_system.bind_jets(
            batch, point, rom.projected.sampled_system.references([case])
        )

        def jets(latent: np.ndarray, t: float) -> list[np.ndarray]:
            point[:], batch.times[:] = latent, t
            batch.inputs[:] = signal.at(np.maximum(batch.times, case.time))
            for operation in operations:
                operation()
            # Beside a shock, a few cells may undershoot into a negative pressure.
            defined = np.isfinite(f[:, 0]).all(axis=0)
            if batch.errors or defined.mean() < 0.98:
                raise NumericalError(
                    f"the model fails on the manifold at snapshot {row} (mu={case.mu.tolist()}); "
                    "train a more accurate manifold"
                ) from batch.errors.get(0)
            return [np.where(defined, jet[:, 0, : defined.size], 0.0) for jet in (x, mass_x, f)]

        if snapshots.steady:
            velocity = jets(z, 0.0)[2]
            return velocity[1:], velocity[1:], velocity[0]
        assert snapshots.times is not None
        grid, t = self.stepping.grid(snapshots, owner), snapshots.times[row]
        step = int(np.clip(np.searchsorted(grid.times, t), 1, grid.times.size - 1))
        dt, method = grid.times[step] - grid.times[step - 1], resolve(grid.scheme)
        if not isinstance(method, Multistep) or step < len(method.alpha) - 1:
            method = SCHEMES["backward_euler"]
        assert isinstance(method, Multistep)
        state, mass_state, velocity = jets(z, t)
        self._mark_fragile_rows(row, z)
        derivatives = mass_state[1:] - dt * method.beta[0] * velocity[1:]
        weighted = self._weighted(state[1:])
        rate = np.linalg.lstsq(weighted @ mass_state[1:].T, weighted @ velocity[0])[0]
        if not rom.projected.sampled_system.projection.minimises:
            return state[1:], derivatives, dt * (velocity[0] - rate @ mass_state[1:])
        # Snapshots may skip steps, so the earlier states are extrapolated backwards.
        residual = mass_state[0] - dt * method.beta[0] * velocity[0]
        for lag in range(1, len(method.alpha)):
            _, earlier, earlier_velocity = jets(z - lag * dt * rate, t - lag * dt)
            residual += method.alpha[lag] * earlier[0] - dt * method.beta[lag] * earlier_velocity[0]
        return derivatives, derivatives, residual
