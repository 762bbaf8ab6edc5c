"""Derivatives of a full solution by mu, from differentiating each stage of its plan.

    (alpha M - beta df/dx) S = beta df/dmu - sum over slots s of (a[s] M S_s - b[s] V_s)
    V = (df/dx) S + df/dmu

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
from .linear.goal import Goal
from .linear.shifted import ShiftedSolver
from .plan import STATES, VELOCITIES, Plan

REFINEMENTS, EXACT = 8, 1e-11
SINGULAR = 1e11, 1e6  # condition numbers, for an exact Jacobian and for one from differences


def full_derivatives(
    problem: FullProblem, case: Case, plan: Plan, points: np.ndarray, forcing: np.ndarray
) -> np.ndarray:
    """(step, parameter, unknown), from the point and the inputs of every stage."""
    model, n, k = problem.model, points.shape[1], case.mu.size
    require_memory(8 * k * points.size, "the sensitivities", "take fewer steps")
    sample, solver = (
        model.sample(problem.layout, None),
        ShiftedSolver(model.mass, model.constraints is not None),
    )
    derivatives, rates = np.zeros((2, plan.weights.shape[2], k, n))
    derivatives[0] = start_on(model, n, Part(np.arange(n))).derivatives(case)
    scales = np.maximum(np.ptp(points, axis=0), 1e-6 * np.abs(points).max(axis=0))
    uses_rates, batch = plan.weights[:, VELOCITIES].any(), Batch.of(*case[:3])
    state, velocity = np.zeros((2, 1, n))
    evaluate, evaluate_jacobian = model.bind_full(batch, state, velocity, scales)
    jets, found = np.zeros((1 + k, 1, n)), []

    def rate(directions: Any) -> np.ndarray:
        jets[0], jets[1:, 0] = state, directions
        return sample.jets_by_mu(batch, jets, scales, problem.precision)[1:, 0]

    for stage, weights, state[0], batch.inputs[0] in zip(
        plan.stages, plan.weights, nudged(points), forcing, strict=True
    ):
        batch.times[0], alpha, beta = stage["time"], float(stage["alpha"]), float(stage["beta"])
        new = -np.tensordot(weights[STATES], derivatives, 1)
        if stage["is_start"]:
            new = derivatives[stage["previous"]].copy()
        elif not stage["combines"]:
            right = new if model.mass is None else (model.mass @ new.T).T
            right = (
                right
                + np.tensordot(weights[VELOCITIES], rates, 1)
                + (beta * rate(0.0) if beta else 0)
            )
            if beta or model.mass is not None:
                batch.run([evaluate])
                jacobian = evaluate_jacobian() if beta else None
                right = np.array(
                    [_solved(solver, jacobian, alpha, beta, b, scales) for b in right]
                ).reshape(k, n)
            new = right
        derivatives[stage["slot"]] = new
        if uses_rates:
            rates[stage["slot"]] = rate(new)
        found += [new] * bool(stage["closes_step"])
    return np.array(found)


def has_a_line_of_roots(model: Model, x: np.ndarray, case: Case) -> bool:
    """Whether a steady state's Jacobian is about singular, as a conserved total makes it."""
    jacobian, (b, y) = model.jacobian(x, 0.0, case.mu, case.inputs), np.zeros((2, x.size))
    b[:], ones = 1.5 + np.sin(np.arange(x.size)), np.ones(x.size)
    if not ShiftedSolver(None, direct=True).solve(jacobian, 0.0, 1.0, b, y, Goal(ones, ones, 0.0)):
        return True
    return not np.linalg.norm(y) * np.linalg.norm(jacobian @ np.sign(np.sin(b * 1e3))) < SINGULAR[
        model.uses_differences
    ] * (b @ b)


def _solved(
    solver: ShiftedSolver,
    jacobian: Any,
    alpha: float,
    beta: float,
    b: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """An iterative solver gives a few digits at a time, so it is asked until none are missing."""
    x, step, left = *np.zeros((2, b.size)), b.copy()
    weights = 1 / np.maximum(scales, 1e-9 * scales.max() or 1.0) ** 2
    for _ in range(REFINEMENTS):
        if not solver.solve(jacobian, alpha, beta, left, step, Goal(weights, weights, 0.0)):
            raise NumericalError(
                "a step's Jacobian is singular, so the solution has no derivative by mu there"
            )
        x += step
        if weights @ step**2 <= EXACT**2 * (weights @ x**2):
            break
        left = b - solver.apply(jacobian, alpha, beta, x)
    return x
