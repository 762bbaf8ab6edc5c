"""Projection on a factored manifold, trained against the clock."""

import math
import time
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._offline.reduction.task import Task
from fastrom._offline.sample_search import FEWEST_WORTH_DIVIDING

from .base import Search, Strategy, could_gain, pays
from .bases import joint_bases
from .projecting import Projecting

# With fewer modes than this, a linear model is faster than a network could be.
SMALL_BASIS = 40
LONGEST_STRIDE, LEAST_STEP = 4, 25_000  # of a network's steps at best: full steps, nanoseconds
LEAST_TIME = 0.15  # of the budget, below which training is not begun
BASIS_ROOM, MODE_STRIDE = 10, 8  # Its basis is so far below the target, in whole vector lanes.
HIDDEN, LAST_WIDTHS = (48, 64), (64, 160)  # The last layer bounds the rank of the outputs.
# Sampling takes some seconds, and a few passes over the data, within these shares of what is left.
SAMPLING_SECONDS, SAMPLING_PASSES, SAMPLING_SHARES = 20, 4, (0.2, 0.42)
MOST_FOR_TRAINING = 0.8
SHARES = {"lspg": 0.55, "galerkin": 1.0}  # of what is left when each is tried
LATE = 1.5  # A trial is begun unless the last took so many times what is left.
NEAR = 30  # Local samples and tuning cannot mend an error of more times the tolerance.


def would_suit(task: Task) -> bool:
    return (
        task.model.can_sample
        and task.design.size > 0
        and not (task.model.n_inputs or task.grid.steady)
    )


def lacks_torch(task: Task) -> bool:
    return would_suit(task) and find_spec("torch") is None


def is_needed(search: Search) -> bool:
    """Whether it can be trained, and no small basis will do."""
    dims = joint_bases(search.evidence).dims(search.shortlist.target, search.task.tolerance)
    return (
        would_suit(search.task)
        and not lacks_torch(search.task)
        and (not dims or dims[0] > SMALL_BASIS)
    )


def _applies(search: Search) -> bool:
    task, clock = search.task, search.task.clock
    can_train = (
        would_suit(task) and not lacks_torch(task) and clock.left > LEAST_TIME * clock.budget
    )
    least_cost = task.grid.times.size / LONGEST_STRIDE * LEAST_STEP
    return (
        can_train
        and pays(least_cost, search.runs)
        and (is_needed(search) or not search.shortlist.met)
        and could_gain(search, least_cost)
    )


def _trained(search: Search) -> Manifold:
    task, runs, evidence, shortlist = search
    counts, clock = range(MODE_STRIDE, evidence.rank, MODE_STRIDE), task.clock
    modes = next(
        (p for p in counts if evidence.floor(p) <= shortlist.target / BASIS_ROOM), evidence.rank
    )
    dim = min(task.design.size + 1, evidence.rank)
    reserve = np.clip(
        SAMPLING_SECONDS + SAMPLING_PASSES * evidence.seconds,
        *np.multiply(SAMPLING_SHARES, clock.left),
    )
    seconds = task.decisions.settle("training seconds", clock.left - reserve)
    clock.say(f"training a network of dim {dim} on {modes} modes")
    return import_module("fastrom_training._train").train_on_modes(
        evidence.training,
        evidence.modes,
        dim,
        task.design.seed,
        min(seconds, MOST_FOR_TRAINING * clock.left),
        task.decisions.path(f"network-{runs.waves}-{dim}-{modes}.zip"),
        {
            "modes": max(modes, dim),
            "hidden": (*HIDDEN, int(np.clip(modes, *LAST_WIDTHS))),
            "activation": "silu",
        },
    )


def _propose(search: Search) -> None:
    task, _, evidence, shortlist = search
    manifold, clock, errors, longest = _trained(search), task.clock, {}, 0.0
    for projection, share in SHARES.items():
        began = time.perf_counter()
        if longest < LATE * clock.left:
            clock.say(f"trying the network, {projection}")
            errors[projection] = Projecting(
                search, evidence.judge, began + share * clock.left
            ).explore(manifold, projection)
        longest = max(longest, time.perf_counter() - began)
    sample = (best := shortlist.best()) and best.rom.sampling
    is_small = shortlist.met and sample and sample.cells.size < FEWEST_WORTH_DIVIDING / 2
    is_near = min(errors.values(), default=math.inf) < NEAR * task.tolerance
    if is_near and not is_small and longest < clock.left:
        projection = min(errors, key=errors.__getitem__)
        Projecting(search, evidence.judge, shortlist.ends).explore_locally(manifold, projection)


NETWORK = Strategy(_applies, _propose)
