"""Projection on linear bases."""

import math
import time

from .base import Search, Strategy, could_gain, pays
from .bases import Bases, joint_bases, shared_bases
from .network import is_needed
from .projecting import CALL, FEWEST_STEPS, Projecting

# Shares of the time that is left: if a network is to follow, and otherwise.
BEFORE_A_NETWORK, ALONE = 0.15, 0.8
# An error of this many times the basis's own shows that the projection is at fault.
DRIFT = 8
SHARED_SIZES = 3
WORTH_ALL_MODES = 3  # when the best error so far is so many times theirs
LAST_DIMS = 12, 4, 1


def _dims(search: Search) -> list[int]:
    return joint_bases(search.evidence).dims(search.shortlist.target, search.task.tolerance)


def _propose(search: Search) -> None:
    joint, share = joint_bases(search.evidence), BEFORE_A_NETWORK if is_needed(search) else ALONE
    deadline = time.perf_counter() + share * search.task.clock.left
    try_bases(search, joint, _dims(search) or [int(joint.sizes[-1])], deadline)


def _all_modes_may_help(search: Search) -> bool:
    task, _, evidence, shortlist = search
    if evidence.training.origin is not None or not pays(
        evidence.rank**2 * task.grid.times.size, search.runs
    ):
        return False
    is_untried = not _dims(search) and (
        is_needed(search) or evidence.rank > joint_bases(evidence).sizes[-1]
    )
    return (
        is_untried
        and not shortlist.met
        and shortlist.least_error > WORTH_ALL_MODES * evidence.floor()
    )


def _propose_all_modes(search: Search) -> None:
    """Slow, but sure."""
    try_bases(search, joint_bases(search.evidence), [search.evidence.rank], search.shortlist.ends)


def _propose_anything(search: Search) -> None:
    """Something must be returned, however poor."""
    for dim in LAST_DIMS:
        if search.shortlist.best() is None:
            try_bases(
                search, joint_bases(search.evidence), [min(search.evidence.rank, dim)], math.inf
            )


def try_bases(search: Search, bases: Bases, dims: list[int], deadline: float) -> None:
    task, _, evidence, shortlist = search
    projections, met_at = ["lspg"] if task.grid.steady else ["galerkin", "lspg"], math.inf
    may_share = bases.judge is evidence.judge and deadline < math.inf
    for turn, dim in enumerate(dims):
        if time.perf_counter() > deadline and shortlist.best():
            return
        manifold, began = bases.manifold(dim), time.perf_counter()
        for projection in projections:
            task.clock.say(f"trying {bases.name} with {dim} modes, {projection}")
            error = Projecting(search, bases.judge, deadline).explore(manifold, projection)
            if error <= shortlist.target:
                met_at, projections = min(met_at, turn), [projection]
            elif may_share and projection == "galerkin" and error > DRIFT * bases.floor(dim):
                may_share = False
                if _sharing_helps(search, (time.perf_counter() + deadline) / 2):
                    return
            if turn >= met_at or time.perf_counter() > deadline:
                break
        # One larger basis is worth a try, since it may take longer steps.
        if turn > met_at or not could_gain(search, 0) or 2 * time.perf_counter() - began > deadline:
            return


def _sharing_helps(search: Search, deadline: float) -> bool:
    task, _, evidence, shortlist = search
    if shortlist.met or time.perf_counter() + evidence.seconds > deadline:
        return False
    if bases := shared_bases(evidence):
        try_bases(
            search, bases, bases.dims(shortlist.target, task.tolerance)[:SHARED_SIZES], deadline
        )
    return shortlist.met


def _applies(search: Search) -> bool:
    """Unsampled, it is slower than the full model, so only a steady problem falls back on it."""
    task = search.task
    least_cost = FEWEST_STEPS * CALL
    return (
        could_gain(search, least_cost)
        and (task.model.can_sample or task.grid.steady)
        and (bool(_dims(search)) or not is_needed(search))
    )


LINEAR = Strategy(_applies, _propose)
LARGEST = Strategy(_all_modes_may_help, _propose_all_modes)
LAST_RESORT = Strategy(
    lambda search: search.shortlist.best() is None and search.evidence.training.origin is None,
    _propose_anything,
)
