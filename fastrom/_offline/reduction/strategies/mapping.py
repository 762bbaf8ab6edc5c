"""What the strategies that fit a map share: the basis, the cost, and the test of stability."""

from typing import NamedTuple

import numpy as np

from fastrom._manifolds.pod import Modes
from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.signals import Signal
from fastrom._offline.fitting.assembly import FittedModelBuilder
from fastrom._offline.reduction.evidence import mean_start, scaled_modes
from fastrom._offline.reduction.judge import Judge
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import SAME_TIME, TimeGrid
from fastrom._solvers.latent_map import CONFINEMENT, OPENING_STEPS, SATURATION, LatentMap

from .base import Search
from .projecting import BASIS_PRODUCTS, CALL

STRESSED = 48  # solves at random parameters, half of them on the faces of the box
BATCH = 64
NEARLY = 1.3
# In tolerances: the error within which a candidate is worth that test, and the least if it fails.
PROMISING, UNSTABLE = 3, 10


class Basis(NamedTuple):
    """About one origin, so that the latent state alone says where a run is."""

    training: Snapshots
    modes: Modes
    judge: Judge

    @staticmethod
    def of(search: Search) -> "Basis":
        training, modes, judge = (
            search.evidence.training,
            search.evidence.modes,
            search.evidence.judge,
        )
        if training.origin is None:
            starts, training = (
                training.read(training.offsets[:-1]),
                training.centred_on(mean_start(training)),
            )
            if np.ptp(starts, axis=0).any():
                modes = scaled_modes(training, modes.values.size, judge.goal)
            judge = judge.on(modes.basis, training.origin)
        return Basis(training, modes, judge)

    def dim_for(self, error: float, most: int) -> int:
        """The fewest modes that hold the validation runs to `error`, or about as `most` do."""
        sizes = np.unique(
            np.geomspace(1, min(most, self.modes.values.size), 40).round().astype(int)
        )
        wanted = max(error, NEARLY * self.judge.best_possible(sizes[-1]).max())
        return int(next(p for p in sizes if self.judge.best_possible(p).max() <= wanted))

    def frame(self, search: Search, dim: int) -> FittedModelBuilder:
        task = search.task
        manifold = task.design.bounding(self.modes.manifold(self.training, dim))
        return FittedModelBuilder(
            task.model,
            manifold,
            self.training,
            self.modes.coefficients[:, :dim],
            task.design.box,
            task.grid.times[[0, -1]],
        )


class Rollouts(NamedTuple):
    mus: np.ndarray
    signals: list[Signal]
    times: np.ndarray
    paths: np.ndarray  # (solve, time, dim)
    is_inside: np.ndarray  # (solve, time): whether it has stayed in the fitted region so far
    doubts: np.ndarray


def knots_of(rom: ReducedModel, search: Search) -> TimeGrid:
    span = search.task.grid.times[[0, -1]]
    return TimeGrid(rom.rule.solvable_grid(TimeGrid(span, "step")).times, "step")


def roll_out(rom: ReducedModel, search: Search, count: int, rng: np.random.Generator) -> Rollouts:
    """Solves at random parameters and signals."""
    design, grid = search.task.design, knots_of(rom, search)
    points = rng.random((count, design.size))
    points[::2] = np.clip(2 * points[::2] - 0.5, 0, 1)
    mus, signals = design.box.from_unit(points), [design.any_signal(rng) for _ in range(count)]
    request, paths, doubts = SolveRequest(rom, grid), [], []
    for first in range(0, count, BATCH):
        _, members = request.integrate(mus[first : first + BATCH], signals[first : first + BATCH])
        paths += [member.points for member in members]
        doubts += [member.log["residual"].sum() for member in members]
    low, high = rom.manifold.latent_box
    # Runs that are given may not reach the corners of the box, so there only a blow-up counts.
    reach = SATURATION if search.task.has_simulator else (SATURATION + CONFINEMENT) / 2
    is_near = (np.abs(2 * np.array(paths) - low - high) <= reach * (high - low)).all(axis=2)
    return Rollouts(
        mus,
        signals,
        grid.times,
        np.array(paths),
        np.logical_and.accumulate(is_near, axis=1),
        np.array(doubts),
    )


def cost_of(fitted: LatentMap) -> float:
    """About the nanoseconds of one step."""
    features, width = fitted.change.features, fitted.change.weights.shape[1]
    return (
        CALL
        + ((features.count + features.terms[:, 0].max(initial=0)) * width + features.units.size)
        / BASIS_PRODUCTS
    )


def consider(rom: ReducedModel, search: Search, judge: Judge) -> float:
    """A model that leaves its region anywhere in the box counts as having missed."""
    task, shortlist, rng = (
        search.task,
        search.shortlist,
        np.random.default_rng(search.task.design.seed),
    )
    fitted, asked = rom.rule.map, task.grid.times  # type: ignore[attr-defined]
    knots = knots_of(rom, search).times
    if fitted.opening is not None:  # Interpolating between the knots would leave it out.
        early = asked[asked < knots[OPENING_STEPS] - SAME_TIME * fitted.length]
        knots = np.r_[early, knots[OPENING_STEPS:]]
    trial = rom, TimeGrid(knots, "step"), judge, cost_of(fitted)
    if (
        error := shortlist.consider(*trial)
    ) > PROMISING * task.tolerance and error > shortlist.least_error:
        return error
    if escaped := np.mean(~roll_out(rom, search, STRESSED, rng).is_inside[:, -1]):
        return shortlist.doubt_the_last(max(UNSTABLE * task.tolerance, float(escaped)))
    return error
