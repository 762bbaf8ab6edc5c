"""A map fitted to the steps of the runs themselves, where there is no simulator to probe."""

from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._offline.fitting.assembly import FittedModelBuilder, start_fit
from fastrom._offline.fitting.features import FeatureCounts, FittedRange, choose_features
from fastrom._offline.fitting.least_squares import NormalEquations, Points
from fastrom._offline.reduction.runs import join
from fastrom._online.reduced_model import ReducedModel
from fastrom._solvers.grid import SAME_TIME, interpolation
from fastrom._solvers.latent_map import Regression

from .base import Search, Strategy
from .mapping import Basis, consider

LEVELS = (
    FeatureCounts(0, 0, 6, 60, 0),
    FeatureCounts(10, 0, 6, 60, 10),
    FeatureCounts(20, 0, 10, 100, 40),
    FeatureCounts(30, 20, 10, 100, 30),
    FeatureCounts(100, 60, 10, 150, 60),
    FeatureCounts(300, 200, 10, 300, 100),
)
ROOMS, MOST_MODES = (1.5, 5, 20, 100), 100  # The basis holds the runs to the target over these.
RIDGES = 1e-10, 1e-8, 1e-7, 1e-6, 1e-5, 1e-3
ROWS_PER_FEATURE = 3
WORTH_MORE = 0.7  # A level that leaves more of the error than this is the last.
CLOCK_PENALTY = 0.5  # A fit that reads t holds only for the runs' times, so it must be much better.
CLOSING_SHARE = 0.2
MARGIN = 0.25  # of a coordinate's range in the runs, which other runs may well exceed


class Steps(NamedTuple):
    points: Points
    changes: np.ndarray
    mus: np.ndarray  # of each run
    starts: np.ndarray

    @staticmethod
    def of(
        frame: FittedModelBuilder, runs: Snapshots, latents: np.ndarray, length: float
    ) -> "Steps":
        """Each run is resampled at steps of `length`, if it has others."""
        points, changes, mus = [], [], np.asarray(runs.parameters)
        for i, (first, end) in enumerate(pairwise(runs.offsets)):
            own = np.asarray(runs.times)[first:end]
            times = own[0] + length * np.arange(int(np.ptp(own) / length + SAME_TIME) + 1)
            z, u = (
                interpolation(own, times, 3) @ latents[first:end],
                runs.signal(i, frame.model.n_inputs).at(times),
            )
            points.append(
                Points(
                    z[:-1],
                    np.hstack([u[:-1], u[1:]]),
                    times[:-1],
                    np.tile(mus[i], (times.size - 1, 1)),
                )
            )
            changes.append(np.diff(z, axis=0))
        return Steps(
            Points.joined(points), np.concatenate(changes), mus, latents[runs.offsets[:-1]]
        )


class Setting(NamedTuple):
    frame: FittedModelBuilder
    level: FeatureCounts
    looks_at_time: bool

    def fits(
        self, runs: Snapshots, ridges: Sequence[float], length: float, seed: int
    ) -> list[ReducedModel]:
        """One for each ridge, or none if there are too few steps for so many features."""
        frame, states = self.frame, runs.centred_on(self.frame.training.origin)
        encoding = frame.manifold.encoding_matrix.T
        latents = np.concatenate(
            [states.centred(slice(*ends)) @ encoding for ends in pairwise(runs.offsets)]
        )
        steps = Steps.of(frame, runs, latents, length)
        z, u = steps.points.z, steps.points.inputs
        margins = np.outer([-MARGIN, MARGIN], np.ptp(z, axis=0) + 1e-300)
        region = FittedRange(
            np.array([z.min(axis=0), z.max(axis=0)]) + margins,
            z.std(axis=0),
            np.array([u.min(axis=0), u.max(axis=0)]),
            frame.span * self.looks_at_time,
            frame.box,
        )
        features = choose_features(region, self.level, np.random.default_rng(seed))
        if self.level != LEVELS[0] and len(z) < ROWS_PER_FEATURE * (
            features.count + len(features.terms)
        ):
            return []
        equations = NormalEquations(features, z.shape[1])
        equations.add(steps.points, steps.changes, np.ones(len(z)))
        start = start_fit(frame.box, steps.mus, steps.starts)
        changes = (Regression(features, equations.solved(ridge)) for ridge in ridges)
        return [frame.reduced(change, start, length, region) for change in changes]


def _propose(search: Search) -> None:
    """Validation chooses the setting. Runs are scarce, so the last fit then uses its runs too."""
    task, shortlist, basis = search.task, search.shortlist, Basis.of(search)
    dims = sorted({basis.dim_for(shortlist.target / room, MOST_MODES) for room in ROOMS})
    frames, own = (
        [basis.frame(search, dim) for dim in dims],
        (float(task.model.dt or 0), task.design.seed),
    )
    errors: dict[tuple[int, int, bool, float], float] = {}
    with suppress(CancelledError):
        for number, level in enumerate(LEVELS):
            before = shortlist.least_error
            for looks_at_time, (place, frame) in product((False, True), enumerate(frames)):
                if shortlist.best() and task.clock.left < CLOSING_SHARE * task.clock.budget:
                    break
                found = Setting(frame, level, looks_at_time).fits(frame.training, RIDGES, *own)
                for ridge, rom in zip(RIDGES, found, strict=False):
                    error = consider(rom, search, basis.judge)
                    errors[place, number, looks_at_time, ridge] = error * (
                        1 + CLOCK_PENALTY * looks_at_time
                    )
            task.clock.say(
                f"fitted up to {level.pairs} products: least error {shortlist.least_error:.1e}"
            )
            if shortlist.met and shortlist.least_error > WORTH_MORE * before:
                break
        place, number, looks_at_time, ridge = min(errors, key=errors.__getitem__)
        parts = [(each, slice(None)) for each in (basis.training, basis.judge.snapshots)]
        setting = Setting(frames[place], LEVELS[number], looks_at_time)
        (rom,) = setting.fits(join(parts, basis.training.layout), [ridge], *own)
        if consider(rom, search, basis.judge) <= min(errors.values()) / WORTH_MORE:
            del shortlist.found[:-1]


FROM_RUNS = Strategy(
    lambda search: not (search.task.has_simulator or search.shortlist.met), _propose
)
