"""What the projections of the time-discrete residual share: r, its Jacobian, and the last update.

Each makes r orthogonal to a test basis T, by an iteration on

    (T^T W Psi) update = -T^T W r,    Psi = dr/dz = (alpha M - beta df/dx) J

LSPG has T = Psi, and Galerkin with algebraic equations has T = J.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastrom._solvers.residual import stage_residual
from fastrom._solvers.state import NON_FINITE, OK, Trial
from fastrom._support.jit import add_scaled, dot, inlined, set_scaled

from .base import Evaluated
from .dense import of_member, set_combination
from .norms import Metric, Norms, apply_metric, diagonal_norm, relative_change


class Workspace(NamedTuple):
    """Scratch arrays, which serve one member after another."""

    residual: np.ndarray  # (row,): r
    weighted_residual: np.ndarray  # (row,): W r
    jacobian: np.ndarray  # (p, row): the columns of Psi
    weighted_tests: np.ndarray  # (p, row): the columns of W T
    matrix: np.ndarray  # (p, p): T^T W Psi
    projected_residual: np.ndarray  # (p,): T^T W r, which for LSPG is the gradient of |r|^2 / 2
    direction: np.ndarray  # (p,): of the line search
    triangle: np.ndarray  # (p, p): R of Psi = Q R, where that is needed
    change: np.ndarray  # (row,): of anything, in the update
    residual_change: np.ndarray  # (row,)

    @staticmethod
    def blank(p: int, n_rows: int) -> "Workspace":
        return Workspace(
            residual=np.zeros(n_rows),
            weighted_residual=np.zeros(n_rows),
            jacobian=np.zeros((p, n_rows)),
            weighted_tests=np.zeros((p, n_rows)),
            matrix=np.zeros((p, p)),
            projected_residual=np.zeros(p),
            direction=np.zeros(p),
            triangle=np.zeros((p, p)),
            change=np.zeros(n_rows),
            residual_change=np.zeros(n_rows),
        )


@inlined
def residual(trial: Trial, evaluated: Evaluated, member: int, out: np.ndarray) -> None:
    """out = r = alpha M x - beta f + past_terms, at x = x_ref + g(z)."""
    stage_residual(
        trial.requests[member],
        evaluated.mass_x[member],
        evaluated.f[member],
        trial.past_terms[member],
        out,
    )


@inlined
def residual_jacobian(request: Any, evaluated: Evaluated, member: int, out: np.ndarray) -> None:
    """LSPG's test basis: out = Psi = (alpha M - beta df/dx) J, by columns, (p, row)."""
    own = of_member(evaluated.tangents, member)
    for j in range(len(out)):
        set_scaled(request.alpha, evaluated.mass_tangents[j, own], out[j])
        add_scaled(-request.beta, evaluated.jvps[j, member], out[j])


@inlined
def evaluate_residual(
    trial: Trial, evaluated: Evaluated, metric: Metric, work: Workspace, member: int
) -> float:
    """Fill in r and W r, and answer with the state and the velocity here. Returns |r|^2."""
    residual(trial, evaluated, member, work.residual)
    apply_metric(metric, work.residual, work.weighted_residual)
    squared_norm = dot(work.residual, work.weighted_residual)
    set_scaled(1.0, evaluated.mass_x[member], trial.state[member])
    set_scaled(1.0, evaluated.f[member], trial.velocity[member])
    answer = trial.answers[member]
    answer.residual = 0.0
    if math.isfinite(squared_norm):
        answer.status = OK
        answer.state_norm = max(answer.state_norm, diagonal_norm(metric, trial.state[member]))
    else:
        answer.status = NON_FINITE
    return squared_norm


@inlined
def wants_update(trial: Trial, member: int) -> bool:
    return trial.answers[member].status == OK and not trial.requests[member].evaluate_only


@inlined
def answer_after_update(
    trial: Trial, evaluated: Evaluated, norms: Norms, work: Workspace, member: int
) -> None:
    """Answer with the state, the velocity and the residual after the update, to first order.

    If the update proves small enough, the stage ends with these, and needs no other evaluation.
    """
    request = trial.requests[member]
    answer = trial.answers[member]
    update = trial.update[member]
    state = trial.state[member]
    change = work.change
    residual_change = work.residual_change

    set_combination(update, evaluated.mass_tangents, member, change)
    add_scaled(1.0, change, state)
    set_scaled(request.alpha, change, residual_change)
    set_combination(update, evaluated.jvps, member, change)
    add_scaled(1.0, change, trial.velocity[member])
    add_scaled(-request.beta, change, residual_change)

    set_combination(update, evaluated.tangents, member, change)
    update_size = relative_change(norms.convergence.states, change, evaluated.x[member])
    answer.update_size = min(update_size, 1.0)
    answer.overall_size = math.inf
    if request.alpha == 0:  # A steady residual has the velocity's units, and its round-off.
        answer.removed_residual = 0.0
        answer.merit_round_off = math.sqrt(norms.precision) * abs(answer.update_merit)
    else:
        weights = norms.convergence.residuals
        answer.removed_residual = relative_change(weights, residual_change, state)

    add_scaled(1.0, residual_change, work.residual)
    apply_metric(norms.metric, work.residual, work.weighted_residual)
    left = math.sqrt(max(dot(work.residual, work.weighted_residual), 0.0))
    answer.residual = left / max(answer.state_norm, left) if left != 0 else 0.0
