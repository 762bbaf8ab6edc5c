"""The error estimate and warnings of a reduced solve, for `solve` and `Stepper` alike."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrom._manifolds.coverage import outside
from fastrom._solvers.grid import scheme_from_json
from fastrom._solvers.schemes import resolve
from fastrom._solvers.state import PENALISED

from .indicator import CheckedGrid
from .reduced_model import ReducedModel

# A host's odd short step should not raise a warning. This share of the time may be spent in them.
OTHER_STEPS = 0.1
# Steps that were rounded to float32 may end this share of the checked span beyond it.
TIME_MARGIN = 1e-6


@dataclass
class Course:
    """All that trust depends on, summed over the steps so far."""

    start: float
    end: float
    residual: float
    penalised: float  # the number of such steps
    in_other_steps: float  # the time spent in steps of an unchecked length
    other_step: float  # one of those lengths
    box: np.ndarray  # (2, dim + input): the lowest and highest of each

    @staticmethod
    def of(
        rom: ReducedModel, times: np.ndarray, path: np.ndarray, inputs: np.ndarray, log: np.ndarray
    ) -> "Course":
        steps = times[1:] - times[:-1] if times.size > 1 else np.empty(0)
        checked = rom.calibration and rom.calibration.grid
        other = steps[checked.is_other_step(steps)] if checked else steps[:0]
        coordinates = np.ascontiguousarray(path.T)
        box = np.array([coordinates.min(axis=1), coordinates.max(axis=1)])
        return Course(
            float(times[0]),
            float(times[-1]),
            float(rom.rule.step_residuals(log, steps).sum(dtype=float)),
            float(np.count_nonzero(log["attempt"] == PENALISED)),
            float(other.sum()),
            float(other.max(initial=0.0)),
            np.hstack([box, [inputs.min(axis=0), inputs.max(axis=0)]]) if inputs.size else box,
        )

    def then(self, later: "Course") -> "Course":
        (low, high), (next_low, next_high) = self.box, later.box
        return Course(
            self.start,
            later.end,
            self.residual + later.residual,
            self.penalised + later.penalised,
            self.in_other_steps + later.in_other_steps,
            max(self.other_step, later.other_step),
            np.array([np.minimum(low, next_low), np.maximum(high, next_high)]),
        )

    def as_array(self) -> np.ndarray:
        *numbers, box = vars(self).values()
        return np.concatenate([numbers, box.ravel()])

    @staticmethod
    def from_array(array: np.ndarray) -> "Course":
        return Course(*array[:6].tolist(), box=array[6:].reshape(2, -1))  # type: ignore[misc]


def assess(
    rom: ReducedModel, mu: np.ndarray, scheme: Any, course: Course, finished: bool = True
) -> tuple[float | None, dict[str, str]]:
    """The error estimate, and a sentence for each kind of doubt."""
    coverage, calibration = rom.manifold.coverage, rom.calibration
    checked = calibration and calibration.grid
    found = (
        {}
        if coverage is None
        else coverage.departures(
            mu, course.box[:, : rom.manifold.dim], course.box[:, rom.manifold.dim :]
        )
    )
    duration, estimate = 0.0, None
    if math.isfinite(course.start):
        duration = course.end - course.start
        found["time"] = _other_times(rom, course)
        if checked and not rom.rule.takes_any_step:
            found["step"] = _other_steps(checked, scheme, course)
        if calibration and finished:
            found["span"] = _too_short(rom, duration)
    elif checked:
        found["step"] = "this solve is steady, but the model was checked on trajectories"
    if calibration and finished:
        estimate = calibration.estimate(course.residual, duration)
        found["error"] = calibration.complaint(estimate, duration)
    if course.penalised:
        found["conservation"] = (
            f"conservation was infeasible at {course.penalised:.0f} steps, and fell back to a "
            "penalty; use fewer subdomains or a larger dim"
        )
    return estimate, {kind: sentence for kind, sentence in found.items() if sentence}


def _other_times(rom: ReducedModel, course: Course) -> str:
    checked, coverage = rom.calibration and rom.calibration.grid, rom.manifold.coverage
    span = np.array(checked.span) if checked else coverage.time_span if coverage else None
    if span is None:
        return ""
    if checked and course.start > span[0] + 1e-9 * (span[1] - span[0]):
        return f"t starts at {course.start:g}, but the model was checked from {span[0]:g}"
    start = np.array([course.start])
    return outside("t", start, np.array([course.end]), span[:, None], TIME_MARGIN)


def _other_steps(checked: CheckedGrid, scheme: Any, course: Course) -> str:
    remedy = "so the error estimate may be low; calibrate on snapshots solved this way"
    if scheme != checked.scheme and resolve(scheme) != resolve(scheme_from_json(checked.scheme)):
        return (
            f"the scheme is {scheme!r}, but the model was checked with {checked.scheme!r}, so the "
            "error estimate may be low; pass that scheme, or calibrate on snapshots solved this way"
        )
    if course.in_other_steps > OTHER_STEPS * (course.end - course.start):
        lengths = " to ".join(dict.fromkeys(f"{step:.3g}" for step in checked.steps))
        return (
            f"a step is {course.other_step:.3g}, but the model was checked with {lengths}, {remedy}"
        )
    return ""


def _too_short(rom: ReducedModel, duration: float) -> str:
    checked, coverage = rom.calibration and rom.calibration.grid, rom.manifold.coverage
    if checked:
        shortest = math.exp(checked.horizons[0, 0])
    else:
        shortest = (
            0.0 if coverage is None or coverage.time_span is None else np.ptp(coverage.time_span)
        )
    if not 0 < duration < 0.5 * shortest:
        return ""
    return (
        f"the solve spans {duration:g}, but the error estimate was checked over {shortest:g} or "
        "more, and may be low; calibrate on snapshots that keep these steps"
    )
