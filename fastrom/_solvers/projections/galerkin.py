"""Manifold Galerkin: the latent velocity whose image is nearest to the model's velocity.

    z' = argmin_v |J(z) v - f(x_ref + g(z), t, mu)| = J(z)^+ f,    J = dg/dz

Any scheme integrates this equation, and a quasi-Newton iteration solves its implicit stages. The
approximate Jacobian, J^+ (df/dx) J, leaves out the derivative of the pseudo-inverse. Where the
manifold bends sharply that term is large, so Broyden updates estimate it within each stage.

Source: Lee and Carlberg, sections 3.2 (the projection) and 3.4 (the iteration).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.problem import implied_velocity
from fastrom._solvers.state import FINE, LAST_DIGITS, NON_FINITE, RANK_DEFICIENT, Trial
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
    weighted_dot,
)
from fastrom._support.tiles import multiply_rows

from .base import Binding, Evaluated, Inverses, Projection, invert, serves
from .dense import (
    Gauge,
    Metric,
    apply_metric,
    combine,
    hold_all_but_first,
    norm,
    relative_change,
    solve_augmented,
)

# A move within this many round-offs of the point tells Broyden's update nothing.
ROUND_OFFS = 30
# A quadratic form that round-off may have changed by more than this is summed on the rows instead.
CANCELLED = 1e-8


class Galerkin(Projection):
    steps_latent_state = True

    @staticmethod
    def check(grid: TimeGrid) -> None:
        if grid.steady:
            raise InputError(
                "a steady Galerkin projection minimises nothing; use projection='lspg'"
            )

    def on_constant_tangents(self, tangents: np.ndarray, mass_tangents: np.ndarray) -> Any:
        p, n_rows = len(tangents), self.metric.diagonal.size
        weighted = (self.metric.matrix() @ tangents[:, 0, :n_rows].T).T
        system = np.hstack([weighted @ mass_tangents[:, 0, :n_rows].T, weighted], dtype=float)
        gram, system = system[:, :p].copy(), np.ascontiguousarray(system)
        if not bind(solve_augmented, system, p, p + n_rows, np.zeros(p))():
            return None
        is_orthogonal = mass_tangents is tangents and not self.metric.values.size
        return system[:, p:].T.copy(), gram if is_orthogonal else np.empty((0, 0))

    def bind(self, binding: Binding) -> list[Operation]:
        trial, e, inverses, gauge, precision, constant, _ = binding
        (count, p), n_rows = trial.point.shape, self.metric.diagonal.size
        s = Scratch._make(
            map(np.zeros, ((count, p), n_rows, (p, 2 * p), (1, p), (1, p), p, (0, 0)))
        )
        shared = trial, e, inverses, self.metric, gauge, s, precision
        if constant is None:
            shapes = (p, n_rows), (p, p + n_rows), (count, p + 2, p)
            curved = Curved._make([*map(np.zeros, shapes), self.is_timing])
            return [bind(_project, *shared, curved, None)]
        on_rows = e.tangents[:, 0, :n_rows]
        flat = Flat(constant[0], constant[1], (on_rows * gauge.states) @ on_rows.T)
        return [bind(_project, *shared, None, flat)]


class Scratch(NamedTuple):
    rates: np.ndarray
    row: np.ndarray
    system: np.ndarray
    residual: np.ndarray
    image: np.ndarray
    scales: np.ndarray
    nothing: np.ndarray


class Curved(NamedTuple):
    projector: np.ndarray  # J^+
    augmented: np.ndarray  # to find it in
    secants: np.ndarray  # for each member: the correction's rows, the last point and residual
    is_timing: bool


class Flat(NamedTuple):
    """On a linear basis, where a length on the rows is a quadratic form of the coordinates."""

    projector: np.ndarray  # transposed
    gram: np.ndarray  # in the metric; empty unless the projection is orthogonal in it
    gauged: np.ndarray


@kernel
def _projector(
    tangents: np.ndarray,
    mass_tangents: np.ndarray,
    b: int,
    metric: Metric,
    curved: Curved,
    scales: np.ndarray,
) -> bool:
    """(J^T W M J)^-1 J^T W"""
    augmented, out = curved.augmented, curved.projector
    p = len(out)
    for i in range(p):
        apply_metric(metric, tangents[i, b], augmented[i, p:])
        for j in range(p):
            augmented[i, j] = dot(augmented[i, p:], mass_tangents[j, b])
    if curved.is_timing:
        hold_all_but_first(augmented)
    found = solve_augmented(augmented, p, augmented.shape[1], scales)
    for i in range(p):
        set_scaled(1.0, augmented[i, p:], out[i])
    return found


@kernel
def _project(
    trial: Trial,
    e: Evaluated,
    inverses: Inverses,
    metric: Metric,
    gauge: Gauge,
    s: Scratch,
    precision: float,
    curved: Any,
    flat: Any,
) -> None:
    """One of the last two is None, and its code is never compiled."""
    p, residual = len(s.system), s.residual[0]
    if flat is not None:
        multiply_rows(e.f, flat.projector, s.nothing, s.rates)
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        request, answer, step = trial.requests[b], trial.answers[b], trial.step[b]
        z, rate, size = trial.state[b], trial.velocity[b], norm(metric, e.x[b])
        left_over = -1.0
        if curved is not None:
            if not _projector(e.tangents, e.mass_tangents, b, metric, curved, s.scales):
                answer.verdict = RANK_DEFICIENT if math.isfinite(size) else NON_FINITE
                continue
            multiply_dense(curved.projector, e.f[b], s.rates[b])
        set_scaled(1.0, trial.point[b], z)
        set_scaled(1.0, s.rates[b], rate)
        if flat is not None and flat.gram.size:
            whole = weighted_dot(metric.diagonal, e.f[b], e.f[b])
            rest = whole - _form(flat.gram, s.rates[b : b + 1], s)
            left_over = math.sqrt(rest) if rest > CANCELLED * whole else -1.0
        if left_over < 0:
            set_scaled(-1.0, e.f[b], s.row)
            combine(rate, e.mass_tangents, b, s.row)
            left_over = norm(metric, s.row)
        answer.verdict = FINE if math.isfinite(size + left_over) else NON_FINITE
        if answer.verdict != FINE:
            continue
        answer.scale = max(answer.scale, size)
        answer.residual = left_over / answer.scale if answer.scale > 0 else 0.0
        if request.given:
            continue

        for i in range(p):
            residual[i] = request.alpha * z[i] - request.beta * rate[i] + trial.known[b, i]
        answer.slope = 0.0
        if e.is_fresh[b] or not serves(inverses.made_for[b], request):
            for j in range(p):
                if flat is not None:
                    multiply_rows(e.products[j, b : b + 1], flat.projector, s.nothing, s.image)
                if curved is not None:
                    multiply_dense(curved.projector, e.products[j, b], s.image[0])
                for i in range(p):
                    s.system[i, j] = request.alpha * (i == j) - request.beta * s.image[0, i]
            if curved is not None:
                _correct(s, curved.secants[b], z, trial.iterations[b].count == 0, precision)
                for i in range(p):
                    answer.slope += residual[i] * dot(s.system[i, :p], trial.direction[b])
            if not invert(s.system, s.scales, inverses, b, request):
                answer.verdict = RANK_DEFICIENT
                continue
        for i in range(p):
            step[i] = -dot(inverses.matrices[b, i], residual)
        square = dot(residual, residual)
        answer.merit, answer.step_merit, answer.step_slope = 0.5 * square, 0.5 * square, -square
        answer.noise, answer.overall = precision * math.sqrt(square * dot(z, z)), math.inf
        change = -1.0
        if flat is not None:
            found = _form(flat.gauged, trial.step[b : b + 1], s)
            digits = LAST_DIGITS**2 * weighted_dot(gauge.states, e.x[b], e.x[b])
            change = math.sqrt(found) if CANCELLED * found > digits else -1.0
        if change < 0:
            fill(0.0, s.row)
            combine(step, e.tangents, b, s.row)
            change = relative_change(gauge.states, s.row, e.x[b])
        answer.step_size = min(change, 1.0)
        # The residual's measure is not worth a product: its ratio to the step's will do.
        answer.defect = (
            answer.step_size * math.sqrt(square / dot(step, step)) if answer.step_size > 0 else 0.0
        )
        add_scaled(1.0, step, z)
        implied_velocity(request.alpha, request.beta, z, trial.known[b], rate)


@inlined
def _form(matrix: np.ndarray, row: np.ndarray, s: Scratch) -> float:
    multiply_rows(row, matrix, s.nothing, s.image)
    return dot(row[0], s.image[0])


@inlined
def _correct(
    s: Scratch, secants: np.ndarray, z: np.ndarray, is_first: bool, precision: float
) -> None:
    """Make the system agree with how the residual changed since the last evaluation."""
    p = z.size
    move, last_residual = secants[p], secants[p + 1]
    for i in range(p):
        move[i] = z[i] - move[i]
    square = dot(move, move)
    for i in range(p):
        row = s.system[i, :p]
        if is_first:
            fill(0.0, secants[i])
        elif square > (ROUND_OFFS * precision) ** 2 * dot(z, z):
            miss = s.residual[0, i] - last_residual[i] - dot(row, move) - dot(secants[i], move)
            add_scaled(miss / square, move, secants[i])
        add_scaled(1.0, secants[i], row)
    set_scaled(1.0, z, move)
    set_scaled(1.0, s.residual[0], last_residual)
