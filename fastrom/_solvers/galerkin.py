"""Manifold Galerkin: quasi-Newton on the latent equation z' = J^+ f.

The approximate Jacobian, J^+ (df/dx) J, leaves out the derivative of the pseudo-inverse.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import dot, fill, kernel, set_scaled
from .dense import Metric, apply_metric, combine, norm, relative_size, solve_augmented
from .state import FINE, NON_FINITE, RANK_DEFICIENT, Trial


class Scratch(NamedTuple):
    row: np.ndarray
    weighted: np.ndarray
    projection: np.ndarray  # (p, 2 p + 1): solved, it ends in z' and then dz'/dz
    newton: np.ndarray  # (p, p + 1)
    residual: np.ndarray
    scales: np.ndarray


def scratch(p: int, n_rows: int) -> Scratch:
    return Scratch._make(map(np.zeros, (n_rows, n_rows, (p, 2 * p + 1), (p, p + 1), p, p)))


@kernel
def project(
    trial: Trial,
    states: np.ndarray,
    mass_states: np.ndarray,
    velocities: np.ndarray,
    metric: Metric,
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

        m.slope = 0.0
        for i in range(p):
            s.residual[i] = m.alpha * z[i] - m.beta * rate[i] + trial.known[b, i]
            set_scaled(-m.beta, s.projection[i, p + 1 :], s.newton[i, :p])
            s.newton[i, i] += m.alpha
            s.newton[i, p] = -s.residual[i]
            m.slope += s.residual[i] * dot(s.newton[i, :p], trial.direction[b])
        m.merit = m.step_merit = 0.5 * dot(s.residual, s.residual)
        m.step_slope = -2.0 * m.merit
        m.noise = precision * math.sqrt(2.0 * m.merit * dot(z, z))
        if not solve_augmented(s.newton, p, p + 1, s.scales):
            m.verdict = RANK_DEFICIENT
            continue
        for i in range(p):
            step[i] = s.newton[i, p]
        for i in range(p):
            z[i] += step[i]
            rate[i] += dot(s.projection[i, p + 1 :], step)
        fill(0.0, s.row)
        combine(step, states, b, s.row)
        m.size = relative_size(norm(metric, s.row), m.scale)
