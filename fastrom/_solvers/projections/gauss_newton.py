"""The Gauss-Newton step, which minimises the linearised residual |r + Psi update|:

    (Psi^T W Psi) update = -Psi^T W r

A few rows that are far larger than the rest, as a penalty's are, drown the others in these normal
equations. The step is then found in the coordinates R z, in which Psi = Q R has orthogonal columns.

Source: Lee and Carlberg, section 3.4; Nocedal and Wright, "Numerical Optimization", section 10.3.
"""

import math
from typing import Any

import numpy as np

from fastrom._solvers.state import NON_FINITE, OK, RANK_DEFICIENT, Trial
from fastrom._support.jit import add_scaled, dot, fill, inlined, kernel, multiply_dense

from .base import Evaluated
from .dense import inner_products, smallest_pivot
from .discrete import Workspace, residual_jacobian
from .inverses import Inverses, invert
from .norms import Norms, apply_metric

# Below this pivot of the scaled Gram matrix, the normal equations have lost half their digits.
WELL_POSED = 1e-8


@inlined
def invert_normal_equations(
    trial: Trial,
    evaluated: Evaluated,
    inverses: Inverses,
    norms: Norms,
    work: Workspace,
    member: int,
) -> tuple[int, bool]:
    """Invert Psi^T W Psi, and put the gradient Psi^T W r in `work.projected_residual`.

    Returns the status, and whether both are in orthogonal coordinates.
    """
    request = trial.requests[member]
    residual_jacobian(request, evaluated, member, work.jacobian)
    for j in range(len(work.jacobian)):
        apply_metric(norms.metric, work.jacobian[j], work.weighted_tests[j])
    if not inner_products(work.weighted_tests, work.jacobian, True, work.matrix):
        return NON_FINITE, False

    is_ill_posed = smallest_pivot(work.matrix, work.triangle) < WELL_POSED
    is_orthogonalised = is_ill_posed and evaluated.is_fresh[member]
    if is_orthogonalised and not _orthogonalise(norms, work):
        return RANK_DEFICIENT, False
    if not invert(work.matrix, inverses, member, request):
        return RANK_DEFICIENT, False
    inverses.made_for[member].is_stale = is_ill_posed  # Such an inverse serves only once.
    multiply_dense(work.weighted_tests, work.residual, work.projected_residual)
    return OK, is_orthogonalised


@kernel
def _orthogonalise(norms: Norms, work: Workspace) -> bool:
    """Replace Psi by Q, and the direction by R times it, where R has a unit diagonal.

    Returns whether the columns of Psi are independent.
    """
    p = len(work.triangle)
    columns = work.jacobian
    weighted = work.weighted_tests
    for j in range(p):
        fill(0.0, work.triangle[j])
        for _ in range(2):  # One pass of Gram-Schmidt leaves the large rows' round-off.
            for k in range(j):
                share = dot(weighted[k], columns[j]) / dot(weighted[k], columns[k])
                add_scaled(-share, columns[k], columns[j])
                work.triangle[k, j] += share
        apply_metric(norms.metric, columns[j], weighted[j])
        if not dot(columns[j], weighted[j]) > (10 * norms.precision) ** 2 * work.matrix[j, j]:
            return False
    for j in range(p):
        work.direction[j] += dot(work.triangle[j, j + 1 :], work.direction[j + 1 :])
    return inner_products(weighted, columns, True, work.matrix)


@inlined
def leave_orthogonal_coordinates(work: Workspace, update: np.ndarray) -> None:
    """update = R^-1 update"""
    p = len(work.triangle)
    for j in range(p - 1, -1, -1):
        update[j] -= dot(work.triangle[j, j + 1 :], update[j + 1 : p])


@inlined
def set_merits(answer: Any, squared_norm: float, work: Workspace, update: np.ndarray) -> None:
    """Answer with the merit |r|^2 / 2, and its slopes along the last direction and the update."""
    answer.merit = 0.5 * squared_norm
    answer.slope = dot(work.projected_residual, work.direction)
    answer.update_merit = answer.merit
    answer.update_slope = dot(work.projected_residual, update)


@inlined
def merit_round_off(answer: Any, precision: float) -> float:
    """How far the round-off of the state can move |r|^2 / 2."""
    return precision * answer.state_norm * math.sqrt(abs(2.0 * answer.update_merit))
