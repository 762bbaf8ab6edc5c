"""How many full solves a reduction can afford, and for which role."""

import math
import timeit
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._offline.validation import require_solvable
from fastrom._online.stepper import Stepper
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._support.errors import FastromError, InputError
from fastrom._support.executors import cores

from .design import ROLES, TEST, TRAINING, VALIDATION
from .evidence import Evidence
from .goal import Goal
from .runs import Runs, join
from .task import Task
from .witness import audit, require_repeatable, witness

# Shares of the budget for full solves: usually, at least, and where each is very slow.
ALL_SOLVES, LEAST_FOR_SOLVES, MOST_FOR_SOLVES = 0.33, 0.15, 0.6
ONE_CHECK = 0.05  # the most that trying a finished model at new points takes
ONE_WITNESS = 0.12  # the most for a test run of the user's own code, where a trace could do
# Training needs solves about as the square of the dimension, and steady ones give one state each.
RUNS_PER_PAIR, MOST_RUNS, STEADY_FACTOR = 6, 80, 3
MOST_CHECKS, SOLVES_PER_CHECK = 8, 7  # for each of validation and test
# The first wave leaves some of its time, and of its count, for where the error turns out worst.
FIRST_TIME, FIRST_COUNT = 0.7, 0.6
RETRIES = 6  # for a role whose solves all fail
# A pilot times so many steps, or this share of the budget, less a Stepper's own overhead.
PILOT_STEPS, PILOT_SHARE, STEPPER_SECONDS = 12, 0.01, 1e-3
OVERRUN, AMPLE_SOLVES = 1.5, 40  # a budget is refused beyond the first; the second is then advised
SNAPSHOTS_PER_RUN, SNAPSHOT_VALUES = (40, 200), 250_000_000
# Neighbouring steps say the same, so a long run keeps one in up to six.
ENOUGH_STEPS, MOST_SKIPPED, DENSE_STRIDES = 45, 6, 5
SINGLE_PRECISION_TOLERANCE = 1e-5
RUNS_PER_HELD_OUT = 6  # Of runs that are given, one in so many validates, and one tests.


class Allowance:
    def __init__(self, task: Task, given: Snapshots | None) -> None:
        self.task, design, model = task, task.design, task.model
        start, varied = model.initial_state(design.centre), design.size + 2 * model.n_inputs
        self.most_runs = min(1 + RUNS_PER_PAIR * varied * max(varied, 2), MOST_RUNS)
        self.most_runs *= STEADY_FACTOR if task.grid.steady and varied else 1
        use_trace = task.decisions.settle(
            "collects with the trace", self._trace_is_faster(start), lasting=True
        )
        keeping = task.decisions.settle("keeping", self._keeping(start.size), lasting=True)
        self.runs = Runs(
            model if use_trace else task.original, task, keeping, wanted=self.most_runs
        )
        self.has_data = given is not None
        if given is not None:
            require_solvable(model, model.layout(start.size), given)
            self.runs.sets[TRAINING].append(given)
            self.runs.tried[TRAINING] += list(np.asarray(given.parameters))

    def solve_first(self) -> None:
        task, runs, clock, settle = (
            self.task,
            self.runs,
            self.task.clock,
            self.task.decisions.settle,
        )
        clock.say("solving the full model")
        if not (task.grid.steady or task.decisions.known("seconds 1")):
            self._require_affordable(len(ROLES) - self.has_data)
        if task.model is not task.original and not task.grid.steady:
            # Code that is too slow to run in the budget is only compared with its trace.
            seconds = partial(self._piloted, witness(task.original, task.model))
            runs.has_witness = settle(
                "witness", task.decisions.known("witness") or seconds() < ONE_WITNESS * clock.budget
            )
        runs.adopt_earlier()
        self._at_least_one(TEST)
        self._examine()
        most = task.max_runs or math.inf
        if settle(
            "pilots", runs.seconds_each < clock.budget * ONE_CHECK and most >= 3 * SOLVES_PER_CHECK
        ):
            runs.fill(TEST, 3)  # The first may have included compilation.
        self._at_least_one(VALIDATION)
        if settle(
            "second pilot",
            runs.seconds_each < clock.budget * ONE_CHECK and most >= 2 * SOLVES_PER_CHECK,
        ):
            runs.fill(VALIDATION, 2)
        each, simplex = runs.seconds_each, task.design.size + 2
        affordable = min(
            max(clock.until(ALL_SOLVES), LEAST_FOR_SOLVES * clock.budget) / each + runs.n_made, most
        )
        at_most = clock.until(MOST_FOR_SOLVES) / each
        is_ample = self.most_runs > 1 and min(at_most, most - 2) >= min(simplex, MOST_CHECKS) + len(
            ROLES
        )
        checks = (
            int(np.clip(round(affordable / SOLVES_PER_CHECK), 2, MOST_CHECKS)) if is_ample else 1
        )
        for role in TEST, VALIDATION:
            share = runs.seconds_each / runs.seconds.get(True, each) if role == TEST else 1
            runs.fill(
                role,
                settle(f"{role} runs", max(min(checks, 2), min(checks, int(2 * checks * share)))),
            )
        fewest = min(self.most_runs, simplex, max(at_most - 1, 1))
        count = max(
            fewest, min(FIRST_TIME * (affordable - 2 * checks), FIRST_COUNT * self.most_runs)
        )
        if not self.has_data:
            runs.fill(TRAINING, settle("training runs", int(count)))
        self._at_least_one(TRAINING)

    def _at_least_one(self, role: str) -> None:
        for _ in range(1 + RETRIES):
            self.runs.fill(role, 1)

    def _examine(self) -> None:
        """On a run of the user's code: whether its trace is right, and whether it repeats."""
        task, run = self.task, self.runs.joined(TEST)
        if run.layout.is_declared:
            Goal.of(
                task.wish, task.original, run
            )  # A wrong name should not wait for the other runs.
        if reason := audit(task.original, task.model, run):
            task.clock.say("the trace differs from the model along a run, and is dropped")
            task.trace, task.obstacle, self.runs.model = None, reason, task.original
        if task.trace is None:
            require_repeatable(task.original, run, task.tolerance)

    def solve_more(self, evidence: Evidence) -> bool:
        clock, judge = self.task.clock, evidence.judge
        affordable = (clock.until(ALL_SOLVES) - evidence.seconds) / self.runs.seconds_each
        count = int(
            min(affordable, self.most_runs - len(self.runs.tried[TRAINING]), self.runs.spare)
        )
        if (count := self.task.decisions.settle("more solves", count)) < 2:
            return False
        clock.say(f"solving at {count} more parameters, where the error is worst")
        self.runs.add(
            TRAINING, count, (judge.snapshots.parameters, judge.best_possible(evidence.rank))
        )
        return True

    def affordable_checks(self) -> int:
        by_time = ONE_CHECK * self.task.clock.budget / self.runs.seconds_each
        return int(min(2 * MOST_CHECKS, by_time, self.runs.spare / 2))

    def top_up_tests(self) -> None:
        runs, clock = self.runs, self.task.clock
        seconds = min(max(clock.left, 0) / 2, ONE_CHECK * clock.budget)
        count = min(
            seconds / runs.seconds.get(True, runs.seconds_each), 2 * MOST_CHECKS - runs.count(TEST)
        )
        runs.add(
            TEST, self.task.decisions.settle("tests of round 0", int(count) * (self.most_runs > 1))
        )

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

    def _piloted(self, model: Model) -> float:
        """Time some steps of a full solve, since one that has begun cannot be cut short."""
        task, times, budget, seconds = self.task, self.task.grid.times, self.task.clock.budget, []
        mu, signal = task.design.centre, task.design.signal(TRAINING, 0)
        with suppress(FastromError), warnings.catch_warnings(action="ignore"):
            inputs = (times, signal.at(times)) if signal.n_inputs else None
            stepper = Stepper(model, mu, task.grid.scheme, t0=times[0], inputs=inputs)
            for dt in np.diff(times[: PILOT_STEPS + 1]):
                seconds.append(timeit.timeit(partial(stepper.step, dt), number=1))
                if len(seconds) > 2 and sum(seconds[1:]) > PILOT_SHARE * budget:
                    break
        return (min(seconds[1:], default=0.0) - STEPPER_SECONDS) * (times.size - 1)

    def _require_affordable(self, count: int) -> None:
        task, budget, each = self.task, self.task.clock.budget, self._piloted(self.runs.model)
        if count * each > OVERRUN * budget:
            why = f". It is slow because it is not traced: {task.obstacle}" * bool(task.obstacle)
            raise InputError(
                f"time_budget={budget:g} has no room for {count} full solves of about "
                f"{each:.3g} s each; raise it to {AMPLE_SOLVES * each:.0f}, or take fewer "
                f"steps{why}"
            )


class GivenRuns:
    """Stands in for an allowance where there are runs, but no simulator to make more."""

    most_runs = 0

    def __init__(self, task: Task, given: Snapshots) -> None:
        self.runs, count = (
            Runs(task.original, task, {}, seconds={False: math.nan}),
            given.lengths.size,
        )
        held = max(round(count / RUNS_PER_HELD_OUT), 1)
        order = np.random.default_rng(task.design.seed).permutation(count)
        for role, chosen in zip(
            (TEST, VALIDATION, TRAINING), np.split(order, [held, 2 * held]), strict=True
        ):
            self.runs.sets[role].append(
                join([(given, slice(i, i + 1)) for i in np.sort(chosen)], given.layout)
            )

    def solve_first(self) -> None:
        pass

    def solve_more(self, evidence: Evidence) -> bool:
        return False

    def affordable_checks(self) -> int:
        return 0

    def top_up_tests(self) -> None:
        pass
