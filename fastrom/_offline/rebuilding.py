"""Global sums of nonlinear fields, rebuilt from a few points so that a model can be sampled.

    L (F(x) + K x) = B W F_P(x) + L K x

L is a transform, a solve or an integral. Its share of the state stays exact, and folds into the
basis. Its share of the nonlinear field F is fitted near the training runs, on the manifold.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._models.traced import TracedModel
from fastrom._programs.folding import FactoredSums, folded
from fastrom._programs.interpreter import evaluate, pull_back
from fastrom._programs.opcodes import LINEAR
from fastrom._programs.program import Program
from fastrom._programs.reach import Reach, crossings, global_slots
from fastrom._support.jit import unsigned

from .few_points import FewPoints, few_points
from .integrands import priority_sample, training_rows

EXAMPLES, MOST_VALUES, MOST_CANDIDATES = (200, 1200), 100_000_000, 4000
SCOUTS, ADJOINTS, MOST_JOINED = 24, 4, 12
# Examples are disturbed by this share of each coordinate's spread, and of the parameters' range.
DISTURBANCE = 0.02
SHARE_OF_TOLERANCE = 0.5
USELESS = 0.1  # A field that is rebuilt no better than this stays as it is.
MOST_STAGES = 6  # of global sums behind each other
START_EXAMPLES, START_ERROR, START_MARGIN = 300, 1e-6, 0.1


def rebuilt(
    model: Model, manifold: Manifold, snapshots: Snapshots, tolerance: float, seed: int
) -> Model:
    """`model`, with samples that cost nothing that grows with the mesh. Most have those already."""
    if not isinstance(model, TracedModel) or manifold.is_absolute:
        return model
    program, programs = model.programs["velocity"], {}
    rng, depth = np.random.default_rng(seed), MOST_STAGES
    examples, reach = (
        _Examples(model, manifold, snapshots, SHARE_OF_TOLERANCE * tolerance, seed),
        Reach.of(program),
    )
    while (ends := _last_ends(program, reach, depth)) is not None:
        depth = ends[1] - 1
        if better := _with_few_points(program, reach, ends[0], examples, rng):
            programs["rebuilt_velocity"] = program = better
            reach = Reach.of(program)

    modes, middle = (
        None,
        model.layout(model.n_dofs).rows_of(np.array([manifold.layout.n_cells // 2])),
    )
    if "initial_state" in model.programs and isinstance(
        folded(program.on_rows(middle))[1], FactoredSums
    ):
        start = model.programs["initial_state"]
        if found := _start(start, np.asarray(snapshots.parameters), rng):
            programs["start_coefficients"], modes = found
    return model.with_rebuilt(programs, modes) if programs else model


def stays_global(program: Program, rows: np.ndarray, share: float) -> bool:
    """Whether `rows` would need that share of the nonlinear nodes even so, as a maximum does."""
    is_global, is_nonlinear = global_slots(program, Reach.of(program)), program.ops != LINEAR
    cut = replace(program, operands=np.where(is_global[program.operands], 0, program.operands))
    slots = program.outputs[rows]
    needed = is_nonlinear[cut.nodes_for(slots[~is_global[slots]])].sum()
    too_deep = crossings(program, is_global)[is_global].max(initial=0) > MOST_STAGES
    return bool(too_deep or needed > max(share * is_nonlinear.sum(), program.n_states / 2))


class _Examples:
    """Points near the runs, as a reduced solve will meet them. Each pass gives the same ones."""

    def __init__(
        self, model: Model, manifold: Manifold, snapshots: Snapshots, error: float, seed: int
    ) -> None:
        self.model, self.manifold, self.snapshots = model, manifold, snapshots
        self.error, self.seed = error, seed

    def values(self, program: Program, count: int) -> np.ndarray:
        """(example, output), less those where the model is not defined."""
        snapshots, manifold, rng = self.snapshots, self.manifold, np.random.default_rng(self.seed)
        rows = np.resize(training_rows(snapshots, count, rng), count)
        mus, found = np.asarray(snapshots.parameters), np.empty((count, program.outputs.size))
        spread = np.ptp(manifold.latent_box, axis=0) / 4
        radius = DISTURBANCE * spread + self.error * np.linalg.norm(spread) / manifold.dim**0.5
        for i, (row, run) in enumerate(zip(rows, snapshots.owners(rows), strict=True)):
            size, t = np.exp(rng.uniform(-2, 0)), np.asarray(snapshots.times)[[row]]
            pair, shares = self._blend(row, run, rng)
            centred = snapshots.centred(pair)
            z = shares @ manifold.encode(centred) + size * radius * rng.standard_normal(
                manifold.dim
            )
            x = shares @ (snapshots.read(pair) - centred) + manifold.offsets(z[None])[0]
            mu = shares @ mus[snapshots.owners(pair)]
            mu += 5 * DISTURBANCE * np.ptp(mus, axis=0) * rng.uniform(-1, 1, mus.shape[1])
            found[i] = evaluate(
                program, mu, x, t[0], snapshots.signal(run, self.model.n_inputs).at(t)[0]
            )
        return found[np.isfinite(found).all(axis=1)]

    def _blend(self, row: int, run: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """With the same step of a run nearby, since new solves pass between the runs."""
        snapshots, mus = self.snapshots, np.asarray(self.snapshots.parameters)
        widths = np.ptp(mus, axis=0)
        distances = np.linalg.norm((mus - mus[run]) / np.where(widths > 0, widths, 1.0), axis=1)
        other = rng.choice(np.argsort(distances)[: 1 + 2 * mus.shape[1]])
        step = min(row - snapshots.offsets[run], snapshots.lengths[other] - 1)
        pair, share = np.array([row, snapshots.offsets[other] + step]), rng.uniform(0, 0.5)
        order = np.argsort(pair)
        return pair[order], np.array([1 - share, share])[order]


def _last_ends(program: Program, reach: Reach, deepest: int) -> tuple[np.ndarray, int] | None:
    """The global sums that are outputs or feed nonlinear nodes, of the last stage to `deepest`."""
    is_global, is_end = global_slots(program, reach), np.zeros(program.n_slots, bool)
    if not is_global.any():
        return None
    is_end[program.outputs] = is_end[program.operands[_of_nonlinear_nodes(program)]] = True
    depths = np.where(is_global & is_end, crossings(program, is_global), -1)
    depth = int(depths[depths <= deepest].max(initial=-1))
    return None if depth < 0 else (np.flatnonzero(depths == depth), depth)


def _of_nonlinear_nodes(program: Program) -> np.ndarray:
    return np.repeat(program.ops != LINEAR, np.diff(program.indptr))


def _with_few_points(
    program: Program, reach: Reach, ends: np.ndarray, examples: _Examples, rng: np.random.Generator
) -> Program | None:
    original, outputs = program, program.outputs
    scale = _scales_of(program, ends, examples)
    program, exact = _with_exact_share(program, reach, ends)
    program, features, gains = _with_features(program, original, reach, ends, scale, rng)
    sizes = gains * examples.values(program.giving(features), SCOUTS).std(axis=0)
    kept, _ = priority_sample(sizes + 1e-300, 1 - rng.random(sizes.size), MOST_CANDIDATES)
    features, gains = features[kept], gains[kept]

    rest = program.with_nodes(
        _rows(np.c_[ends, exact], np.c_[1 / scale, -1.0 * (exact > 0) / scale])
    )
    count = int(np.clip(MOST_VALUES // ends.size, *EXAMPLES))
    found = examples.values(rest.giving(np.r_[features, rest.outputs]), count)
    if len(found) < count / 2:
        return None
    fit = few_points(found[:, : features.size] * gains, found[:, features.size :], examples.error)
    if fit.error > USELESS:
        return None

    program = _with_coefficients(program, fit, features, gains)
    slots = np.c_[np.tile(program.outputs, (ends.size, 1)), exact]
    program = program.with_nodes(_rows(slots, np.c_[fit.modes * scale[:, None], exact > 0]))
    places = np.arange(program.n_slots, dtype=np.uint32)
    places[ends] = program.outputs
    operands = np.where(_of_nonlinear_nodes(program), places[program.operands], program.operands)
    return replace(program, operands=operands, outputs=places[outputs]).in_order()


def _scales_of(program: Program, ends: np.ndarray, examples: _Examples) -> np.ndarray:
    """Outputs share their field's. The units of the others are unknown, and each has its own."""
    squares = (examples.values(program.giving(ends), SCOUTS) ** 2).sum(axis=0)
    groups = np.full(program.n_slots, -1)
    groups[program.outputs] = examples.snapshots.layout.quantities()
    for group in np.unique(groups[ends][groups[ends] >= 0]):
        squares[groups[ends] == group] = squares[groups[ends] == group].mean()
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _with_exact_share(
    program: Program, reach: Reach, ends: np.ndarray
) -> tuple[Program, np.ndarray]:
    """Copies of the sums without their nonlinear terms. Each end's is slot 0 if nothing is left."""
    is_copied = (reach.states > 0) & ~reach.is_pure
    copied, places = np.flatnonzero(is_copied), np.arange(program.n_slots)
    places[copied] = program.n_slots + np.arange(copied.size)
    rows = program.terms()[copied - program.first_node]
    rows.data *= reach.states[rows.indices] > 0
    rows.eliminate_zeros()
    rows = sp.csr_matrix(
        (rows.data, places[rows.indices], rows.indptr), (copied.size, places.max() + 1)
    )
    return program.with_nodes(rows), places[ends] * is_copied[ends]


def _with_features(
    longer: Program,
    program: Program,
    reach: Reach,
    ends: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Program, np.ndarray, np.ndarray]:
    """The values of the nonlinear field, and how strongly each acts on the ends.

    Products that are only ever added to each other count as one value, since they often cancel.
    """
    shares, gains = np.zeros((2, program.n_slots))
    code = replace(program, outputs=unsigned(ends), n_fixed=0).code
    weights = (program.weights * ~_of_nonlinear_nodes(program))[None]
    for signs in rng.standard_normal((ADJOINTS, 1, ends.size)):
        pull_back(code, weights, shares, np.ones(1, bool), signs / scale, np.zeros((1, 0)))
        gains += shares**2
    is_source = (
        np.r_[np.ones(program.first_node, bool), program.ops != LINEAR]
        & ~reach.is_pure
        & (gains > 0)
    )
    is_lone = is_source & (np.bincount(program.operands, minlength=program.n_slots) == 1)
    terms = program.terms()
    lone = terms @ sp.diags(1.0 * is_lone)
    is_local = reach.sources[program.first_node :] <= MOST_JOINED
    nodes = np.flatnonzero(is_local & (lone.getnnz(axis=1) > 1))
    is_source[lone[nodes].indices] = False
    longer, sources = longer.with_nodes(lone[nodes]), np.flatnonzero(is_source)
    return (
        longer,
        np.r_[sources, longer.outputs],
        np.sqrt(gains[np.r_[sources, program.first_node + nodes]]),
    )


def _with_coefficients(
    program: Program, fit: FewPoints, features: np.ndarray, gains: np.ndarray
) -> Program:
    """Its outputs are the number 1, and then the coefficient of each mode."""
    slots = np.tile(np.r_[0, features[fit.points]], (len(fit.weights), 1))
    program = program.with_nodes(_rows(slots, fit.weights * np.r_[1, gains[fit.points]]))
    return replace(program, outputs=unsigned(np.r_[0, program.outputs]))


def _rows(slots: np.ndarray, weights: np.ndarray) -> sp.csr_matrix:
    arrays = (
        weights.astype(float).ravel(),
        slots.ravel(),
        slots.shape[1] * np.arange(len(slots) + 1),
    )
    rows = sp.csr_matrix(arrays, (len(slots), int(slots.max(initial=0)) + 1))
    rows.eliminate_zeros()
    return rows


def _start(
    program: Program, mus: np.ndarray, rng: np.random.Generator
) -> tuple[Program, np.ndarray] | None:
    """The initial state is one more nonlinear field, of mu."""
    count = int(np.clip(MOST_VALUES // program.outputs.size, SCOUTS, START_EXAMPLES))
    points = rng.uniform(-START_MARGIN, 1 + START_MARGIN, (count, mus.shape[1]))
    states = np.array(
        [evaluate(program, mu) for mu in mus.min(axis=0) + np.ptp(mus, axis=0) * points]
    )
    if len(states := states[np.isfinite(states).all(axis=1)]) < count / 2:
        return None
    scale = np.abs(states).max(axis=0)
    scale = np.maximum(scale, max(1e-3 * scale.max(), 1e-300))
    states /= scale
    kept, _ = priority_sample(
        states.std(axis=0) + 1e-300, 1 - rng.random(scale.size), MOST_CANDIDATES
    )
    fit = few_points(states[:, kept], states, START_ERROR)
    if fit.error > 10 * START_ERROR:
        return None
    coefficients = _with_coefficients(program, fit, program.outputs[kept], 1 / scale[kept])
    return coefficients.on_rows(slice(None)), fit.modes * scale[:, None]
