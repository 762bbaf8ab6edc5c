"""A consistent initial state for a singular mass matrix.

    M x = M x0,    P f(x, t, mu, u) = 0,    where P picks out the equations with P M = 0

So what has a derivative keeps its initial value, and the rest of x0 is only a guess.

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
from .schemes import SCHEMES, Multistep, resolve
from .time_loop import TimeLoop


def suitable(model: Model, grid: TimeGrid) -> TimeGrid:
    if model.dt is not None:  # A traced step: its velocity is the change, over the step's length.
        return replace(grid.own_steps(model.dt), scheme="forward_euler")
    if grid.scheme == "step":
        raise InputError(f"{model!r} has no step of its own; choose a scheme such as 'bdf2'")
    if model.constraints is None:
        return grid
    scheme = resolve(grid.scheme)
    if (
        not isinstance(scheme, Multistep)
        or not scheme.beta[0]
        or np.abs(np.roots(scheme.beta)).max() > 1 + 1e-9
    ):
        raise InputError(
            f"the mass matrix is singular, and the scheme {grid.scheme!r} cannot integrate its "
            "algebraic equations; use an implicit one: 'backward_euler', 'bdf2' or 'bdf3'"
        )
    return grid


def start_on(model: Model, n_dofs: int, part: Part) -> Start:
    """As `Model.start_on`, but consistent."""
    if model.constraints is None:
        return model.start_on(n_dofs, part)
    return Start(
        lambda case: part.of(consistent_state(model, case)),
        lambda case: part.of(_derivatives(model, case).T).T,
    )


def consistent_state(model: Model, case: Case) -> np.ndarray:
    if case.state is not None:
        return case.state.copy()
    guess = model.initial_rows(case.mu, None)
    return guess if model.constraints is None else _solved(model, case, guess)


def settled(model: Model, case: Case) -> Case:
    """With its consistent state, which a solve needs again each time that it is decoded."""
    if model.constraints is None or case.state is not None:
        return case
    return case._replace(state=consistent_state(model, case))


def make_consistent(
    model: Model, case: Case, x: np.ndarray, derivatives: np.ndarray | None
) -> None:
    """In place, for a state between steps, whose algebraic unknowns were only interpolated."""
    x[:] = _solved(model, case, x.copy())
    if derivatives is not None:
        derivatives[:] = _derivatives(model, case._replace(state=x), derivatives)


def _solved(model: Model, case: Case, guess: np.ndarray) -> np.ndarray:
    mass, projector = model.mass, model.constraints
    assert mass is not None
    equations = FunctionModel(
        lambda x, *_: (
            mass @ (guess - x) + projector @ model.velocity(x, case.time, case.mu, case.inputs)
        ),
        lambda _: guess,
        lambda x, *_: _matrix(model, case, x),
    )
    scheme = SCHEMES["backward_euler"]
    loop = TimeLoop(
        FullProblem(equations, Case(np.empty(0))), np.empty((1, 0)), scheme, Accuracy(1e-10)
    )
    record = loop.run(steady_plan(slot_count(scheme)), np.array([0]))
    if loop.history.progress[0]["failure"]:
        raise StartError(
            f"no consistent initial state was found for mu={case.mu.tolist()}. The algebraic "
            "equations must determine the unknowns without a derivative (index 1); if they do, "
            "start closer to their solution"
        ) from loop.errors.get(0)
    return record.path[0, 0]


def _matrix(model: Model, case: Case, x: np.ndarray) -> Any:
    jacobian, projector = model.jacobian(x, case.time, case.mu, case.inputs), model.constraints
    if callable(jacobian):
        return lambda v: projector @ (jacobian @ v) - model.mass @ v
    return projector @ jacobian - model.mass


def _derivatives(model: Model, case: Case, given: np.ndarray | None = None) -> np.ndarray:
    x = consistent_state(model, case)
    sample, states = (
        model.sample(model.layout(x.size), None),
        np.zeros((1 + case.mu.size, 1, x.size)),
    )
    states[0] = x
    by_mu = sample.jets_by_mu(
        Batch.of(*case[:3]), states, np.zeros(x.size), model.precision(x, case)
    )[1:, 0]
    if given is None:
        given = model.start_on(x.size, Part(np.arange(x.size))).derivatives(case)
    matrix = _matrix(model, case, x)
    if callable(matrix):
        matrix = np.array([matrix(column) for column in np.eye(x.size)]).T
    return (
        -spla.splu(sp.csc_matrix(matrix))
        .solve(model.mass @ given.T + model.constraints @ by_mu.T)
        .T
    )
