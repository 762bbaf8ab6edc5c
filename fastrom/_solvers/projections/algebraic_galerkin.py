"""Galerkin projection of a model with algebraic equations.

With a singular mass matrix the latent velocity need not exist, so the residual of each time step
is projected instead:

    J^T W r^n(x_ref + g(z), mu) = 0

On an affine manifold the two forms agree.

Source: Carlberg, Barone and Antil, J. Comput. Phys. 330 (2017).
"""

from typing import Any

import numpy as np

from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.state import NON_FINITE, OK, RANK_DEFICIENT, Trial
from fastrom._support.batch import Operation
from fastrom._support.jit import bind, dot, inlined, kernel

from .base import Binding, Evaluated, Projection
from .dense import inner_products, of_member
from .discrete import (
    Workspace,
    answer_after_update,
    evaluate_residual,
    residual_jacobian,
    wants_update,
)
from .galerkin import Galerkin
from .inverses import Inverses, invert, newton_update, serves
from .norms import Metric, Norms, apply_metric


class AlgebraicGalerkin(Projection):
    """What `projection="galerkin"` means when the mass matrix is singular."""

    steps_latent_state = False

    @staticmethod
    def check(grid: TimeGrid) -> None:
        Galerkin.check(grid)

    def bind(self, binding: Binding) -> list[Operation]:
        work = Workspace.blank(len(binding.evaluated.tangents), self.metric.diagonal.size)
        step = bind(
            _newton_step, binding.trial, binding.evaluated, binding.inverses, binding.norms, work
        )
        return [step]


@kernel
def _newton_step(
    trial: Trial, evaluated: Evaluated, inverses: Inverses, norms: Norms, work: Workspace
) -> None:
    """For each active member, update = -(J^T W Psi)^-1 J^T W r."""
    for member in range(trial.active.size):
        if not trial.active[member]:
            continue
        evaluate_residual(trial, evaluated, norms.metric, work, member)
        if not wants_update(trial, member):
            continue
        request = trial.requests[member]
        answer = trial.answers[member]
        if evaluated.is_fresh[member] or not serves(inverses, member, request):
            answer.status = _invert_matrix(request, evaluated, inverses, norms.metric, work, member)
            if answer.status != OK:
                continue
        own = of_member(evaluated.tangents, member)
        for j in range(work.projected_residual.size):
            work.projected_residual[j] = dot(work.weighted_residual, evaluated.tangents[j, own])
        newton_update(inverses, member, work.projected_residual, trial.update[member])
        _set_merits(answer, work, trial.direction[member])
        answer_after_update(trial, evaluated, norms, work, member)


@inlined
def _invert_matrix(
    request: Any,
    evaluated: Evaluated,
    inverses: Inverses,
    metric: Metric,
    work: Workspace,
    member: int,
) -> int:
    """Invert J^T W Psi. Returns the status."""
    residual_jacobian(request, evaluated, member, work.jacobian)
    own = of_member(evaluated.tangents, member)
    for j in range(len(work.jacobian)):
        apply_metric(metric, evaluated.tangents[j, own], work.weighted_tests[j])
    if not inner_products(work.weighted_tests, work.jacobian, False, work.matrix):
        return NON_FINITE
    return OK if invert(work.matrix, inverses, member, request) else RANK_DEFICIENT


@inlined
def _set_merits(answer: Any, work: Workspace, direction: np.ndarray) -> None:
    """Answer with the merit |J^T W r|^2 / 2, and its slopes along `direction` and the update."""
    projected_residual = work.projected_residual
    answer.merit = 0.5 * dot(projected_residual, projected_residual)
    answer.slope = 0.0
    for i in range(projected_residual.size):
        answer.slope += projected_residual[i] * dot(work.matrix[i], direction)
    answer.update_merit = answer.merit
    answer.update_slope = -2.0 * answer.merit
