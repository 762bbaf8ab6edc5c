"""Galerkin on a linear basis, where J^+ is constant.

One matrix product gives the latent velocities of a whole batch, and a length on the rows is a
quadratic form of p coordinates.
"""

import math
from typing import NamedTuple

import numpy as np

from fastrom._solvers.state import LAST_DIGITS, RANK_DEFICIENT, Trial
from fastrom._support.batch import Operation
from fastrom._support.jit import bind, dot, inlined, kernel, set_scaled, weighted_dot
from fastrom._support.tiles import multiply_rows

from . import continuous
from .base import Binding, Evaluated
from .continuous import Workspace
from .dense import solve_augmented
from .inverses import Inverses, invert, newton_update, serves
from .norms import Metric, Norms

# A quadratic form that round-off may have changed by more than this is summed on the rows instead.
CANCELLED = 1e-8


class Precomputed(NamedTuple):
    """The matrices that all solves on one basis and sample share."""

    pseudo_inverse: np.ndarray  # (row, p): the transpose of J^+
    gram: np.ndarray  # (p, p): J^T W J; empty unless the projection is orthogonal in W's diagonal


class Basis(NamedTuple):
    """Those matrices, and what one batch adds to them."""

    pseudo_inverse: np.ndarray
    gram: np.ndarray
    convergence_gram: np.ndarray  # (p, p): J^T J in the convergence weights
    velocities: np.ndarray  # (member, p): z'
    no_offset: np.ndarray  # empty, for `multiply_rows`


def precompute(
    metric: Metric, tangents: np.ndarray, mass_tangents: np.ndarray
) -> Precomputed | None:
    """J^+ = (J^T W M J)^-1 J^T W, from arrays (p, 1, part). None if it does not exist."""
    p = len(tangents)
    n_rows = metric.diagonal.size
    weighted_tangents = (metric.matrix() @ tangents[:, 0, :n_rows].T).T
    gram = np.ascontiguousarray(weighted_tangents @ mass_tangents[:, 0, :n_rows].T, dtype=float)
    augmented = np.ascontiguousarray(np.hstack([gram, weighted_tangents]))
    if not bind(solve_augmented, augmented, p, p + n_rows, np.zeros(p))():
        return None
    is_orthogonal = mass_tangents is tangents and metric.values.size == 0
    return Precomputed(augmented[:, p:].T.copy(), gram if is_orthogonal else np.empty((0, 0)))


def bind_step(binding: Binding, work: Workspace) -> Operation:
    """The quasi-Newton step, with the matrices in `binding.precomputed`."""
    tangents = binding.evaluated.tangents[:, 0, : work.on_rows.size]
    basis = Basis(
        pseudo_inverse=binding.precomputed.pseudo_inverse,
        gram=binding.precomputed.gram,
        convergence_gram=(tangents * binding.norms.convergence.states) @ tangents.T,
        velocities=np.zeros(binding.trial.point.shape),
        no_offset=np.zeros((0, 0)),
    )
    return bind(
        _quasi_newton_step,
        binding.trial,
        binding.evaluated,
        binding.inverses,
        binding.norms,
        work,
        basis,
    )


@kernel
def _quasi_newton_step(
    trial: Trial,
    evaluated: Evaluated,
    inverses: Inverses,
    norms: Norms,
    work: Workspace,
    basis: Basis,
) -> None:
    """For each active member, the latent velocity, and the update for its stage's equation."""
    multiply_rows(evaluated.f, basis.pseudo_inverse, basis.no_offset, basis.velocities)
    for member in range(trial.active.size):
        if not trial.active[member]:
            continue
        request = trial.requests[member]
        answer = trial.answers[member]
        set_scaled(1.0, basis.velocities[member], trial.velocity[member])
        misfit = _velocity_misfit(evaluated, member, norms.metric, work, basis)
        if not continuous.evaluate_residual(trial, evaluated, member, misfit, norms.metric, work):
            continue

        answer.slope = 0.0
        if evaluated.is_fresh[member] or not serves(inverses, member, request):
            for j in range(len(work.jacobian)):
                product = evaluated.jvps[j, member : member + 1]
                multiply_rows(product, basis.pseudo_inverse, basis.no_offset, work.column)
                continuous.set_jacobian_column(request, j, work)
            if not invert(work.jacobian, inverses, member, request):
                answer.status = RANK_DEFICIENT
                continue

        newton_update(inverses, member, work.residual, trial.update[member])
        update_size = _update_size(trial, evaluated, member, norms, work, basis)
        continuous.answer_after_update(trial, member, update_size, norms.precision, work)


@inlined
def _velocity_misfit(
    evaluated: Evaluated, member: int, metric: Metric, work: Workspace, basis: Basis
) -> float:
    """|M J z' - f|, by Pythagoras' theorem where that keeps enough digits."""
    if basis.gram.size:
        whole = weighted_dot(metric.diagonal, evaluated.f[member], evaluated.f[member])
        projected = _quadratic_form(basis.gram, basis.velocities[member : member + 1], work, basis)
        if whole - projected > CANCELLED * whole:
            return math.sqrt(whole - projected)
    return continuous.velocity_misfit(evaluated, member, basis.velocities[member], metric, work)


@inlined
def _update_size(
    trial: Trial, evaluated: Evaluated, member: int, norms: Norms, work: Workspace, basis: Basis
) -> float:
    """|J update|, from the quadratic form unless it is near the state's last digits."""
    x = evaluated.x[member]
    square = _quadratic_form(basis.convergence_gram, trial.update[member : member + 1], work, basis)
    round_off = LAST_DIGITS**2 * weighted_dot(norms.convergence.states, x, x)
    if CANCELLED * square > round_off:
        return math.sqrt(square)
    return continuous.update_size(trial, evaluated, member, norms, work)


@inlined
def _quadratic_form(matrix: np.ndarray, row: np.ndarray, work: Workspace, basis: Basis) -> float:
    """row @ matrix @ row.T, for a row (1, p)."""
    multiply_rows(row, matrix, basis.no_offset, work.column)
    return dot(row[0], work.column[0])
