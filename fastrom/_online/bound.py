"""The a posteriori error bound, for a velocity with the Lipschitz constant kappa.

    (1 - dt kappa |beta_0|) e^n <= |r^n| + sum_(j>0) (|alpha_j| + dt kappa |beta_j|) e^(n-j)

Source: the "Error bound" theorem in Lee and Carlberg's appendix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from fastrom._models.base import Model
from fastrom._solvers.plan import STATES, VELOCITIES, whole_plan
from fastrom._solvers.schemes import resolve
from fastrom._support import checks
from fastrom._support.errors import InputError

from .reduced_model import ReducedModel, require_reduced
from .solution import Solution

ESTIMATED_AT, POWER_ITERATIONS = 20, 50


@dataclass(frozen=True)
class ErrorBound:
    """`values[n]` bounds the 2-norm of the full minus the reduced state at step n.

    If `is_estimate`, the Lipschitz constant was estimated, and the values are no guarantee.
    """

    values: np.ndarray
    lipschitz: float
    is_estimate: bool


def error_bound(
    rom: ReducedModel, solution: Solution, lipschitz: float | None = None
) -> ErrorBound:
    """Bound the error of a reduced solution from its full residuals, for either projection.

    Parameters
    ----------
    rom : ReducedModel
        The model that was solved.
    solution : Solution
        Its solution, with every step kept.
    lipschitz : float, optional
        The Lipschitz constant of the velocity (of M^-1 f with a mass matrix). Without it, the
        largest Jacobian norm along the solution stands in.

    Returns
    -------
    ErrorBound
        `values[n]` bounds the 2-norm of the error at step n. `lipschitz` is the constant used, and
        `is_estimate` says whether it was estimated.

    Raises
    ------
    InputError
        If the time step is too long for the bound to hold.
    """
    model = require_reduced(rom).projected.model
    if (
        not isinstance(solution, Solution)
        or solution.times.size != solution.stats.evaluations.size + 1
        or solution.layout.conflicts_with(rom.layout)
    ):
        raise InputError(
            f"cannot bound {solution!r:.80}; pass a time-dependent solution of this reduced "
            "model, with every step kept"
        )
    if model.constraints is not None:
        raise InputError("the bound needs an invertible mass matrix; use solution.error_estimate")
    states, times = solution.states, solution.times
    unmass = _mass_solver(model)
    if lipschitz is None:
        kappa = _largest_jacobian_norm(model, solution, unmass)
    elif (kappa := checks.number(lipschitz, "lipschitz")) < 0:
        raise InputError(f"lipschitz must not be negative, got {lipschitz}")
    plan = whole_plan(resolve(solution.scheme), times)
    worst = plan.stages[np.abs(plan.stages["beta"]).argmax()]
    if kappa * abs(worst["beta"]) >= 1:
        dt = times[worst["step"]] - times[worst["step"] - 1]
        raise InputError(
            f"the bound needs a time step dt < |alpha_0| / (|beta_0| kappa) = "
            f"{dt / abs(worst['beta']) / kappa:.3g}, but dt = {dt:.3g}, with the "
            f"{'estimated' if lipschitz is None else 'given'} Lipschitz constant {kappa:.3g}; "
            "solve with a shorter step, or use solution.error_estimate"
        )

    x, f = np.zeros((2, plan.weights.shape[2], states.shape[1]))
    bounds, values = np.zeros(len(x)), np.zeros(times.size)
    for stage, weights in zip(plan.stages, plan.weights, strict=True):
        step, slot, state = stage["step"], stage["slot"], states[stage["step"]]
        if not stage["closes_step"]:  # The recursion holds for any stand-in for an inner stage.
            back = (times[step] - stage["time"]) / (times[step] - times[step - 1])
            state = state + back * (states[step - 1] - state)
        velocity = unmass(
            model.velocity(
                state, stage["time"], solution.mu, solution.signal.at(np.array([stage["time"]]))[0]
            ),
            "N",
        )
        if not stage["is_start"]:
            past = weights[STATES] @ x - weights[VELOCITIES] @ f
            residual = np.linalg.norm(state - stage["beta"] * velocity + past)
            growth = np.abs(weights[STATES]) + kappa * np.abs(weights[VELOCITIES])
            with np.errstate(over="ignore"):  # Infinity is a true, if useless, bound.
                carried = growth[growth > 0] @ bounds[growth > 0]
                values[step] = bounds[slot] = (residual + carried) / (
                    1 - kappa * abs(stage["beta"])
                )
        x[slot], f[slot] = state, velocity
    return ErrorBound(values, kappa, lipschitz is None)


MassSolver = Callable[[np.ndarray, str], np.ndarray]


def _mass_solver(model: Model) -> MassSolver:
    return (lambda v, _: v) if model.mass is None else spla.splu(model.mass.tocsc()).solve


def _largest_jacobian_norm(model: Model, solution: Solution, unmass: MassSolver) -> float:
    largest = 0.0
    for step in np.unique(np.linspace(0, solution.times.size - 1, ESTIMATED_AT).astype(int)):
        jacobian = model.jacobian(
            solution.states[step],
            solution.times[step],
            solution.mu,
            solution.signal.at(solution.times[[step]])[0],
        )
        if not sp.issparse(jacobian):
            raise InputError(
                "the Jacobian is only an action, whose norm is unknown; pass lipschitz"
            )
        v = np.random.default_rng(0).standard_normal(jacobian.shape[1])
        for _ in range(POWER_ITERATIONS):
            image = unmass(jacobian @ (v / (np.linalg.norm(v) or 1.0)), "N")
            v = jacobian.T @ unmass(image, "T")
        largest = max(largest, float(np.linalg.norm(image)))
    return largest
