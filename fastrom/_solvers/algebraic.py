"""A consistent initial state for a singular mass matrix.

    M x = M x0,    P f(x, t, mu, u) = 0,    where P picks out the equations with P M = 0

So what has a derivative keeps its initial value, and the rest of x0 is only a guess. P is
`Model.constraints`. The two conditions are solved as one, M (x0 - x) + P f(x) = 0.

Source: Hairer and Wanner, "Solving Ordinary Differential Equations II", section VI.1.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from fastrom._models.base import Model
from fastrom._models.function import FunctionModel
from fastrom._models.sample import Case, Part, Start
from fastrom._support.batch import Batch
from fastrom._support.errors import InputError, StartError

from .full import FullProblem
from .grid import TimeGrid
from .plan import slot_count, steady_plan
from .problem import Accuracy
from .schemes import SCHEMES, Multistep, Scheme, resolve
from .state import OK
from .time_loop import TimeLoop

TOLERANCE = 1e-10


def grid_for_model(model: Model, grid: TimeGrid) -> TimeGrid:
    """The grid on which `model` is solved if `grid` is asked for. An unfit scheme is refused."""
    if model.dt is not None:  # A traced step: its velocity is the change, over the step's length.
        return replace(grid.own_steps(model.dt), scheme="forward_euler")
    if grid.scheme == "step":
        raise InputError(f"{model!r} has no step of its own; choose a scheme such as 'bdf2'")
    if model.constraints is not None and not _integrates_algebraic_equations(resolve(grid.scheme)):
        raise InputError(
            f"the mass matrix is singular, and the scheme {grid.scheme!r} cannot integrate its "
            "algebraic equations; use an implicit one: 'backward_euler', 'bdf2' or 'bdf3'"
        )
    return grid


def _integrates_algebraic_equations(scheme: Scheme) -> bool:
    """Whether it is an implicit multistep scheme under which their errors do not grow."""
    if not isinstance(scheme, Multistep) or scheme.beta[0] == 0:
        return False
    # On those equations, a step reads sum_j beta_j P f^(n-j) = 0.
    return bool(np.abs(np.roots(scheme.beta)).max() <= 1 + 1e-9)


def start_on(model: Model, n_dofs: int, part: Part) -> Start:
    """The initial state on a part, as from `Model.start_on`, but consistent."""
    if model.constraints is None:
        return model.start_on(n_dofs, part)
    return Start(
        value=lambda case: part.of(consistent_state(model, case)),
        exact_derivatives=lambda case: part.of(_consistent_derivatives(model, case).T).T,
    )


def consistent_state(model: Model, case: Case) -> np.ndarray:
    """The whole initial state, with any algebraic equations solved."""
    if case.state is not None:
        return case.state.copy()
    guess = model.initial_rows(case.mu, n_dofs=None)
    if model.constraints is None:
        return guess
    return _solve_conditions(model, case, guess)


def with_consistent_state(model: Model, case: Case) -> Case:
    """`case` with its consistent state, which a solve needs again each time that it is decoded."""
    if model.constraints is None or case.state is not None:
        return case
    return case._replace(state=consistent_state(model, case))


def make_consistent(
    model: Model, case: Case, x: np.ndarray, derivatives: np.ndarray | None
) -> None:
    """Correct a state between steps, whose algebraic unknowns were only interpolated.

    It changes `x` in place, and its `derivatives`, (parameter, unknown), if there are any.
    """
    x[:] = _solve_conditions(model, case, x.copy())
    if derivatives is not None:
        derivatives[:] = _consistent_derivatives(model, case._replace(state=x), derivatives)


def _solve_conditions(model: Model, case: Case, guess: np.ndarray) -> np.ndarray:
    """The root of M (guess - x) + P f(x), found as the steady state of a model of its own."""
    mass = model.mass
    projector = model.constraints
    assert mass is not None

    def conditions(x: np.ndarray, *_: Any) -> np.ndarray:
        return mass @ (guess - x) + projector @ model.velocity(x, case.time, case.mu, case.inputs)

    def jacobian(x: np.ndarray, *_: Any) -> Any:
        return _jacobian_of_conditions(model, case, x)

    equations = FunctionModel(conditions, lambda _: guess, jacobian)
    problem = FullProblem(equations, Case(mu=np.empty(0)))
    scheme = SCHEMES["backward_euler"]
    loop = TimeLoop(problem, mus=np.empty((1, 0)), scheme=scheme, accuracy=Accuracy(TOLERANCE))
    record = loop.run(steady_plan(slot_count(scheme)), kept_steps=np.array([0]))
    if loop.history.progress[0]["failure"] != OK:
        raise StartError(
            f"no consistent initial state was found for mu={case.mu.tolist()}. The algebraic "
            "equations must determine the unknowns without a derivative (index 1); if they do, "
            "start closer to their solution"
        ) from loop.errors.get(0)
    return record.path[0, 0]


def _jacobian_of_conditions(model: Model, case: Case, x: np.ndarray) -> Any:
    """P df/dx - M, as a function of a vector if the model gives only its Jacobian's action."""
    jacobian = model.jacobian(x, case.time, case.mu, case.inputs)
    projector = model.constraints
    if callable(jacobian):
        return lambda v: projector @ (jacobian @ v) - model.mass @ v
    return projector @ jacobian - model.mass


def _consistent_derivatives(
    model: Model, case: Case, guess_by_mu: np.ndarray | None = None
) -> np.ndarray:
    """dx/dmu of the consistent state, (parameter, unknown).

        (P df/dx - M) dx/dmu = -(M dx0/dmu + P df/dmu)

    `guess_by_mu` is dx0/dmu. By default it is that of the model's initial state.
    """
    x = consistent_state(model, case)
    n = x.size
    sample = model.sample(model.layout(n), cells=None)
    jets = np.zeros((1 + case.mu.size, 1, n))
    jets[0] = x
    batch = Batch.of(case.mu, case.time, case.inputs)
    velocity_by_mu = sample.jets_by_mu(batch, jets, np.zeros(n), model.precision(x, case))[1:, 0]
    if guess_by_mu is None:
        guess_by_mu = model.start_on(n, Part(np.arange(n))).derivatives(case)

    matrix = _jacobian_of_conditions(model, case, x)
    if callable(matrix):
        matrix = np.array([matrix(column) for column in np.eye(n)]).T
    factors = spla.splu(sp.csc_matrix(matrix))
    conditions_by_mu = model.mass @ guess_by_mu.T + model.constraints @ velocity_by_mu.T
    return -factors.solve(conditions_by_mu).T
