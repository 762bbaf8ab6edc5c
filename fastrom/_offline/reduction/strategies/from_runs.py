"""A map fitted to the steps of the runs themselves, where probing is not possible or fails."""

from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._offline.fitting.assembly import Frame, start_fit
from fastrom._offline.fitting.features import Level, Region, choose
from fastrom._offline.fitting.least_squares import NormalEquations, Points
from fastrom._solvers.grid import SAME_TIME, interpolation
from fastrom._solvers.latent_map import Regression

from .base import Search, Strategy
from .mapping import Basis, consider

LEVELS = (
    Level(0, 0, 6, 60, 0),
    Level(10, 0, 10, 60, 10),
    Level(30, 20, 10, 100, 30),
    Level(100, 60, 10, 150, 60),
    Level(300, 200, 10, 300, 100),
)
ROOMS, MOST_MODES = (1.5, 5, 20, 100), 100  # The basis holds the runs to the target over these.
RIDGES = 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3
ROWS_PER_FEATURE = 3
LEAST_TIME = 0.15  # of the budget, to follow a simulator's probes
MARGIN = 0.25  # of a coordinate's range in the runs, which other runs may well exceed


class Steps(NamedTuple):
    points: Points
    changes: np.ndarray
    mus: np.ndarray  # of each run
    starts: np.ndarray

    @staticmethod
    def of(frame: Frame, runs: Snapshots, latents: np.ndarray, length: float) -> "Steps":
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


def _propose(search: Search) -> None:
    task, shortlist, basis = search.task, search.shortlist, Basis.of(search)
    dims = sorted({basis.dim_for(shortlist.target / room, MOST_MODES) for room in ROOMS})
    frames = [basis.frame(search, dim) for dim in dims]
    length = task.original.dt or float(np.diff(task.grid.times).mean())
    with suppress(CancelledError):
        for level, looks_at_time, frame in product(LEVELS, (False, True), frames):
            if shortlist.best() and task.clock.left < LEAST_TIME * task.clock.budget:
                break
            steps = Steps.of(frame, frame.training, frame.latents, length)
            z, u = steps.points.z, steps.points.inputs
            ends = np.array([z.min(axis=0), z.max(axis=0)]) + np.outer(
                [-MARGIN, MARGIN], np.ptp(z, axis=0) + 1e-300
            )
            region = Region(
                ends,
                z.std(axis=0),
                np.array([u.min(axis=0), u.max(axis=0)]),
                frame.span * looks_at_time,
                frame.box,
            )
            features = choose(region, level, np.random.default_rng(task.design.seed))
            if shortlist.best() and len(z) < ROWS_PER_FEATURE * (
                features.count + len(features.terms)
            ):
                continue
            equations = NormalEquations(features, z.shape[1])
            equations.add(steps.points, steps.changes, np.ones(len(z)))
            start = start_fit(frame.box, steps.mus, steps.starts)
            errors = [
                consider(
                    frame.reduced(
                        Regression(features, equations.solved(ridge)), start, length, region
                    ),
                    search,
                    basis.judge,
                )
                for ridge in RIDGES
            ]
            task.clock.say(
                f"fitted {len(equations.gram)} terms on {z.shape[1]} "
                f"modes{', with t' * looks_at_time}: least error {min(errors):.1e}"
            )
            if shortlist.met:
                break


def _applies(search: Search) -> bool:
    task = search.task
    has_time = task.clock.left > LEAST_TIME * task.clock.budget
    return not task.has_simulator or (task.n_probes > 0 and has_time and not search.shortlist.met)


FROM_RUNS = Strategy(_applies, _propose)
