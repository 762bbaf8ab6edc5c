"""Conservative LSPG: the smallest residual whose sums over subdomains are zero.

    z^n = argmin_z |r^n(x_ref + g(z), mu)|    subject to    c = C r^n = 0

With the Gauss-Newton matrix H, its free update d, and G = C Psi, the multipliers m solve

    (G H^-1 G^T) m = c + G d,    and then    update = d - H^-1 G^T m

Where the constraints cannot be met, a stage's last attempt adds PENALTY |c|^2 to |r|^2 instead.

Source: Carlberg, Choi and Sargsyan, J. Comput. Phys. 371 (2018).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._solvers.state import OK, PENALISED, RANK_DEFICIENT, Trial
from fastrom._support.batch import Operation
from fastrom._support.jit import (
    add_scaled,
    bind,
    csr_arrays,
    dot,
    inlined,
    kernel,
    multiply_dense,
    multiply_sparse,
    set_scaled,
)

from . import gauss_newton
from .base import Binding, Evaluated
from .dense import solve_augmented
from .discrete import Workspace, answer_after_update, evaluate_residual, wants_update
from .inverses import Inverses, newton_update
from .norms import Norms

# The rows of C are unit vectors in the metric's dual, so this needs no unit.
PENALTY = 1e3


class Constraints(NamedTuple):
    """C as a CSR matrix, and scratch arrays for its q constraints."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    violation: np.ndarray  # (q,): c
    jacobian: np.ndarray  # (p, q): the columns of G
    responses: np.ndarray  # (q, p): the columns of H^-1 G^T
    schur: np.ndarray  # (q, q + 1): the multipliers' matrix, and then their right-hand side
    scales: np.ndarray  # (q,)


def bind_step(binding: Binding, work: Workspace, sums: sp.csr_matrix) -> Operation:
    """The constrained Gauss-Newton step, for the matrix C in `sums`."""
    p = work.projected_residual.size
    q = sums.shape[0]
    constraints = Constraints(
        *csr_arrays(sums),
        violation=np.zeros(q),
        jacobian=np.zeros((p, q)),
        responses=np.zeros((q, p)),
        schur=np.zeros((q, q + 1)),
        scales=np.zeros(q),
    )
    return bind(
        _constrained_step,
        binding.trial,
        binding.evaluated,
        binding.inverses,
        binding.norms,
        work,
        constraints,
    )


@kernel
def _constrained_step(
    trial: Trial,
    evaluated: Evaluated,
    inverses: Inverses,
    norms: Norms,
    work: Workspace,
    constraints: Constraints,
) -> None:
    """For each active member, the update and then its Lagrange multipliers."""
    p = work.projected_residual.size
    n_unknowns = trial.point.shape[1]
    for member in range(trial.active.size):
        if not trial.active[member]:
            continue
        squared_norm = evaluate_residual(trial, evaluated, norms.metric, work, member)
        if not wants_update(trial, member):
            continue
        answer = trial.answers[member]
        set_scaled(1.0, trial.direction[member], work.direction)
        status, is_orthogonalised = gauss_newton.invert_normal_equations(
            trial, evaluated, inverses, norms, work, member
        )
        if status != OK:
            answer.status = status
            continue

        update = trial.update[member, :p]
        multipliers = trial.update[member, n_unknowns:]
        is_penalised = trial.requests[member].attempt == PENALISED
        newton_update(inverses, member, work.projected_residual, update)
        _linearise(constraints, work)
        if not _enforce(constraints, inverses.matrices[member], is_penalised, update, multipliers):
            answer.status = RANK_DEFICIENT
            continue

        # The merit is the augmented Lagrangian.
        gauss_newton.set_merits(answer, squared_norm, work, update)
        weight = PENALTY if is_penalised else 1.0
        last_multipliers = trial.direction[member, n_unknowns:]
        answer.merit += _merit_term(constraints, last_multipliers, weight)
        answer.slope += _slope_term(constraints, last_multipliers, weight, work.direction)
        answer.update_merit += _merit_term(constraints, multipliers, weight)
        answer.update_slope += _slope_term(constraints, multipliers, weight, update)
        answer.merit_round_off = gauss_newton.merit_round_off(answer, norms.precision)
        answer.must_verify = True  # Conservation is checked, never inferred.
        if is_orthogonalised:
            gauss_newton.leave_orthogonal_coordinates(work, update)
        answer_after_update(trial, evaluated, norms, work, member)


@inlined
def _linearise(constraints: Constraints, work: Workspace) -> None:
    """c = C r and G = C Psi"""
    indptr, indices, values = constraints[:3]
    multiply_sparse(indptr, indices, values, work.residual, constraints.violation)
    for j in range(len(work.jacobian)):
        multiply_sparse(indptr, indices, values, work.jacobian[j], constraints.jacobian[j])


@inlined
def _enforce(
    constraints: Constraints,
    inverse: np.ndarray,
    is_penalised: bool,
    update: np.ndarray,
    multipliers: np.ndarray,
) -> bool:
    """Correct the free update, and find the multipliers. Returns False if there are none."""
    q = multipliers.size
    if q > update.size and not is_penalised:
        return False
    jacobian = constraints.jacobian
    schur = constraints.schur
    for i in range(q):
        multiply_dense(inverse, jacobian[:, i], constraints.responses[i])
        for k in range(q):
            schur[i, k] = dot(constraints.responses[i], jacobian[:, k])
        if is_penalised:
            schur[i, i] += 1.0 / PENALTY
        schur[i, q] = constraints.violation[i] + dot(jacobian[:, i], update)
    if not solve_augmented(schur, q, q + 1, constraints.scales):
        return False
    for i in range(q):
        add_scaled(-schur[i, q], constraints.responses[i], update)
        multipliers[i] = 0.0 if is_penalised else schur[i, q]
    return True


@inlined
def _merit_term(constraints: Constraints, multipliers: np.ndarray, weight: float) -> float:
    """m . c + weight |c|^2 / 2"""
    violation = constraints.violation
    return dot(multipliers, violation) + 0.5 * weight * dot(violation, violation)


@inlined
def _slope_term(
    constraints: Constraints, multipliers: np.ndarray, weight: float, direction: np.ndarray
) -> float:
    """The derivative of that term along `direction`."""
    slope = 0.0
    for i in range(multipliers.size):
        force = multipliers[i] + weight * constraints.violation[i]
        slope += force * dot(constraints.jacobian[:, i], direction)
    return slope
