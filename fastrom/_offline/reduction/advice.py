"""The one change most likely to help, of those that can help in the case at hand."""

import math
from typing import NamedTuple

from fastrom._online.report import Report

from .candidates import Candidate
from .design import TRAINING
from .judge import Verdict
from .strategies.base import Search
from .strategies.network import lacks_torch

WORTHWHILE, AS_FAST = 2.0, 0.7  # speed-ups
# An error this many times that of every other field points at that field.
LONE_FIELD = 30
FINEST = 3e-7  # The judge's own round-off hides smaller errors.


class Findings(NamedTuple):
    search: Search
    best: Candidate
    tested: Verdict


def advice(report: Report, found: Findings) -> str:
    task, rival = found.search.task, report.details["rival"]
    if not report.met:
        return f"{_what_was_missed(report)} {_remedy(report, found)}"
    if report.speedup < WORTHWHILE:
        how = (
            "about as fast"
            if report.speedup > AS_FAST
            else f"{1 / report.speedup:.2g} times faster"
        )
        why = f" It cannot be traced, so it is not sampled: {task.obstacle}." * bool(task.obstacle)
        return (
            f"Reduction does not pay here: the full model is {how}. Raise the tolerance, or keep "
            f"the full model.{why}"
        )
    if (
        rival is not None
        and rival[0] <= task.tolerance
        and WORTHWHILE * rival[1] < report.online_seconds
    ):
        return (
            "Interpolation over mu does better here: it is faster, with an error of "
            f"{rival[0]:.2g}. "
            "Use fastrom.interpolate, unless you need other times, a Stepper or derivatives."
        )
    return ""


def _what_was_missed(report: Report) -> str:
    name = report.worst_field
    tolerance, error = report.tolerance_of(name), report.errors[name]
    of_field = f" for {name!r}" * (len(report.errors) > 1)
    outcome = f"at {error:.3g}" if math.isfinite(error) else "since the model fails there"
    return f"The tolerance of {tolerance:.2g}{of_field} was missed in the tests, {outcome}."


def _remedy(report: Report, found: Findings) -> str:
    task, _, evidence, _ = found.search
    name, rival = report.worst_field, report.details["rival"]
    others = [error for other, error in report.errors.items() if other != name]
    if math.isfinite(report.error) and others and report.errors[name] > LONE_FIELD * max(others):
        return (
            f"The others are far more accurate. If {name!r} barely varies, give it an atol, or a "
            "tolerance of its own."
        )
    if rival is not None and rival[0] <= task.tolerance:
        return f"Interpolation over mu does better, with {rival[0]:.2g}; use fastrom.interpolate."
    if task.tolerance < FINEST or found.search.runs.wanted == 1:
        return "More time or runs would not help; raise the tolerance."
    if lacks_torch(task):
        return (
            "Only linear bases were tried; install the training extra, whose networks follow "
            "fronts and shocks."
        )
    if evidence.floor() > task.tolerance / 2 or found.best.error <= task.tolerance:
        return (
            f"The {evidence.training.lengths.size} training runs do not cover the solutions well "
            f"enough; {_more_runs(found.search)}."
        )
    floor = f"The basis holds the solutions to {evidence.floor():.2g}, but no model came near that"
    if not task.has_simulator:
        return f"{floor}; pass more runs, or the simulator as a fastrom.StepModel."
    if task.clock.was_short:
        return f"{floor} in the time; raise time_budget."
    if task.obstacle:
        return (
            f"{floor}. Projection is more accurate than a fit, but it is not possible here: "
            f"{task.obstacle}."
        )
    return f"{floor}; raise the tolerance."


def _more_runs(search: Search) -> str:
    task, runs = search.task, search.runs
    remedies = ["narrow the bounds"] * (task.has_simulator and task.design.size > 0)
    if not task.has_simulator:
        remedies.append("pass more runs")
    elif runs.spare < 2:
        remedies.append("raise max_runs")
    elif runs.count(TRAINING) < runs.wanted:
        remedies.append("raise time_budget for more")
    return ", or ".join([*remedies, "raise the tolerance"])
