"""The error estimate and warnings of a reduced solve, for `solve` and `Stepper` alike.

A solve is compared with what the manifold was trained on (its `Coverage`), and with what the error
estimate was checked on (the `CheckedGrid`). Each private function gives a sentence, or "".
"""

import math

import numpy as np

from fastrom._manifolds.coverage import Coverage, range_warning
from fastrom._solvers.grid import scheme_from_json
from fastrom._solvers.schemes import Multistep, resolve

from .indicator import CheckedGrid
from .reduced_model import ReducedModel
from .trajectory_summary import TrajectorySummary

# A host's odd short step should not raise a warning. This share of the time may be spent in them.
UNCHECKED_SHARE = 0.1
# Steps that were rounded to float32 may end this share of the checked span beyond it.
TIME_MARGIN = 1e-6


def assess(
    rom: ReducedModel,
    mu: np.ndarray,
    scheme: str | Multistep,
    summary: TrajectorySummary,
    *,
    can_estimate: bool,
) -> tuple[float | None, dict[str, str]]:
    """The error estimate, and the warnings by kind.

    The estimate is None without a calibration, or unless the caller says that it `can_estimate`.
    """
    coverage = rom.manifold.coverage
    calibration = rom.calibration
    checked = None if calibration is None else calibration.grid
    warnings = {}
    if coverage is not None:
        dim = rom.manifold.dim
        warnings = coverage.departures(mu, summary.box[:, :dim], summary.box[:, dim:])

    duration = 0.0
    is_steady = not math.isfinite(summary.start)
    if not is_steady:
        duration = summary.end - summary.start
        warnings["time"] = _time_warning(checked, coverage, summary)
        if checked is not None and not rom.rule.takes_any_step:
            warnings["step"] = _step_warning(checked, scheme, summary)
        if calibration is not None and can_estimate:
            warnings["span"] = _span_warning(checked, coverage, duration)
    elif checked is not None:
        warnings["step"] = "this solve is steady, but the model was checked on trajectories"

    estimate = None
    if calibration is not None and can_estimate:
        estimate = calibration.estimate(summary.residual, duration)
        warnings["error"] = calibration.warning(estimate, duration)
    if summary.n_penalised:
        warnings["conservation"] = (
            f"conservation was infeasible at {summary.n_penalised:.0f} steps, and fell back to a "
            "penalty; use fewer subdomains or a larger dim"
        )
    return estimate, {kind: sentence for kind, sentence in warnings.items() if sentence}


def _time_warning(
    checked: CheckedGrid | None, coverage: Coverage | None, summary: TrajectorySummary
) -> str:
    """For a solve that starts later than the checked ones, or leaves the known times."""
    if checked is not None:
        first, last = checked.span
        if summary.start > first + 1e-9 * (last - first):
            return f"t starts at {summary.start:g}, but the model was checked from {first:g}"
        span = np.array(checked.span)
    elif coverage is not None and coverage.time_span is not None:
        span = coverage.time_span
    else:
        return ""
    start = np.array([summary.start])
    end = np.array([summary.end])
    return range_warning("t", start, end, span[:, None], TIME_MARGIN)


def _step_warning(checked: CheckedGrid, scheme: str | Multistep, summary: TrajectorySummary) -> str:
    """For a solve with another scheme, or other step lengths, than the checked ones."""
    if scheme != checked.scheme and resolve(scheme) != resolve(scheme_from_json(checked.scheme)):
        return (
            f"the scheme is {scheme!r}, but the model was checked with {checked.scheme!r}, so the "
            "error estimate may be low; pass that scheme, or calibrate on snapshots solved this way"
        )
    if summary.unchecked_time > UNCHECKED_SHARE * (summary.end - summary.start):
        shortest, longest = (f"{length:.3g}" for length in checked.steps)
        lengths = shortest if shortest == longest else f"{shortest} to {longest}"
        return (
            f"a step is {summary.longest_unchecked_step:.3g}, but the model was checked with "
            f"{lengths}, so the error estimate may be low; calibrate on snapshots solved this way"
        )
    return ""


def _span_warning(checked: CheckedGrid | None, coverage: Coverage | None, duration: float) -> str:
    """For a solve that is less than half as long as any that the estimate was checked on."""
    if checked is not None:
        shortest = math.exp(checked.horizons[0, 0])
    elif coverage is not None and coverage.time_span is not None:
        shortest = np.ptp(coverage.time_span)
    else:
        return ""
    if not 0 < duration < 0.5 * shortest:
        return ""
    return (
        f"the solve spans {duration:g}, but the error estimate was checked over {shortest:g} or "
        "more, and may be low; calibrate on snapshots that keep these steps"
    )
