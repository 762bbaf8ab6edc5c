"""The full model as a problem for the time loop: Newton's method on all N unknowns.

    (alpha M - beta df/dx) update = -r,    r = alpha M x - beta f(x, t, mu) + past_terms

The line search's merit is |r|^2 / 2. A full solve is always a batch of one member.

Source: Lee and Carlberg, section 2.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._support.batch import Batch, Operation
from fastrom._support.jit import bind, excess_over, inlined, kernel, reduction, set_scaled

from .linear.shifted import ShiftedSolver
from .linear.stopping import StoppingCriterion
from .problem import Problem
from .residual import implied_velocity
from .scales import Scales, absolute_tolerances
from .state import LAST_DIGITS, NON_FINITE, OK, RANK_DEFICIENT, UNDAMPED, Trial

# What a point needs once its residual is known. The slope is that of the line search.
NO_UPDATE = 0
UPDATE = 1
UPDATE_AND_SLOPE = 2

BYTES_PER_UNKNOWN = 400  # the working memory of a solve
# A residual within this many round-offs of its row's terms is as small as it can get.
ROUND_OFFS = 8.0
# Within a stage, the scales are measured again only after an update that is larger than this.
RESCALING_UPDATE = 1e-2


class FullProblem(Problem):
    """The equations of one stage of a full model. Its unknowns are the whole state."""

    default_tolerance = 1e-8
    last_attempt = UNDAMPED
    tracks_scales = True

    def __init__(self, model: Model, case: Case, start: np.ndarray | None = None) -> None:
        if start is None:
            start = model.initial_rows(case.mu, n_dofs=None)
        self.model = model
        self.layout = model.layout(start.size)
        self.start = start[None]
        self.n_equations = start.size
        self.state_is_unknown = model.mass is None
        self.precision = model.precision(start, case)
        self.linear_solver = ShiftedSolver(model.mass, direct=model.constraints is not None)

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        floor = None if atol is None else absolute_tolerances(atol, self.layout) / tolerance
        return [_Evaluator(self, trial, batch, tolerance=tolerance, floor=floor).evaluate]

    @property
    def linear_solver_name(self) -> str | None:
        return self.linear_solver.name

    def remedies(self, failure: int) -> list[str]:
        remedies = []
        if failure == RANK_DEFICIENT and self.model.mass is not None:
            remedies.append("check that the mass matrix and the equations determine every unknown")
        if self.precision > 1e-10 and failure != NON_FINITE:
            remedies.append("raise tolerance, since the velocity is computed in float32")
        return remedies


class _Equation(NamedTuple):
    """The terms of a stage's equation, each (unknown,)."""

    mass_point: np.ndarray  # M x
    velocity: np.ndarray  # f(x) at first, and in the end f after the update
    past_terms: np.ndarray
    minus_residual: np.ndarray
    state: np.ndarray  # M (x + update)


class _Evaluator:
    """Evaluates the full model at the trial's point, and answers with Newton's update."""

    def __init__(
        self,
        problem: FullProblem,
        trial: Trial,
        batch: Batch,
        *,
        tolerance: float,
        floor: np.ndarray | None,
    ) -> None:
        """`floor` is atol / tolerance for each unknown, if there is an atol."""
        n = problem.n_equations
        self.batch = batch
        self.precision = problem.precision
        self.solver = problem.linear_solver
        self.mass = problem.model.mass
        self.answer = trial.answers[0]
        self.point = trial.point[0]
        self.update = trial.update[0]
        self.direction = trial.direction[0]
        self.minus_residual = np.zeros(n)
        self.scales = Scales(trial, problem.layout, floor)
        self.lacks_floor = np.ones(n, dtype=bool) if floor is None else floor == 0
        self.evaluate_velocity, self.evaluate_jacobian = problem.model.bind_full(
            batch, trial.point, trial.velocity, self.scales.values
        )

        if self.mass is None:
            self.mass_diagonal = np.empty(0)
            self.mass_point = self.point
            self.mass_update = self.update
            self.row_weights = self.scales.weights
        else:
            self.mass_diagonal = np.abs(self.mass.diagonal())
            self.mass_point = np.zeros(n)
            self.mass_update = np.zeros(n)
            self.row_weights = np.zeros(n)
        self.criterion = StoppingCriterion(self.scales.weights, self.row_weights, tolerance)
        self.equation = _Equation(
            mass_point=self.mass_point,
            velocity=trial.velocity[0],
            past_terms=trial.past_terms[0],
            minus_residual=self.minus_residual,
            state=trial.state[0],
        )
        self.evaluate_residual = bind(
            _evaluate_residual, trial.requests, trial.answers, trial.iterations, self.equation
        )
        self.answer_after_update = bind(
            _answer_after_update,
            trial.requests,
            trial.answers,
            self.equation,
            self.point,
            self.update,
            self.mass_update,
            self.scales.weights,
            self.row_weights,
        )

    def evaluate(self) -> None:
        """The problem's one operation: velocity, residual, Jacobian, update."""
        batch = self.batch
        self.evaluate_velocity()
        if self.mass is not None:
            self.mass_point[:] = self.mass @ self.point
        need, alpha, beta, needs_scales, is_slow = self.evaluate_residual()
        if need == NO_UPDATE or batch.errors:
            return
        jacobian = self.evaluate_jacobian() if beta else None
        if batch.errors:
            return
        if needs_scales or self.scales.has_unmoved:
            self._rescale(jacobian, alpha, beta)
        try:
            self._find_update(jacobian, alpha, beta, need, is_slow)
        except Exception as error:
            if not callable(jacobian):  # Only a Jacobian's action runs the user's code this late.
                raise
            batch.errors[0] = error
            batch.active[0] = False

    def _rescale(self, jacobian: Any, alpha: float, beta: float) -> None:
        """Measure the scales again, and with them the weights of the update and the residual."""
        self.scales.refresh(jacobian, alpha, beta, self.mass_diagonal, self.minus_residual)
        if self.mass is not None:  # An algebraic row's residual has no state's units.
            squares = self.mass_diagonal**2
            np.divide(self.scales.weights, squares, out=self.row_weights, where=squares > 0)

    def _find_update(
        self, jacobian: Any, alpha: float, beta: float, need: int, is_slow: bool
    ) -> None:
        """Solve for the update, and complete the answer."""
        answer = self.answer
        minus_residual = self.minus_residual
        weights = self.scales.weights
        if is_slow:
            unsolved = self._drop_round_off(jacobian, alpha, beta)
            weights = weights * unsolved
        if need == UPDATE_AND_SLOPE:
            residual_change = self.solver.apply(jacobian, alpha, beta, self.direction)
            answer["slope"] = -minus_residual @ residual_change

        if not self.solver.solve(
            jacobian, alpha, beta, minus_residual, self.update, self.criterion
        ):
            answer["status"] = RANK_DEFICIENT
            return
        if self.mass is not None:
            self.mass_update[:] = self.mass @ self.update
        self.answer_after_update()

        if is_slow:
            self._measure_slow_update(weights, alpha)
        if self.scales.has_unmoved and self._makes_a_first_move(weights):
            # Any first move is all of an unknown's scale.
            answer["update_size"] = np.maximum(answer["update_size"], 1.0)

    def _drop_round_off(self, jacobian: Any, alpha: float, beta: float) -> np.ndarray:
        """Zero the residual of the rows that are solved, whose noise would hide the rest.

        Returns a mask of the other rows.
        """
        equation = self.equation
        terms = np.abs(alpha * equation.mass_point) + np.abs(equation.past_terms)
        terms += np.abs(beta * equation.velocity)
        if callable(jacobian):
            # An action has no entries to take the size of. Random signs keep them from cancelling.
            patterns = np.random.default_rng(0).choice([-1.0, 1.0], (2, self.point.size))
            terms += abs(beta) * sum(np.abs(jacobian @ (signs * self.point)) for signs in patterns)
        elif beta:
            terms += abs(beta) * (abs(jacobian) @ np.abs(self.point))
        unsolved = ~(np.abs(self.minus_residual) <= ROUND_OFFS * self.precision * terms)
        self.minus_residual *= unsolved

        merit = 0.5 * self.minus_residual @ self.minus_residual
        self.answer["merit"] = merit
        self.answer["update_merit"] = merit
        self.answer["update_slope"] = -2.0 * merit
        return unsolved

    def _measure_slow_update(self, weights: np.ndarray, alpha: float) -> None:
        """Measure the update with `weights`, which leave out the solved rows, and overall."""
        self.answer["update_size"], _ = _relative_sizes(
            self.point, self.update, weights, self.minus_residual, self.row_weights, alpha
        )
        # A steady residual has no state's units.
        largest_residual = np.abs(self.minus_residual).max() if alpha else math.inf
        largest = max(np.abs(self.update).max(), largest_residual)
        largest_unknown = np.abs(self.point).max()
        self.answer["overall_size"] = largest / largest_unknown if largest_unknown else math.nan

    def _makes_a_first_move(self, weights: np.ndarray) -> bool:
        """Whether the update moves an unknown that has neither a scale yet nor an atol."""
        unmoved = self.lacks_floor & (self.scales.values == 0) & (weights > 0)
        return (np.abs(self.update[unmoved]) > LAST_DIGITS * np.abs(self.point[unmoved])).any()


@kernel
def _evaluate_residual(
    requests: np.ndarray, answers: np.ndarray, iterations: np.ndarray, equation: _Equation
) -> tuple[int, float, float, bool, bool]:
    """Fill in the residual and the merit, and say what else this point needs.

    Returns (need, alpha, beta, needs_scales, is_slow), which Python reads faster than a record.
    """
    request = requests[0]
    answer = answers[0]
    iteration = iterations[0]
    alpha = request.alpha
    beta = request.beta
    merit = 0.5 * _fill_minus_residual(alpha, beta, equation)
    answer.merit = merit
    answer.slope = 0.0
    answer.update_merit = merit
    answer.update_slope = -2.0 * merit
    answer.overall_size = math.inf
    answer.status = OK if math.isfinite(merit) else NON_FINITE
    if request.evaluate_only or answer.status != OK:
        set_scaled(1.0, equation.mass_point, equation.state)
        return NO_UPDATE, alpha, beta, False, False

    # A residual that has halved meets the curvature condition without a jvp to prove it.
    needs_slope = iteration.count > 0 and merit > 0.25 * iteration.base_merit
    need = UPDATE_AND_SLOPE if needs_slope else UPDATE
    needs_scales = iteration.count == 0 or not answer.update_size <= RESCALING_UPDATE
    is_slow = iteration.is_slow or needs_slope
    return need, alpha, beta, needs_scales, is_slow


@reduction
def _fill_minus_residual(alpha: float, beta: float, equation: _Equation) -> float:
    """Store -r, and return |r|^2."""
    mass_point = equation.mass_point
    velocity = equation.velocity
    past_terms = equation.past_terms
    out = equation.minus_residual
    total = 0.0
    for i in range(out.size):
        out[i] = beta * velocity[i] - (alpha * mass_point[i] + past_terms[i])
        total += out[i] * out[i]
    return total


@kernel
def _answer_after_update(
    requests: np.ndarray,
    answers: np.ndarray,
    equation: _Equation,
    point: np.ndarray,
    update: np.ndarray,
    mass_update: np.ndarray,
    weights: np.ndarray,
    row_weights: np.ndarray,
) -> None:
    """Measure the update, and give the state and the velocity that it leads to."""
    request = requests[0]
    answer = answers[0]
    answer.update_size, answer.removed_residual = _relative_sizes(
        point, update, weights, equation.minus_residual, row_weights, request.alpha
    )
    if math.isnan(answer.update_size):
        answer.status = NON_FINITE
    state = equation.state
    for i in range(state.size):
        state[i] = equation.mass_point[i] + mass_update[i]
    if request.beta != 0:
        implied_velocity(request, state, equation.past_terms, equation.velocity)


@kernel
def _relative_sizes(
    point: np.ndarray,
    update: np.ndarray,
    weights: np.ndarray,
    residual: np.ndarray,
    row_weights: np.ndarray,
    alpha: float,
) -> tuple[float, float]:
    """The largest update, up to 1, and the largest residual, each relative to its unknown's scale.

    A steady residual has no state's units, and counts as 0.
    """
    # Squares are ordered as their bits are, with NaN on top, and a maximum of integers vectorises.
    update_bits: Any = 0
    residual_bits: Any = 0
    for i in range(point.size):
        round_off = LAST_DIGITS * abs(point[i])
        update_square = weights[i] * excess_over(update[i], round_off) ** 2
        residual_square = row_weights[i] * excess_over(residual[i], round_off) ** 2
        update_bits = max(update_bits, _bits(update_square))
        residual_bits = max(residual_bits, _bits(residual_square))
    update_size = math.sqrt(_from_bits(update_bits))
    if update_size > 1:
        update_size = 1.0
    residual_size = math.sqrt(_from_bits(residual_bits)) if alpha else 0.0
    return update_size, residual_size


@inlined
def _bits(value: float) -> Any:
    return np.float64(abs(value)).view(np.int64)


@inlined
def _from_bits(bits: Any) -> Any:
    return np.int64(bits).view(np.float64)
