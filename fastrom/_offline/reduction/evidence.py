"""What the full solves so far show: their modes, and the judge that they give."""

import time
from dataclasses import dataclass

import numpy as np

from fastrom._manifolds.pod import Modes, leading_modes
from fastrom._manifolds.snapshots import Snapshots
from fastrom._support.layout import Layout

from .design import TRAINING, VALIDATION
from .goal import Goal
from .judge import Judge
from .runs import Runs
from .steps import bending
from .task import Task

# The modes found: as many as take a few hundredths of the budget, within these bounds.
MODE_VALUES_PER_SECOND, MODE_COUNTS = 2e8, (60, 200)
FEWEST_WORTH_COARSENING = 12


@dataclass(frozen=True)
class Evidence:
    training: Snapshots  # about one origin if the model cannot be projected, and so will be fitted
    modes: Modes
    judge: Judge  # on the validation solves
    density: np.ndarray | None  # of the steps that are needed; None if they are to stay
    seconds: float  # that all this took

    @staticmethod
    def of(task: Task, runs: Runs, layout: Layout) -> "Evidence":
        began, grid, training = time.perf_counter(), task.grid, runs.joined(TRAINING, layout)
        task.clock.say(f"finding modes of {training.lengths.size} runs")
        affordable = (
            task.clock.budget * MODE_VALUES_PER_SECOND // (training.n_snapshots * training.n_dofs)
        )
        count = task.decisions.settle(
            f"modes of {training.lengths.size}", int(np.clip(affordable, *MODE_COUNTS))
        )
        goal = Goal.of(task.wish, task.original, training)
        origin = None if task.model.can_sample or grid.steady else mean_start(training)
        training = training.centred_on(origin)
        modes, validation = scaled_modes(training, count, goal), runs.joined(VALIDATION, layout)
        judge = Judge(validation.centred_on(origin), modes.basis, goal)
        # The signals of later solves may be faster than any seen here, so their steps stay.
        keeps_steps = (
            grid.steady or task.model.n_inputs or grid.times.size < FEWEST_WORTH_COARSENING
        )
        density = None if keeps_steps else bending(training, modes.coefficients, grid.times)
        return Evidence(training, modes, judge, density, time.perf_counter() - began)

    @property
    def rank(self) -> int:
        return self.modes.values.size

    def floor(self, dim: int | None = None) -> float:
        """The least validation error of any model on the leading modes."""
        return float(self.judge.best_possible(min(dim or self.rank, self.rank)).max())


def mean_start(training: Snapshots) -> np.ndarray:
    """Exactly the start, for an unknown that has the same one in every run."""
    starts = training.read(training.offsets[:-1])
    return starts[0] + (starts - starts[0]).mean(axis=0)


def scaled_modes(training: Snapshots, count: int, goal: Goal) -> Modes:
    scale, run_weights, is_zero = goal.scaling(training)
    modes = leading_modes(training, count, scale, run_weights=run_weights)
    modes.basis[training.layout.spread(is_zero)] = 0.0  # Even round-off would be all of its error.
    return modes
