"""Manifold Galerkin: the latent velocity whose image is nearest to the model's velocity.

    z' = argmin_v |J(z) v - f(x_ref + g(z), t, mu)| = J(z)^+ f,    J = dg/dz

Any scheme integrates this equation, and a quasi-Newton iteration solves its implicit stages. The
approximate Jacobian, J^+ (df/dx) J, leaves out the derivative of the pseudo-inverse. Where the
manifold bends sharply that term is large, so Broyden updates estimate it within each stage.

Source: Lee and Carlberg, sections 3.2 (the projection) and 3.4 (the iteration).
"""

import math
from typing import NamedTuple

import numpy as np

from fastrom._models.sample import Operation
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.state import FINE, NON_FINITE, RANK_DEFICIENT, Trial
from fastrom._solvers.time_loop import implied_velocity
from fastrom._support.errors import InputError
from fastrom._support.jit import (
    add_scaled,
    bind,
    dot,
    fill,
    inlined,
    kernel,
    set_scaled,
)

from .base import Jets, Projection
from .dense import (
    Gauge,
    Metric,
    apply_metric,
    combine,
    norm,
    relative_change,
    solve_augmented,
)


class Galerkin(Projection):
    steps_latent_state = True

    @staticmethod
    def check(grid: TimeGrid) -> None:
        if grid.steady:
            raise InputError(
                "a steady Galerkin projection minimises nothing; use projection='lspg'"
            )

    def bind(self, trial: Trial, jets: Jets, gauge: Gauge, precision: float) -> Operation:
        (count, p), n_rows = trial.point.shape, self.metric.diagonal.size
        shared = n_rows, n_rows, (p, 2 * p + 1), (p, p + 1), p, p
        scratch = Scratch._make(map(np.zeros, (*shared, (count, p, p), (count, p), (count, p))))
        return bind(project, trial, *jets, self.metric, gauge, scratch, precision)


class Scratch(NamedTuple):
    row: np.ndarray
    weighted: np.ndarray
    projection: np.ndarray  # (p, 2 p + 1): solved, it ends in z' and then dz'/dz
    newton: np.ndarray  # (p, p + 1)
    residual: np.ndarray
    scales: np.ndarray
    correction: np.ndarray  # (member, p, p)
    last_point: np.ndarray  # (member, p)
    last_residual: np.ndarray


@kernel
def project(
    trial: Trial,
    states: np.ndarray,
    mass_states: np.ndarray,
    velocities: np.ndarray,
    metric: Metric,
    gauge: Gauge,
    s: Scratch,
    precision: float,
) -> None:
    """The three arrays are jets, (1 + p, member, row)."""
    p = len(states) - 1
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        m, step = trial.members[b], trial.step[b]
        z, rate = trial.state[b], trial.velocity[b]
        columns = p + 1 if m.given else 2 * p + 1
        total = 0.0
        for i in range(p):
            apply_metric(metric, states[1 + i, b], s.weighted)
            for j in range(columns):
                trial_vector = mass_states[1 + j, b] if j < p else velocities[j - p, b]
                s.projection[i, j] = dot(s.weighted, trial_vector)
                total += s.projection[i, j]
        size = norm(metric, states[0, b])
        if not math.isfinite(total + size):
            m.verdict = NON_FINITE
            continue
        if not solve_augmented(s.projection, p, columns, s.scales):
            m.verdict = RANK_DEFICIENT
            continue
        m.verdict, m.scale = FINE, max(m.scale, size)
        for i in range(p):
            z[i], rate[i] = trial.point[b, i], s.projection[i, p]
        set_scaled(-1.0, velocities[0, b], s.row)
        combine(rate, mass_states, b, s.row)
        m.residual = norm(metric, s.row) / m.scale if m.scale > 0 else 0.0
        if m.given:
            continue

        for i in range(p):
            s.residual[i] = m.alpha * z[i] - m.beta * rate[i] + trial.known[b, i]
            set_scaled(-m.beta, s.projection[i, p + 1 :], s.newton[i, :p])
            s.newton[i, i] += m.alpha
            s.newton[i, p] = -s.residual[i]
        _correct_jacobian(s, b, z, m.iterations == 0, precision)
        m.slope = 0.0
        for i in range(p):
            m.slope += s.residual[i] * dot(s.newton[i, :p], trial.direction[b])
        m.merit = m.step_merit = 0.5 * dot(s.residual, s.residual)
        m.step_slope = -2.0 * m.merit
        m.noise = precision * math.sqrt(2.0 * m.merit * dot(z, z))
        if not solve_augmented(s.newton, p, p + 1, s.scales):
            m.verdict = RANK_DEFICIENT
            continue
        for i in range(p):
            step[i] = s.newton[i, p]
            z[i] += step[i]
        implied_velocity(m.alpha, m.beta, z, trial.known[b], rate)
        fill(0.0, s.row)
        combine(step, states, b, s.row)
        m.size, m.overall = min(relative_change(gauge.states, s.row, states[0, b]), 1.0), math.inf
        fill(0.0, s.row)
        combine(s.residual, states, b, s.row)
        m.defect = relative_change(gauge.states, s.row, states[0, b])


@inlined
def _correct_jacobian(s: Scratch, b: int, z: np.ndarray, is_first: bool, precision: float) -> None:
    """Make `s.newton` agree with how the residual changed since the last evaluation."""
    p, correction, move = z.size, s.correction[b], s.last_point[b]
    for i in range(p):
        move[i] = z[i] - move[i]
    square = dot(move, move)
    above_round_off = square > (30 * precision) ** 2 * dot(z, z)
    for i in range(p):
        row = s.newton[i, :p]
        if is_first:
            fill(0.0, correction[i])
        elif above_round_off:
            predicted = dot(row, move) + dot(correction[i], move)
            add_scaled(
                (s.residual[i] - s.last_residual[b, i] - predicted) / square, move, correction[i]
            )
        add_scaled(1.0, correction[i], row)
    set_scaled(1.0, z, s.last_point[b])
    set_scaled(1.0, s.residual, s.last_residual[b])
