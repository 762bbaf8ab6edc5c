"""From a simulator to a checked reduced model."""

import math
import sys
import time
import timeit
import warnings
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.pod import leading_modes, pod
from fastrom._manifolds.snapshots import Snapshots, require_snapshots
from fastrom._models.base import Model, require_model
from fastrom._models.trace import trace
from fastrom._offline.sample_search import REGIONS
from fastrom._offline.validation import Stepping, require_solvable, run_trials
from fastrom._online.reduced_model import ReducedModel, Remembered
from fastrom._solvers.algebraic import require_suitable
from fastrom._solvers.grid import TimeGrid, scheme_to_json, time_grid
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, NumericalError, TraceError
from fastrom._support.executors import cores
from fastrom._support.parameter_box import ParameterBox
from fastrom._support.paths import PathLike, as_path

from .candidates import Candidate, Trials
from .design import TEST, TRAINING, VALIDATION, Design
from .judge import Judge
from .reporting import Findings, make_report
from .runs import Decisions, Runs
from .steps import bending
from .structure import inferred_layout

# Shares of the budget: the first full solves, all of them, linear models, and what the end needs.
FIRST_SOLVES, ALL_SOLVES, LINEAR, CLOSING = 0.2, 0.33, 0.3, 0.06
MOST_CHECKS, MOST_MODES, MOST_LINEAR_MODES = 8, 200, 120
# With fewer modes than this, a linear model is faster than a network could be.
SMALL_BASIS = 40
SNAPSHOTS_PER_RUN, SNAPSHOT_VALUES = (40, 200), 250_000_000


def reduce(
    model: Model,
    bounds: ArrayLike | None = None,
    dt: float | None = None,
    n_steps: int | None = None,
    scheme: str | Multistep = "backward_euler",
    *,
    times: ArrayLike | None = None,
    steady: bool = False,
    tolerance: float = 1e-3,
    time_budget: float = 300.0,
    inputs: Any = None,
    input_bounds: ArrayLike | None = None,
    snapshots: Snapshots | None = None,
    folder: PathLike | None = None,
    executor: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> ReducedModel:
    """Make the fastest reduced model that meets a tolerance, choosing everything by measuring.

    It traces the model, solves it at well-spread parameters, and tries manifolds, projections,
    samples and time steps. The error that it reports comes from full solves that played no part in
    any choice. If the tolerance is missed it warns, and returns the most accurate model found.

    Parameters
    ----------
    model : Model
        The full model.
    bounds : array_like
        One (low, high) for each parameter. Those that span a factor of 30 are sampled on a log
        scale.
    dt, n_steps, scheme, times, steady
        As in `solve`. The result remembers them.
    tolerance : float
        The `relative_error` to meet.
    time_budget : float
        The most seconds to take. It needs room for about ten full solves.
    inputs : list, optional
        Example signals, each as in `solve`. Some are held out to check with.
    input_bounds : array_like, optional
        One (low, high) for each input, within which to draw signals.
    snapshots : Snapshots, optional
        Existing training data. They stand in for `bounds` and the times if those are left out.
    folder : path-like, optional
        Where to keep the full solves and the training, so that the same call resumes.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        For the full solves. By default, compiled models use a thread per core.
    seed : int
        For every random choice.
    progress : bool
        Whether to print each stage, and the summary.

    Returns
    -------
    ReducedModel
        With an error estimate and a `report`.

    Raises
    ------
    InputError
        If an argument cannot be used, or `folder` holds another reduction.
    FastromError
        If all full solves fail, or no reduced model can be solved.

    Examples
    --------
    >>> import fastrom
    >>> x = np.linspace(0, 1, 100)
    >>> model = fastrom.FunctionModel(lambda u, t, mu: -mu[0] * x * u**2, lambda mu: 1 + x)
    >>> rom = reduce(model, [(1, 3)], dt=0.02, n_steps=50, time_budget=120, progress=False)
    >>> rom.report.met, fastrom.solve(rom, [2.5]).states.shape
    (True, (51, 100))
    """
    clock = _Clock(checks.positive(time_budget, "time_budget"), progress)
    require_model(model)
    tolerance, seed = (
        checks.positive(tolerance, "tolerance"),
        checks.integer(seed, "seed", minimum=0),
    )
    if snapshots is not None:
        if require_snapshots(snapshots).parameters is None or (
            snapshots.times is None and not snapshots.steady
        ):
            raise InputError(
                "these snapshots lack their parameters or times; pass parameters= and times= to "
                "read_snapshots"
            )
        if bounds is None and snapshots.parameters is not None:
            bounds = np.c_[snapshots.parameters.min(axis=0), snapshots.parameters.max(axis=0)]
        inputs = snapshots.inputs if inputs is None and input_bounds is None else inputs
    if snapshots is not None and dt is None and n_steps is None and times is None and not steady:
        grid = Stepping(None if snapshots.solved_on else scheme).grid(snapshots, 0)
    else:
        grid = time_grid(dt, n_steps, scheme, times, steady)
    if bounds is None:
        raise InputError("reduce needs bounds, with one (low, high) for each parameter")
    if grid.times.size == 1 and not grid.steady:
        raise InputError("there are no steps to reduce; raise n_steps")
    box = ParameterBox.of(bounds, "bounds")
    model.checked_mu(box.low)
    require_suitable(model, grid)
    design = Design(box, grid.times, model.n_inputs, inputs, input_bounds, seed)
    task = {
        "bounds": [box.low.tolist(), box.high.tolist()],
        "times": [repr(grid.times[-1]), grid.times.size, scheme_to_json(grid.scheme)],
        "seeds": seed,
    }
    decisions = Decisions(None if folder is None else as_path(folder), task)
    rom = _Reduction(model, grid, design, decisions, tolerance, clock, executor, snapshots).run()
    assert rom.report is not None
    if progress:
        print(rom.report, file=sys.stderr)
    if not rom.report.met or not rom.model.can_sample:
        warnings.warn(rom.report.advice, FastromWarning, stacklevel=2)
    return rom


class _Clock:
    def __init__(self, budget: float, shown: bool) -> None:
        self.began, self.budget, self.shown = time.perf_counter(), budget, shown

    @property
    def used(self) -> float:
        return time.perf_counter() - self.began

    def at(self, share: float) -> float:
        return self.began + share * self.budget

    def until(self, share: float) -> float:
        return self.at(share) - time.perf_counter()

    def say(self, text: str) -> None:
        if self.shown:
            print(f"[{self.used:4.0f} of {self.budget:.0f} s] {text}", file=sys.stderr, flush=True)


class _Reduction:
    def __init__(
        self,
        model: Model,
        grid: TimeGrid,
        design: Design,
        decisions: Decisions,
        tolerance: float,
        clock: _Clock,
        executor: Any,
        given: Snapshots | None,
    ) -> None:
        self.original, self.grid, self.design, self.decisions, self.clock = (
            model,
            grid,
            design,
            decisions,
            clock,
        )
        self.obstacle, self.lacks_torch = "", False
        centre = design.box.from_unit(np.full((1, design.size), 0.5))[0]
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
        self.trials = Trials(self.model, grid, tolerance, design.seed)

    def run(self) -> ReducedModel:
        clock, trials = self.clock, self.trials
        self._solve_first()
        self._decompose()
        if self._needs_more_data() and self._solve_more():
            self._decompose()
        dims = self._linear_dims()
        can_train = (
            self.model.can_sample
            and self.design.size
            and not self.model.n_inputs
            and not self.grid.steady
        )
        wants_network = can_train and (not dims or dims[0] > SMALL_BASIS)
        self.lacks_torch = bool(can_train) and find_spec("torch") is None
        share = LINEAR / 2 if wants_network and not self.lacks_torch else 0.8
        if dims or not wants_network or self.lacks_torch:
            self._try_linear(
                dims or [min(self.rank, MOST_LINEAR_MODES)],
                time.perf_counter() + share * clock.until(1 - CLOSING),
            )
        if (
            can_train
            and not self.lacks_torch
            and (wants_network or not trials.met)
            and clock.until(1 - CLOSING) > 0.15 * clock.budget
        ):
            self._try_network()
        if trials.best() is None:  # Something must be returned, however poor.
            self._try_linear([min(self.rank, p) for p in (12, 4, 1)], math.inf, until_solved=True)
        if (best := trials.best()) is None:
            raise NumericalError(
                "no reduced model could be solved at the validation parameters; narrow the "
                "bounds, or raise time_budget"
            )
        return self._finish(best)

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

    def _solve_first(self) -> None:
        runs, clock = self.runs, self.clock
        clock.say("solving the full model")
        has_data = runs.count(TRAINING) > 0
        each = runs.add(TEST, 1)
        if each < clock.budget * FIRST_SOLVES / 4:  # The first may have included compilation.
            each = runs.add(TEST, 2)
        affordable = max(clock.until(ALL_SOLVES), 0.15 * clock.budget) / each
        checks_each = self.decisions.settle(
            "checks", int(np.clip(affordable / 7, 2, MOST_CHECKS)) if self.most_runs > 1 else 1
        )
        for role in TEST, VALIDATION:
            if checks_each > len(runs.tried[role]):
                each = runs.add(role, checks_each - len(runs.tried[role]))
        fewest = min(self.most_runs, 2 + self.design.size)
        count = int(
            np.clip(0.7 * (affordable - 2 * checks_each), fewest, max(fewest, 0.6 * self.most_runs))
        )
        self.seconds_each = each if has_data else runs.add(TRAINING, count)
        for role in TRAINING, VALIDATION, TEST:
            for _ in range(3):
                if runs.count(role) == 0:
                    runs.add(role, 2)
        self.layout = inferred_layout(self.model, runs.joined(TRAINING))

    def _decompose(self) -> None:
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

    def _needs_more_data(self) -> bool:
        return bool(
            self.judge.best_possible(min(self.rank, SMALL_BASIS)).max() > self.trials.target / 4
        )

    def _solve_more(self) -> bool:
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

    def _linear_dims(self) -> list[int]:
        """The smallest bases that leave the projection more and more room."""
        sizes = np.unique(
            np.geomspace(1, min(self.rank, MOST_LINEAR_MODES), 40).round().astype(int)
        )
        errors = np.array([self.judge.best_possible(p).max() for p in sizes])
        rooms = [room for room in (1.5, 3, 7, 20, 100) if errors[-1] <= self.trials.target / room]
        dims = [int(sizes[np.argmax(errors <= self.trials.target / room)]) for room in rooms]
        return (
            list(dict.fromkeys([*dims, int(sizes[-1])]))
            if errors[-1] <= self.trials.tolerance
            else []
        )

    def _try_linear(self, dims: list[int], deadline: float, until_solved: bool = False) -> None:
        trials, met_at = self.trials, math.inf
        projections = ["lspg"] if self.grid.steady else ["galerkin", "lspg"]
        for turn, dim in enumerate(dims):
            manifold, began = pod(self.training, dim, scale_channels=True), time.perf_counter()
            for projection in projections:
                self.clock.say(f"trying POD with {dim} modes, {projection}")
                if self._explore(manifold, projection, deadline) <= trials.target:
                    met_at, projections = min(met_at, turn), [projection]
                if turn >= met_at or time.perf_counter() > deadline:
                    break
            # One larger basis is worth a try, since it may take longer steps.
            if (
                turn > met_at
                or 2 * time.perf_counter() - began > deadline
                or (until_solved and trials.best())
            ):
                return

    def _try_network(self) -> None:
        clock, trials = self.clock, self.trials
        enough = (
            p
            for p in range(8, self.rank, 8)
            if self.judge.best_possible(p).max() <= trials.target / 5
        )
        modes, dim = next(enough, self.rank), min(self.design.size + 1, self.rank)
        seconds = self.decisions.settle("training seconds", 0.58 * clock.until(1 - CLOSING))
        clock.say(f"training a network of dim {dim} on {modes} modes")
        manifold = import_module("fastrom_training").train(
            self.training,
            dim,
            "factored",
            modes=max(modes, dim),
            hidden=(48, 64, int(np.clip(modes, 64, 160))),
            activation="silu",
            time_budget=min(seconds, 0.7 * clock.until(1 - CLOSING)),
            checkpoint=self.decisions.path(f"network-{dim}-{modes}.zip"),
            seed=self.design.seed,
            progress=False,
        )
        local = self.training.n_snapshots >= 20 * REGIONS and self.layout.n_cells > 200
        for projection, n_regions in [("lspg", REGIONS)] * local + [("lspg", 1), ("galerkin", 1)]:
            began = time.perf_counter()
            clock.say(
                f"trying the network, {projection}"
                + f", with {n_regions} local samples" * (n_regions > 1)
            )
            error = self._explore(manifold, projection, clock.at(1 - CLOSING), n_regions)
            if error <= trials.target or time.perf_counter() - began > clock.until(1 - CLOSING):
                return

    def _explore(
        self, manifold: Manifold, projection: str, deadline: float, n_regions: int = 1
    ) -> float:
        assert manifold.coverage is not None
        box = np.array([self.design.box.low, self.design.box.high])
        manifold = replace(manifold, coverage=replace(manifold.coverage, bounds=box))
        error = self.trials.explore(
            manifold, projection, self.training, self.judge, self.density, deadline, n_regions
        )
        self.clock.say(f"  least error {error:.1e}")
        return error

    def _finish(self, best: Candidate) -> ReducedModel:
        self.clock.say(f"checking {best}")
        accuracy, validation = self.trials.accuracy, self.judge.snapshots
        stepping = Stepping(
            best.grid.scheme, None, None if self.grid.steady else best.grid.times, accuracy
        )
        checked = run_trials(best.rom, validation, np.arange(validation.lengths.size), stepping)
        rom = best.rom.with_sampling(
            best.rom.sampling
            and replace(best.rom.sampling, error=best.error, tolerance=self.trials.tolerance),
            checked.calibration(best.rom),
        )
        reported = None if best.grid.times.size == self.grid.times.size else self.grid.times
        rom.remembered = Remembered(
            self.grid, TimeGrid(best.grid.times, best.grid.scheme, reported), accuracy.tolerance
        )
        findings = Findings(
            self.trials,
            best,
            self.runs,
            self.training,
            self.judge,
            self.obstacle,
            self.lacks_torch,
            self.clock.began,
            self.clock.until(1),
            self.seconds_each,
        )
        rom.report = make_report(rom, findings)
        return rom
