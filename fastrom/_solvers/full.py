"""The full model as a problem for the time loop: Newton's method on all N unknowns.

    (alpha M - beta df/dx) step = -r,    r = alpha M x - beta f(x, t, mu) + known

Source: Lee and Carlberg, section 2.
"""

import math

import numpy as np

from fastrom._models.base import Batch, Model, Operation
from fastrom._solvers.linear.shifted import ShiftedSolver
from fastrom._support.jit import bind, dot, kernel, unsigned, weighted_dot

from .state import FINE, FROM_PREVIOUS, NON_FINITE, RANK_DEFICIENT, Trial
from .time_loop import Problem

EPSILON = float(np.finfo(np.float64).eps)
NO_STEP, STEP, STEP_AND_SLOPE = range(3)


class FullProblem(Problem):
    precision = EPSILON
    default_tolerance = 1e-8

    def __init__(self, model: Model, initial_state: np.ndarray) -> None:
        self.model = model
        self.layout = model.layout(initial_state.size)
        self.start = initial_state[None]
        self.n_equations = initial_state.size
        self.state_is_unknown = model.mass is None
        self.linear_solver = ShiftedSolver(model.mass)

    def last_attempt(self) -> int:
        return FROM_PREVIOUS

    def bind(self, trial: Trial, batch: Batch, tolerance: float) -> list[Operation]:
        evaluate_velocity, evaluate_jacobian = self.model.bind_full(
            batch, trial.point, trial.velocity
        )
        members, mass, solver = trial.members, self.model.mass, self.linear_solver
        point, step, direction = trial.point[0], trial.step[0], trial.direction[0]
        known, state, velocity = trial.known[0], trial.state[0], trial.velocity[0]
        defect, weights = np.zeros((2, point.size))
        sums = np.zeros(self.layout.n_channels)
        channels = unsigned(self.layout.channels())

        mass_point, mass_step = (point, step) if mass is None else np.zeros((2, point.size))
        residual = bind(_residual, members, mass_point, velocity, known, state, defect)
        update_weights = bind(_norm_weights, members, point, channels, sums, weights)
        finish = bind(_finish, members, step, mass_step, weights, known, state, velocity)

        def evaluate() -> None:
            evaluate_velocity()
            if mass is not None:
                mass_point[:] = mass @ point
            need, alpha, beta = residual()
            if need == NO_STEP or batch.errors:
                return
            jacobian = evaluate_jacobian() if beta else None
            if batch.errors:
                return
            update_weights()
            try:
                if need == STEP_AND_SLOPE:
                    members["slope"] = -defect @ solver.apply(jacobian, alpha, beta, direction)
                solved = solver.solve(jacobian, alpha, beta, defect, step, weights, tolerance)
            except Exception as error:
                if not callable(jacobian):  # Only an action runs the user's code this late.
                    raise
                batch.errors[0], batch.active[0] = error, False
                return
            if not solved:
                members["verdict"] = RANK_DEFICIENT
                return
            if mass is not None:
                mass_step[:] = mass @ step
            finish()

        return [evaluate]


@kernel
def _residual(
    members: np.ndarray,
    mass_point: np.ndarray,
    velocity: np.ndarray,
    known: np.ndarray,
    state: np.ndarray,
    defect: np.ndarray,
) -> tuple[int, float, float]:
    """Fill `defect` with minus the residual, and say what else this point needs."""
    m = members[0]
    alpha, beta = m.alpha, m.beta
    for i in range(defect.size):
        state[i] = mass_point[i]
        defect[i] = beta * velocity[i] - alpha * mass_point[i] - known[i]
    m.merit = m.step_merit = 0.5 * dot(defect, defect)
    m.slope, m.step_slope = 0.0, -2.0 * m.merit
    m.verdict = FINE if math.isfinite(m.merit) else NON_FINITE
    if m.given or m.verdict != FINE:
        return NO_STEP, alpha, beta
    # A residual that has halved meets the curvature condition without a product to prove it.
    doubtful = m.iterations > 0 and m.merit > 0.25 * m.base_merit
    return STEP_AND_SLOPE if doubtful else STEP, alpha, beta


@kernel
def _norm_weights(
    members: np.ndarray,
    point: np.ndarray,
    channels: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Weights of the norm in which each channel of the state has size 1."""
    m = members[0]
    if m.iterations > 0 and m.scale > 0:
        return
    if sums.size == 1:
        sums[0] = dot(point, point)
    else:
        for c in range(sums.size):
            sums[c] = 0.0
        for i in range(point.size):
            sums[channels[i]] += point[i] * point[i]
    total = 0.0
    for c in range(sums.size):
        total += sums[c]
    m.scale = math.sqrt(total)
    m.noise = 10.0 * EPSILON * m.scale * math.sqrt(2.0 * m.merit)
    # An empty channel is measured against the rest, and an empty state against nothing.
    floor = max(1e-20 * total, 1e-200)
    for c in range(sums.size):
        sums[c] = 1.0 / (sums.size * (sums[c] + floor))
    for i in range(point.size):
        weights[i] = sums[channels[i]]


@kernel
def _finish(
    members: np.ndarray,
    step: np.ndarray,
    mass_step: np.ndarray,
    weights: np.ndarray,
    known: np.ndarray,
    state: np.ndarray,
    velocity: np.ndarray,
) -> None:
    m = members[0]
    size = math.sqrt(weighted_dot(weights, step, step))
    if math.isnan(size):
        m.verdict = NON_FINITE
    m.size = min(size, 1.0)
    for i in range(state.size):
        state[i] += mass_step[i]
    if m.beta != 0:
        # The velocity that satisfies the stage's equation is the linearised one.
        alpha, per_beta = m.alpha, 1.0 / m.beta
        for i in range(state.size):
            velocity[i] = (alpha * state[i] + known[i]) * per_beta
