"""Derivatives of a full solution by mu, from differentiating each stage of its plan.

    (alpha M - beta df/dx) S = beta df/dmu - sum over slots s of (a[s] M S_s - b[s] V_s)
    V = (df/dx) S + df/dmu

S and V are the derivatives of a stage's state and velocity, each (parameter, unknown).

Source: the staggered direct method; Caracotsios and Stewart, Comput. Chem. Eng. 9 (1985).
"""

from typing import Any

import numpy as np

from fastrom._models.base import Model
from fastrom._models.parameter_derivatives import nudged
from fastrom._models.sample import Case, Part
from fastrom._support.batch import Batch
from fastrom._support.errors import NumericalError
from fastrom._support.memory import require_memory

from .algebraic import start_on
from .full import FullProblem
from .linear.shifted import ShiftedSolver
from .linear.stopping import StoppingCriterion
from .plan import STATES, VELOCITIES, Plan

# Iterative refinement of a linear solve stops at a correction of this relative size.
REFINEMENT_TOLERANCE = 1e-11
MOST_REFINEMENTS = 8
# The condition numbers at which a Jacobian counts as singular.
SINGULAR_IF_EXACT = 1e11
SINGULAR_IF_DIFFERENCED = 1e6


def full_derivatives(
    problem: FullProblem, case: Case, plan: Plan, points: np.ndarray, forcing: np.ndarray
) -> np.ndarray:
    """dx/dmu at the end of each step, (step, parameter, unknown).

    `points`, (stage, unknown), is the solution, and `forcing`, (stage, input), its inputs.
    """
    require_memory(8 * case.mu.size * points.size, "the sensitivities", "take fewer steps")
    equations = _SensitivityEquations(problem, case, plan, points)
    steps = []
    for stage, weights, point, inputs in zip(
        plan.stages, plan.weights, nudged(points), forcing, strict=True
    ):
        derivatives = equations.advance(stage, weights, point, inputs)
        if stage["closes_step"]:
            steps.append(derivatives)
    return np.array(steps)


class _SensitivityEquations:
    """The equations for S along one solution, with S and V of the stages in each slot."""

    def __init__(self, problem: FullProblem, case: Case, plan: Plan, points: np.ndarray) -> None:
        model = problem.model
        n = points.shape[1]
        n_slots = plan.weights.shape[2]
        self.mass = model.mass
        self.precision = problem.precision
        self.sample = model.sample(problem.layout, cells=None)
        self.solver = ShiftedSolver(model.mass, direct=model.constraints is not None)

        self.state_derivatives = np.zeros((n_slots, case.mu.size, n))
        self.state_derivatives[0] = start_on(model, n, Part(np.arange(n))).derivatives(case)
        self.velocity_derivatives = np.zeros((n_slots, case.mu.size, n))
        self.uses_past_velocities = plan.weights[:, VELOCITIES].any()

        self.scales = np.maximum(np.ptp(points, axis=0), 1e-6 * np.abs(points).max(axis=0))
        self.batch = Batch.of(case.mu, case.time, case.inputs)
        self.state = np.zeros((1, n))
        self.jets = np.zeros((1 + case.mu.size, 1, n))
        velocity = np.zeros((1, n))
        self.evaluate_velocity, self.evaluate_jacobian = model.bind_full(
            self.batch, self.state, velocity, self.scales
        )

    def advance(
        self, stage: Any, weights: np.ndarray, point: np.ndarray, inputs: np.ndarray
    ) -> np.ndarray:
        """S of the next stage, which is also stored in that stage's slot."""
        self.state[0] = point
        self.batch.inputs[0] = inputs
        self.batch.times[0] = stage["time"]
        if stage["is_start"]:
            derivatives = self.state_derivatives[stage["previous"]].copy()
        else:
            derivatives = -np.tensordot(weights[STATES], self.state_derivatives, 1)
            if not stage["combines"]:
                derivatives = self._solve_stage(stage, weights, derivatives)
        self.state_derivatives[stage["slot"]] = derivatives
        if self.uses_past_velocities:
            self.velocity_derivatives[stage["slot"]] = self._velocity_by_mu(derivatives)
        return derivatives

    def _solve_stage(self, stage: Any, weights: np.ndarray, past_states: np.ndarray) -> np.ndarray:
        """S from the stage's equation, where `past_states` is -sum_s a[s] S_s."""
        alpha = float(stage["alpha"])
        beta = float(stage["beta"])
        right_sides = past_states if self.mass is None else (self.mass @ past_states.T).T
        right_sides = right_sides + np.tensordot(weights[VELOCITIES], self.velocity_derivatives, 1)
        if beta:
            right_sides = right_sides + beta * self._velocity_by_mu(state_by_mu=0.0)
        elif self.mass is None:
            return right_sides

        self.batch.run([self.evaluate_velocity])
        jacobian = self.evaluate_jacobian() if beta else None
        solutions = [self._solve_exactly(jacobian, alpha, beta, b) for b in right_sides]
        return np.array(solutions).reshape(right_sides.shape)

    def _velocity_by_mu(self, state_by_mu: np.ndarray | float) -> np.ndarray:
        """V at the current stage, for S = `state_by_mu`."""
        self.jets[0] = self.state
        self.jets[1:, 0] = state_by_mu
        return self.sample.jets_by_mu(self.batch, self.jets, self.scales, self.precision)[1:, 0]

    def _solve_exactly(self, jacobian: Any, alpha: float, beta: float, b: np.ndarray) -> np.ndarray:
        """x with (alpha M - beta df/dx) x = b.

        An iterative solver gives a few digits at a time, so it is asked until none are missing.
        """
        smallest_scale = 1e-9 * self.scales.max() or 1.0
        weights = 1 / np.maximum(self.scales, smallest_scale) ** 2
        criterion = StoppingCriterion(weights, row_weights=weights, tolerance=0.0)
        x = np.zeros(b.size)
        correction = np.zeros(b.size)
        residual = b.copy()
        for _ in range(MOST_REFINEMENTS):
            if not self.solver.solve(jacobian, alpha, beta, residual, correction, criterion):
                raise NumericalError(
                    "a step's Jacobian is singular, so the solution has no derivative by mu there"
                )
            x += correction
            if weights @ correction**2 <= REFINEMENT_TOLERANCE**2 * (weights @ x**2):
                break
            residual = b - self.solver.apply(jacobian, alpha, beta, x)
        return x


def has_singular_jacobian(model: Model, x: np.ndarray, case: Case) -> bool:
    """Whether the Jacobian J at the steady state x is about singular, as with a conserved total.

    The condition number is estimated as |J^-1 b| |J s| / |b|^2, for an irregular b and signs s.
    """
    jacobian = model.jacobian(x, 0.0, case.mu, case.inputs)
    b = 1.5 + np.sin(np.arange(x.size))
    solution = np.zeros(x.size)
    ones = np.ones(x.size)
    criterion = StoppingCriterion(weights=ones, row_weights=ones, tolerance=0.0)
    solver = ShiftedSolver(mass=None, direct=True)
    if not solver.solve(jacobian, alpha=0.0, beta=1.0, b=b, x=solution, criterion=criterion):
        return True
    signs = np.sign(np.sin(b * 1e3))
    amplification = np.linalg.norm(solution) * np.linalg.norm(jacobian @ signs)
    limit = SINGULAR_IF_DIFFERENCED if model.uses_differences else SINGULAR_IF_EXACT
    return not amplification < limit * (b @ b)  # NaN counts as singular.
