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
from fastrom._solvers.state import FINE, NON_FINITE, RANK_DEFICIENT, Trial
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

from .base import Binding, Evaluated, Inverses, Projection, invert, serves
from .dense import Gauge, Metric, apply_metric, combine, norm, relative_change, solve_augmented

# A move within this many round-offs of the point tells Broyden's update nothing.
ROUND_OFFS = 30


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
        projector, work = np.zeros((p, n_rows)), (np.zeros((p, p + n_rows)), np.zeros(p))
        found = bind(_projector, tangents, mass_tangents, 0, self.metric, *work, projector)()
        return projector if found else None

    def bind(self, binding: Binding) -> list[Operation]:
        trial, evaluated, inverses, gauge, precision, projector, _ = binding
        (count, p), n_rows, bends = trial.point.shape, self.metric.diagonal.size, projector is None
        shapes: Any = n_rows, (p * bends, p + n_rows), (p, 2 * p), p, p, (count * bends, p + 2, p)
        scratch = Scratch._make(
            [np.zeros((p, n_rows)) if bends else projector, *map(np.zeros, shapes)]
        )
        return [bind(_project, trial, evaluated, inverses, self.metric, gauge, scratch, precision)]


class Scratch(NamedTuple):
    projector: np.ndarray  # J^+
    row: np.ndarray
    augmented: np.ndarray  # to find it in; empty if it is constant
    system: np.ndarray
    residual: np.ndarray
    scales: np.ndarray
    secants: np.ndarray  # for each member: the correction's rows, the last point and residual


@kernel
def _projector(
    tangents: np.ndarray,
    mass_tangents: np.ndarray,
    b: int,
    metric: Metric,
    augmented: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
) -> bool:
    """(J^T W M J)^-1 J^T W"""
    p = len(out)
    for i in range(p):
        apply_metric(metric, tangents[i, b], augmented[i, p:])
        for j in range(p):
            augmented[i, j] = dot(augmented[i, p:], mass_tangents[j, b])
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
) -> None:
    p, bends = len(s.system), s.augmented.size > 0
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        request, answer, step = trial.requests[b], trial.answers[b], trial.step[b]
        z, rate, size = trial.state[b], trial.velocity[b], norm(metric, e.x[b])
        if bends and not _projector(
            e.tangents, e.mass_tangents, b, metric, s.augmented, s.scales, s.projector
        ):
            answer.verdict = RANK_DEFICIENT if math.isfinite(size) else NON_FINITE
            continue
        set_scaled(1.0, trial.point[b], z)
        multiply_dense(s.projector, e.f[b], rate)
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
            s.residual[i] = request.alpha * z[i] - request.beta * rate[i] + trial.known[b, i]
        answer.slope = 0.0
        if e.is_fresh[b] or not serves(inverses.made_for[b], request):
            for i in range(p):
                for j in range(p):
                    s.system[i, j] = -request.beta * dot(s.projector[i], e.products[j, b])
                s.system[i, i] += request.alpha
            if bends:
                _correct(s, s.secants[b], z, trial.iterations[b].count == 0, precision)
                for i in range(p):
                    answer.slope += s.residual[i] * dot(s.system[i, :p], trial.direction[b])
            if not invert(s.system, s.scales, inverses, b, request):
                answer.verdict = RANK_DEFICIENT
                continue
        for i in range(p):
            step[i] = -dot(inverses.matrices[b, i], s.residual)
        square = dot(s.residual, s.residual)
        answer.merit, answer.step_merit, answer.step_slope = 0.5 * square, 0.5 * square, -square
        answer.noise, answer.overall = precision * math.sqrt(square * dot(z, z)), math.inf
        fill(0.0, s.row)
        combine(step, e.tangents, b, s.row)
        answer.size = min(relative_change(gauge.states, s.row, e.x[b]), 1.0)
        # The residual's measure is not worth a product: its ratio to the step's will do.
        answer.defect = (
            answer.size * math.sqrt(square / dot(step, step)) if answer.size > 0 else 0.0
        )
        add_scaled(1.0, step, z)
        implied_velocity(request.alpha, request.beta, z, trial.known[b], rate)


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
            miss = s.residual[i] - last_residual[i] - dot(row, move) - dot(secants[i], move)
            add_scaled(miss / square, move, secants[i])
        add_scaled(1.0, secants[i], row)
    set_scaled(1.0, z, move)
    set_scaled(1.0, s.residual, last_residual)
