"""Checking a reduced model against snapshots, and calibrating its error estimate on them."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.snapshots import Snapshots, require_snapshots
from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._online.field_error import FieldNorms, error_ratios, training_mean
from fastrom._online.indicator import TINY, Calibration, CheckedGrid
from fastrom._online.many import solve_each
from fastrom._online.reduced_model import ReducedModel, require_reduced
from fastrom._online.solution import Solution
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import (
    TimeGrid,
    nearest_indices,
    scheme_from_json,
    scheme_to_json,
    time_grid,
)
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, NumericalError
from fastrom._support.layout import Layout

from .truth import ErrorDefinition, FullRun, output_names

NORMS = ("field", "state")
USELESS_ERROR = 0.1
USELESS_VARIATION_ERROR = 0.2
N_HORIZONS = 48  # durations at which the growth of the residual and the error is recorded
LARGEST_ESTIMATE = 1e6  # A field that does not vary at all can have an infinite error.


@dataclass(frozen=True)
class Stepping:
    """How a reduced model is to be solved, where that is not as the snapshots were."""

    scheme: str | Multistep | None = None
    dt: float | None = None
    times: ArrayLike | None = None
    accuracy: Accuracy = field(default_factory=Accuracy)

    def grid(self, snapshots: Snapshots, index: int) -> TimeGrid:
        """The time grid of a solve that is to be compared with the run `index`."""
        if snapshots.steady:
            return time_grid(steady=True)
        assert snapshots.times is not None
        first, end = snapshots.offsets[index : index + 2]
        kept_times = snapshots.times[first:end]
        solved_on = snapshots.solved_on
        scheme = self.scheme
        if not scheme:
            scheme = scheme_from_json(solved_on.scheme) if solved_on else "backward_euler"

        if self.dt is None and self.times is None:
            return TimeGrid(solved_on.times if solved_on else kept_times, scheme)
        if self.times is not None and self.dt is not None:
            raise InputError("pass dt or times, not both")
        times = self.times
        if times is None:
            dt = checks.positive(self.dt, "dt")
            n_steps = math.ceil((kept_times[-1] - kept_times[0]) / dt - 1e-9)
            # The last step is cut to end with the snapshots.
            times = np.minimum(kept_times[0] + dt * np.arange(n_steps + 1), kept_times[-1])
        return time_grid(scheme=scheme, times=times, t_eval=kept_times)


@dataclass(frozen=True)
class Measurements:
    """The errors of reduced solves. Arrays have an entry for each, infinite if it failed."""

    mus: np.ndarray  # (solve, parameter)
    errors: np.ndarray  # as `relative_error` gives them
    field_errors: np.ndarray  # of the worst field or output
    residuals: np.ndarray
    # Relative to how far the solution moves, where an offset cannot flatter it.
    variation_errors: np.ndarray
    # For each solved trajectory, (3, snapshot): the duration, the residual and the error so far.
    histories: list[np.ndarray]
    grids: list[TimeGrid]

    @staticmethod
    def joined(parts: list["Measurements"]) -> "Measurements":
        """The solves of all `parts`, one after another."""
        return Measurements(
            mus=np.concatenate([part.mus for part in parts]),
            errors=np.concatenate([part.errors for part in parts]),
            field_errors=np.concatenate([part.field_errors for part in parts]),
            residuals=np.concatenate([part.residuals for part in parts]),
            variation_errors=np.concatenate([part.variation_errors for part in parts]),
            histories=[history for part in parts for history in part.histories],
            grids=[grid for part in parts for grid in part.grids],
        )

    @property
    def useless(self) -> np.ndarray:
        """Whether each solve is too inaccurate to be of use."""
        return (self.errors > USELESS_ERROR) | (self.variation_errors > USELESS_VARIATION_ERROR)

    def calibration(self, rom: ReducedModel) -> Calibration:
        """The curve from residual to error that these solves of `rom` give."""
        is_solved = np.isfinite(self.errors)
        if not is_solved.any():
            raise NumericalError(
                f"the reduced model fails at all {is_solved.size} parameters, such as "
                f"mu={self.mus[0].tolist()}; solve it there to see why"
            )
        errors = np.minimum(self.field_errors[is_solved], LARGEST_ESTIMATE)
        is_inside = self._is_in_trained_range(rom)
        curve = Calibration.fit(self.residuals[is_solved], errors, is_inside[is_solved])
        return replace(curve, grid=self._checked_grid())

    def _is_in_trained_range(self, rom: ReducedModel) -> np.ndarray:
        """Whether each solve's parameters are. All count as inside if the range is unknown."""
        coverage = rom.manifold.coverage
        box = None if coverage is None else coverage.parameter_box
        if box is None or box.shape[1] != self.mus.shape[1]:
            return np.ones(len(self.mus), dtype=bool)
        low, high = box
        return ((self.mus >= low) & (self.mus <= high)).all(axis=1)

    def _checked_grid(self) -> CheckedGrid | None:
        """The times that were checked. None for steady solves."""
        if not self.histories:
            return None
        steps = np.concatenate([np.diff(grid.times) for grid in self.grids])
        start = min(grid.times[0] for grid in self.grids)
        end = max(grid.times[-1] for grid in self.grids)
        return CheckedGrid(
            scheme=scheme_to_json(self.grids[0].scheme),
            steps=(steps.min(), steps.max()),
            span=(start, end),
            horizons=_horizons(self.histories),
        )


def _horizons(histories: list[np.ndarray]) -> np.ndarray:
    """How the residual and the error grow in the median solve, (3, horizon).

    The rows are logarithms: of a duration, and of the two by then over their final values.
    """
    floors = np.array([[0], [TINY], [TINY]])
    logs = [np.log(np.maximum(history, floors)) for history in histories]
    shortest = max(log[0, 0] for log in logs)
    longest = max(log[0, -1] for log in logs)
    durations = np.linspace(shortest, longest, N_HORIZONS)
    shifts = []
    for solve_durations, *curves in logs:
        shifts.append(
            [np.interp(durations, solve_durations, curve) - curve[-1] for curve in curves]
        )
    return np.vstack([durations, np.median(shifts, axis=0)])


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
    runs = np.arange(snapshots.lengths.size)
    reference = _reference_of(rom, snapshots, norm)
    measurements = measure(rom, snapshots, runs, Stepping(scheme, dt, times), reference)
    calibration = measurements.calibration(rom)
    if measurements.useless.mean() > 0.5:
        error = np.median(measurements.errors)
        variation_error = np.median(measurements.variation_errors)
        warnings.warn(
            "the reduced model is of little use on these snapshots: its median error is "
            f"{error:.2g}, or {variation_error:.2g} of "
            "how far the solution moves. Train on parameters and times like theirs, or raise dim",
            FastromWarning,
            stacklevel=2,
        )
    return rom.with_calibration(calibration)


def require_solvable(model: Model, layout: Layout, snapshots: Snapshots) -> None:
    """Raise InputError unless the snapshots say all that is needed to solve their runs again."""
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


def measure(
    rom: ReducedModel,
    snapshots: Snapshots,
    runs: np.ndarray,
    stepping: Stepping,
    reference: ErrorDefinition | None = None,
) -> Measurements:
    """Solve `rom` for some `runs` of the snapshots, and compare it with them."""
    assert snapshots.parameters is not None
    mus = snapshots.parameters[runs]
    if reference is None:
        reference = _reference_of(rom, snapshots)
    errors, field_errors, residuals, variation_errors = np.full((4, runs.size), math.inf)
    histories = []
    grids = []

    # Runs that share their time grid are solved together.
    positions = np.arange(runs.size)
    groups = positions[None, :] if snapshots.solved_on else positions[:, None]
    for group in groups:
        grid = stepping.grid(snapshots, runs[group[0]])
        grids.append(grid)
        signals = [snapshots.signal(run, rom.model.n_inputs) for run in runs[group]]
        request = SolveRequest(rom, grid, stepping.accuracy)
        for member, solution in solve_each(request, mus[group], signals):
            if not solution.success:
                continue
            position = group[member]
            truth = reference.truth(snapshots, runs[position])
            run_errors = _errors(solution, snapshots, runs[position], truth, reference.field_norms)
            errors[position] = run_errors.relative
            variation_errors[position] = run_errors.variation
            field_errors[position] = run_errors.field_so_far[-1]
            residuals[position] = solution.stats.residual
            if truth.times is not None:
                so_far = run_errors.field_so_far
                histories.append(_history(rom, solution, request.grid.times, truth.times, so_far))
    return Measurements(
        mus=mus,
        errors=errors,
        field_errors=field_errors,
        residuals=residuals,
        variation_errors=variation_errors,
        histories=histories,
        grids=grids,
    )


def _reference_of(rom: ReducedModel, snapshots: Snapshots, norm: str = "field") -> ErrorDefinition:
    outputs = rom.rule.outputs()
    whole_state = checks.choice(norm, "norm", NORMS) == "state"
    names = output_names(outputs, snapshots, rom.model)
    field_norms = FieldNorms(rom.layout, names, whole_state=whole_state)
    mu = np.asarray(snapshots.parameters)[0]
    return ErrorDefinition(field_norms, outputs, training_mean(rom, Case(mu)))


class _RunErrors(NamedTuple):
    """The errors of one solve."""

    relative: float  # over the size of the state
    variation: float  # over its distance from the start
    field_so_far: np.ndarray  # (snapshot,): of the worst field, up to that time


def _errors(
    solution: Solution, snapshots: Snapshots, run: int, truth: FullRun, field_norms: FieldNorms
) -> _RunErrors:
    """Compare a solution with the snapshots of its run."""
    by_column, whole = _squared_norms(solution, snapshots, run, truth, field_norms)
    # The initial state counts only if there is no other.
    first = 1 if truth.shares.size > 1 else 0
    misfit, size, variation = whole[:, first:] @ truth.shares[first:]
    misfits_so_far = np.cumsum(by_column * truth.shares[:, None], axis=0)
    return _RunErrors(
        relative=math.sqrt(misfit / (size or 1.0)),
        variation=math.sqrt(misfit / (variation or math.inf)),
        field_so_far=error_ratios(misfits_so_far, truth.squares).max(axis=1),
    )


def _squared_norms(
    solution: Solution, snapshots: Snapshots, run: int, truth: FullRun, field_norms: FieldNorms
) -> tuple[np.ndarray, np.ndarray]:
    """Squared norms at each snapshot of a run, which is read a span at a time.

    The first array, (snapshot, column), has the error of each field and output. The second,
    (3, snapshot), has the whole state's error, its size, and its distance from the start.
    """
    first, end = snapshots.offsets[run : run + 2]
    start = snapshots.read(slice(first, first + 1))
    steps = (
        np.zeros(1, int) if truth.times is None else nearest_indices(solution.times, truth.times)
    )
    outputs = truth.outputs if solution.outputs is None else solution.outputs[steps]
    by_column = []
    whole = []
    for span in snapshots.spans(first, end):
        states = snapshots.read(span)
        in_run = slice(span.start - first, span.stop - first)
        # One large array holds the decoded states, then the squared errors, then the movement.
        scratch = solution.decode(steps[in_run])
        np.subtract(scratch, states, out=scratch)
        squared_errors = np.square(scratch, out=scratch)
        output_errors = outputs[in_run] - truth.outputs[in_run]
        by_column.append(field_norms.sums(squared_errors, output_errors**2))
        misfits = squared_errors.sum(axis=1)
        movement = np.subtract(states, start, out=scratch)
        sizes = np.einsum("ij,ij->i", states, states)
        variations = np.einsum("ij,ij->i", movement, movement)
        whole.append([misfits, sizes, variations])
    return np.concatenate(by_column), np.concatenate(whole, axis=1)


def _history(
    rom: ReducedModel,
    solution: Solution,
    step_times: np.ndarray,
    snapshot_times: np.ndarray,
    errors_so_far: np.ndarray,
) -> np.ndarray:
    """An entry of `Measurements.histories`, at the snapshots after the first."""
    step_residuals = rom.rule.step_residuals(solution.stats.log, np.diff(step_times))
    summed_residuals = np.r_[0, np.cumsum(step_residuals)]
    times = snapshot_times[1:]
    durations = times - step_times[0]
    residuals = np.interp(times, step_times, summed_residuals)
    errors = np.minimum(errors_so_far[1:], LARGEST_ESTIMATE)
    return np.array([durations, residuals, errors])
