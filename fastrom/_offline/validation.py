"""Checking a reduced model against snapshots, and calibrating its error estimate on them."""

import math
from dataclasses import dataclass

import numpy as np

from fastrom._manifolds.snapshots import Snapshots, require_snapshots
from fastrom._online.indicator import Calibration
from fastrom._online.job import Job
from fastrom._online.many import solve_each
from fastrom._online.reduced_model import ReducedModel, require_reduced
from fastrom._online.solution import Solution
from fastrom._solvers.grid import TimeGrid, scheme_from_json
from fastrom._solvers.schemes import Multistep
from fastrom._support.errors import InputError, NumericalError


@dataclass(frozen=True)
class Trials:
    """One entry per solved parameter. A failed solve has an infinite error."""

    mus: np.ndarray
    errors: np.ndarray
    residuals: np.ndarray

    def calibration(self, rom: ReducedModel) -> Calibration:
        coverage, solved = rom.manifold.coverage, np.isfinite(self.errors)
        if not solved.any():
            raise NumericalError(
                f"the reduced model fails at all {solved.size} parameters, such as "
                f"mu={self.mus[0].tolist()}; solve it there to see why"
            )
        inside = np.ones(len(self.mus), dtype=bool)
        if coverage is not None and coverage.parameter_box is not None:
            low, high = coverage.parameter_box
            inside = ((self.mus >= low) & (self.mus <= high)).all(axis=1)
        return Calibration.fit(self.residuals[solved], self.errors[solved], inside[solved])


def calibrate(
    rom: ReducedModel, snapshots: Snapshots, *, scheme: str | Multistep | None = None
) -> ReducedModel:
    """Fit a reduced model's error estimate.

    Parameters
    ----------
    rom : ReducedModel
        The model to calibrate.
    snapshots : Snapshots
        Full solves at parameters that training did not see, some of them outside its range.
    scheme : str or Multistep, optional
        For snapshots that do not record their own.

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
    require_solvable(require_reduced(rom), snapshots)
    trials = run_trials(rom, snapshots, np.arange(snapshots.lengths.size), scheme)
    return rom.with_sampling(rom.sampling, trials.calibration(rom))


def require_solvable(rom: ReducedModel, snapshots: Snapshots) -> None:
    if require_snapshots(snapshots).layout.conflicts_with(rom.layout):
        raise InputError(
            f"the snapshots have {snapshots.layout}, which does not match the reduced model's "
            f"{rom.layout}; pass snapshots of the same model"
        )
    if snapshots.parameters is None or (snapshots.times is None and not snapshots.steady):
        raise InputError(
            "these snapshots lack their parameters or times, so the model cannot be solved for "
            "them; pass parameters= and times= to read_snapshots"
        )
    rom.model.checked_mus(snapshots.parameters)


def grid_of(snapshots: Snapshots, index: int, scheme: str | Multistep | None) -> TimeGrid:
    """The grid that a trajectory was solved on: as recorded, or else its own times."""
    grid = snapshots.solved_on
    if grid is not None:
        return TimeGrid(grid.times, scheme or scheme_from_json(grid.scheme))
    if snapshots.steady:
        return TimeGrid(np.array([np.inf]), "backward_euler")
    assert snapshots.times is not None
    times = snapshots.times[snapshots.offsets[index] : snapshots.offsets[index + 1]]
    return TimeGrid(times, scheme or "backward_euler")


def run_trials(
    rom: ReducedModel, snapshots: Snapshots, chosen: np.ndarray, scheme: str | Multistep | None
) -> Trials:
    assert snapshots.parameters is not None
    mus = snapshots.parameters[chosen]
    errors, residuals = np.full((2, chosen.size), math.inf)
    positions = np.arange(chosen.size)
    for group in [positions] if snapshots.solved_on else positions[:, None]:
        grid = grid_of(snapshots, chosen[group[0]], scheme)
        for i, solution in solve_each(Job(rom, grid), mus[group]):
            if solution.success:
                position = group[i]
                residuals[position] = solution.stats.residual
                errors[position] = _error(solution, snapshots, chosen[position])
    return Trials(mus, errors, residuals)


def _error(solution: Solution, snapshots: Snapshots, index: int) -> float:
    first, end = snapshots.offsets[index : index + 2]
    misfit = size = 0.0
    for span in snapshots.spans(min(first + 1, end - 1), end):
        truth = snapshots.read(span)
        steps = (
            [0]
            if snapshots.times is None
            else np.searchsorted(solution.times, snapshots.times[span])
        )
        difference = solution.decode(steps) - truth
        misfit += float(np.vdot(difference, difference))
        size += float(np.vdot(truth, truth))
    return math.sqrt(misfit / size) if size else math.sqrt(misfit)
