"""Checking a reduced model against snapshots, and calibrating its error estimate on them."""

import math
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.snapshots import Snapshots, require_snapshots
from fastrom._models.base import Model
from fastrom._online.indicator import TINY, Calibration, CheckedGrid
from fastrom._online.many import solve_each
from fastrom._online.reduced_model import ReducedModel, require_reduced
from fastrom._online.solution import Solution
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import TimeGrid, scheme_from_json, scheme_to_json, time_grid
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, NumericalError
from fastrom._support.layout import Layout

USELESS_ERROR, USELESS_VARIATION_ERROR = 0.1, 0.2
HORIZONS = 48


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
    errors: np.ndarray
    residuals: np.ndarray
    # Relative to how far the solution moves, where an offset cannot flatter it.
    variation_errors: np.ndarray
    # For each solved trajectory: (duration, residual so far, error so far) at each snapshot.
    histories: list[np.ndarray]
    grids: list[TimeGrid]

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
        curve = Calibration.fit(self.residuals[solved], self.errors[solved], inside[solved])
        return replace(curve, grid=self.checked_grid())


def calibrate(
    rom: ReducedModel,
    snapshots: Snapshots,
    *,
    scheme: str | Multistep | None = None,
    dt: float | None = None,
    times: ArrayLike | None = None,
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
        rom, snapshots, np.arange(snapshots.lengths.size), Stepping(scheme, dt, times)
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


def measure(
    rom: ReducedModel, snapshots: Snapshots, chosen: np.ndarray, stepping: Stepping
) -> Measurements:
    assert snapshots.parameters is not None
    mus = snapshots.parameters[chosen]
    errors, residuals, variation_errors = np.full((3, chosen.size), math.inf)
    positions, histories, grids = np.arange(chosen.size), [], []
    for group in [positions] if snapshots.solved_on else positions[:, None]:
        grid = stepping.grid(snapshots, chosen[group[0]])
        grids.append(grid)
        signals = [snapshots.signal(i, rom.model.n_inputs) for i in chosen[group]]
        for i, solution in solve_each(
            SolveRequest(rom, grid, stepping.accuracy), mus[group], signals
        ):
            if not solution.success:
                continue
            steps, sums = _squares(solution, snapshots, chosen[group[i]])
            if snapshots.solved_on and steps.size > 1:
                kept = np.r_[grid.times[0], solution.times[steps]]
                sums *= step_shares(snapshots.solved_on.times, kept)[1:]
            misfit, size, variation = np.cumsum(sums, axis=1)
            so_far = np.sqrt(misfit / np.where(size > 0, size, 1.0))
            errors[group[i]], residuals[group[i]] = so_far[-1], solution.stats.residual
            variation_errors[group[i]] = math.sqrt(misfit[-1] / (variation[-1] or math.inf))
            if not grid.steady and (reached := solution.times[steps])[0] > grid.times[0]:
                summed = np.cumsum(rom.rule.step_residuals(solution.stats.log, np.diff(grid.times)))
                histories.append(
                    np.array(
                        [
                            reached - grid.times[0],
                            np.interp(reached, grid.times, np.r_[0, summed]),
                            so_far,
                        ]
                    )
                )
    return Measurements(mus, errors, residuals, variation_errors, histories, grids)


def step_shares(steps: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """How many of the solver's `steps` each kept time stands for. The initial one has none."""
    places = np.searchsorted(steps, kept)
    middles = (places[1:] + places[:-1]) / 2
    return np.r_[0.0, np.diff(np.r_[middles, places[-1] + 0.5])]


def _squares(solution: Solution, snapshots: Snapshots, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Each snapshot's step, and the squares of its error, size and distance from the start."""
    first, end = snapshots.offsets[index : index + 2]
    start, steps, sums = snapshots.read(slice(first, first + 1)), [], []
    for span in snapshots.spans(min(first + 1, end - 1), end):
        truth, times = snapshots.read(span), snapshots.times
        steps.append(
            np.zeros(1, int) if times is None else np.searchsorted(solution.times, times[span])
        )
        misfit = solution.decode(steps[-1])
        misfit -= truth
        squares, size = (np.einsum("ij,ij->i", a, a) for a in (misfit, truth))
        moved = np.subtract(truth, start, out=misfit)
        sums.append([squares, size, np.einsum("ij,ij->i", moved, moved)])
    return np.concatenate(steps), np.concatenate(sums, axis=1)
