"""From the steps of a solve to the times that the caller asked for."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._models.sample import Case
from fastrom._models.signals import Signal
from fastrom._solvers.algebraic import make_consistent
from fastrom._solvers.grid import SAME_TIME, TimeGrid, interpolation, nearest_indices
from fastrom._solvers.schemes import resolve

from .reduced_model import ReducedModel
from .systems import System, full_model


class Trajectory(NamedTuple):
    """A solve's unknowns at some times. Those of a reduced model are its latent coordinates."""

    times: np.ndarray
    values: np.ndarray  # (time, unknown)
    derivatives: np.ndarray | None  # (time, parameter, unknown), by mu


def at_output_times(
    grid: TimeGrid,
    kept: np.ndarray | None,
    steps: np.ndarray,
    path: np.ndarray,
    derivatives: np.ndarray | None,
) -> Trajectory:
    """The trajectory at those of the wanted times that the solve reached.

    `path` and `derivatives` have a row for each of `steps`. The wanted times are the grid's output
    times at the positions `kept`, or all of them.
    """
    at_steps = Trajectory(grid.times[steps], path, derivatives)
    if grid.reported is not None:
        times = grid.reported if kept is None else grid.reported[kept]
        if steps.size != grid.times.size:  # The solve failed on the way.
            times = times[times <= at_steps.times[-1]]
        return _interpolated(at_steps, times, resolve(grid.scheme).order)
    if kept is None:
        return at_steps
    is_kept = np.isin(steps, kept)
    if is_kept.all():  # A full model's path is large, so it is not copied without need.
        return at_steps
    if derivatives is not None:
        derivatives = derivatives[is_kept]
    return Trajectory(at_steps.times[is_kept], path[is_kept], derivatives)


def _interpolated(at_steps: Trajectory, times: np.ndarray, order: int) -> Trajectory:
    """The trajectory at `times`, by polynomials of degree `order` through the nearest steps."""
    weights = _interpolation_weights(at_steps.times.tobytes(), times.tobytes(), order)
    derivatives = at_steps.derivatives
    if derivatives is not None:
        flat = derivatives.reshape(at_steps.times.size, -1)
        derivatives = (weights @ flat).reshape(times.size, *derivatives.shape[1:])
    return Trajectory(times, weights @ at_steps.values, derivatives)


@lru_cache(maxsize=4)
def _interpolation_weights(step_times: bytes, output_times: bytes, order: int) -> sp.csr_matrix:
    """The matrix (output time, step). The times come as bytes, which the cache can hash."""
    return interpolation(np.frombuffer(step_times), np.frombuffer(output_times), order)


def interpolates_algebraic(system: System, grid: TimeGrid) -> bool:
    """Whether algebraic unknowns are wanted at other times than the steps."""
    return grid.reported is not None and full_model(system).constraints is not None


def correct_algebraic_unknowns(
    system: System, grid: TimeGrid, output: Trajectory, mu: np.ndarray, signal: Signal
) -> dict[str, str]:
    """Solve for the algebraic unknowns at the output times between steps, in place.

    They follow their equations, which no polynomial through the steps does. A reduced model cannot
    be corrected, and this returns a warning for it.
    """
    nearest_steps = grid.times[nearest_indices(grid.times, output.times)]
    shortest_step = np.diff(grid.times).min(initial=np.inf)
    between = np.flatnonzero(np.abs(nearest_steps - output.times) > SAME_TIME * shortest_step)
    if isinstance(system, ReducedModel):
        if between.size == 0 or system.remembered is not None:
            return {}
        return {
            "accuracy": "algebraic unknowns are only interpolated between steps; step on the times "
            "that you need"
        }
    for i in between:
        case = Case(mu, float(output.times[i]), signal.at(output.times[[i]])[0])
        derivatives = None if output.derivatives is None else output.derivatives[i]
        make_consistent(system, case, output.values[i], derivatives)
    return {}
