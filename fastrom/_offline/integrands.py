"""The sums over cells that a sample has to reproduce.

A projection needs only inner products of its test basis with the residual and with the
residual's derivatives. These are gathered at training states, normalised, and kept on a set of
candidate cells whose size does not grow with the mesh.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.sample import Batch, Case
from fastrom._online.reduced_model import ReducedModel
from fastrom._solvers.projections import norms
from fastrom._solvers.schemes import SCHEMES, Multistep, resolve
from fastrom._support.errors import NumericalError

from .validation import Stepping

MOST_CANDIDATES, MOST_SUMS, MOST_STATES = 5000, 8000, 400
MOST_LOCAL_CANDIDATES = 1500
DIRECTIONS, SCOUTING_STATES = 3, 16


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
) -> Integrands:
    """At the snapshots `rows`, which are those of one region, or else all over the manifold."""
    layout, p = rom.layout, rom.manifold.dim
    evaluate = _Evaluator(rom, snapshots, stepping, rng)
    most = MOST_CANDIDATES if rows is None else MOST_LOCAL_CANDIDATES
    if rows is None:
        count = int(np.clip(MOST_SUMS // (p * (1 + min(p, DIRECTIONS))), 20, MOST_STATES))
        rows = training_rows(snapshots, count, rng)
    cells, share, scouted = np.arange(layout.n_cells), np.ones(layout.n_cells), {}
    if layout.n_cells > most:
        scouted = {row: evaluate(row) for row in rng.permutation(rows)[:SCOUTING_STATES]}
        scores = _mesh_scores(rom, [found[:2] for found in scouted.values()])
        cells, share = priority_sample(scores, 1 - rng.random(scores.size), most)
    tests, vectors, sums = [], [], []
    for row in rows:
        test, vector, products = scouted.pop(row, None) or evaluate(row)
        tests.append(layout.by_cell(test)[:, cells].astype(np.float32))
        vectors.append(layout.by_cell(vector)[:, cells])
        sums.append(products)
    # Large residuals do the harm, so all are measured against one typical size.
    stacked = np.array(vectors)
    sizes = np.einsum("scx,c->s", stacked[:, 0] ** 2, share)
    stacked[:, 0] /= np.sqrt(sizes.mean()) or 1.0
    totals = np.array(sums)
    totals[..., 0] = 0.0  # The residual is orthogonal to the tests.
    return Integrands(cells, share, np.array(tests), stacked.astype(np.float32), totals)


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


def _mesh_scores(rom: ReducedModel, scouted: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    layout = rom.layout
    parts: list[np.ndarray] = [
        rom.manifold.leverage * rom.online.projection.metric.diagonal,
        np.sum([(tests**2).sum(axis=0) for tests, _ in scouted], axis=0),
        np.sum([vectors[0] ** 2 for _, vectors in scouted], axis=0),
        np.ones(layout.n_dofs),
    ]
    return layout.by_cell(np.sum([part / (part.sum() or 1.0) for part in parts], axis=0)).sum(
        axis=1
    )


class _Evaluator:
    """The unsampled model's test basis and residual near a snapshot."""

    def __init__(
        self,
        rom: ReducedModel,
        snapshots: Snapshots,
        stepping: Stepping,
        rng: np.random.Generator,
    ) -> None:
        self.rom, self.snapshots, self.stepping, self.rng = rom, snapshots, stepping, rng
        weights = norms.per_unknown(rom.weights, rom.layout)
        self.metric = weights if sp.issparse(weights) else sp.diags(weights)
        self.root = np.sqrt(self.metric.diagonal())
        self.is_diagonal = not sp.issparse(weights)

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
        size = np.sqrt(np.sum((derivatives * self.root) ** 2) / p)
        vectors = np.vstack([residual, mixes @ derivatives / size])
        return tests * self.root, vectors * self.root, weighted @ vectors.T

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.root**2 if self.is_diagonal else (self.metric @ rows.T).T

    def _linearise(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Tests, the residual's derivatives, and the residual of a step that ends at `row`."""
        rom, snapshots, rows = self.rom, self.snapshots, np.array([row])
        assert snapshots.parameters is not None
        (owner,) = snapshots.owners(rows)
        mus, z = snapshots.parameters[[owner]], rom.manifold.encode(snapshots.centred(rows))
        signal, first = snapshots.signal(owner, rom.model.n_inputs), snapshots.offsets[owner]
        began = (
            0.0 if snapshots.times is None or snapshots.steady else float(snapshots.times[first])
        )
        case = Case(mus[0], began, signal.at(np.array([began]))[0])
        batch = Batch.of(*case)
        point = z.copy()
        operations, (x, mass_x, f) = rom.online.bind_jets(
            batch, point, rom.online.references([case])
        )

        def jets(latent: np.ndarray, t: float) -> list[np.ndarray]:
            point[:], batch.times[:] = latent, t
            batch.inputs[:] = signal.at(np.maximum(batch.times, began))
            for operation in operations:
                operation()
            if batch.errors or not np.isfinite(f).all():
                raise NumericalError(
                    f"the model fails on the manifold at snapshot {row} (mu={mus[0].tolist()}); "
                    "train a more accurate manifold"
                ) from batch.errors.get(0)
            return [jet[:, 0].copy() for jet in (x, mass_x, f)]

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
        derivatives = mass_state[1:] - dt * method.beta[0] * velocity[1:]
        weighted = self._weighted(state[1:])
        rate = np.linalg.lstsq(weighted @ mass_state[1:].T, weighted @ velocity[0])[0]
        if not rom.online.projection.minimises:
            return state[1:], derivatives, dt * (velocity[0] - rate @ mass_state[1:])
        # Snapshots may skip steps, so the earlier states are extrapolated backwards.
        residual = mass_state[0] - dt * method.beta[0] * velocity[0]
        for lag in range(1, len(method.alpha)):
            _, earlier, earlier_velocity = jets(z - lag * dt * rate, t - lag * dt)
            residual += method.alpha[lag] * earlier[0] - dt * method.beta[lag] * earlier_velocity[0]
        return derivatives, derivatives, residual
