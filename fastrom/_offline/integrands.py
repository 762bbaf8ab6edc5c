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
from fastrom._models.traced import TracedModel
from fastrom._online.reduced_model import ReducedModel
from fastrom._solvers.projections.weights import per_unknown
from fastrom._support.errors import NumericalError

from .linearisation import MOST_DIRECTIONS, Candidates, Lineariser, StateIntegrands
from .random_choice import priority_draws, priority_sample, training_rows
from .validation import Stepping

MOST_CANDIDATES = 5000
MOST_CANDIDATES_UNDER_DEADLINE = 3000
MOST_CANDIDATES_PER_REGION = 1500
MOST_SUMS = 8000  # over all training states
MOST_STATES = 400
FEWEST_STATES = 6  # even after the deadline
SCORING_STATES = 16  # On a large mesh, so many states decide which cells are candidates.
COSTLY_NODES = 1_000_000  # A larger traced model is evaluated on the candidates alone.
# Final states that are screened for fragile cells; fewer under a deadline, or for each region.
SCREENED_ENDS = 100
SCREENED_ENDS_IN_A_HURRY = 10
LEAST_SAFE_SHARE = 0.3  # If fewer of the candidates are safe, the fragile ones stay too.


@dataclass(frozen=True)
class Integrands:
    """The factors of the inner products at the training states, on the candidate cells.

    `tests` and `vectors` include the square root of the norm's diagonal.
    """

    cells: np.ndarray  # (candidate,)
    share: np.ndarray  # (candidate,): how many cells of the mesh each stands for
    tests: np.ndarray  # (state, p, candidate, channel): the test basis
    vectors: np.ndarray  # (state, vector, candidate, channel): the residual, then its derivatives
    sums: np.ndarray  # (state, p, vector): their inner products over the whole mesh


def gather_integrands(
    rom: ReducedModel,
    snapshots: Snapshots,
    stepping: Stepping,
    rng: np.random.Generator,
    *,
    region_rows: np.ndarray | None = None,
    deadline: float = math.inf,
) -> Integrands:
    """The integrands at the snapshots of one region, or else all over the manifold."""
    n_cells = rom.layout.n_cells
    has_deadline = deadline < math.inf
    is_hurried = region_rows is not None or has_deadline
    if region_rows is None:
        rows = training_rows(snapshots, _number_of_states(rom.manifold.dim), rng)
        most_candidates = MOST_CANDIDATES_UNDER_DEADLINE if has_deadline else MOST_CANDIDATES
    else:
        rows = region_rows
        most_candidates = MOST_CANDIDATES_PER_REGION
    is_large = n_cells > most_candidates
    if is_large or has_deadline:
        rows = rng.permutation(rows)  # In a random order, any beginning is a fair share.

    candidates = Candidates(np.arange(n_cells), np.ones(n_cells))
    kept: Any = slice(None)  # the candidates, among the cells that are evaluated
    if is_large and (is_hurried or _is_costly(rom)) and not sp.issparse(rom.projected.weights):
        # The decoder alone shows where the solution moves, and the candidates stand for the mesh.
        scores = _decoder_scores(rom, snapshots, rows[:SCORING_STATES], rng)
        candidates = _draw_candidates(rom, scores, most_candidates, rng)
        lineariser = Lineariser(rom, snapshots, stepping, rng, candidates)
        states = _usable_states(lineariser, rows, deadline)
    else:
        lineariser = Lineariser(rom, snapshots, stepping, rng)
        states = _usable_states(lineariser, rows, deadline)
        if is_large:
            first_states = list(islice(states, SCORING_STATES))
            scores = _integrand_scores(first_states)
            candidates = _draw_candidates(rom, scores, most_candidates, rng)
            states = chain(first_states, states)
            kept = candidates.cells

    tests = []
    vectors = []
    sums = []
    for state in states:
        tests.append(state.tests[:, kept].astype(np.float32))
        vectors.append(state.vectors[:, kept])
        sums.append(state.sums)

    lineariser.screen_final_states(SCREENED_ENDS_IN_A_HURRY if is_hurried else SCREENED_ENDS)
    safe = _safe_candidates(lineariser.fragile_cells()[kept])
    return _normalised(
        Candidates(candidates.cells[safe], candidates.share[safe]),
        tests=np.array(tests)[:, :, safe],
        vectors=np.array(vectors)[:, :, safe],
        sums=np.array(sums),
    )


def norm_diagonal(rom: ReducedModel) -> np.ndarray:
    """The diagonal of the matrix W of the projection's norm, (unknown,)."""
    weights = per_unknown(rom.projected.weights, rom.layout)
    return weights.diagonal() if sp.issparse(weights) else weights


def _number_of_states(p: int) -> int:
    sums_per_state = p * (1 + min(p, MOST_DIRECTIONS))
    return int(np.clip(MOST_SUMS // sums_per_state, 20, MOST_STATES))


def _is_costly(rom: ReducedModel) -> bool:
    model = rom.model
    return isinstance(model, TracedModel) and model.programs["velocity"].ops.size > COSTLY_NODES


def _usable_states(
    lineariser: Lineariser, rows: np.ndarray, deadline: float
) -> Iterator[StateIntegrands]:
    """The integrands at each of `rows`, passing over the odd state where the model fails."""
    n_usable = 0
    n_failed = 0
    for row in rows:
        if n_usable >= FEWEST_STATES and time.perf_counter() > deadline:
            break
        try:
            yield lineariser.integrands_at(row)
            n_usable += 1
        except NumericalError:  # It is not kept: its traceback would keep large arrays alive.
            n_failed += 1
            if n_failed > max(3 * n_usable, 2 * FEWEST_STATES) or n_failed == len(rows):
                raise


def _decoder_scores(
    rom: ReducedModel, snapshots: Snapshots, rows: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Two scores for each cell: how much it moves along a random tangent, summed over `rows`."""
    manifold = rom.manifold
    latents = manifold.latents_of(snapshots, np.sort(rows))
    directions = rng.standard_normal((len(latents), 2, manifold.dim))
    directions = directions * np.ptp(manifold.latent_box, axis=0)
    diagonal = norm_diagonal(rom)
    scores = []
    for tangents in manifold.on(None).derivatives(latents, directions):
        squares = rom.layout.by_cell(tangents**2 * diagonal).sum(axis=2)  # (state, cell)
        scores.append((1 / squares.sum(axis=1).clip(1e-300)) @ squares)
    return scores


def _integrand_scores(states: list[StateIntegrands]) -> list[Any]:
    """The squared size in each cell of the test bases, and that of the residuals."""
    tests = sum((state.tests**2).sum(axis=(0, 2)) for state in states)
    residuals = sum((state.vectors[0] ** 2).sum(axis=1) for state in states)
    return [tests, residuals]


def _draw_candidates(
    rom: ReducedModel, scores: list[np.ndarray], count: int, rng: np.random.Generator
) -> Candidates:
    """Draw cells by the manifold's leverage, by each of `scores` and uniformly, in equal shares."""
    layout = rom.layout
    leverage = layout.by_cell(rom.manifold.leverage * norm_diagonal(rom)).sum(axis=1)
    parts = [leverage, *scores, np.ones(layout.n_cells)]
    total = np.sum([part / (part.sum() or 1.0) for part in parts], axis=0)
    cells, share = priority_sample(total, priority_draws(total.size, rng), count)
    return Candidates(cells, share)


def _safe_candidates(is_fragile: np.ndarray) -> np.ndarray | slice:
    """An index that leaves out the fragile candidates, unless too few would remain."""
    is_safe = ~is_fragile
    if is_safe.all() or is_safe.mean() < LEAST_SAFE_SHARE:
        return slice(None)
    return is_safe


def _normalised(
    candidates: Candidates, *, tests: np.ndarray, vectors: np.ndarray, sums: np.ndarray
) -> Integrands:
    """`Integrands` whose residuals have a mean square of 1. The arrays are changed in place."""
    # Large residuals do the harm, so all are measured against one typical size.
    squared_norms = np.einsum("scx,c->s", vectors[:, 0] ** 2, candidates.share)
    vectors[:, 0] /= np.sqrt(squared_norms.mean()) or 1.0
    sums[..., 0] = 0.0  # The residual is orthogonal to the tests.
    return Integrands(candidates.cells, candidates.share, tests, vectors.astype(np.float32), sums)
