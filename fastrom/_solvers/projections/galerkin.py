"""Manifold Galerkin: the latent velocity whose image is nearest to the model's velocity.

    z' = argmin_v |J(z) v - f(x_ref + g(z), t, mu)| = J(z)^+ f

Any scheme integrates this equation, and a quasi-Newton iteration solves its implicit stages. The
approximate Jacobian, J^+ (df/dx) J, leaves out the derivative of the pseudo-inverse. Where the
manifold bends sharply that term is large, so Broyden updates estimate it within each stage.

Source: Lee and Carlberg, sections 3.2 (the projection) and 3.4 (the iteration).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.state import NON_FINITE, RANK_DEFICIENT, Trial
from fastrom._support.batch import Operation
from fastrom._support.errors import InputError
from fastrom._support.jit import (
    add_scaled,
    bind,
    dot,
    fill,
    inlined,
    kernel,
    multiply_dense,
    set_scaled,
)

from . import continuous, linear_galerkin
from .base import Binding, Evaluated, Projection
from .continuous import Workspace
from .dense import solve_augmented
from .inverses import Inverses, invert, newton_update
from .norms import Metric, Norms, apply_metric, diagonal_norm

# A move within this many round-offs of the point tells Broyden's update nothing.
ROUND_OFFS = 30


class Galerkin(Projection):
    """Galerkin projection of the velocity onto the manifold's tangent space."""

    steps_latent_state = True

    @staticmethod
    def check(grid: TimeGrid) -> None:
        if grid.steady:
            raise InputError(
                "a steady Galerkin projection minimises nothing; use projection='lspg'"
            )

    def on_constant_tangents(self, tangents: np.ndarray, mass_tangents: np.ndarray) -> Any:
        return linear_galerkin.precompute(self.metric, tangents, mass_tangents)

    def bind(self, binding: Binding) -> list[Operation]:
        p, count, _ = binding.evaluated.jvps.shape
        n_rows = self.metric.diagonal.size
        work = Workspace.blank(p, n_rows)
        if binding.precomputed is not None:
            return [linear_galerkin.bind_step(binding, work)]
        step = bind(
            _quasi_newton_step,
            binding.trial,
            binding.evaluated,
            binding.inverses,
            binding.norms,
            work,
            PseudoInverse(np.zeros((p, n_rows)), np.zeros((p, p + n_rows)), np.zeros(p)),
            Secants(np.zeros((count, p, p)), np.zeros((count, p)), np.zeros((count, p))),
        )
        return [step]


class PseudoInverse(NamedTuple):
    """J^+ at one point, and room to find it."""

    matrix: np.ndarray  # (p, row)
    augmented: np.ndarray  # (p, p + row)
    scales: np.ndarray  # (p,)


class Secants(NamedTuple):
    """What Broyden's update has learned of each member's current stage."""

    corrections: np.ndarray  # (member, p, p): added to the approximate Jacobian
    last_points: np.ndarray  # (member, p)
    last_residuals: np.ndarray  # (member, p)


@kernel
def _quasi_newton_step(
    trial: Trial,
    evaluated: Evaluated,
    inverses: Inverses,
    norms: Norms,
    work: Workspace,
    pseudo_inverse: PseudoInverse,
    secants: Secants,
) -> None:
    """For each active member, the latent velocity, and the update for its stage's equation."""
    p = work.residual.size
    for member in range(trial.active.size):
        if not trial.active[member]:
            continue
        request = trial.requests[member]
        answer = trial.answers[member]
        velocity = trial.velocity[member, :p]
        if not _latent_velocity(evaluated, member, norms.metric, pseudo_inverse, velocity):
            is_finite = math.isfinite(diagonal_norm(norms.metric, evaluated.x[member]))
            answer.status = RANK_DEFICIENT if is_finite else NON_FINITE
            continue
        misfit = continuous.velocity_misfit(evaluated, member, velocity, norms.metric, work)
        if not continuous.evaluate_residual(trial, evaluated, member, misfit, norms.metric, work):
            continue

        for j in range(p):
            multiply_dense(pseudo_inverse.matrix, evaluated.jvps[j, member], work.column[0])
            continuous.set_jacobian_column(request, j, work)
        _broyden_update(trial, member, secants, norms.precision, work)
        answer.slope = 0.0
        for i in range(p):
            answer.slope += work.residual[i] * dot(work.jacobian[i], trial.direction[member])
        if not invert(work.jacobian, inverses, member, request):
            answer.status = RANK_DEFICIENT
            continue

        newton_update(inverses, member, work.residual, trial.update[member])
        update_size = continuous.update_size(trial, evaluated, member, norms, work)
        continuous.answer_after_update(trial, member, update_size, norms.precision, work)


@inlined
def _latent_velocity(
    evaluated: Evaluated,
    member: int,
    metric: Metric,
    pseudo_inverse: PseudoInverse,
    out: np.ndarray,
) -> bool:
    """out = J^+ f. Returns False if the tangents are not independent."""
    if not _find_pseudo_inverse(evaluated, member, metric, pseudo_inverse):
        return False
    multiply_dense(pseudo_inverse.matrix, evaluated.f[member], out)
    return True


@kernel
def _find_pseudo_inverse(
    evaluated: Evaluated, member: int, metric: Metric, pseudo_inverse: PseudoInverse
) -> bool:
    """J^+ = (J^T W M J)^-1 J^T W, which is the paper's for W = M = I. Returns whether it exists."""
    augmented = pseudo_inverse.augmented
    p = len(augmented)
    for i in range(p):
        weighted_tangent = augmented[i, p:]
        apply_metric(metric, evaluated.tangents[i, member], weighted_tangent)
        for j in range(p):
            augmented[i, j] = dot(weighted_tangent, evaluated.mass_tangents[j, member])
    exists = solve_augmented(augmented, p, augmented.shape[1], pseudo_inverse.scales)
    for i in range(p):
        set_scaled(1.0, augmented[i, p:], pseudo_inverse.matrix[i])
    return exists


@inlined
def _broyden_update(
    trial: Trial, member: int, secants: Secants, precision: float, work: Workspace
) -> None:
    """Make `work.jacobian` agree with how the residual changed since the last evaluation."""
    z = trial.point[member]
    correction = secants.corrections[member]
    last_residual = secants.last_residuals[member]
    move = secants.last_points[member]  # It holds the move until the last lines.
    for i in range(move.size):
        move[i] = z[i] - move[i]
    squared_move = dot(move, move)
    is_first = trial.iterations[member].count == 0
    is_resolved = squared_move > (ROUND_OFFS * precision) ** 2 * dot(z, z)
    for i in range(move.size):
        row = work.jacobian[i]
        if is_first:
            fill(0.0, correction[i])
        elif is_resolved:
            miss = work.residual[i] - last_residual[i] - dot(row, move) - dot(correction[i], move)
            add_scaled(miss / squared_move, move, correction[i])
        add_scaled(1.0, correction[i], row)
    set_scaled(1.0, z, secants.last_points[member])
    set_scaled(1.0, work.residual, last_residual)
