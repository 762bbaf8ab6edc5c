"""Checking a reduced model against snapshots, and calibrating its error estimate on them."""

import math
import warnings
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.snapshots import Snapshots, require_snapshots
from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._online.field_error import FieldNorms, ratios, training_mean
from fastrom._online.indicator import TINY, Calibration, CheckedGrid
from fastrom._online.many import solve_each
from fastrom._online.reduced_model import ReducedModel, require_reduced
from fastrom._online.solution import Solution
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import (
    TimeGrid,
    nearest_places,
    scheme_from_json,
    scheme_to_json,
    time_grid,
)
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, NumericalError
from fastrom._support.layout import Layout

from .truth import Reference, Truth, output_names

USELESS_ERROR, USELESS_VARIATION_ERROR = 0.1, 0.2
HORIZONS = 48
NORMS = "field", "state"
LARGEST_ESTIMATE = 1e6  # A field that does not vary at all can have an infinite error.


@dataclass(frozen=True)
class Stepping:
    """How a reduced model is to be solved, where that is not as the snapshots were."""

    scheme: str | Multistep | None = None
    dt: float | None = None
    times: ArrayLike | None = None
    accuracy: Accuracy = field(default_factory=Accuracy)

    def grid(self, snapshots: Snapshots, index: int) -> TimeGrid:
        if snapshots.steady:
            return time_grid(steady=True)
        assert snapshots.times is not None
        kept, solved = (
            snapshots.times[snapshots.offsets[index] : snapshots.offsets[index + 1]],
            snapshots.solved_on,
        )
        scheme = self.scheme or (scheme_from_json(solved.scheme) if solved else "backward_euler")
        if self.dt is None and self.times is None:
            return TimeGrid(solved.times if solved else kept, scheme)
        if self.times is not None and self.dt is not None:
            raise InputError("pass dt or times, not both")
        times = self.times
        if times is None:  # The last step is cut to end with the snapshots.
            dt = checks.positive(self.dt, "dt")
            times = np.minimum(
                kept[0] + dt * np.arange(math.ceil((kept[-1] - kept[0]) / dt - 1e-9) + 1), kept[-1]
            )
        return time_grid(scheme=scheme, times=times, t_eval=kept)


@dataclass(frozen=True)
class Measurements:
    """One entry per solved parameter. A failed solve has an infinite error."""

    mus: np.ndarray
    errors: np.ndarray  # as `relative_error` gives them
    field_errors: np.ndarray
    residuals: np.ndarray
    # Relative to how far the solution moves, where an offset cannot flatter it.
    variation_errors: np.ndarray
    # For each solved trajectory: (duration, residual so far, error so far) at each snapshot.
    histories: list[np.ndarray]
    grids: list[TimeGrid]

    @staticmethod
    def joined(parts: list["Measurements"]) -> "Measurements":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        joined: Any = [
            np.concatenate(c) if isinstance(c[0], np.ndarray) else list(chain(*c)) for c in columns
        ]
        return Measurements(*joined)

    @property
    def useless(self) -> np.ndarray:
        return (self.errors > USELESS_ERROR) | (self.variation_errors > USELESS_VARIATION_ERROR)

    def checked_grid(self) -> CheckedGrid | None:
        if not self.histories:
            return None
        steps = np.concatenate([np.diff(grid.times) for grid in self.grids])
        span = min(g.times[0] for g in self.grids), max(g.times[-1] for g in self.grids)
        logs = [np.log(np.maximum(history, np.c_[[0, TINY, TINY]])) for history in self.histories]
        first, last = max(log[0, 0] for log in logs), max(log[0, -1] for log in logs)
        durations = np.linspace(first, last, HORIZONS)
        shifts = [[np.interp(durations, log[0], row) - row[-1] for row in log[1:]] for log in logs]
        horizons = np.vstack([durations, np.median(shifts, axis=0)])
        scheme = scheme_to_json(self.grids[0].scheme)
        return CheckedGrid(scheme, (steps.min(), steps.max()), span, horizons)

    def calibration(self, rom: ReducedModel) -> Calibration:
        coverage, solved = rom.manifold.coverage, np.isfinite(self.errors)
        if not solved.any():
            raise NumericalError(
                f"the reduced model fails at all {solved.size} parameters, such as "
                f"mu={self.mus[0].tolist()}; solve it there to see why"
            )
        inside = np.ones(len(self.mus), dtype=bool)
        if (
            coverage is not None
            and coverage.parameter_box is not None
            and coverage.parameter_box.shape[1] == self.mus.shape[1]
        ):
            low, high = coverage.parameter_box
            inside = ((self.mus >= low) & (self.mus <= high)).all(axis=1)
        curve = Calibration.fit(
            self.residuals[solved],
            np.minimum(self.field_errors[solved], LARGEST_ESTIMATE),
            inside[solved],
        )
        return replace(curve, grid=self.checked_grid())


def calibrate(
    rom: ReducedModel,
    snapshots: Snapshots,
    *,
    scheme: str | Multistep | None = None,
    dt: float | None = None,
    times: ArrayLike | None = None,
    norm: str = "field",
) -> ReducedModel:
    """Fit a reduced model's error estimate.

    Parameters
    ----------
    rom : ReducedModel
        The model to calibrate.
    snapshots : Snapshots
        Full solves at parameters that training did not see, some of them outside its range.
    scheme : str or Multistep, optional
        Instead of the snapshots' own, or for those that record none.
    dt, times : optional
        Steps to solve with instead of the snapshots' own, such as longer ones for use with
        `t_eval`.
    norm : str
        What to estimate: the largest of the `field_errors`, or with "state" the `relative_error`.

    Returns
    -------
    ReducedModel
        A copy whose solutions carry an `error_estimate`.

    Raises
    ------
    InputError
        If the snapshots lack times or parameters, or belong to another model.
    FastromError
        If the reduced model fails at all of their parameters.
    """
    require_solvable(require_reduced(rom).model, rom.layout, snapshots)
    measured = measure(
        rom,
        snapshots,
        np.arange(snapshots.lengths.size),
        Stepping(scheme, dt, times),
        reference_of(rom, snapshots, norm),
    )
    calibration = measured.calibration(rom)
    if measured.useless.mean() > 0.5:
        warnings.warn(
            "the reduced model is of little use on these snapshots: its median error is "
            f"{np.median(measured.errors):.2g}, or {np.median(measured.variation_errors):.2g} of "
            "how far the solution moves. Train on parameters and times like theirs, or raise dim",
            FastromWarning,
            stacklevel=2,
        )
    return rom.with_calibration(calibration)


def require_solvable(model: Model, layout: Layout, snapshots: Snapshots) -> None:
    if require_snapshots(snapshots).layout.conflicts_with(layout):
        raise InputError(
            f"the snapshots have {snapshots.layout}, which does not match the reduced model's "
            f"{layout}; pass snapshots of the same model"
        )
    if snapshots.parameters is None or (snapshots.times is None and not snapshots.steady):
        raise InputError(
            "these snapshots lack their parameters or times, so the model cannot be solved for "
            "them; pass parameters= and times= to read_snapshots"
        )
    model.checked_mus(snapshots.parameters)
    if model.n_inputs and snapshots.inputs is None:
        raise InputError(
            "the model has inputs, but these snapshots lack theirs; pass inputs= to read_snapshots"
        )


def reference_of(rom: ReducedModel, snapshots: Snapshots, norm: str = "field") -> Reference:
    outputs, whole_state = rom.rule.outputs(), checks.choice(norm, "norm", NORMS) == "state"
    field_norms = FieldNorms(
        rom.layout, output_names(outputs, snapshots, rom.model), 0.0, whole_state
    )
    mu = np.asarray(snapshots.parameters)[0]
    return Reference(field_norms, outputs, training_mean(rom, Case(mu)))


def measure(
    rom: ReducedModel,
    snapshots: Snapshots,
    chosen: np.ndarray,
    stepping: Stepping,
    reference: Reference | None = None,
) -> Measurements:
    assert snapshots.parameters is not None
    mus, reference = snapshots.parameters[chosen], reference or reference_of(rom, snapshots)
    errors, field_errors, residuals, variation_errors = np.full((4, chosen.size), math.inf)
    positions, histories, grids = np.arange(chosen.size), [], []
    for group in [positions] if snapshots.solved_on else positions[:, None]:
        grid = stepping.grid(snapshots, chosen[group[0]])
        grids.append(grid)
        signals = [snapshots.signal(i, rom.model.n_inputs) for i in chosen[group]]
        request = SolveRequest(rom, grid, stepping.accuracy)
        for i, solution in solve_each(request, mus[group], signals):
            if not solution.success:
                continue
            place, truth = group[i], reference.truth(snapshots, chosen[group[i]])
            misfits, whole = _squares(
                solution, snapshots, chosen[place], truth, reference.field_norms
            )
            counted = slice(min(1, truth.shares.size - 1), None)
            misfit, size, variation = whole[:, counted] @ truth.shares[counted]
            errors[place], residuals[place] = (
                math.sqrt(misfit / (size or 1.0)),
                solution.stats.residual,
            )
            variation_errors[place] = math.sqrt(misfit / (variation or math.inf))
            so_far = ratios(np.cumsum(misfits * truth.shares[:, None], axis=0), truth.squares).max(
                axis=1
            )
            field_errors[place], so_far = so_far[-1], np.minimum(so_far, LARGEST_ESTIMATE)
            if truth.times is not None:
                steps, reached = request.grid.times, truth.times[1:]
                summed = np.r_[
                    0, np.cumsum(rom.rule.step_residuals(solution.stats.log, np.diff(steps)))
                ]
                histories.append(
                    np.array([reached - steps[0], np.interp(reached, steps, summed), so_far[1:]])
                )
    return Measurements(mus, errors, field_errors, residuals, variation_errors, histories, grids)


def _squares(
    solution: Solution, snapshots: Snapshots, index: int, truth: Truth, field_norms: FieldNorms
) -> tuple[np.ndarray, np.ndarray]:
    """For each snapshot, squares: of each column's error, and of the whole error, size and move."""
    first, end = snapshots.offsets[index : index + 2]
    start, misfits, whole = snapshots.read(slice(first, first + 1)), [], []
    steps = np.zeros(1, int) if truth.times is None else nearest_places(solution.times, truth.times)
    outputs = truth.outputs if solution.outputs is None else solution.outputs[steps]
    for span in snapshots.spans(first, end):
        states, own = snapshots.read(span), slice(span.start - first, span.stop - first)
        gaps = solution.decode(steps[own])
        np.square(np.subtract(gaps, states, out=gaps), out=gaps)
        misfits.append(field_norms.sums(gaps, (outputs[own] - truth.outputs[own]) ** 2))
        total, moved = gaps.sum(axis=1), np.subtract(states, start, out=gaps)
        whole.append([total, *(np.einsum("ij,ij->i", a, a) for a in (states, moved))])
    return np.concatenate(misfits), np.concatenate(whole, axis=1)
