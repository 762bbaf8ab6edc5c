"""A coordinate decoder, for sharp fronts that no linear basis holds."""

import time
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.positions import positions_of
from fastrom._offline.fitting.clock import keeping_time
from fastrom._offline.reduction.judge import DecodingJudge
from fastrom._online.reduced_model import ReducedModel
from fastrom._programs.program import Program
from fastrom._support.errors import InputError, TraceError
from fastrom._tracing.trace import traced_outputs

from .base import Search, Strategy
from .bases import joint_bases
from .mapping import knots_of
from .network import LEAST_TIME, SMALL_BASIS
from .projecting import CALL, Projecting

STATES_SEEN = 24
# A front is sharp if neighbours differ by a share of their field's range, in a share of the states.
JUMP, OFTEN = 0.08, 0.15
# Each training is so many times longer than the last. The first takes a share of the budget.
FIRST_SHARE, FIRST_SECONDS, LONGER = 0.1, (5.0, 40.0), 3.5
MOST_FOR_TRAINING = 0.75  # of what is left
# The error falls about as the root of the training time, so a larger one is out of reach.
OUT_OF_REACH = 2.5
WORTH_PROJECTING = 5  # times the tolerance


def n_axes_with_fronts(search: Search) -> int:
    """The axes of space, if a coordinate decoder can be trained and has fronts to follow; or 0."""
    task, training = search.task, search.evidence.training
    if task.model.n_inputs or task.grid.steady or find_spec("torch") is None:
        return 0
    states = training.read(
        np.unique(np.linspace(1, training.n_snapshots - 1, STATES_SEEN).astype(int))
    )
    try:
        positions, _ = positions_of(training.layout, states), _outputs(search)
    except (InputError, TraceError):
        return 0
    from scipy.spatial import KDTree  # slow to import

    for rows in positions.rows.T:
        places, values = positions.points[rows >= 0], states[:, rows[rows >= 0]]
        nearest = KDTree(places).query(places, min(3, len(places)))[1].reshape(len(places), -1)
        jumps = np.abs(values[:, :, None] - values[:, nearest]).max(axis=2)
        moving = np.maximum(jumps - np.median(jumps, axis=0), 0).max(axis=1)
        if np.quantile(moving, 1 - OFTEN) > JUMP * np.ptp(values):
            return places.shape[1]
    return 0


def _outputs(search: Search) -> Program | None:
    model, training = search.task.model, search.evidence.training
    if model.outputs(training.n_dofs) is None:
        return None
    return traced_outputs(model, np.asarray(training.parameters)[0])


def _comes_first(search: Search) -> bool:
    """Decoding every point of an area is slow, so there a basis that will do is tried before."""
    task, shortlist = search.task, search.shortlist
    dims = joint_bases(search.evidence).dims(shortlist.target, task.tolerance)
    if shortlist.met or (dims and dims[0] <= SMALL_BASIS):
        return False
    n_axes = n_axes_with_fronts(search)
    return n_axes == 1 or (n_axes > 1 and not (dims and task.model.can_sample))


def _comes_last(search: Search) -> bool:
    clock, found = search.task.clock, search.shortlist.found
    is_tried = any(each.rom.manifold.time_parameter_coordinates for each in found)
    has_time = clock.left > LEAST_TIME * clock.budget
    return has_time and not (search.shortlist.met or is_tried) and n_axes_with_fronts(search) > 0


def _trained(search: Search, seconds: float, turn: int) -> Manifold:
    task, runs, evidence, _ = search
    name = f"coordinate-{runs.waves}-{turn}"
    seconds = task.decisions.settle(f"seconds of {name}", seconds)
    task.clock.say(f"training a function of position for {seconds:.0f} s")
    manifold = import_module("fastrom_training._train").train_on_positions(
        evidence.training.centred_on(None),
        evidence.modes.scale,
        task.design.seed,
        seconds,
        task.decisions.path(f"{name}.zip"),
    )
    return task.design.bounding(manifold)


def _propose(search: Search) -> None:
    task, _, evidence, shortlist = search
    clock, judge = (
        task.clock,
        DecodingJudge(evidence.judge.snapshots, evidence.judge.goal, evidence.judge.truths),
    )
    errors: dict[ReducedModel, float] = {}
    seconds, outputs = float(np.clip(FIRST_SHARE * clock.budget, *FIRST_SECONDS)), _outputs(search)
    while True:
        rom = keeping_time(task.model, _trained(search, seconds, len(errors)), outputs)
        errors[rom] = shortlist.consider(rom, knots_of(rom, search), judge, CALL)
        clock.say(f"  error {errors[rom]:.1e}")
        room = MOST_FOR_TRAINING * clock.left / seconds
        if shortlist.met or room < 2 or errors[rom] > OUT_OF_REACH * room**0.5 * shortlist.target:
            break
        seconds *= room if room < LONGER**2 else LONGER
    best = min(errors, key=errors.__getitem__)
    if (
        not shortlist.met
        and task.model.can_sample
        and errors[best] < WORTH_PROJECTING * task.tolerance
    ):
        clock.say("trying it with lspg")
        deadline = time.perf_counter() + clock.left / 2
        Projecting(search, judge, deadline).explore_locally(best.manifold, "lspg")


FRONTS = Strategy(_comes_first, _propose)
FRONTS_AFTER_ALL = Strategy(_comes_last, _propose)
