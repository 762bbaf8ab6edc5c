"""The order in which manifolds are tried, and when to go back for more data."""

import math
import time
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom._offline.sample_search import FEWEST_WORTH_DIVIDING, REGIONS
from fastrom._offline.validation import Stepping, run_trials
from fastrom._online.reduced_model import ReducedModel, Remembered
from fastrom._solvers.grid import TimeGrid
from fastrom._support.errors import NumericalError

from .bases import Bases, joint_bases, shared_bases
from .candidates import Candidate, Trials
from .clock import CLOSING, Clock
from .data import Data
from .design import TRAINING, VALIDATION
from .judge import Judge
from .reporting import Findings, make_report

MOST_ROUNDS = 5
# An error of this many times the basis's own shows that the projection is at fault.
DRIFT = 8
# With fewer modes than this, a linear model is faster than a network could be.
SMALL_BASIS = 40


class Rounds:
    def __init__(self, data: Data, trials: Trials, clock: Clock) -> None:
        self.data, self.trials, self.clock, self.lacks_torch = data, trials, clock, False

    def run(self) -> ReducedModel:
        data = self.data
        data.solve_first()
        data.decompose()
        floor = data.judge.best_possible(min(data.rank, SMALL_BASIS)).max()
        if floor > self.trials.target / 4 and data.solve_more():
            data.decompose()
        for turn in range(MOST_ROUNDS):
            began = time.perf_counter()
            best = self._search()
            # Another round takes about as long, with more solves before it.
            cost = time.perf_counter() - began + data.seconds_to_decompose
            count = self._affordable_checks(f"checks of round {turn}", turn, cost)
            if not (count and self._finds_gaps(best, count)):
                data.top_up_tests(turn)
                errors = self.trials.verdict(best, data.tests).errors
                count = self._affordable_checks(f"new tests of round {turn}", turn, cost)
                if not (count and self._fails_its_test(errors, count)):
                    break
            data.decompose()
            self.trials.begin_again(best, data.judge.snapshots)
        return self._finish(best, errors)

    def _affordable_checks(self, key: str, turn: int, cost: float) -> int:
        """How many, or 0 if no further round could follow them."""
        data, count = self.data, self.data.affordable_checks()
        has_time = self.clock.left > 2 * (cost + count * data.seconds_each)
        goes_on = turn < MOST_ROUNDS - 1 and has_time and count >= 3 and data.most_runs > 1
        return int(data.decisions.settle(key, count * goes_on))

    def _finds_gaps(self, best: Candidate, count: int) -> bool:
        """Try `best` on new solves, and add training data where the present data falls short."""
        data, trials = self.data, self.trials
        floor = data.judge.best_possible(data.rank).max()
        if not trials.met and floor <= trials.target / 10:  # The data is not the limit.
            return False
        self.clock.say(f"trying it at {count} new points")
        if (fresh := data.runs.fresh(VALIDATION, count)) is None:
            return False
        errors = trials.verdict(best, fresh).errors
        if trials.met and errors.max() <= 1.2 * trials.target:
            return False
        self._learn_from(fresh, errors, count)
        return True

    def _fails_its_test(self, errors: np.ndarray, count: int) -> bool:
        """A rare hard case may show only there. Tests that steer the search are replaced."""
        runs, trials = self.data.runs, self.trials
        if errors.max() <= trials.tolerance or not trials.met or self.data.design.repeats_examples:
            return False
        if (spent := runs.replace_tests(count)) is not None:
            self._learn_from(spent, errors, count)
        return spent is not None

    def _learn_from(self, solves: Snapshots, errors: np.ndarray, count: int) -> None:
        self.clock.say(f"  worst error {errors.max():.1e}; adding training data there")
        self.data.runs.train_on(solves, np.flatnonzero(errors > 3 * self.trials.tolerance))
        self.data.runs.add(TRAINING, count, (solves.parameters, np.minimum(errors, 1.0)))

    def _search(self) -> Candidate:
        data, clock, trials = self.data, self.clock, self.trials
        joint, model = joint_bases(data), data.model
        dims, largest = joint.dims(trials.target, trials.tolerance), int(joint.sizes[-1])
        suits = model.can_sample and data.design.size and not (model.n_inputs or data.grid.steady)
        self.lacks_torch = bool(suits) and find_spec("torch") is None
        can_train = suits and not self.lacks_torch
        wants_network = can_train and (not dims or dims[0] > SMALL_BASIS)
        if dims or not wants_network:
            deadline = time.perf_counter() + (0.15 if wants_network else 0.8) * clock.left
            self._try_linear(joint, dims or [largest], deadline)
        if can_train and (wants_network or not trials.met) and clock.left > 0.15 * clock.budget:
            self._try_network()
        is_untried = not dims and (wants_network or data.rank > largest)
        if is_untried and not trials.met and trials.least_error > 3 * joint.floor(data.rank):
            self._try_linear(joint, [data.rank], clock.at(1 - CLOSING))  # Slow, but sure.
        for dim in 12, 4, 1:  # Something must be returned, however poor.
            if trials.best() is None:
                self._try_linear(joint, [min(largest, dim)], math.inf)
        if (best := trials.best()) is None:
            raise NumericalError(
                "no reduced model could be solved at the validation parameters; narrow the "
                "bounds, or raise time_budget"
            )
        return best

    def _try_linear(self, bases: Bases, dims: list[int], deadline: float) -> None:
        trials, met_at = self.trials, math.inf
        projections = ["lspg"] if self.data.grid.steady else ["galerkin", "lspg"]
        may_share = bases.judge is self.data.judge and deadline < math.inf
        for turn, dim in enumerate(dims):
            if time.perf_counter() > deadline and trials.best():
                return
            manifold, began = bases.manifold(dim), time.perf_counter()
            for projection in projections:
                self.clock.say(f"trying {bases.name} with {dim} modes, {projection}")
                error = self._explore(manifold, projection, deadline, bases.judge)
                if error <= trials.target:
                    met_at, projections = min(met_at, turn), [projection]
                elif may_share and projection == "galerkin" and error > DRIFT * bases.floor(dim):
                    may_share = False
                    if self._sharing_helps((time.perf_counter() + deadline) / 2):
                        return
                if turn >= met_at or time.perf_counter() > deadline:
                    break
            # One larger basis is worth a try, since it may take longer steps.
            if turn > met_at or 2 * time.perf_counter() - began > deadline:
                return

    def _sharing_helps(self, deadline: float) -> bool:
        data, trials = self.data, self.trials
        if trials.met or time.perf_counter() + data.seconds_to_decompose > deadline:
            return False
        if bases := shared_bases(data):
            self._try_linear(bases, bases.dims(trials.target, trials.tolerance)[:3], deadline)
        return trials.met

    def _try_network(self) -> None:
        clock, trials = self.clock, self.trials
        enough = (
            p
            for p in range(8, self.data.rank, 8)
            if self.data.judge.best_possible(p).max() <= trials.target / 10
        )
        modes, dim = next(enough, self.data.rank), min(self.data.design.size + 1, self.data.rank)
        # Sampling costs a few passes over the data, as the decomposition did.
        reserve = np.clip(
            20 + 4 * self.data.seconds_to_decompose, 0.2 * clock.left, 0.42 * clock.left
        )
        seconds = self.data.decisions.settle("training seconds", clock.left - reserve)
        clock.say(f"training a network of dim {dim} on {modes} modes")
        manifold = import_module("fastrom_training").train(
            self.data.training,
            dim,
            "factored",
            modes=max(modes, dim),
            hidden=(48, 64, int(np.clip(modes, 64, 160))),
            activation="silu",
            time_budget=min(seconds, 0.8 * clock.left),
            checkpoint=self.data.decisions.path(
                f"network-{self.data.runs.waves}-{dim}-{modes}.zip"
            ),
            seed=self.data.design.seed,
            progress=False,
        )
        errors, longest = {}, 0.0
        for projection in "lspg", "galerkin":
            began = time.perf_counter()
            if longest < 1.5 * clock.left:
                clock.say(f"trying the network, {projection}")
                deadline = began + (0.55 if projection == "lspg" else 1.0) * clock.left
                errors[projection] = self._explore(manifold, projection, deadline, self.data.judge)
            longest = max(longest, time.perf_counter() - began)
        sample = (best := trials.best()) and best.rom.sampling
        is_small = trials.met and sample and sample.cells.size < FEWEST_WORTH_DIVIDING / 2
        enough_data = self.data.training.n_snapshots >= 20 * REGIONS
        is_near = min(errors.values(), default=math.inf) < 30 * trials.tolerance
        if is_near and enough_data and not is_small and longest < clock.left:
            clock.say(f"trying the network with {REGIONS} local samples")
            self._explore(
                manifold,
                min(errors, key=errors.__getitem__),
                clock.at(1 - CLOSING),
                self.data.judge,
                REGIONS,
            )

    def _explore(
        self, manifold: Manifold, projection: str, deadline: float, judge: Judge, n_regions: int = 1
    ) -> float:
        assert manifold.coverage is not None
        box = np.array([self.data.design.box.low, self.data.design.box.high])
        manifold = replace(manifold, coverage=replace(manifold.coverage, bounds=box))
        error = self.trials.explore(
            manifold,
            projection,
            self.data.training,
            judge,
            self.data.density,
            deadline,
            n_regions,
        )
        self.clock.say(f"  least error {error:.1e}")
        return error

    def _finish(self, best: Candidate, test_errors: np.ndarray) -> ReducedModel:
        self.clock.say(f"checking {best}")
        accuracy, validation = self.trials.accuracy, self.data.judge.snapshots
        stepping = Stepping(
            best.grid.scheme, None, None if self.data.grid.steady else best.grid.times, accuracy
        )
        checked = run_trials(best.rom, validation, np.arange(validation.lengths.size), stepping)
        rom = best.rom.with_sampling(
            best.rom.sampling
            and replace(best.rom.sampling, error=best.error, tolerance=self.trials.tolerance),
            checked.calibration(best.rom),
        )
        reported = (
            None if best.grid.times.size == self.data.grid.times.size else self.data.grid.times
        )
        rom.remembered = Remembered(
            self.data.grid,
            TimeGrid(best.grid.times, best.grid.scheme, reported),
            accuracy.tolerance,
        )
        rom.report = make_report(
            rom, Findings(self.data, self.trials, best, test_errors, self.lacks_torch)
        )
        return rom
