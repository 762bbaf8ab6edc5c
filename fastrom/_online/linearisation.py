"""One step of a reduced model as a linear system, by central differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastrom._manifolds.coverage import Coverage
from fastrom._solvers.problem import Accuracy

from .reduced_model import ReducedModel

ROUND_OFFS = 100  # that a solve for a difference may leave
SMALLEST_LATENT_SCALE = 0.01  # as a share of the largest


def accuracy_for_differences(accuracy: Accuracy, precision: float) -> Accuracy:
    """`accuracy` with the tightest tolerance that a problem of this precision can meet."""
    return replace(accuracy, tolerance=ROUND_OFFS * precision)


def state_space(
    rom: ReducedModel,
    respond: Callable[[np.ndarray, np.ndarray], np.ndarray],
    z: np.ndarray,
    u: np.ndarray,
    *,
    dt: float,
    precision: float,
) -> Any:
    """The `scipy.signal.StateSpace` of a step, about the latent state z and the inputs u.

    `respond(z, u)` gives the next latent state, and then the outputs before the step. Its Jacobian
    is the block matrix [[A, B], [C, D]].
    """
    from scipy.signal import StateSpace  # It takes long to import.

    p = z.size
    point = np.r_[z, u]
    # The cube root balances the error of a central difference against the noise of the solves.
    increments = _scales(rom.manifold.coverage, point, p) * (ROUND_OFFS * precision) ** (1 / 3)
    columns = []
    for increment, move in zip(increments, np.diag(increments), strict=True):
        ahead = point + move
        behind = point - move
        difference = respond(ahead[:p], ahead[p:]) - respond(behind[:p], behind[p:])
        columns.append(difference / (2 * increment))
    jacobian = np.transpose(columns)
    return StateSpace(jacobian[:p, :p], jacobian[:p, p:], jacobian[p:, :p], jacobian[p:, p:], dt=dt)


def _scales(coverage: Coverage | None, point: np.ndarray, p: int) -> np.ndarray:
    """A scale for each entry of (z, u): its trained range, or else its own size or 1."""
    ranges = np.zeros(point.size)
    if coverage is not None:
        latent_ranges = np.ptp(coverage.latent_box, axis=0)
        ranges[:p] = np.maximum(latent_ranges, SMALLEST_LATENT_SCALE * latent_ranges.max())
    if coverage is not None and coverage.input_box is not None:
        ranges[p:] = np.ptp(coverage.input_box, axis=0)
    return np.where(ranges > 0, ranges, np.maximum(np.abs(point), 1))
