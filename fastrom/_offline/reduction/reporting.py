"""Testing the chosen model on solves that played no part, and saying what was found."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastrom._offline.interpolation import fitted
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.report import Report
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import TimeGrid
from fastrom._support.errors import FastromError

from .candidates import Candidate
from .design import TEST
from .evidence import Evidence
from .judge import Judge
from .pictures import pictures
from .strategies.base import Search
from .strategies.network import lacks_torch

RIVAL_MODES = 100


class Findings(NamedTuple):
    search: Search
    best: Candidate
    test_errors: np.ndarray
    seconds_each: float


def make_report(rom: ReducedModel, found: Findings) -> Report:
    (task, runs, evidence, trials), errors = found.search, found.test_errors
    training, test = evidence.training, runs.joined(TEST, evidence.training.layout)
    assert rom.remembered is not None
    judge = Judge(test, evidence.modes.basis, task.grid.times)
    assert test.parameters is not None
    worst = int(errors.argmax())
    case = test.parameters[[worst]], [test.signal(worst, rom.model.n_inputs)]
    request = SolveRequest(rom, rom.remembered.used, trials.accuracy)
    solutions = [request.run(*case)[0] for _ in range(1 if rom.sampling is None else 5)]
    online, full = (
        float(np.median([s.stats.seconds for s in solutions])),
        _full_seconds(found, case),
    )
    error, rival = float(errors.max()), _rival(evidence, judge)
    checked = evidence.judge.snapshots.parameters
    assert checked is not None
    return Report(
        error=error,
        tolerance=task.tolerance,
        speedup=full / online,
        choice=str(found.best),
        advice=_advice(found, error, full / online, rival),
        online_seconds=online,
        full_seconds=full,
        offline_seconds=task.clock.used,
        failures=runs.failures,
        details={
            "name": getattr(rom.model, "name", repr(rom.model)),
            "rival": rival,
            "candidates": [
                [c.rom.manifold.architecture, c.error, c.verdict.seconds]
                for c in trials.found
                if math.isfinite(c.error)
            ],
            "training": np.asarray(training.parameters).tolist(),
            "validation": np.c_[checked, found.best.verdict.errors].tolist(),
            "test": np.c_[test.parameters, errors].tolist(),
            "pictures": pictures(rom, test.trajectory(worst)[-1], solutions[0].decode(-1))
            if solutions[0].success
            else [],
        },
    )


def _full_seconds(found: Findings, case: Any) -> float:
    """Of the faster full model, alone on the machine. A long solve is timed on its first steps."""
    task, grid, seconds = found.search.task, found.search.task.grid, math.inf
    share = min(1.0, max(task.clock.until(1), 3) / (10 * found.seconds_each))
    count = (
        grid.times.size
        if grid.steady
        else max(min(6, grid.times.size), int(share * grid.times.size))
    )
    for model in {id(each): each for each in (found.search.runs.model, task.model)}.values():
        (solution,) = SolveRequest(
            model, TimeGrid(grid.times[:count], grid.scheme), kept_steps=np.array([count - 1])
        ).run(*case)
        seconds = min(
            seconds, solution.stats.seconds * (max(grid.times.size - 1, 1) / max(count - 1, 1))
        )
    return seconds


def _rival(evidence: Evidence, judge: Judge) -> list[float] | None:
    """The error and seconds of interpolation over mu, on the same training and test solves."""
    assert judge.snapshots.parameters is not None
    try:
        guess, _ = fitted(
            evidence.modes.manifold(evidence.training, min(RIVAL_MODES, evidence.rank)),
            evidence.training,
        )
        solutions = [
            guess.solve(mu, run[0])
            for mu, run in zip(judge.snapshots.parameters, judge.runs, strict=True)
        ]
    except FastromError:  # It has inputs, or too few runs.
        return None
    errors = []
    for i, solution in enumerate(solutions):  # The initial state is taken as known.
        errors.append(
            judge.error(
                i,
                guess.manifold.on(None).features(
                    np.asarray(solution.latent)[:, : guess.manifold.dim]
                ),
            )
        )
    return [max(errors), float(np.median([s.stats.seconds for s in solutions]))]


def _advice(found: Findings, error: float, speedup: float, rival: list[float] | None) -> str:
    """The one change most likely to help."""
    task, evidence, tolerance = (
        found.search.task,
        found.search.evidence,
        found.search.task.tolerance,
    )
    missed = f"The tolerance of {tolerance:.2g} was missed, at {error:.3g}. " * (
        not error <= tolerance
    )
    if not task.model.can_sample:
        return (
            f"{missed}The model cannot be traced, so every step still evaluates all of it: "
            f"{task.obstacle}."
        )
    interpolates = (
        rival is not None
        and rival[0] <= max(tolerance, error)
        and rival[1] < found.best.verdict.seconds
    )
    if missed and rival is not None and rival[0] <= tolerance:
        return (
            f"{missed}Interpolation over mu does better, with {rival[0]:.2g}; use "
            "fastrom.interpolate."
        )
    if missed and lacks_torch(task):
        return (
            f"{missed}Only linear bases were tried; install the training extra, whose networks "
            "follow fronts and shocks."
        )
    if missed:
        floor = evidence.floor()
        if floor > tolerance / 2 or found.best.error <= tolerance:
            return (
                f"{missed}The {evidence.training.lengths.size} training solves do not cover the "
                "parameters well enough; narrow the bounds, or raise time_budget for more."
            )
        if found.best.rom.manifold.architecture != "pod":
            return f"{missed}The network is the limit; raise time_budget, to train it for longer."
        return (
            f"{missed}The basis holds the solutions to {floor:.2g}, but no projection came near "
            "that; raise the tolerance, or name the model's fields so that each is scaled."
        )
    if speedup < 2:
        return (
            "Reduction does not pay here: the full model is about as fast. Raise the tolerance, "
            "or keep the full model."
        )
    if interpolates and rival is not None:
        return (
            "Interpolation over mu does better here: it is faster, with an error of "
            f"{rival[0]:.2g}. Use fastrom.interpolate, unless you need other times, a Stepper or "
            "derivatives."
        )
    return ""
