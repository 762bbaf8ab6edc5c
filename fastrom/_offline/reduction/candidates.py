"""The reduced models that strategies propose, and how each did."""

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._online.reduced_model import ReducedModel
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.problem import Accuracy
from fastrom._support.executors import abandoning

from .goal import Goal
from .judge import DecodingJudge, Judge, Verdict
from .task import Task

# Fresh parameters will be somewhat worse than the few that validate, and fresh signals more so.
MARGIN, DRIVEN_MARGIN = 0.6, 0.3
# The solver's tolerance is this share of the model's, within these bounds.
SOLVER_SHARE, SOLVER_TOLERANCES, MOST_ITERATIONS = 0.01, (1e-10, 3e-5), 30
HOPELESS = 20  # times the tolerance: the other validation solves are not worth their time


class Candidate(NamedTuple):
    rom: ReducedModel
    grid: TimeGrid
    verdict: Verdict
    origin: np.ndarray | None  # of its manifold, if that is not each solve's start
    cost: float  # by counting operations, so that the choice does not hang on a noisy clock

    @property
    def error(self) -> float:
        return float(self.verdict.errors.max())

    def __str__(self) -> str:
        rom, grid = self.rom, self.grid
        if rom.rule.takes_any_step:
            return (
                f"{rom.manifold.architecture} manifold of dim {rom.manifold.dim}, "
                f"{rom.projection}, {grid.times.size - 1} steps"
            )
        steps = "" if grid.steady else f", {grid.times.size - 1} steps of {grid.scheme}"
        return (
            f"{rom.manifold.architecture} manifold of dim {rom.manifold.dim}, {rom.projection}, "
            f"{rom.sampling or 'all cells'}{steps}"
        )


@dataclass
class Shortlist:
    """Every candidate that has been judged."""

    task: Task
    ends: float  # by `time.perf_counter`; then even a solve under way is given up
    found: list[Candidate] = field(default_factory=list)

    @property
    def target(self) -> float:
        return (DRIVEN_MARGIN if self.task.model.n_inputs else MARGIN) * self.task.tolerance

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(float(np.clip(SOLVER_SHARE * self.task.tolerance, *SOLVER_TOLERANCES)))

    def best(self) -> Candidate | None:
        """The cheapest that meets the target, or else the most accurate."""
        good = [each for each in self.found if each.error <= self.target]
        solved = [each for each in self.found if math.isfinite(each.error)]
        return (
            min(good, key=lambda each: each.cost)
            if good
            else min(solved, key=lambda each: each.error, default=None)
        )

    @property
    def least_error(self) -> float:
        return min((each.error for each in self.found), default=math.inf)

    @property
    def met(self) -> bool:
        return self.least_error <= self.target

    def verdict(self, candidate: Candidate, solves: Snapshots, goal: Goal) -> Verdict:
        basis = candidate.rom.manifold.decoder.basis
        judge = (
            DecodingJudge(solves, goal)
            if basis is None
            else Judge(solves.centred_on(candidate.origin), basis, goal)
        )
        return judge(candidate.rom, candidate.grid, self.accuracy)

    def begin_again(self, best: Candidate, judge: Judge) -> None:
        """The best so far stays in the running, since a round with less time may do worse."""
        self.found = [best._replace(verdict=self.verdict(best, judge.snapshots, judge.goal))]

    def consider(self, rom: ReducedModel, grid: TimeGrid, judge: Judge, work: float) -> float:
        """Returns its error. `work` is about the nanoseconds of one evaluation."""
        accuracy = Accuracy(self.accuracy.tolerance, MOST_ITERATIONS)
        ends = self.ends if self.best() else math.inf
        with abandoning(lambda: time.perf_counter() > ends):
            verdict = judge(rom, grid, accuracy, hopeless=HOPELESS * self.task.tolerance)
        self.found.append(
            Candidate(rom, grid, verdict, judge.snapshots.origin, verdict.evaluations * work)
        )
        return self.found[-1].error

    def doubt_the_last(self, error: float) -> float:
        """For an error that the strategy knows of, and validation may not show."""
        last = self.found.pop()
        self.found.append(
            last._replace(
                verdict=last.verdict._replace(errors=np.maximum(last.verdict.errors, error))
            )
        )
        return self.found[-1].error
