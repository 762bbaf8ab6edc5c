"""Testing the chosen model on solves that played no part, and saying what was found."""

import math
import timeit
from dataclasses import replace
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._offline.interpolation import fitted
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.report import Report
from fastrom._online.solution import Solution
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import TimeGrid
from fastrom._support.errors import FastromError

from .advice import Findings, advice
from .design import ROLES, TEST
from .evidence import Evidence
from .judge import Judge
from .pictures import pictures

RIVAL_MODES = 100


RIVAL_RUNS = 200  # Beyond these, fitting the interpolant would take the report's time.
TIMED_SOLVES, FEWEST_TIMED_STEPS = 5, 6
# Timing the full model takes a tenth of what is left of the budget, or of these seconds.
TIMING_SHARE, LEAST_FOR_TIMING = 0.1, 3.0
LARGEST_DECODED = 2**25  # values at once, in timing
QUICK_DECODING = 0.3  # seconds


def make_report(rom: ReducedModel, found: Findings) -> Report:
    (task, runs, evidence, shortlist), verdict = found.search, found.tested
    goal, test = evidence.judge.goal, runs.joined(TEST, evidence.training.layout)
    assert rom.remembered is not None and test.parameters is not None
    worst, names = int(verdict.errors.argmax()), goal.reference.field_norms.names
    case = test.parameters[[worst]], [test.signal(worst, rom.model.n_inputs)]
    request = SolveRequest(rom, rom.remembered.used, shortlist.accuracy)
    solutions = [request.run(*case)[0] for _ in range(TIMED_SOLVES if rom.rule.is_compiled else 1)]
    online, full = (
        float(np.median([s.stats.seconds for s in solutions])),
        _full_seconds(found, case),
    )
    errors, rival = verdict.by_field.max(axis=0), _rival(evidence, test)
    report = Report(
        error=float(errors.max()),
        tolerance=task.wish.tolerance,
        speedup=full / online,
        choice=str(found.best),
        advice="",
        online_seconds=online,
        full_seconds=full,
        offline_seconds=0.0,
        failures=runs.failures,
        errors=dict(zip(names, errors.tolist(), strict=True)),
        speedup_with_states=full / (online + _decoding_seconds(solutions[0])),
        n_runs=runs.n_made if task.has_simulator else sum(map(runs.count, ROLES)),
        n_probes=task.n_probes,
        details={
            "name": getattr(rom.model, "name", repr(rom.model)),
            "norm": task.wish.norm,
            "parameters": list(rom.model.names.parameters),
            "tolerances": dict(zip(names, goal.tolerances.tolist(), strict=True)),
            "rival": rival,
            "candidates": [
                [f"{c.rom.manifold.architecture}, {c.rom.projection}", c.error, c.verdict.seconds]
                for c in shortlist.found
                if math.isfinite(c.error)
            ],
            "training": np.asarray(evidence.training.parameters).tolist(),
            "validation": np.c_[
                np.asarray(evidence.judge.snapshots.parameters),
                found.best.verdict.by_field.max(axis=1),
            ].tolist(),
            "test": np.c_[test.parameters, verdict.by_field.max(axis=1)].tolist(),
            "pictures": pictures(rom, test.trajectory(worst)[-1], solutions[0].decode(-1))
            if solutions[0].success
            else [],
        },
    )
    return replace(report, advice=advice(report, found), offline_seconds=task.clock.used)


def _decoding_seconds(solution: Solution) -> float:
    count = solution.times.size
    timed = slice(max(min(count, LARGEST_DECODED // solution.layout.n_dofs), 1))
    if count == 0:
        return 0.0
    decode = timeit.Timer(lambda: solution.decode(timed))
    seconds = decode.repeat(repeat=2, number=1)
    if sum(seconds) < QUICK_DECODING:  # Both may have waited for the system to map new memory.
        seconds += decode.repeat(repeat=3, number=1)
    return min(seconds) * max(count / timed.stop, 1)


def _full_seconds(found: Findings, case: Any) -> float:
    """Of the faster full model, alone on the machine. A long solve is timed on its first steps."""
    task, runs, grid, seconds = (
        found.search.task,
        found.search.runs,
        found.search.task.grid,
        math.inf,
    )
    if task.max_runs is not None or not task.has_simulator:  # Timing would be one more run.
        return min(runs.seconds.values())
    share = min(1.0, TIMING_SHARE * max(task.clock.until(1), LEAST_FOR_TIMING) / runs.seconds_each)
    count = (
        grid.times.size
        if grid.steady
        else max(min(FEWEST_TIMED_STEPS, grid.times.size), int(share * grid.times.size))
    )
    for model in {id(each): each for each in (runs.model, task.model)}.values():
        (solution,) = SolveRequest(
            model, TimeGrid(grid.times[:count], grid.scheme), kept_steps=np.array([count - 1])
        ).run(*case)
        if solution.success:
            seconds = min(
                seconds, solution.stats.seconds * (max(grid.times.size - 1, 1) / max(count - 1, 1))
            )
    return seconds if seconds < math.inf else runs.seconds_each


def _rival(evidence: Evidence, test: Snapshots) -> list[float] | None:
    """The error and seconds of interpolation over mu, on the same training and test solves."""
    training, dim = evidence.training, min(RIVAL_MODES, evidence.rank)
    mus = np.asarray(training.parameters)
    if not mus.shape[1] + 1 < len(mus) <= RIVAL_RUNS or training.inputs is not None:
        return None
    judge = Judge(
        test.centred_on(training.origin), evidence.modes.basis[:, :dim], evidence.judge.goal
    )
    try:
        guess, _ = fitted(evidence.modes.manifold(training, dim), training)
        solutions = [
            guess.solve(mu, truth.times)
            for mu, truth in zip(np.asarray(test.parameters), judge.truths, strict=True)
        ]
    except FastromError:  # The runs do not fix an interpolant.
        return None
    # The initial state is taken as known.
    errors = [judge.errors_of(i, np.asarray(s.latent)[:, :dim]) for i, s in enumerate(solutions)]
    return [float(np.max(errors)), float(np.median([s.stats.seconds for s in solutions]))]
