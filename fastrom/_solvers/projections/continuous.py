"""What Galerkin does with its latent velocity z', on a curved manifold or a linear basis.

The scheme is applied to the latent state, so a stage's residual and its Jacobian are

    r = alpha z - beta z' + past_terms,    dr/dz = alpha I - beta J^+ (df/dx) J
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastrom._solvers.residual import implied_velocity, stage_residual
from fastrom._solvers.state import NON_FINITE, OK, Trial
from fastrom._support.jit import add_scaled, dot, inlined, set_scaled

from .base import Evaluated
from .dense import add_combination, set_combination
from .norms import Metric, Norms, diagonal_norm, relative_change


class Workspace(NamedTuple):
    """Scratch arrays, which serve one member after another."""

    residual: np.ndarray  # (p,): r
    jacobian: np.ndarray  # (p, p): dr/dz
    column: np.ndarray  # (1, p): one of J^+ (df/dx) J
    on_rows: np.ndarray  # (row,)

    @staticmethod
    def blank(p: int, n_rows: int) -> "Workspace":
        return Workspace(
            residual=np.zeros(p),
            jacobian=np.zeros((p, p)),
            column=np.zeros((1, p)),
            on_rows=np.zeros(n_rows),
        )


@inlined
def velocity_misfit(
    evaluated: Evaluated, member: int, latent_velocity: np.ndarray, metric: Metric, work: Workspace
) -> float:
    """|M J z' - f|, the part of the velocity that the manifold cannot follow."""
    set_scaled(-1.0, evaluated.f[member], work.on_rows)
    add_combination(latent_velocity, evaluated.mass_tangents, member, work.on_rows)
    return diagonal_norm(metric, work.on_rows)


@inlined
def evaluate_residual(
    trial: Trial, evaluated: Evaluated, member: int, misfit: float, metric: Metric, work: Workspace
) -> bool:
    """Answer with z and the misfit, and fill in r. Returns whether an update is wanted.

    `trial.velocity` must hold z'.
    """
    request = trial.requests[member]
    answer = trial.answers[member]
    z = trial.state[member]
    set_scaled(1.0, trial.point[member], z)
    state_norm = diagonal_norm(metric, evaluated.x[member])
    if not math.isfinite(state_norm + misfit):
        answer.status = NON_FINITE
        return False
    answer.status = OK
    answer.state_norm = max(answer.state_norm, state_norm)
    answer.residual = misfit / answer.state_norm if answer.state_norm > 0 else 0.0
    if request.evaluate_only:
        return False
    stage_residual(request, z, trial.velocity[member], trial.past_terms[member], work.residual)
    return True


@inlined
def set_jacobian_column(request: Any, j: int, work: Workspace) -> None:
    """Column j of dr/dz, from that of J^+ (df/dx) J in `work.column`."""
    for i in range(len(work.jacobian)):
        diagonal = request.alpha if i == j else 0.0
        work.jacobian[i, j] = diagonal - request.beta * work.column[0, i]


@inlined
def update_size(
    trial: Trial, evaluated: Evaluated, member: int, norms: Norms, work: Workspace
) -> float:
    """The relative change of the state, |J update|."""
    set_combination(trial.update[member], evaluated.tangents, member, work.on_rows)
    return relative_change(norms.convergence.states, work.on_rows, evaluated.x[member])


@inlined
def answer_after_update(
    trial: Trial, member: int, size: float, precision: float, work: Workspace
) -> None:
    """Answer with the merit |r|^2 / 2, the update's `size`, and z and z' after the update."""
    p = work.residual.size
    answer = trial.answers[member]
    update = trial.update[member, :p]
    z = trial.state[member]
    squared_norm = dot(work.residual, work.residual)
    answer.merit = 0.5 * squared_norm
    answer.update_merit = answer.merit
    answer.update_slope = -squared_norm
    answer.merit_round_off = precision * math.sqrt(squared_norm * dot(z, z))
    answer.update_size = min(size, 1.0)
    answer.overall_size = math.inf
    answer.removed_residual = 0.0
    if answer.update_size > 0:
        # Its own measure is not worth a product with J: its ratio to the update's will do.
        answer.removed_residual = answer.update_size * math.sqrt(squared_norm / dot(update, update))
    add_scaled(1.0, update, z[:p])
    implied_velocity(
        trial.requests[member], z, trial.past_terms[member], trial.velocity[member, :p]
    )
