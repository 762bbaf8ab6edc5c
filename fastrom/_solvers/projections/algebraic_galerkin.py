"""Galerkin projection of the time-discrete residual, for a singular mass matrix.

    J(z)^T r^n(x_ref + g(z), mu) = 0

The latent velocity of `galerkin` need not exist here, since J^T M J may be singular. On an
affine manifold the two are the same wherever it does.

Source: Carlberg, Barone and Antil, J. Comput. Phys. 330 (2017), on the two orders of projecting
and discretising.
"""

import math

import numpy as np

from fastrom._models.sample import Operation
from fastrom._solvers.state import FINE, NON_FINITE, RANK_DEFICIENT, Trial
from fastrom._support.jit import bind, dot, fill, kernel, set_scaled

from .base import Jets
from .dense import (
    Gauge,
    Metric,
    apply_metric,
    combine,
    norm,
    relative_change,
    relative_size,
    solve_augmented,
)
from .galerkin import Galerkin


class AlgebraicGalerkin(Galerkin):
    steps_latent_state = False

    def bind(self, trial: Trial, jets: Jets, gauge: Gauge, precision: float) -> Operation:
        p, n_rows = trial.point.shape[1], self.metric.diagonal.size
        scratch = np.zeros((2, n_rows)), np.zeros((p, p + 1)), np.zeros(p)
        return bind(project, trial, *jets, self.metric, gauge, *scratch)


@kernel
def project(
    trial: Trial,
    states: np.ndarray,
    mass_states: np.ndarray,
    velocities: np.ndarray,
    metric: Metric,
    gauge: Gauge,
    rows: np.ndarray,
    system: np.ndarray,
    scales: np.ndarray,
) -> None:
    p, (residual, row) = len(system), (rows[0], rows[1])
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        m, step, state, velocity = (
            trial.members[b],
            trial.step[b],
            trial.state[b],
            trial.velocity[b],
        )
        set_scaled(1.0, mass_states[0, b], state)
        set_scaled(1.0, velocities[0, b], velocity)
        for i in range(residual.size):
            residual[i] = m.alpha * state[i] - m.beta * velocity[i] + trial.known[b, i]
        m.scale, m.merit, m.slope = max(m.scale, norm(metric, states[0, b])), 0.0, 0.0
        for i in range(p):
            apply_metric(metric, states[1 + i, b], row)
            for j in range(p):
                system[i, j] = m.alpha * dot(row, mass_states[1 + j, b]) - m.beta * dot(
                    row, velocities[1 + j, b]
                )
            system[i, p] = -dot(row, residual)
            m.merit += 0.5 * system[i, p] ** 2
            m.slope -= system[i, p] * dot(system[i, :p], trial.direction[b])
        m.verdict = FINE if math.isfinite(m.merit) else NON_FINITE
        m.step_merit, m.step_slope, m.noise, m.residual = m.merit, -2.0 * m.merit, 0.0, 0.0
        if m.given or m.verdict != FINE:
            continue
        if not solve_augmented(system, p, p + 1, scales):
            m.verdict = RANK_DEFICIENT
            continue
        for i in range(p):
            step[i] = system[i, p]
        combine(step, mass_states, b, state)
        combine(step, velocities, b, velocity)
        for i in range(residual.size):
            row[i] = m.alpha * state[i] - m.beta * velocity[i] + trial.known[b, i]
            residual[i] -= row[i]
        m.residual = relative_size(norm(metric, row), m.scale)
        m.defect, m.overall = relative_change(gauge.residuals, residual, state), math.inf
        fill(0.0, row)
        combine(step, states, b, row)
        m.size = min(relative_change(gauge.states, row, states[0, b]), 1.0)
