"""Running the strategies, and going back for more data where their best falls short."""

import time
from dataclasses import replace

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._offline.validation import Measurements, Stepping, measure
from fastrom._online.reduced_model import ReducedModel, Remembered
from fastrom._solvers.grid import TimeGrid
from fastrom._support.errors import NumericalError

from .allowance import Allowance, GivenRuns
from .candidates import Candidate, Shortlist
from .clock import CLOSING
from .design import TEST, TRAINING, VALIDATION
from .evidence import Evidence
from .reporting import Findings, make_report
from .strategies import STRATEGIES
from .strategies.base import Search, pays
from .strategies.network import SMALL_BASIS
from .structure import inferred_layout
from .task import Task

MOST_ROUNDS, FEWEST_CHECKS = 5, 3
# Factors below the target: a small basis that needs no more runs, and data that is not the limit.
AMPLE_BASIS, AMPLE_DATA = 4, 10
FRESH_SLACK = 1.2  # New points may exceed the target by this, and still leave a margin.
WORTH_TRAINING_ON = 3  # times the tolerance


class Rounds:
    def __init__(self, task: Task, given: Snapshots | None) -> None:
        self.task, self.clock = task, task.clock
        self.allowance = (
            Allowance(task, given)
            if task.has_simulator or given is None
            else GivenRuns(task, given)
        )
        self.runs, self.shortlist = self.allowance.runs, Shortlist(task, task.clock.at(1 - CLOSING))
        self.allowance.solve_first()
        self.layout = inferred_layout(task.model, self.runs.joined(TRAINING))
        self.evidence = Evidence.of(task, self.runs, self.layout)

    def run(self) -> ReducedModel:
        shortlist = self.shortlist
        if self.evidence.floor(
            SMALL_BASIS
        ) > shortlist.target / AMPLE_BASIS and self.allowance.solve_more(self.evidence):
            self.evidence = Evidence.of(self.task, self.runs, self.layout)
        for turn in range(MOST_ROUNDS):
            began = time.perf_counter()
            best = self._search()
            # Another round takes about as long, with more solves before it.
            cost = time.perf_counter() - began + self.evidence.seconds
            count = self._affordable_checks(turn, cost) if pays(best.cost, self.runs) else 0
            if not (count and self._finds_gaps(best, count)):
                break
            self.evidence = Evidence.of(self.task, self.runs, self.layout)
            shortlist.begin_again(best, self.evidence.judge)
        return self._finish(best)

    def _search(self) -> Candidate:
        search = Search(self.task, self.runs, self.evidence, self.shortlist)
        for strategy in STRATEGIES.values():
            if strategy.applies(search):
                strategy.propose(search)
        if (best := self.shortlist.best()) is None:
            raise NumericalError(
                "no reduced model could be solved at the validation parameters; narrow the "
                "bounds, or raise time_budget"
            )
        return best

    def _affordable_checks(self, turn: int, cost: float) -> int:
        """How many, or 0 if no further round could follow them."""
        allowance, count = self.allowance, self.allowance.affordable_checks()
        has_time = self.clock.left > 2 * (cost + count * self.runs.seconds_each)
        goes_on = turn < MOST_ROUNDS - 1 and count >= FEWEST_CHECKS and allowance.most_runs > 1
        return int(
            self.task.decisions.settle(f"checks of round {turn}", count * (goes_on and has_time))
        )

    def _finds_gaps(self, best: Candidate, count: int) -> bool:
        """Try `best` on new solves, and add training data where the present data falls short."""
        shortlist = self.shortlist
        if not shortlist.met and self.evidence.floor() <= shortlist.target / AMPLE_DATA:
            return False
        self.clock.say(f"trying it at {count} new points")
        if (fresh := self.runs.fresh(VALIDATION, count)) is None:
            return False
        errors = shortlist.verdict(best, fresh, self.evidence.judge.goal).errors
        if shortlist.met and errors.max() <= FRESH_SLACK * shortlist.target:
            return False
        self._learn_from(fresh, errors, count)
        return True

    def _learn_from(self, solves: Snapshots, errors: np.ndarray, count: int) -> None:
        self.clock.say(f"  worst error {errors.max():.1e}; adding training data there")
        self.runs.train_on(solves, np.flatnonzero(errors > WORTH_TRAINING_ON * self.task.tolerance))
        self.runs.add(TRAINING, count, (solves.parameters, np.minimum(errors, 1.0)))

    def _finish(self, best: Candidate) -> ReducedModel:
        """Only now are the test runs compared with anything, so they have chosen nothing."""
        self.clock.say(f"checking {best}")
        self.allowance.top_up_tests()
        asked, (rom, used, *_), goal = self.task.grid, best, self.evidence.judge.goal
        accuracy, tests = self.shortlist.accuracy, self.runs.joined(TEST, self.layout)
        verdict = self.shortlist.verdict(best, tests, goal)
        if rom.sampling:
            rom = rom.with_sampling(
                replace(rom.sampling, error=best.error, tolerance=self.task.tolerance)
            )
        sets = self.evidence.judge.snapshots, tests
        stepping = Stepping(used.scheme, None, None if asked.steady else used.times, accuracy)
        found = [
            measure(rom, each, np.arange(each.lengths.size), stepping, goal.reference)
            for each in sets
        ]
        rom.calibration = Measurements.joined(found).calibration(rom)
        reported = None if used.times.size == asked.times.size else asked.times
        rom.remembered = Remembered(
            asked, TimeGrid(used.times, used.scheme, reported), accuracy.tolerance
        )
        search = Search(self.task, self.runs, self.evidence, self.shortlist)
        rom.report = make_report(rom, Findings(search, best, verdict))
        return rom
