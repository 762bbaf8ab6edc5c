"""One step of a reduced model as a linear system, by central differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastrom._solvers.problem import Accuracy

from .reduced_model import ReducedModel

ROUND_OFFS = 100  # that a solve for a difference may leave


def finest(accuracy: Accuracy, precision: float) -> Accuracy:
    return replace(accuracy, tolerance=ROUND_OFFS * precision)


def state_space(
    rom: ReducedModel,
    respond: Callable[[np.ndarray, np.ndarray], np.ndarray],
    z: np.ndarray,
    u: np.ndarray,
    dt: float,
    precision: float,
) -> Any:
    """`respond` gives the next latent state, and then the outputs before the step."""
    from scipy.signal import StateSpace  # It takes long to import.

    coverage, p, point = rom.manifold.coverage, z.size, np.r_[z, u]
    boxes = [None, None] if coverage is None else [coverage.latent_box, coverage.input_box]
    sizes = np.concatenate(
        [
            0 * part if box is None else np.ptp(box, axis=0)
            for box, part in zip(boxes, (z, u), strict=True)
        ]
    )
    sizes[:p] = np.maximum(sizes[:p], 0.01 * sizes[:p].max())
    sizes = np.where(sizes > 0, sizes, np.maximum(np.abs(point), 1))
    columns = []
    for move in np.diag(sizes * (ROUND_OFFS * precision) ** (1 / 3)):
        ahead, behind = (respond(*np.split(point + sign * move, [p])) for sign in (1, -1))
        columns.append((ahead - behind) / (2 * move.sum()))
    derivatives = np.transpose(columns)
    return StateSpace(
        derivatives[:p, :p], derivatives[:p, p:], derivatives[p:, :p], derivatives[p:, p:], dt=dt
    )
