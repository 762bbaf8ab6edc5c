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
from fastrom._solvers.plan import STATES, VELOCITIES, Plan, whole_plan
from fastrom._solvers.schemes import resolve
from fastrom._support import checks
from fastrom._support.errors import InputError

from .reduced_model import ReducedModel, require_reduced
from .solution import Solution

N_ESTIMATED_STEPS = 20  # at which the Jacobian's norm is taken, to estimate kappa
POWER_ITERATIONS = 50

# Solves M y = v for (v, "N"), and the transposed system for (v, "T").
MassSolver = Callable[[np.ndarray, str], np.ndarray]


@dataclass(frozen=True)
class ErrorBound:
    """What `error_bound` returns.

    `values[n]` bounds the 2-norm of the full minus the reduced state at step n. If `is_estimate`,
    the Lipschitz constant was estimated, and the values are no guarantee.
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
    solve_mass = _mass_solver(model)
    is_estimate = lipschitz is None
    if is_estimate:
        kappa = _largest_jacobian_norm(model, solution, solve_mass)
    else:
        kappa = checks.number(lipschitz, "lipschitz")
        if kappa < 0:
            raise InputError(f"lipschitz must not be negative, got {lipschitz}")
    plan = whole_plan(resolve(solution.scheme), solution.times)
    _require_short_steps(plan, solution.times, kappa, is_estimate=is_estimate)
    values = _bounds(model, solution, plan, kappa, solve_mass)
    return ErrorBound(values, kappa, is_estimate)


def _require_short_steps(plan: Plan, times: np.ndarray, kappa: float, *, is_estimate: bool) -> None:
    """Raise unless 1 - dt kappa |beta_0| is positive in every stage. A stage's beta includes dt."""
    worst = plan.stages[np.abs(plan.stages["beta"]).argmax()]
    beta = abs(worst["beta"])
    if kappa * beta >= 1:
        dt = times[worst["step"]] - times[worst["step"] - 1]
        raise InputError(
            f"the bound needs a time step dt < |alpha_0| / (|beta_0| kappa) = "
            f"{dt / beta / kappa:.3g}, but dt = {dt:.3g}, with the "
            f"{'estimated' if is_estimate else 'given'} Lipschitz constant {kappa:.3g}; "
            "solve with a shorter step, or use solution.error_estimate"
        )


def _bounds(
    model: Model, solution: Solution, plan: Plan, kappa: float, solve_mass: MassSolver
) -> np.ndarray:
    """The bound e^n at each step, by the recursion above over the plan's stages."""
    n_slots = plan.weights.shape[2]
    n_times, n_dofs = solution.states.shape
    # The earlier stages, in the same slots as in the time loop.
    past_states = np.zeros((n_slots, n_dofs))
    past_velocities = np.zeros((n_slots, n_dofs))
    past_bounds = np.zeros(n_slots)
    bounds = np.zeros(n_times)
    for stage, weights in zip(plan.stages, plan.weights, strict=True):
        slot = stage["slot"]
        state = _stage_state(solution, stage)
        inputs = solution.signal.at(np.array([stage["time"]]))[0]
        velocity = solve_mass(model.velocity(state, stage["time"], solution.mu, inputs), "N")
        if not stage["is_start"]:
            past_terms = weights[STATES] @ past_states - weights[VELOCITIES] @ past_velocities
            residual = np.linalg.norm(state - stage["beta"] * velocity + past_terms)
            growth = np.abs(weights[STATES]) + kappa * np.abs(weights[VELOCITIES])
            is_read = growth > 0
            with np.errstate(over="ignore"):  # Infinity is a true, if useless, bound.
                carried = growth[is_read] @ past_bounds[is_read]
                bound = (residual + carried) / (1 - kappa * abs(stage["beta"]))
            past_bounds[slot] = bound
            bounds[stage["step"]] = bound
        past_states[slot] = state
        past_velocities[slot] = velocity
    return bounds


def _stage_state(solution: Solution, stage: np.void) -> np.ndarray:
    """The reduced solution's state at a stage.

    Inner stages are not kept. The recursion holds for any stand-in, so they are interpolated.
    """
    step = stage["step"]
    state = solution.states[step]
    if stage["closes_step"]:
        return state
    times = solution.times
    share_before_end = (times[step] - stage["time"]) / (times[step] - times[step - 1])
    return state + share_before_end * (solution.states[step - 1] - state)


def _mass_solver(model: Model) -> MassSolver:
    if model.mass is None:
        return lambda vector, _: vector
    return spla.splu(model.mass.tocsc()).solve


def _largest_jacobian_norm(model: Model, solution: Solution, solve_mass: MassSolver) -> float:
    """The largest 2-norm of M^-1 df/dx at some evenly spread steps, by power iteration."""
    largest = 0.0
    steps = np.linspace(0, solution.times.size - 1, N_ESTIMATED_STEPS).astype(int)
    for step in np.unique(steps):
        inputs = solution.signal.at(solution.times[[step]])[0]
        jacobian = model.jacobian(solution.states[step], solution.times[step], solution.mu, inputs)
        if not sp.issparse(jacobian):
            raise InputError(
                "the Jacobian is only an action, whose norm is unknown; pass lipschitz"
            )
        vector = np.random.default_rng(0).standard_normal(jacobian.shape[1])
        for _ in range(POWER_ITERATIONS):
            direction = vector / (np.linalg.norm(vector) or 1.0)
            image = solve_mass(jacobian @ direction, "N")
            vector = jacobian.T @ solve_mass(image, "T")
        largest = max(largest, float(np.linalg.norm(image)))
    return largest
