"""A map fitted to probes of the simulator, first near its runs and then where the fit goes.

The probes lie in a cloud around the paths, so the fit learns how the simulator draws a disturbed
state back. That is what keeps it stable.
"""

import math
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from fastrom._models.compiled import CompiledModel
from fastrom._offline.fitting.assembly import start_fit
from fastrom._offline.fitting.features import FeatureCounts, FittedRange, choose_features
from fastrom._offline.fitting.least_squares import Points, fit
from fastrom._offline.fitting.probes import Prober
from fastrom._offline.reduction.witness import REPEATABLE
from fastrom._online.reduced_model import ReducedModel
from fastrom._solvers.latent_map import N_UNCERTAINTY_COLUMNS, Regression

from .base import Search, Strategy, could_gain
from .mapping import Basis, consider, roll_out
from .probe_pool import ProbePool
from .projecting import CALL

LEVELS = (
    FeatureCounts(40, 40, 40, 400, 20),
    FeatureCounts(250, 120, 130, 900, 200),
    FeatureCounts(900, 250, 130, 1400, 400),
    FeatureCounts(2200, 400, 130, 1800, 600),
)
# For a step that is far from polynomial, if those miss and there is time left.
LAST_LEVELS = (FeatureCounts(600, 800, 130, 600, 200), FeatureCounts(600, 1600, 130, 600, 200))
# The basis holds the runs to the target over one of these. The second is tried if the first fails.
ROOMS, MOST_MODES = (2.5, 8.0), 160
PROBES_PER_LAST_FEATURE = 6.0
PROBES_PER_FEATURE, FEWEST_PER_FEATURE, BUNDLE = 3.0, 1.3, 4
# The cloud's radius, as a share of each coordinate's spread: near the runs, and along the fit.
WIDE, NARROW = 0.15, 0.04
# A mode far below the tolerance is disturbed by the model's error, rather than by its own size.
ERROR_SIZED = 2.0
WIDE_WEIGHT = 0.3
EARLY = 1.5  # Probes are denser early, where a run changes fastest and an error lasts longest.
ESCAPES = 0.3  # of the odds go to solves that leave the region, and mostly to where they do
LONGEST_STRIDE, FEWEST_KNOTS = 16, 40
PROBING_SHARE, FULL_PROBES = 0.35, 9000  # of what is left of the budget, for so many probes
HOPELESS, LAST_HOPE = 0.3, 2  # A fit with this error at this level leaves the time to others.
PLATEAU, STALLED = 3, 0.85  # Over so many levels, the error must fall below this share.
ABOVE_BASIS = 1.5  # An error this many times that of the basis is the fit's own.
CLOSING_SHARE = 0.15
FAST_ENOUGH = 400  # times the simulator's speed; a fit that gains this is not improved on
LEAST_TIME = 0.1  # of the budget, to follow a projection that has missed
TIMES_COMPARED, MOST_ROLLOUTS = 12, 400


class Probing:
    def __init__(self, search: Search, basis: Basis, dim: int, deadline: float) -> None:
        self.search, self.judge, self.frame, self.deadline = (
            search,
            basis.judge,
            basis.frame(search, dim),
            deadline,
        )
        task, frame = search.task, self.frame
        self.rng = np.random.default_rng([task.design.seed, dim])
        length = task.original.dt or float(np.diff(task.grid.times).mean())
        parts = (
            np.asarray(frame.training.origin),
            np.asarray(frame.manifold.decoder.basis),
            frame.manifold.encoding_matrix,
        )
        self.prober = Prober(
            search.runs.model, task.grid.scheme, length, self._strides(length), *parts
        )
        self.pool = ProbePool(self.prober, task, f"probes-{search.runs.waves}-{dim}")
        spread = frame.latents.std(axis=0)
        self.spread, self.least = (
            spread,
            ERROR_SIZED * search.shortlist.target * np.linalg.norm(spread) / math.sqrt(dim),
        )
        self.looks_at_time = self._looks_at_time()
        self.guide: ReducedModel | None = None

    def run(self, levels: tuple[FeatureCounts, ...], per_feature: float) -> float:
        """Returns the least error."""
        task, shortlist, least = self.search.task, self.search.shortlist, math.inf
        history: list[float] = []
        for number, level in enumerate(levels):
            history.append(least)
            if number >= PLATEAU and least > STALLED * history[-PLATEAU]:
                break
            for _ in range(2):
                features = choose_features(self._region(self.frame.latents), level, self.rng)
                count = features.count + len(features.terms)
                missing = per_feature * count * (0.5 if self.guide is None else 1) - len(self.pool)
                wanted = self.pool.affordable(
                    max(missing, 0.5 * count),
                    self.deadline,
                    self.search.runs.seconds_each
                    * self.prober.length
                    * self.prober.strides[-1]
                    / np.ptp(self.frame.span),
                )
                if self.guide and (
                    wanted < 0.25 * count or len(self.pool) + wanted < FEWEST_PER_FEATURE * count
                ):
                    return least
                self._probe(wanted)
                task.clock.say(
                    f"fitting {count} terms on {self.frame.manifold.dim} modes to "
                    f"{len(self.pool)} probes"
                )
                error = self._fit(level)
                task.clock.say(f"  least error {error:.1e}")
                if shortlist.met and self._is_fast_enough():
                    return least
                least = min(least, error)
                if number >= LAST_HOPE and least > HOPELESS:
                    return least
                if (number and error > 3 * shortlist.target) or (
                    number and error <= shortlist.target
                ):
                    break
        return least

    def _is_fast_enough(self) -> bool:
        task, runs, _, shortlist = self.search
        best = shortlist.best()
        assert best is not None
        at_longest = np.diff(best.grid.times).max() > self.prober.length * (
            self.prober.strides[-1] - 0.5
        )
        return at_longest or task.decisions.settle(
            f"enough at {best.cost:.3g}",
            bool(best.cost * 1e-9 * FAST_ENOUGH < runs.seconds_each or task.clock.was_short),
        )

    def _strides(self, length: float) -> tuple[int, ...]:
        """Near powers of two, and dividing the run if they can. Inputs change at every step."""
        task, runs = self.search.task, self.search.runs
        n_steps = round(np.ptp(task.grid.times) / length)
        affordable = PROBING_SHARE * task.clock.left * n_steps / (FULL_PROBES * runs.seconds_each)
        longest = (
            1
            if task.model.n_inputs
            else max(min(LONGEST_STRIDE, n_steps / FEWEST_KNOTS, affordable), 1)
        )
        strides = []
        for power in range(math.ceil(math.log2(longest)) + 1):
            near = range(int(min(1.3 * 2**power, longest)), int(0.65 * 2**power), -1)
            strides += [k for k in near if n_steps % k == 0][:1] or list(near[:1])
        return tuple(task.decisions.settle(f"strides of {runs.waves}", sorted(set(strides))))

    def _looks_at_time(self) -> bool:
        training, design = self.frame.training, self.search.task.design
        x, mu = (
            training.read(np.array([training.offsets[1] // 2]))[0],
            np.asarray(training.parameters)[0],
        )
        inputs = np.tile(training.signal(0, design.n_inputs).at(design.times[:1])[0], 2)
        single = replace(self.prober, strides=(1,))
        single.model.initial_state(mu)
        times = np.linspace(self.frame.span[0], self.frame.span[1] - single.length, TIMES_COMPARED)
        try:
            changes = np.array(
                [single.encoding @ (single.run(x.copy(), t, mu, inputs)[0] - x) for t in times]
            )
        except Exception:
            return True
        return bool(
            np.ptp(changes, axis=0).max()
            > REPEATABLE * self.search.task.tolerance * np.abs(changes).max()
        )

    def _region(self, z: np.ndarray) -> FittedRange:
        task, low, high = self.search.task, z.min(axis=0), z.max(axis=0)
        box = task.design.input_box
        inputs = np.empty((2, 0)) if box is None else np.tile([box.low, box.high], 2)
        if task.original.dt is not None:  # A step sees its inputs at the start only.
            inputs[:, task.model.n_inputs :] = 0
        return FittedRange(
            np.array([low, np.maximum(high, low + self.least)]),
            np.maximum(self.spread, self.least),
            inputs,
            self.frame.span * self.looks_at_time,
            task.design.box,
        )

    def _probe(self, count: int) -> None:
        bundles, rng, design = max(count // BUNDLE, 1), self.rng, self.search.task.design
        points = (
            self._near_the_runs(bundles) if self.guide is None else self._along(self.guide, bundles)
        )
        radius = np.maximum((WIDE if self.guide is None else NARROW) * self.spread, self.least)
        z = points.z + radius * rng.standard_normal(points.z.shape) * np.exp(
            rng.uniform(-2, 0.3, (len(points.z), 1))
        )
        inputs = points.inputs
        if design.input_box is not None:  # Apart from the state, so that each one's effect shows.
            low, high = np.tile([design.input_box.low, design.input_box.high], 2)
            drawn = rng.uniform(low, high, inputs.shape)
            inputs = np.where(rng.random((len(z), 1)) < 0.5, drawn, inputs)
        latest = self.frame.span[1] - self.prober.length * self.prober.strides[-1]
        self.pool.ask(
            Points(z, inputs, np.minimum(points.times, latest), points.mus),
            WIDE_WEIGHT if self.guide is None else 1.0,
        )

    def _near_the_runs(self, bundles: int) -> Points:
        """Between the two runs nearest to a random parameter, at the same time."""
        training, rng, design = self.frame.training, self.rng, self.search.task.design
        unit = rng.random((bundles, design.size))
        gaps = cdist(
            np.c_[unit, np.zeros(bundles)],
            np.c_[
                design.box.to_unit(np.asarray(training.parameters)), np.zeros(training.lengths.size)
            ],
        )
        nearest = np.argsort(gaps + 1e-3 * rng.random(gaps.shape), axis=1)[
            :, [0, min(1, gaps.shape[1] - 1)]
        ].repeat(BUNDLE, axis=0)
        shares, mix = (
            rng.random((len(nearest), 1)) ** EARLY,
            0.5 * rng.random((len(nearest), 1)) ** 2,
        )
        rows = training.offsets[nearest] + (shares * (training.lengths[nearest] - 1)).astype(int)
        z = (1 - mix) * self.frame.latents[rows[:, 0]] + mix * self.frame.latents[rows[:, 1]]
        inputs = (
            np.zeros((len(z), 0))
            if design.input_box is None
            else np.tile(
                rng.uniform(design.input_box.low, design.input_box.high, (len(z), design.n_inputs)),
                2,
            )
        )
        return Points(
            z,
            inputs,
            np.asarray(training.times)[rows[:, 0]],
            design.box.from_unit(unit).repeat(BUNDLE, axis=0),
        )

    def _along(self, guide: ReducedModel, bundles: int) -> Points:
        """Solves that are far from the probes so far, or that escape, get more of the new ones."""
        rng, found = (
            self.rng,
            roll_out(guide, self.search, min(-(-bundles * 2 // 3), MOST_ROLLOUTS), self.rng),
        )
        odds = (
            np.clip(found.doubts / np.median(found.doubts), 0.5, 4)
            if found.doubts.any()
            else np.ones(len(found.mus))
        )
        escapes = ~found.is_inside[:, -1]
        odds[escapes] = odds.sum() * ESCAPES / max(escapes.sum(), 1)
        solves = np.sort(
            np.r_[
                np.arange(len(odds)),
                rng.choice(len(odds), bundles - len(odds), p=odds / odds.sum()),
            ]
        ).repeat(BUNDLE)
        reached = np.maximum(found.is_inside.sum(axis=1), 1)[solves]
        shares = rng.random(solves.size) ** np.where(escapes[solves], 1 / EARLY**2, EARLY)
        steps = (shares * reached).astype(int)
        ends = np.minimum(steps + 1, found.times.size - 1)
        values = np.array([signal.at(found.times) for signal in found.signals])
        return Points(
            found.paths[solves, steps],
            np.hstack([values[solves, steps], values[solves, ends]]),
            found.times[steps],
            found.mus[solves],
        )

    def _fit(self, level: FeatureCounts) -> float:
        """Every stride at once. Returns the least error, and the best guides the next probes."""
        points, after, starts, weights = self.pool.usable(
            float(np.linalg.norm(np.ptp(self.frame.latents, axis=0)))
        )
        region, strides, p = (
            self._region(np.vstack([self.frame.latents, points.z])),
            self.prober.strides,
            self.frame.manifold.dim,
        )
        changes = (after - points.z[:, None]) / np.array(strides)[:, None]
        found, _ = fit(
            choose_features(region, level, self.rng),
            points,
            changes.reshape(len(changes), -1),
            weights,
        )
        start, errors = start_fit(region.box, points.mus, starts), {}
        for place, stride in reversed(list(enumerate(strides))):
            own = (
                np.hstack(
                    [
                        found.weights[:, place * p : (place + 1) * p],
                        found.weights[:, -N_UNCERTAINTY_COLUMNS:],
                    ]
                )
                * stride
            )
            rom = self.frame.reduced(
                Regression(found.features, own), start, stride * self.prober.length, region
            )
            errors[rom] = consider(rom, self.search, self.judge)
            if errors[rom] <= self.search.shortlist.target:
                break
        self.guide = min(errors, key=errors.__getitem__)
        return errors[self.guide]


def _applies(search: Search) -> bool:
    task, clock = search.task, search.task.clock
    if (
        not task.has_simulator
        or task.grid.steady
        or (search.shortlist.met and task.model.can_sample)
        or not could_gain(search, FEWEST_KNOTS * CALL)
    ):
        return False
    return not task.model.can_sample or (
        clock.left > LEAST_TIME * clock.budget and not isinstance(task.original, CompiledModel)
    )


def _propose(search: Search) -> None:
    task, shortlist, basis = search.task, search.shortlist, Basis.of(search)
    deadline = time.perf_counter() + (1 - CLOSING_SHARE) * task.clock.left
    errors: dict[Probing, float] = {}

    def goes_on() -> bool:
        has_hope = min(errors.values()) <= HOPELESS and time.perf_counter() < deadline
        return not shortlist.met and has_hope

    with suppress(CancelledError):
        for dim in sorted({basis.dim_for(shortlist.target / room, MOST_MODES) for room in ROOMS}):
            if not errors or goes_on():
                probing = Probing(search, basis, dim, deadline)
                errors[probing] = probing.run(LEVELS, PROBES_PER_FEATURE)
        best = min(errors, key=errors.__getitem__)
        if (
            goes_on()
            and errors[best]
            > ABOVE_BASIS * basis.judge.best_possible(best.frame.manifold.dim).max()
        ):
            best.run(LAST_LEVELS, PROBES_PER_LAST_FEATURE)


PROBED = Strategy(_applies, _propose)
