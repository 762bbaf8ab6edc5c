"""From a model of plain functions to a compiled one."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.base import Model, require_model
from fastrom._models.function import FunctionModel
from fastrom._models.outputs import matrix_program
from fastrom._models.sample import Case
from fastrom._models.traced import TracedModel
from fastrom._programs.program import Program
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, TraceError

from .verify import Probe, disagreement, probes


def trace(model: Model, mu: ArrayLike) -> Model:
    """Compile a model of plain NumPy functions, by running them on stand-in arrays.

    The result is valid for every x, t and mu. It has an exact sparse Jacobian, can be evaluated on
    any rows, and is saved with a reduced model. It is checked against the real functions before it
    is returned.

    Parameters
    ----------
    model : Model
        A `FunctionModel`. Any other is compiled already, and is returned as it is.
    mu : array_like
        A typical parameter vector, around which the trace is checked.

    Returns
    -------
    Model
        The same system.

    Raises
    ------
    InputError
        If the velocity cannot be traced, with the file, the line and a way to write it.

    Examples
    --------
    >>> model = FunctionModel(lambda x, t, mu: mu * (np.roll(x, 1) - x), lambda mu: np.ones(3))
    >>> trace(model, [1.0]).jacobian(np.zeros(3), 0.0, [2.0]).toarray()[0]
    array([-2.,  0.,  2.])
    """
    if not isinstance(require_model(model), FunctionModel):
        return model
    assert isinstance(model, FunctionModel)
    from .record import record, refusal  # Solving a saved model needs none of this.

    mu, functions = model.checked_mu(mu), model.functions
    start = model.initial_state(mu)
    layout, extra = model.layout(start.size), bool(model.n_inputs)

    def traced(
        name: str, arguments: Any, sizes: tuple[int, int], real: Any, precision: Any = None
    ) -> Program:
        function = getattr(functions, name)
        program = record(function, name, arguments, (mu.size, *sizes))
        points = probes(start, layout.quantities(), mu, model.n_inputs)
        if reason := disagreement(program, real, points, precision() if precision else 2e-16):
            raise refusal(name, function, reason)
        return program

    def velocity(p: Probe) -> np.ndarray:
        return model.velocity(p.x, p.t, p.mu, p.u)

    def precision() -> float:
        return model.precision(start, Case(mu, 0.0, np.full(model.n_inputs, 0.5)))

    programs = {
        "velocity": traced(
            "velocity",
            lambda *given: given[: 3 + extra],
            (model.n_inputs, start.size),
            velocity,
            precision,
        )
    }
    if programs["velocity"].outputs.size != start.size:
        raise InputError(
            f"velocity returned {programs['velocity'].outputs.size} values; it must return "
            f"{start.size}"
        )
    obstacles = []
    try:
        programs["initial_state"] = traced(
            "initial_state", lambda x, t, mu, u: (mu,), (0, 0), lambda p: model.initial_state(p.mu)
        )
    except TraceError as error:
        if _ignores_mu(functions.initial_state, start):
            programs["initial_state"] = record(
                lambda: start, "initial_state", lambda *_: (), (mu.size, 0, 0)
            )
        else:
            obstacles.append(error)
    if callable(functions.outputs):
        try:
            programs["outputs"] = traced(
                "outputs",
                lambda *given: given[:3],
                (0, start.size),
                lambda p: checks.real_array(
                    functions.outputs(p.x.copy(), p.t, p.mu.copy()), "outputs"
                ),
            )
        except TraceError as error:
            obstacles.append(error)
    elif functions.outputs is not None:
        programs["outputs"] = matrix_program(functions.outputs, start.size)
    for obstacle in obstacles:
        warnings.warn(
            f"{obstacle}. That function will be called as it is, at a cost that grows with the "
            "mesh, and a saved model will need it passed to load",
            FastromWarning,
            stacklevel=2,
        )
    return TracedModel(programs, layout, model.mass, model.name, model if obstacles else None)


def _ignores_mu(initial_state: Any, start: np.ndarray) -> bool:
    """Whether it gives the same state for an argument that cannot be used for anything."""
    try:
        return np.array_equal(np.ravel(initial_state(None)), start)
    except Exception:
        return False
