"""Global sums of nonlinear fields, rebuilt from a few points so that a model can be sampled.

    L (F(x) + K x) = B W F_P(x) + L K x

L is a transform, a solve or an integral. Its share of the state stays exact, and folds into the
basis. Its share of the nonlinear field F is fitted near the training runs, on the manifold, by
`few_points`.

All of this is done to the model's traced program. There, `sums` are the slots that hold the left
side, and `features` are those that hold values of F. One global sum may depend on another through
a nonlinear node, so they are replaced in stages, the deepest first.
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
from fastrom._support.parameter_box import ParameterBox

from .few_points import FewPoints, few_points
from .random_choice import priority_draws, priority_sample, training_rows

SHARE_OF_TOLERANCE = 0.5
USELESS_ERROR = 0.1  # A field that is rebuilt no better than this stays as it is.
MOST_STAGES = 6  # of global sums behind each other

FEWEST_EXAMPLES = 200
MOST_EXAMPLES = 1200
MOST_VALUES = 100_000_000  # in all examples together
PILOT_EXAMPLES = 24  # These show only how large each value is.
# Examples are disturbed by this share of each coordinate's spread, and by five times this share
# of the parameters' range.
DISTURBANCE = 0.02

MOST_CANDIDATES = 4000  # features that the points are chosen from
ADJOINT_PASSES = 4  # to estimate how strongly each feature acts on the sums
MOST_JOINED = 12  # nonlinear values in one feature

# For the initial state:
START_EXAMPLES = 300
START_TOLERANCE = 1e-6
START_MARGIN = 0.1  # Its examples go this share of the parameters' range beyond either end.


def rebuilt(
    model: Model, manifold: Manifold, snapshots: Snapshots, tolerance: float, seed: int
) -> Model:
    """`model`, changed so that the cost of a sample does not grow with the mesh.

    Most models need no change, and are returned as they are.
    """
    if not isinstance(model, TracedModel) or manifold.is_absolute:
        return model
    rng = np.random.default_rng(seed)
    examples = _Examples(model, manifold, snapshots, SHARE_OF_TOLERANCE * tolerance, seed)
    programs = {}

    velocity = _rebuilt_velocity(model.programs["velocity"], examples, rng)
    if velocity is not model.programs["velocity"]:
        programs["rebuilt_velocity"] = velocity

    start_modes = None
    middle_rows = model.layout(model.n_dofs).rows_of(np.array([manifold.layout.n_cells // 2]))
    if "initial_state" in model.programs and _has_factored_sums(velocity, middle_rows):
        mus = np.asarray(snapshots.parameters)
        start = _rebuilt_initial_state(model.programs["initial_state"], mus, rng)
        if start is not None:
            programs["start_coefficients"], start_modes = start
    return model.with_rebuilt(programs, start_modes) if programs else model


def stays_global(program: Program, rows: np.ndarray, share: float) -> bool:
    """Whether `rows` would need that `share` of the nonlinear nodes even after rebuilding.

    A maximum over the mesh does, and so do too many global sums behind each other.
    """
    is_global = global_slots(program, Reach.of(program))
    is_nonlinear = program.ops != LINEAR
    local_operands = np.where(is_global[program.operands], 0, program.operands)
    without_sums = replace(program, operands=local_operands)
    slots = program.outputs[rows]
    n_needed = is_nonlinear[without_sums.nodes_for(slots[~is_global[slots]])].sum()
    is_too_deep = crossings(program, is_global)[is_global].max(initial=0) > MOST_STAGES
    return bool(is_too_deep or n_needed > max(share * is_nonlinear.sum(), program.n_states / 2))


class _Examples:
    """Points near the runs, as a reduced solve will meet them. Each pass gives the same ones."""

    def __init__(
        self, model: Model, manifold: Manifold, snapshots: Snapshots, tolerance: float, seed: int
    ) -> None:
        self.model = model
        self.manifold = manifold
        self.snapshots = snapshots
        self.tolerance = tolerance
        self.seed = seed
        self.mus = np.asarray(snapshots.parameters)
        box = ParameterBox(self.mus.min(axis=0), self.mus.max(axis=0))
        self.unit_mus = box.to_unit(self.mus)  # (run, parameter that varies)

    def values(self, program: Program, count: int) -> np.ndarray:
        """The outputs of `program`, (example, output), less the examples where any is undefined."""
        snapshots = self.snapshots
        manifold = self.manifold
        rng = np.random.default_rng(self.seed)
        rows = np.resize(training_rows(snapshots, count, rng), count)
        spread = np.ptp(manifold.latent_box, axis=0) / 4
        radius = DISTURBANCE * spread + self.tolerance * np.linalg.norm(spread) / manifold.dim**0.5
        mu_radius = 5 * DISTURBANCE * np.ptp(self.mus, axis=0)

        values = np.empty((count, program.outputs.size))
        for example, (row, run) in enumerate(zip(rows, snapshots.runs_of(rows), strict=True)):
            size = np.exp(rng.uniform(-2, 0))
            pair, shares = self._blend(row, run, rng)
            centred = snapshots.centred(pair)
            z = shares @ manifold.encode(centred)
            z = z + size * radius * rng.standard_normal(manifold.dim)
            start = shares @ (snapshots.read(pair) - centred)
            x = start + manifold.offsets(z[None])[0]
            mu = shares @ self.mus[snapshots.runs_of(pair)]
            mu += mu_radius * rng.uniform(-1, 1, mu.size)
            times = np.asarray(snapshots.times)[[row]]
            inputs = snapshots.signal(run, self.model.n_inputs).at(times)
            values[example] = evaluate(program, mu, x, times[0], inputs[0])
        return values[np.isfinite(values).all(axis=1)]

    def _blend(self, row: int, run: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The rising rows of two snapshots to mix, and the share of each.

        One is `row`. The other is the same step of a run nearby, since new solves pass between
        the runs.
        """
        snapshots = self.snapshots
        distances = np.linalg.norm(self.unit_mus - self.unit_mus[run], axis=1)
        n_nearest = 1 + 2 * self.mus.shape[1]  # the run itself, and two for each parameter
        other_run = rng.choice(np.argsort(distances)[:n_nearest])
        step = min(row - snapshots.offsets[run], snapshots.lengths[other_run] - 1)
        pair = np.array([row, snapshots.offsets[other_run] + step])
        other_share = rng.uniform(0, 0.5)
        shares = np.array([1 - other_share, other_share])
        order = np.argsort(pair)
        return pair[order], shares[order]


def _rebuilt_velocity(program: Program, examples: _Examples, rng: np.random.Generator) -> Program:
    """`program` with each stage of global sums rebuilt, where that is accurate enough."""
    reach = Reach.of(program)
    depth = MOST_STAGES
    while True:
        stage = _deepest_sums(program, reach, depth)
        if stage is None:
            return program
        sums, stage_depth = stage
        depth = stage_depth - 1
        changed = _with_sums_rebuilt(program, reach, sums, examples, rng)
        if changed is not None:
            program = changed
            reach = Reach.of(program)


def _has_factored_sums(program: Program, rows: np.ndarray) -> bool:
    _, state_sums = folded(program.on_rows(rows))
    return isinstance(state_sums, FactoredSums)


def _deepest_sums(program: Program, reach: Reach, most_depth: int) -> tuple[np.ndarray, int] | None:
    """The slots of the deepest stage of global sums up to `most_depth`, and its depth.

    Only those count that are outputs or feed nonlinear nodes. The rest are partial sums.
    """
    is_global = global_slots(program, reach)
    if not is_global.any():
        return None
    is_complete = np.zeros(program.n_slots, bool)
    is_complete[program.outputs] = True
    is_complete[program.operands[_feeds_nonlinear_node(program)]] = True
    depths = np.where(is_global & is_complete, crossings(program, is_global), -1)
    depth = int(depths[depths <= most_depth].max(initial=-1))
    if depth < 0:
        return None
    return np.flatnonzero(depths == depth), depth


def _feeds_nonlinear_node(program: Program) -> np.ndarray:
    """For each entry of `program.operands`, whether its node is nonlinear."""
    return np.repeat(program.ops != LINEAR, np.diff(program.indptr))


def _with_sums_rebuilt(
    program: Program, reach: Reach, sums: np.ndarray, examples: _Examples, rng: np.random.Generator
) -> Program | None:
    """`program` with the slots `sums` computed from a few points, or None if that fails."""
    scales = _scales_of(program, sums, examples)
    extended, exact_parts = _with_exact_parts(program, reach, sums)
    squared_gains = _squared_gains(program, sums, scales, rng)
    extended, features, gains = _with_features(extended, program, reach, squared_gains)

    feature_sizes = gains * examples.values(extended.with_outputs(features), PILOT_EXAMPLES).std(
        axis=0
    )
    candidates = _draw_candidates(feature_sizes, rng)
    features = features[candidates]
    gains = gains[candidates]

    # What is fitted is (sum - its exact part) / scale.
    exact_weights = np.where(exact_parts > 0, 1.0, 0.0)
    difference_weights = np.c_[1 / scales, -exact_weights / scales]
    fitted_parts = extended.with_nodes(_linear_nodes(np.c_[sums, exact_parts], difference_weights))
    count = int(np.clip(MOST_VALUES // sums.size, FEWEST_EXAMPLES, MOST_EXAMPLES))
    values = examples.values(
        fitted_parts.with_outputs(np.r_[features, fitted_parts.outputs]), count
    )
    if len(values) < count / 2:
        return None
    feature_values, fitted_values = np.split(values, [features.size], axis=1)
    fit = few_points(feature_values * gains, fitted_values, examples.tolerance)
    if fit.error > USELESS_ERROR:
        return None

    # Each new sum is scale * (modes @ coefficients) + its exact part.
    extended = _with_coefficients(extended, fit, features, gains)
    slots = np.c_[np.tile(extended.outputs, (sums.size, 1)), exact_parts]
    weights = np.c_[fit.modes * scales[:, None], exact_weights]
    extended = extended.with_nodes(_linear_nodes(slots, weights))
    return _redirected(extended, old=sums, new=extended.outputs, outputs=program.outputs)


def _redirected(
    program: Program, *, old: np.ndarray, new: np.ndarray, outputs: np.ndarray
) -> Program:
    """A program for `outputs`, in which they and the nonlinear nodes read `new` slots for `old`."""
    replacement = np.arange(program.n_slots, dtype=np.uint32)
    replacement[old] = new
    is_redirected = _feeds_nonlinear_node(program)
    operands = np.where(is_redirected, replacement[program.operands], program.operands)
    return replace(program, operands=operands, outputs=replacement[outputs]).in_order()


def _scales_of(program: Program, sums: np.ndarray, examples: _Examples) -> np.ndarray:
    """The size of each sum.

    Outputs share their field's. The units of the others are unknown, and each has its own.
    """
    squares = (examples.values(program.with_outputs(sums), PILOT_EXAMPLES) ** 2).sum(axis=0)
    field_of_slot = np.full(program.n_slots, -1)
    field_of_slot[program.outputs] = examples.snapshots.layout.quantities()
    fields = field_of_slot[sums]
    for field in np.unique(fields[fields >= 0]):
        squares[fields == field] = squares[fields == field].mean()
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _with_exact_parts(
    program: Program, reach: Reach, sums: np.ndarray
) -> tuple[Program, np.ndarray]:
    """`program` with L K x added, and the slot of that for each sum, or 0 if it has none.

    L K x is a copy of the linear nodes without their nonlinear terms.
    """
    is_copied = (reach.states > 0) & ~reach.is_affine
    copied = np.flatnonzero(is_copied)
    copy_of = np.arange(program.n_slots)
    copy_of[copied] = program.n_slots + np.arange(copied.size)

    terms = program.terms()[copied - program.first_node]
    terms.data *= reach.states[terms.indices] > 0
    terms.eliminate_zeros()
    shape = (copied.size, copy_of.max() + 1)
    copies = sp.csr_matrix((terms.data, copy_of[terms.indices], terms.indptr), shape)
    return program.with_nodes(copies), np.where(is_copied[sums], copy_of[sums], 0)


def _squared_gains(
    program: Program, sums: np.ndarray, scales: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each slot, how strongly it acts on the scaled sums through linear nodes alone.

    It is the sum of the squared adjoints, for a few random combinations of the sums.
    """
    code = replace(program, outputs=unsigned(sums), n_fixed=0).code
    linear_weights = (program.weights * ~_feeds_nonlinear_node(program))[None]
    adjoints = np.zeros(program.n_slots)
    is_active = np.ones(1, bool)
    state_adjoints = np.zeros((1, 0))  # They are not needed.
    squares = np.zeros(program.n_slots)
    for combination in rng.standard_normal((ADJOINT_PASSES, 1, sums.size)):
        pull_back(code, linear_weights, adjoints, is_active, combination / scales, state_adjoints)
        squares += adjoints**2
    return squares


def _with_features(
    extended: Program, original: Program, reach: Reach, squared_gains: np.ndarray
) -> tuple[Program, np.ndarray, np.ndarray]:
    """`extended` with the values of the nonlinear field F, their slots, and the gain of each.

    Products that are only ever added to each other count as one value, since they often cancel.
    `reach` and `squared_gains` are those of `original`, with which `extended` begins.
    """
    first_node = original.first_node
    is_leaf_or_nonlinear = np.r_[np.ones(first_node, bool), original.ops != LINEAR]
    is_feature = is_leaf_or_nonlinear & ~reach.is_affine & (squared_gains > 0)

    is_read_once = np.bincount(original.operands, minlength=original.n_slots) == 1
    lone_terms = original.terms() @ sp.diags((is_feature & is_read_once).astype(float))
    is_local = reach.sources[first_node:] <= MOST_JOINED
    joining_nodes = np.flatnonzero(is_local & (lone_terms.getnnz(axis=1) > 1))
    is_feature[lone_terms[joining_nodes].indices] = False
    extended = extended.with_nodes(lone_terms[joining_nodes])

    single_slots = np.flatnonzero(is_feature)
    features = np.r_[single_slots, extended.outputs]
    gains = np.sqrt(squared_gains[np.r_[single_slots, first_node + joining_nodes]])
    return extended, features, gains


def _draw_candidates(sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The positions of the features that `few_points` may choose from, drawn by their sizes."""
    chosen, _ = priority_sample(sizes + 1e-300, priority_draws(sizes.size, rng), MOST_CANDIDATES)
    return chosen


def _with_coefficients(
    program: Program, fit: FewPoints, features: np.ndarray, gains: np.ndarray
) -> Program:
    """`program` with new outputs: the number 1, which is slot 0, and each mode's coefficient."""
    slots = np.tile(np.r_[0, features[fit.points]], (len(fit.weights), 1))
    weights = fit.weights * np.r_[1, gains[fit.points]]
    program = program.with_nodes(_linear_nodes(slots, weights))
    return replace(program, outputs=unsigned(np.r_[0, program.outputs]))


def _linear_nodes(slots: np.ndarray, weights: np.ndarray) -> sp.csr_matrix:
    """The matrix (node, slot) that `Program.with_nodes` takes, from two arrays (node, term)."""
    n_nodes, n_terms = slots.shape
    indptr = n_terms * np.arange(n_nodes + 1)
    shape = (n_nodes, int(slots.max(initial=0)) + 1)
    nodes = sp.csr_matrix((weights.astype(float).ravel(), slots.ravel(), indptr), shape)
    nodes.eliminate_zeros()
    return nodes


def _rebuilt_initial_state(
    program: Program, mus: np.ndarray, rng: np.random.Generator
) -> tuple[Program, np.ndarray] | None:
    """The initial state as one more nonlinear field, of mu. None if it cannot be rebuilt.

    Returns a program for its coefficients, and their modes, (unknown, 1 + mode).
    """
    count = int(np.clip(MOST_VALUES // program.outputs.size, PILOT_EXAMPLES, START_EXAMPLES))
    fractions = rng.uniform(-START_MARGIN, 1 + START_MARGIN, (count, mus.shape[1]))
    example_mus = mus.min(axis=0) + np.ptp(mus, axis=0) * fractions
    states = np.array([evaluate(program, mu) for mu in example_mus])
    states = states[np.isfinite(states).all(axis=1)]
    if len(states) < count / 2:
        return None

    scales = np.abs(states).max(axis=0)
    scales = np.maximum(scales, max(1e-3 * scales.max(), 1e-300))
    states /= scales
    candidates = _draw_candidates(states.std(axis=0), rng)
    fit = few_points(states[:, candidates], states, START_TOLERANCE)
    if fit.error > 10 * START_TOLERANCE:
        return None
    features = program.outputs[candidates]
    coefficients = _with_coefficients(program, fit, features, gains=1 / scales[candidates])
    return coefficients.on_rows(slice(None)), fit.modes * scales[:, None]
