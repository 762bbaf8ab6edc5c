"""How many full solves a reduction can afford, and for which role."""

import timeit
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._offline.validation import require_solvable
from fastrom._online.stepper import Stepper
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._support.errors import FastromError, InputError
from fastrom._support.executors import cores

from .design import ROLES, TEST, TRAINING, VALIDATION
from .evidence import Evidence
from .runs import Runs
from .task import Task

# Shares of the budget for full solves: usually, at least, and where each is very slow.
ALL_SOLVES, LEAST_FOR_SOLVES, MOST_FOR_SOLVES = 0.33, 0.15, 0.6
ONE_CHECK = 0.05  # the most that trying a finished model at new points takes
# Training needs solves about as the square of the dimension, and steady ones give one state each.
RUNS_PER_PAIR, MOST_RUNS, STEADY_FACTOR = 6, 80, 3
MOST_CHECKS, SOLVES_PER_CHECK = 8, 7  # for each of validation and test
# The first wave leaves some of its time, and of its count, for where the error turns out worst.
FIRST_TIME, FIRST_COUNT = 0.7, 0.6
RETRIES = 3  # for a role whose solves all fail
# A pilot times so many steps, or this share of the budget, less a Stepper's own overhead.
PILOT_STEPS, PILOT_SHARE, STEPPER_SECONDS = 12, 0.01, 1e-3
OVERRUN, AMPLE_SOLVES = 1.5, 40  # a budget is refused beyond the first; the second is then advised
SNAPSHOTS_PER_RUN, SNAPSHOT_VALUES = (40, 200), 250_000_000
# Neighbouring steps say the same, so a long run keeps one in up to six.
ENOUGH_STEPS, MOST_SKIPPED, DENSE_STRIDES = 45, 6, 5
SINGLE_PRECISION_TOLERANCE = 1e-5


class Allowance:
    def __init__(self, task: Task, given: Snapshots | None) -> None:
        self.task, design, model = task, task.design, task.model
        start, varied = model.initial_state(design.centre), design.size + 2 * model.n_inputs
        self.most_runs = min(1 + RUNS_PER_PAIR * varied * max(varied, 2), MOST_RUNS)
        self.most_runs *= STEADY_FACTOR if task.grid.steady and varied else 1
        use_trace = task.decisions.settle("collects with the trace", self._trace_is_faster(start))
        self.runs = Runs(model if use_trace else task.original, task, self._keeping(start.size))
        self.seconds_each = 0.0
        if given is not None:
            require_solvable(model, model.layout(start.size), given)
            self.runs.sets[TRAINING].append(given)
            self.runs.tried[TRAINING] += list(np.asarray(given.parameters))

    def solve_first(self) -> None:
        runs, clock, size = self.runs, self.task.clock, self.task.design.size
        clock.say("solving the full model")
        has_data = runs.count(TRAINING) > 0
        if not (self.task.grid.steady or self.task.decisions.has("seconds 1")):
            self._require_affordable(len(ROLES) - has_data)
        each = runs.add(TEST, 1)
        if each < clock.budget * ONE_CHECK:  # The first may have included compilation.
            each = runs.add(TEST, 2)
        affordable = max(clock.until(ALL_SOLVES), LEAST_FOR_SOLVES * clock.budget) / each
        at_most, simplex = clock.until(MOST_FOR_SOLVES) / each, size + 2
        is_ample = self.most_runs > 1 and at_most >= simplex + len(ROLES)
        checks = int(np.clip(affordable / SOLVES_PER_CHECK, 2, MOST_CHECKS)) if is_ample else 1
        checks = self.task.decisions.settle("checks", checks)
        for role in TEST, VALIDATION:
            if checks > len(runs.tried[role]):
                each = runs.add(role, checks - len(runs.tried[role]))
        fewest = min(self.most_runs, simplex, max(at_most - 1, 1))
        count = max(
            fewest, min(FIRST_TIME * (affordable - 2 * checks), FIRST_COUNT * self.most_runs)
        )
        self.seconds_each = each if has_data else runs.add(TRAINING, int(count))
        for role in sorted(ROLES * RETRIES, key=ROLES.index):
            if runs.count(role) == 0:
                runs.add(role, 2)

    def solve_more(self, evidence: Evidence) -> bool:
        clock, judge = self.task.clock, evidence.judge
        affordable = (clock.until(ALL_SOLVES) - evidence.seconds) / self.seconds_each
        count = int(min(affordable, self.most_runs - len(self.runs.tried[TRAINING])))
        if (count := self.task.decisions.settle("more solves", count)) < 2:
            return False
        clock.say(f"solving at {count} more parameters, where the error is worst")
        self.runs.add(
            TRAINING, count, (judge.snapshots.parameters, judge.best_possible(evidence.rank))
        )
        return True

    def affordable_checks(self) -> int:
        return int(min(2 * MOST_CHECKS, ONE_CHECK * self.task.clock.budget / self.seconds_each))

    def top_up_tests(self, turn: int) -> None:
        spare = max(self.task.clock.left, 0) / (2 * self.seconds_each)
        count = min(self.affordable_checks() // 2, spare, 2 * MOST_CHECKS - self.runs.count(TEST))
        if count := self.task.decisions.settle(
            f"tests of round {turn}", int(count) * (self.most_runs > 1)
        ):
            self.runs.add(TEST, count)

    def _trace_is_faster(self, start: np.ndarray) -> bool:
        """An implicit scheme gains the exact Jacobian. An explicit one may be as fast in NumPy."""
        task, design, scheme = self.task, self.task.design, resolve(self.task.grid.scheme)
        is_implicit = isinstance(scheme, Multistep) and scheme.beta[0]
        if task.model is task.original or is_implicit or task.executor is not None:
            return True
        u, seconds = design.signal(TRAINING, 0).at(design.times[:1])[0], []
        for model in task.model, task.original:
            call = partial(model.velocity, start, design.times[0], design.centre, u)
            seconds.append(min(timeit.repeat(call, number=1, repeat=3)))
        return seconds[0] / cores() < seconds[1]

    def _keeping(self, n_dofs: int) -> dict[str, Any]:
        values, count = (self.most_runs + 2 * MOST_CHECKS) * n_dofs, self.task.grid.times.size
        per_run = int(np.clip(SNAPSHOT_VALUES // values, *SNAPSHOTS_PER_RUN))
        every = max(-(-count // per_run), min(count // ENOUGH_STEPS, MOST_SKIPPED), 1)
        is_large = values * min(per_run, count) > SNAPSHOT_VALUES / 4
        return {
            "every": every,
            # The first steps are kept densely: on a manifold that is coarse there, a solve sticks.
            "keep_first": min(DENSE_STRIDES * every, count // every // 2) * (every > 1),
            "dtype": "float32"
            if is_large and self.task.tolerance > SINGLE_PRECISION_TOLERANCE
            else "float64",
        }

    def _require_affordable(self, count: int) -> None:
        """Time some steps of a full solve, since one that has begun cannot be cut short."""
        task, times, budget, seconds = self.task, self.task.grid.times, self.task.clock.budget, []
        mu, signal = task.design.centre, task.design.signal(TRAINING, 0)
        with suppress(FastromError), warnings.catch_warnings(action="ignore"):
            inputs = (times, signal.at(times)) if signal.n_inputs else None
            stepper = Stepper(self.runs.model, mu, task.grid.scheme, t0=times[0], inputs=inputs)
            for dt in np.diff(times[: PILOT_STEPS + 1]):
                seconds.append(timeit.timeit(partial(stepper.step, dt), number=1))
                if len(seconds) > 2 and sum(seconds[1:]) > PILOT_SHARE * budget:
                    break
        each = (min(seconds[1:], default=0.0) - STEPPER_SECONDS) * (times.size - 1)
        if count * each > OVERRUN * budget:
            why = f". It is slow because it is not traced: {task.obstacle}" * bool(task.obstacle)
            raise InputError(
                f"time_budget={budget:g} has no room for {count} full solves of about "
                f"{each:.3g} s each; raise it to {AMPLE_SOLVES * each:.0f}, or take fewer "
                f"steps{why}"
            )
