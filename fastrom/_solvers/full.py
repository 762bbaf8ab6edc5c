"""The full model as a problem for the time loop: Newton's method on all N unknowns.

    (alpha M - beta df/dx) step = -r,    r = alpha M x - beta f(x, t, mu) + known

Source: Lee and Carlberg, section 2.
"""

import math
from typing import Any

import numpy as np

from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._support.batch import Batch, Operation
from fastrom._support.jit import above, bind, inlined, kernel, reduction, set_scaled

from .linear.goal import Goal
from .linear.shifted import ShiftedSolver
from .problem import Problem
from .residual import implied_velocity
from .scales import Scales, absolute_tolerances
from .state import LAST_DIGITS, NON_FINITE, OK, RANK_DEFICIENT, UNDAMPED, Trial

NO_STEP, STEP, STEP_AND_SLOPE = range(3)
BYTES_PER_UNKNOWN = 400
# A residual within this many round-offs of its row's terms is as small as it can get.
ROUND_OFFS = 8.0


class FullProblem(Problem):
    default_tolerance = 1e-8
    last_attempt = UNDAMPED
    tracks_scales = True

    def __init__(self, model: Model, case: Case, start: np.ndarray | None = None) -> None:
        start = model.initial_rows(case.mu, None) if start is None else start
        self.model, self.layout, self.start = model, model.layout(start.size), start[None]
        self.n_equations = start.size
        self.state_is_unknown = model.mass is None
        self.precision = model.precision(start, case)
        self.linear_solver = ShiftedSolver(model.mass, direct=model.constraints is not None)

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        floor = None if atol is None else absolute_tolerances(atol, self.layout) / tolerance
        return [_Newton(self, trial, batch, tolerance, floor).evaluate]

    @property
    def linear_solver_name(self) -> str | None:
        return self.linear_solver.name

    def remedies(self, failure: int) -> list[str]:
        found = []
        if failure == RANK_DEFICIENT and self.model.mass is not None:
            found += ["check that the mass matrix and the equations determine every unknown"]
        if self.precision > 1e-10 and failure != NON_FINITE:
            found += ["raise tolerance, since the velocity is computed in float32"]
        return found


class _Newton:
    def __init__(
        self,
        problem: FullProblem,
        trial: Trial,
        batch: Batch,
        tolerance: float,
        floor: np.ndarray | None,
    ) -> None:
        self.batch, self.precision, self.solver = batch, problem.precision, problem.linear_solver
        self.answer, self.mass = trial.answers[0], problem.model.mass
        self.point, self.step, self.direction = trial.point[0], trial.update[0], trial.direction[0]
        self.known, self.velocity = trial.past_terms[0], trial.velocity[0]
        self.scales = Scales(trial, problem.layout, floor)
        self.evaluate_velocity, self.evaluate_jacobian = problem.model.bind_full(
            batch, trial.point, trial.velocity, self.scales.values
        )
        self.defect = np.zeros(self.point.size)
        self.mass_point, self.mass_step, self.diagonal = self.point, self.step, np.empty(0)
        weights = self.row_weights = self.scales.weights
        if self.mass is not None:
            self.mass_point, self.mass_step, self.row_weights = np.zeros((3, self.point.size))
            self.diagonal = np.abs(self.mass.diagonal())
        self.goal = Goal(weights, self.row_weights, tolerance)
        self.unscaled = np.ones(self.point.size, dtype=bool) if floor is None else floor == 0
        equation = self.known, trial.state[0], self.velocity
        self.residual = bind(_residual, *trial[:3], self.mass_point, *equation, self.defect)
        measures = self.point, self.step, weights, self.defect, self.row_weights
        self.finish = bind(
            _finish, self.mass_point, self.mass_step, *equation, *trial[:2], *measures
        )

    def evaluate(self) -> None:
        batch = self.batch
        self.evaluate_velocity()
        if self.mass is not None:
            self.mass_point[:] = self.mass @ self.point
        need, alpha, beta, rescale, slow = self.residual()
        if need == NO_STEP or batch.errors:
            return
        jacobian = self.evaluate_jacobian() if beta else None
        if batch.errors:
            return
        if rescale or self.scales.has_unmoved:
            self._rescale(jacobian, alpha, beta)
        try:
            self._step(jacobian, alpha, beta, need == STEP_AND_SLOPE, slow)
        except Exception as error:
            if not callable(jacobian):  # Only an action runs the user's code this late.
                raise
            batch.errors[0], batch.active[0] = error, False

    def _rescale(self, jacobian: Any, alpha: float, beta: float) -> None:
        self.scales.refresh(jacobian, alpha, beta, self.diagonal, self.defect)
        if self.mass is not None:  # An algebraic row's residual has no state's units.
            squares = self.diagonal**2
            np.divide(self.scales.weights, squares, out=self.row_weights, where=squares > 0)

    def _step(self, jacobian: Any, alpha: float, beta: float, doubtful: bool, slow: bool) -> None:
        m, defect, step, weights = self.answer, self.defect, self.step, self.scales.weights
        if slow:
            weights = weights * self._drop_round_off(jacobian, alpha, beta)
        if doubtful:
            m["slope"] = -defect @ self.solver.apply(jacobian, alpha, beta, self.direction)
        if not self.solver.solve(jacobian, alpha, beta, defect, step, self.goal):
            m["status"] = RANK_DEFICIENT
            return
        if self.mass is not None:
            self.mass_step[:] = self.mass @ step
        self.finish()
        if slow:
            m["update_size"], _ = _sizes(self.point, step, weights, defect, self.row_weights, alpha)
            largest = max(np.abs(step).max(), np.abs(defect).max() if alpha else math.inf)
            m["overall_size"] = largest / (np.abs(self.point).max() or math.nan)
        if self.scales.has_unmoved:  # Any first move is all of an unknown's scale.
            first = self.unscaled & (self.scales.values == 0) & (weights > 0)
            if (np.abs(step[first]) > LAST_DIGITS * np.abs(self.point[first])).any():
                m["update_size"] = np.maximum(m["update_size"], 1.0)

    def _drop_round_off(self, jacobian: Any, alpha: float, beta: float) -> np.ndarray:
        """Leave out the rows that are solved, whose noise would hide the rest. Returns the rest."""
        terms = np.abs(alpha * self.mass_point) + np.abs(self.known) + np.abs(beta * self.velocity)
        if callable(jacobian):
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, self.point.size))
            terms += abs(beta) * sum(np.abs(jacobian @ (s * self.point)) for s in signs)
        elif beta:
            terms += abs(beta) * (abs(jacobian) @ np.abs(self.point))
        unsolved = ~(np.abs(self.defect) <= ROUND_OFFS * self.precision * terms)
        self.defect *= unsolved
        merit = self.answer["merit"] = self.answer["update_merit"] = 0.5 * self.defect @ self.defect
        self.answer["update_slope"] = -2.0 * merit
        return unsolved


@kernel
def _residual(
    requests: np.ndarray,
    answers: np.ndarray,
    iterations: np.ndarray,
    mass_point: np.ndarray,
    known: np.ndarray,
    state: np.ndarray,
    velocity: np.ndarray,
    defect: np.ndarray,
) -> tuple[int, float, float, bool, bool]:
    """Fill `defect` with minus the residual, and say what else this point needs."""
    m, iteration = answers[0], iterations[0]
    alpha, beta = requests[0].alpha, requests[0].beta
    m.merit = m.update_merit = 0.5 * _defect(alpha, beta, mass_point, known, velocity, defect)
    m.slope, m.update_slope, m.overall_size = 0.0, -2.0 * m.merit, math.inf
    m.status = OK if math.isfinite(m.merit) else NON_FINITE
    if requests[0].evaluate_only or m.status != OK:
        set_scaled(1.0, mass_point, state)
        return NO_STEP, alpha, beta, False, False
    # A residual that has halved meets the curvature condition without a product to prove it.
    doubtful = iteration.count > 0 and m.merit > 0.25 * iteration.base_merit
    rescale = not m.update_size <= 1e-2 or iteration.count == 0
    return STEP_AND_SLOPE if doubtful else STEP, alpha, beta, rescale, iteration.is_slow or doubtful


@reduction
def _defect(
    alpha: float,
    beta: float,
    state: np.ndarray,
    known: np.ndarray,
    velocity: np.ndarray,
    defect: np.ndarray,
) -> float:
    total = 0.0
    for i in range(defect.size):
        defect[i] = beta * velocity[i] - (alpha * state[i] + known[i])
        total += defect[i] * defect[i]
    return total


@kernel
def _sizes(
    point: np.ndarray,
    step: np.ndarray,
    weights: np.ndarray,
    defect: np.ndarray,
    row_weights: np.ndarray,
    alpha: float,
) -> tuple[float, float]:
    """The largest update and the largest residual, each relative to its unknown's scale."""
    # Squares are ordered as their bits are, with NaN on top, and a maximum of integers vectorises.
    update: Any = 0
    residual: Any = 0
    for i in range(point.size):
        floor = LAST_DIGITS * abs(point[i])
        update = max(update, _bits(weights[i] * above(step[i], floor) ** 2))
        residual = max(residual, _bits(row_weights[i] * above(defect[i], floor) ** 2))
    size, left = math.sqrt(_from_bits(update)), math.sqrt(_from_bits(residual))
    return 1.0 if size > 1 else size, left if alpha else 0.0


@inlined
def _bits(value: float) -> Any:
    return np.float64(abs(value)).view(np.int64)


@inlined
def _from_bits(bits: Any) -> Any:
    return np.int64(bits).view(np.float64)


@kernel
def _finish(
    mass_point: np.ndarray,
    mass_step: np.ndarray,
    known: np.ndarray,
    state: np.ndarray,
    velocity: np.ndarray,
    requests: np.ndarray,
    answers: np.ndarray,
    point: np.ndarray,
    step: np.ndarray,
    weights: np.ndarray,
    defect: np.ndarray,
    row_weights: np.ndarray,
) -> None:
    m, request = answers[0], requests[0]
    m.update_size, m.removed_residual = _sizes(
        point, step, weights, defect, row_weights, request.alpha
    )
    if math.isnan(m.update_size):
        m.status = NON_FINITE
    for i in range(state.size):
        state[i] = mass_point[i] + mass_step[i]
    if request.beta != 0:
        implied_velocity(request, state, known, velocity)
