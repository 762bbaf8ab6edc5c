"""Manifold LSPG: the point of the manifold that leaves the smallest residual r of each time step.

    z^n = argmin_z |r^n(x_ref + g(z), mu)|,    optionally subject to C r^n = 0

Gauss-Newton solves it. For a steady problem, r is the velocity.

Source: Lee and Carlberg, sections 3.3 (the projection) and 3.4 (the iteration). The constraint
is from Carlberg, Choi and Sargsyan, J. Comput. Phys. 371 (2018).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastrom._models.sample import Operation
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.schemes import RungeKutta, resolve
from fastrom._solvers.state import FINE, NON_FINITE, PENALISED, RANK_DEFICIENT, Trial
from fastrom._support.errors import InputError
from fastrom._support.jit import (
    add_scaled,
    bind,
    csr_arrays,
    dot,
    fill,
    inlined,
    kernel,
    multiply_sparse,
    set_scaled,
)

from .base import Jets, Projection
from .dense import (
    Gauge,
    Metric,
    apply_metric,
    combine,
    gram,
    norm,
    relative_change,
    relative_size,
    smallest_pivot,
    solve_augmented,
)

# The weight of |C r|^2 when it cannot be zero. C's rows are unit vectors in the metric's dual.
PENALTY = 1e3
# Below this pivot of the scaled Gram matrix, the normal equations have lost half their digits.
WELL_POSED = 1e-8


class Lspg(Projection):
    steps_latent_state, minimises = False, True

    @staticmethod
    def check(grid: TimeGrid) -> None:
        if isinstance(resolve(grid.scheme), RungeKutta):
            raise InputError(
                f"LSPG needs a linear multistep scheme, not {grid.scheme!r}; choose one such as "
                "'bdf2', or use projection='galerkin'"
            )

    def bind(self, trial: Trial, jets: Jets, gauge: Gauge, precision: float) -> Operation:
        p, (q, n_rows) = trial.point.shape[1], self.constraints.shape
        shapes = (1 + p, n_rows), (1 + p, n_rows), (1 + p, 1 + p), (1 + p, q), (p, p + 1 + q)
        scratch = Scratch._make(map(np.zeros, (*shapes, (q, q + 1), p + q, (p, p), p + q)))
        sums = Constraints(*csr_arrays(self.constraints))
        return bind(project, trial, *jets, self.metric, gauge, sums, scratch, precision)


class Constraints(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray


class Scratch(NamedTuple):
    residual: np.ndarray  # (1 + p, row): r, then its derivatives
    weighted: np.ndarray
    products: np.ndarray  # (1 + p, 1 + p)
    violation: np.ndarray  # (1 + p, constraint): C r, then its derivatives
    system: np.ndarray
    schur: np.ndarray
    scales: np.ndarray
    triangle: np.ndarray  # (p, p): R of the derivatives' QR factors, where those are needed
    direction: np.ndarray


@kernel
def project(
    trial: Trial,
    states: np.ndarray,
    mass_states: np.ndarray,
    velocities: np.ndarray,
    metric: Metric,
    gauge: Gauge,
    constraints: Constraints,
    s: Scratch,
    precision: float,
) -> None:
    """The three arrays are jets, (1 + p, member, row)."""
    p = len(states) - 1
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        m, step = trial.members[b], trial.step[b]
        state, velocity, known = trial.state[b], trial.velocity[b], trial.known[b]
        alpha, beta = m.alpha, m.beta
        for j in range(1 + p):
            row, u, v = s.residual[j], mass_states[j, b], velocities[j, b]
            for i in range(row.size):
                row[i] = alpha * u[i] - beta * v[i]
            if j == 0:
                for i in range(row.size):
                    row[i] += known[i]
                    state[i], velocity[i] = u[i], v[i]
            apply_metric(metric, row, s.weighted[j])
        if not gram(s.residual, s.weighted, s.products):
            m.verdict = NON_FINITE
            continue
        m.verdict, m.residual = FINE, 0.0
        m.scale = max(m.scale, norm(metric, state))
        if m.given:
            continue
        set_scaled(1.0, trial.direction[b], s.direction)
        factored = smallest_pivot(s.products[1:, 1:], s.triangle) < WELL_POSED
        independent = not factored or _orthogonalise(metric, s, precision)
        if not independent or not _gauss_newton_step(m, s.direction, step, constraints, s):
            m.verdict = RANK_DEFICIENT
            continue

        gradient, change = s.products[0, 1:], s.weighted[0]
        left_over = s.products[0, 0] + 2.0 * dot(gradient, step)
        for j in range(p):
            left_over += step[j] * dot(s.products[1 + j, 1:], step)
        m.residual = relative_size(math.sqrt(max(left_over, 0.0)), m.scale)
        m.noise = precision * m.scale * math.sqrt(abs(2.0 * m.step_merit))
        if alpha == 0:  # A steady residual has the velocity's units, and its round-off.
            m.noise = math.sqrt(precision) * abs(m.step_merit)
        fill(0.0, change)
        for j in range(p):
            add_scaled(step[j], s.residual[1 + j], change)
        m.defect = relative_change(gauge.residuals, change, state) if alpha else 0.0
        for j in range(p - 1 if factored else -1, -1, -1):
            step[j] -= dot(s.triangle[j, j + 1 :], step[j + 1 : p])
        fill(0.0, change)
        combine(step, states, b, change)
        m.size, m.overall = min(relative_change(gauge.states, change, states[0, b]), 1.0), math.inf
        combine(step, mass_states, b, state)
        combine(step, velocities, b, velocity)


@kernel
def _orthogonalise(metric: Metric, s: Scratch, precision: float) -> bool:
    """Change to latent coordinates in which the residual's derivatives are orthogonal.

    A few rows that are far larger than the rest, as a penalty's are, would otherwise drown them.
    Gram-Schmidt runs twice, since once leaves the large rows' round-off.
    """
    p = len(s.triangle)
    for j in range(p):
        column = s.residual[1 + j]
        fill(0.0, s.triangle[j])
        for turn in range(2 * j):
            k = turn % j
            share = dot(s.weighted[1 + k], column) / dot(s.weighted[1 + k], s.residual[1 + k])
            add_scaled(-share, s.residual[1 + k], column)
            s.triangle[k, j] += share
        apply_metric(metric, column, s.weighted[1 + j])
        if not dot(column, s.weighted[1 + j]) > (10 * precision) ** 2 * s.products[1 + j, 1 + j]:
            return False
    for j in range(p):
        s.direction[j] += dot(s.triangle[j, j + 1 :], s.direction[j + 1 : p])
    return gram(s.residual, s.weighted, s.products)


@inlined
def _gauss_newton_step(
    m: Any, direction: np.ndarray, step: np.ndarray, constraints: Constraints, s: Scratch
) -> bool:
    """Minimise the linearised residual. Multipliers follow the step's p latent entries."""
    p, q = len(s.system), len(s.schur)
    for j in range(1 + p if q else 0):
        indptr, indices, values = constraints
        multiply_sparse(indptr, indices, values, s.residual[j], s.violation[j])
    for i in range(p):
        for j in range(p):
            s.system[i, j] = s.products[1 + i, 1 + j]
        s.system[i, p] = -s.products[0, 1 + i]
        for c in range(q):
            s.system[i, p + 1 + c] = s.violation[1 + i, c]
    if not solve_augmented(s.system, p, p + 1 + q, s.scales):
        return False
    # With G the constraints' Jacobian and H the Gram matrix: G H^-1 G^T multipliers = c + G step.
    penalised = m.attempt == PENALISED
    for c in range(q):
        for k in range(q + 1):
            total = s.violation[0, c] if k == q else 0.0
            for i in range(p):
                total += s.violation[1 + i, c] * s.system[i, p if k == q else p + 1 + k]
            s.schur[c, k] = total + (1.0 / PENALTY if penalised and k == c else 0.0)
    if (q > p and not penalised) or not solve_augmented(s.schur, q, q + 1, s.scales):
        return False
    for i in range(p):
        step[i] = s.system[i, p]
        for c in range(q):
            step[i] -= s.system[i, p + 1 + c] * s.schur[c, q]
    for c in range(q):
        step[p + c] = 0.0 if penalised else s.schur[c, q]
    if q:  # Conservation is to be checked by an evaluation, not inferred from earlier steps.
        m.rate = 1.0
    weight = PENALTY if penalised else 1.0
    m.merit, m.slope = _lagrangian(direction, weight, s)
    m.step_merit, m.step_slope = _lagrangian(step, weight, s)
    return True


@inlined
def _lagrangian(direction: np.ndarray, weight: float, s: Scratch) -> tuple[float, float]:
    """|r|^2 / 2 + multipliers . c + weight |c|^2 / 2, and its slope along `direction`."""
    p = len(s.system)
    merit, slope = 0.5 * s.products[0, 0], dot(s.products[0, 1:], direction)
    for c in range(len(s.schur)):
        value, multiplier = s.violation[0, c], direction[p + c]
        merit += (multiplier + 0.5 * weight * value) * value
        for i in range(p):
            slope += (multiplier + weight * value) * s.violation[1 + i, c] * direction[i]
    return merit, slope
