"""The full solves that a reduction can afford, and their modes."""

import time
import timeit
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fastrom._manifolds.pod import leading_modes
from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._models.trace import trace
from fastrom._offline.validation import require_solvable
from fastrom._online.stepper import Stepper
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._support.errors import FastromError, InputError, TraceError
from fastrom._support.executors import cores

from .clock import Clock
from .design import TEST, TRAINING, VALIDATION, Design
from .judge import Judge
from .runs import Decisions, Runs
from .steps import bending
from .structure import inferred_layout

# The share of the budget for full solves, and the most that a check of a finished model takes.
ALL_SOLVES, ONE_CHECK = 0.33, 0.05
MOST_CHECKS, MOST_MODES = 8, 200
PILOT_STEPS, STEPPER_SECONDS = 12, 1e-3
SNAPSHOTS_PER_RUN, SNAPSHOT_VALUES = (40, 200), 250_000_000


class Data:
    def __init__(
        self,
        model: Model,
        grid: TimeGrid,
        design: Design,
        decisions: Decisions,
        tolerance: float,
        clock: Clock,
        executor: Any,
        given: Snapshots | None,
    ) -> None:
        self.original, self.grid, self.design = model, grid, design
        self.decisions, self.clock, self.obstacle = decisions, clock, ""
        centre = design.centre
        clock.say("tracing the model")
        try:
            self.model = trace(model, centre)
        except TraceError as error:
            self.model, self.obstacle = model, str(error)
        start = self.model.initial_state(centre)
        varied = design.size + 2 * model.n_inputs
        self.most_runs = min(1 + 6 * varied * max(varied, 2), 80) if varied else 1
        self.most_runs *= 3 if grid.steady and varied else 1
        use_trace = decisions.settle(
            "collects with the trace", self._trace_is_faster(start, centre, executor)
        )
        self.runs = Runs(
            self.model if use_trace else model,
            grid,
            design,
            decisions,
            self._keeping(start.size, tolerance),
            executor,
        )
        if given is not None:
            require_solvable(self.model, self.model.layout(start.size), given)
            self.runs.sets[TRAINING].append(given)
            self.runs.tried[TRAINING] += list(np.asarray(given.parameters))

    def _trace_is_faster(self, start: np.ndarray, mu: np.ndarray, executor: Any) -> bool:
        """An implicit scheme gains the exact Jacobian. An explicit one may be as fast in NumPy."""
        scheme = resolve(self.grid.scheme)
        if (
            self.model is self.original
            or (isinstance(scheme, Multistep) and scheme.beta[0])
            or executor is not None
        ):
            return True
        u, seconds = self.design.signal(TRAINING, 0).at(self.design.times[:1])[0], []
        for model in self.model, self.original:
            call = partial(model.velocity, start, self.design.times[0], mu, u)
            seconds.append(min(timeit.repeat(call, number=1, repeat=3)))
        return seconds[0] / cores() < seconds[1]

    def _keeping(self, n_dofs: int, tolerance: float) -> dict[str, Any]:
        runs = self.most_runs + 2 * MOST_CHECKS
        per_run = int(np.clip(SNAPSHOT_VALUES // (runs * n_dofs), *SNAPSHOTS_PER_RUN))
        # The first steps are kept densely: on a manifold that is coarse there, a solve sticks.
        count = self.grid.times.size
        every = max(-(-count // per_run), min(count // 45, 6), 1)
        is_large = (
            runs * min(per_run, self.grid.times.size) * n_dofs > SNAPSHOT_VALUES / 4
            and tolerance > 1e-5
        )
        return {
            "every": every,
            "keep_first": min(5 * every, count // every // 2) * (every > 1),
            "dtype": "float32" if is_large else "float64",
        }

    def solve_first(self) -> None:
        runs, clock = self.runs, self.clock
        clock.say("solving the full model")
        has_data = runs.count(TRAINING) > 0
        if not (self.grid.steady or self.decisions.has("seconds 1")):
            self._require_affordable(2 if has_data else 3)
        each = runs.add(TEST, 1)
        if each < clock.budget * ONE_CHECK:  # The first may have included compilation.
            each = runs.add(TEST, 2)
        affordable = max(clock.until(ALL_SOLVES), 0.15 * clock.budget) / each
        at_most = clock.until(0.6) / each  # Where even the usual minimum is too much.
        is_ample = self.most_runs > 1 and at_most >= 5 + self.design.size
        checks_each = self.decisions.settle(
            "checks", int(np.clip(affordable / 7, 2, MOST_CHECKS)) if is_ample else 1
        )
        for role in TEST, VALIDATION:
            if checks_each > len(runs.tried[role]):
                each = runs.add(role, checks_each - len(runs.tried[role]))
        fewest = min(self.most_runs, 2 + self.design.size, max(at_most - 1, 1))
        count = int(
            np.clip(0.7 * (affordable - 2 * checks_each), fewest, max(fewest, 0.6 * self.most_runs))
        )
        self.seconds_each = each if has_data else runs.add(TRAINING, count)
        for role in TRAINING, VALIDATION, TEST:
            for _ in range(3):
                if runs.count(role) == 0:
                    runs.add(role, 2)
        self.layout = inferred_layout(self.model, runs.joined(TRAINING))

    def _require_affordable(self, count: int) -> None:
        """Time some steps of a full solve, since one that has begun cannot be cut short."""
        times, seconds = self.grid.times, []
        mu, signal = self.design.centre, self.design.signal(TRAINING, 0)
        with suppress(FastromError), warnings.catch_warnings(action="ignore"):
            inputs = (times, signal.at(times)) if signal.n_inputs else None
            stepper = Stepper(self.runs.model, mu, self.grid.scheme, t0=times[0], inputs=inputs)
            for dt in np.diff(times[: PILOT_STEPS + 1]):
                began = time.perf_counter()
                stepper.step(dt)
                seconds.append(time.perf_counter() - began)
                if len(seconds) > 2 and sum(seconds[1:]) > 0.01 * self.clock.budget:
                    break
        # A Stepper's own overhead would be all that a small model shows.
        each = (min(seconds[1:], default=0.0) - STEPPER_SECONDS) * (times.size - 1)
        if count * each > 1.5 * self.clock.budget:
            why = f". It is slow because it is not traced: {self.obstacle}" * bool(self.obstacle)
            raise InputError(
                f"time_budget={self.clock.budget:g} has no room for {count} full solves of about "
                f"{each:.3g} s each; raise it to {40 * each:.0f}, or take fewer steps{why}"
            )

    def decompose(self) -> None:
        began = time.perf_counter()
        self.training = self.runs.joined(TRAINING, self.layout)
        self.clock.say(f"finding modes of {self.training.lengths.size} runs")
        count = int(
            np.clip(
                self.clock.budget * 2e8 // (self.training.n_snapshots * self.training.n_dofs),
                60,
                MOST_MODES,
            )
        )
        count = self.decisions.settle(f"modes of {self.training.lengths.size}", count)
        self.training.known_modes = leading_modes(
            self.training, count, self.training.statistics.scale, "auto", 0
        )
        basis, values, coefficients = self.training.known_modes
        self.rank = values.size
        self.judge = Judge(self.runs.joined(VALIDATION, self.layout), basis, self.grid.times)
        # The signals of later solves may be faster than any seen here, so their steps stay.
        keeps_steps = self.grid.steady or self.model.n_inputs or self.grid.times.size < 12
        self.density = (
            None if keeps_steps else bending(self.training, coefficients, self.grid.times)
        )
        self.seconds_to_decompose = time.perf_counter() - began

    def solve_more(self) -> bool:
        affordable = (self.clock.until(ALL_SOLVES) - self.seconds_to_decompose) / self.seconds_each
        count = self.decisions.settle(
            "more solves", int(min(affordable, self.most_runs - len(self.runs.tried[TRAINING])))
        )
        if count < 2:
            return False
        self.clock.say(f"solving at {count} more parameters, where the error is worst")
        self.runs.add(
            TRAINING, count, (self.judge.snapshots.parameters, self.judge.best_possible(self.rank))
        )
        return True

    def affordable_checks(self) -> int:
        return int(min(2 * MOST_CHECKS, ONE_CHECK * self.clock.budget / self.seconds_each))

    def top_up_tests(self, turn: int) -> None:
        spare = max(self.clock.left, 0) / (2 * self.seconds_each)
        count = min(self.affordable_checks() // 2, spare, 2 * MOST_CHECKS - self.runs.count(TEST))
        if count := self.decisions.settle(
            f"tests of round {turn}", int(count) * (self.most_runs > 1)
        ):
            self.runs.add(TEST, count)

    @property
    def tests(self) -> Snapshots:
        return self.runs.joined(TEST, self.layout)
