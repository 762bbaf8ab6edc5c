"""Manifold LSPG: the point of the manifold that leaves the smallest residual r of each time step.

    z^n = argmin_z |r^n(x_ref + g(z), mu)|,    optionally subject to C r^n = 0

Gauss-Newton solves it. For a steady problem, r is the velocity.

Source: Lee and Carlberg, sections 3.3 (the projection) and 3.4 (the iteration). The constraint
is from Carlberg, Choi and Sargsyan, J. Comput. Phys. 371 (2018).

With a singular mass matrix Galerkin's latent velocity need not exist, and it too works on r, with
the tangents in place of r's derivatives: J^T r^n = 0. On an affine manifold the two forms agree.
Source: Carlberg, Barone and Antil, J. Comput. Phys. 330 (2017).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.schemes import RungeKutta, resolve
from fastrom._solvers.state import FINE, NON_FINITE, PENALISED, RANK_DEFICIENT, Trial
from fastrom._support.batch import Operation
from fastrom._support.errors import InputError
from fastrom._support.jit import (
    add_scaled,
    bind,
    csr_arrays,
    dot,
    fill,
    inlined,
    kernel,
    multiply_dense,
    multiply_sparse,
    set_scaled,
)

from .base import Binding, Evaluated, Inverses, Projection, invert, serves
from .dense import (
    Gauge,
    Metric,
    apply_metric,
    combine,
    hold_all_but_first,
    inner_products,
    norm,
    relative_change,
    relative_size,
    smallest_pivot,
    solve_augmented,
)
from .galerkin import Galerkin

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

    def bind(self, binding: Binding) -> list[Operation]:
        trial, evaluated, inverses, gauge, precision, _, pull_back = binding
        (count, p), (q, n_rows) = trial.point.shape, self.constraints.shape
        shapes = (1 + p, n_rows), (1 + p, n_rows), (1 + p, 1 + p), (1 + p, q), (p, 2 * p), (q, p)
        more = (q, q + 1), p + q, (p, p), p + q, (count, n_rows)
        pulled = count * bool(pull_back), evaluated.x.shape[1]
        s = Scratch._make(map(np.zeros, (*shapes, *more, pulled)))
        sums = Constraints(*csr_arrays(self.constraints))
        shared = trial, evaluated, self.metric, s
        settings = precision, self.minimises, self.is_timing
        project = bind(_project, *shared, inverses, gauge, sums, *settings)
        if pull_back is None:
            return [project]
        return [bind(_residuals, *shared), pull_back(s.left, s.pulled), project]


class AlgebraicGalerkin(Lspg):
    minimises, check = False, staticmethod(Galerkin.check)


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
    responses: np.ndarray  # (constraint, p): of the step to each multiplier
    schur: np.ndarray
    scales: np.ndarray
    triangle: np.ndarray  # (p, p): R of the derivatives' QR factors, where those are needed
    direction: np.ndarray
    left: np.ndarray  # (member, row): W r
    pulled: np.ndarray  # (member, part): (df/dx)^T W r, if the products are kept


@inlined
def _residual(trial: Trial, e: Evaluated, metric: Metric, s: Scratch, b: int) -> None:
    alpha, beta, row = trial.requests[b].alpha, trial.requests[b].beta, s.residual[0]
    u, v, known = e.mass_x[b], e.f[b], trial.known[b]
    for i in range(row.size):
        row[i] = alpha * u[i] - beta * v[i] + known[i]
    apply_metric(metric, row, s.weighted[0])


@kernel
def _residuals(trial: Trial, e: Evaluated, metric: Metric, s: Scratch) -> None:
    for b in range(trial.active.size):
        if trial.active[b]:
            _residual(trial, e, metric, s, b)
            set_scaled(1.0, s.weighted[0], s.left[b])


@kernel
def _project(
    trial: Trial,
    e: Evaluated,
    metric: Metric,
    s: Scratch,
    inverses: Inverses,
    gauge: Gauge,
    constraints: Constraints,
    precision: float,
    minimises: bool,
    is_timing: bool,
) -> None:
    p = len(s.system)
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        request, answer, step = trial.requests[b], trial.answers[b], trial.step[b]
        state, velocity, own = trial.state[b], trial.velocity[b], min(b, e.tangents.shape[1] - 1)
        alpha, beta, gradient = request.alpha, request.beta, s.products[0, 1:]
        _residual(trial, e, metric, s, b)
        set_scaled(1.0, e.mass_x[b], state)
        set_scaled(1.0, e.f[b], velocity)
        square = s.products[0, 0] = dot(s.residual[0], s.weighted[0])
        answer.verdict, answer.residual = FINE if math.isfinite(square) else NON_FINITE, 0.0
        if answer.verdict == FINE:
            answer.scale = max(answer.scale, norm(metric, state))
        if request.given or answer.verdict != FINE:
            continue

        set_scaled(1.0, trial.direction[b], s.direction)
        factored = False
        if e.is_fresh[b] or not serves(inverses.made_for[b], request):
            for j in range(p):
                set_scaled(alpha, e.mass_tangents[j, own], s.residual[1 + j])
                add_scaled(-beta, e.products[j, b], s.residual[1 + j])
                apply_metric(
                    metric,
                    s.residual[1 + j] if minimises else e.tangents[j, own],
                    s.weighted[1 + j],
                )
            if not inner_products(s.weighted, s.residual, minimises, s.products):
                answer.verdict = NON_FINITE
                continue
            if is_timing:
                hold_all_but_first(s.products[1:, 1:])
            ill_posed = minimises and smallest_pivot(s.products[1:, 1:], s.triangle) < WELL_POSED
            factored = ill_posed and e.is_fresh[b]
            independent = not factored or _orthogonalise(metric, s, precision)
            for i in range(p):
                gradient[i] = s.products[1 + i, 0]
                set_scaled(1.0, s.products[1 + i, 1:], s.system[i, :p])
            if not independent or not invert(s.system, s.scales, inverses, b, request):
                answer.verdict = RANK_DEFICIENT
                continue
            inverses.made_for[b].is_stale = ill_posed
        for i in range(0 if e.is_fresh[b] else p):
            if minimises:
                by_state = dot(s.left[b], e.mass_tangents[i, own])
                gradient[i] = alpha * by_state - beta * dot(s.pulled[b], e.tangents[i, own])
            else:
                gradient[i] = dot(s.weighted[0], e.tangents[i, own])
        penalised = request.attempt == PENALISED
        if not _step(inverses.matrices[b], penalised, step, constraints, s):
            answer.verdict = RANK_DEFICIENT
            continue
        _merits(answer, step, penalised, minimises, s)
        for j in range(p - 1 if factored else -1, -1, -1):
            step[j] -= dot(s.triangle[j, j + 1 :], step[j + 1 : p])

        change, removed = s.weighted[0], s.weighted[1]
        fill(0.0, change)
        combine(step, e.mass_tangents, b, change)
        add_scaled(1.0, change, state)
        set_scaled(alpha, change, removed)
        fill(0.0, change)
        combine(step, e.products, b, change)
        add_scaled(1.0, change, velocity)
        add_scaled(-beta, change, removed)
        answer.defect = relative_change(gauge.residuals, removed, state) if alpha else 0.0
        add_scaled(1.0, s.residual[0], removed)
        apply_metric(metric, removed, change)
        answer.residual = relative_size(math.sqrt(max(dot(removed, change), 0.0)), answer.scale)
        fill(0.0, change)
        combine(step, e.tangents, b, change)
        answer.step_size, answer.overall = (
            min(relative_change(gauge.states, change, e.x[b]), 1.0),
            math.inf,
        )
        answer.noise = (
            minimises * precision * answer.scale * math.sqrt(abs(2.0 * answer.step_merit))
        )
        if alpha == 0:  # A steady residual has the velocity's units, and its round-off.
            answer.noise = math.sqrt(precision) * abs(answer.step_merit)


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
    return inner_products(s.weighted, s.residual, True, s.products)


@inlined
def _step(
    inverse: np.ndarray, penalised: bool, step: np.ndarray, constraints: Constraints, s: Scratch
) -> bool:
    """Solve the linearised problem. Multipliers follow the step's p latent entries."""
    p, q = len(s.system), len(s.schur)
    for i in range(p):
        step[i] = -dot(inverse[i], s.products[0, 1:])
    if q == 0:
        return True
    indptr, indices, values = constraints
    for j in range(1 + p):
        multiply_sparse(indptr, indices, values, s.residual[j], s.violation[j])
    # With G the constraints' Jacobian and H the Gram matrix: G H^-1 G^T multipliers = c + G step.
    for c in range(q):
        multiply_dense(inverse, s.violation[1:, c], s.responses[c])
        for k in range(q):
            s.schur[c, k] = dot(s.responses[c], s.violation[1:, k])
        s.schur[c, c] += 1.0 / PENALTY if penalised else 0.0
        s.schur[c, q] = s.violation[0, c] + dot(s.violation[1:, c], step)
    if (q > p and not penalised) or not solve_augmented(s.schur, q, q + 1, s.scales):
        return False
    for c in range(q):
        add_scaled(-s.schur[c, q], s.responses[c], step[:p])
        step[p + c] = 0.0 if penalised else s.schur[c, q]
    return True


@inlined
def _merits(answer: Any, step: np.ndarray, penalised: bool, minimises: bool, s: Scratch) -> None:
    answer.must_verify = len(s.schur) > 0  # Conservation is checked, never inferred.
    if minimises:
        weight = PENALTY if penalised else 1.0
        answer.merit, answer.slope = _lagrangian(s.direction, weight, s)
        answer.step_merit, answer.step_slope = _lagrangian(step, weight, s)
        return
    equations = s.products[0, 1:]
    answer.merit = answer.step_merit = 0.5 * dot(equations, equations)
    answer.slope, answer.step_slope = 0.0, -2.0 * answer.merit
    for i in range(equations.size):
        answer.slope += equations[i] * dot(s.products[1 + i, 1:], s.direction)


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
