"""From a model of plain functions to a compiled one."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.base import Model, require_model
from fastrom._models.differences import DOUBLE
from fastrom._models.function import FunctionModel
from fastrom._models.outputs import matrix_program, outputs_of
from fastrom._models.sample import Case
from fastrom._models.step import StepModel
from fastrom._models.traced import TracedModel
from fastrom._programs.program import Program
from fastrom._support.errors import FastromWarning, InputError, TraceError

from .verify import Probe, disagreement, far_probes, probes


def trace(model: Model, mu: ArrayLike) -> Model:
    """Compile a model of plain NumPy functions, by running them on stand-in arrays.

    The result computes what the functions do, up to round-off. It has an exact sparse Jacobian,
    can be evaluated on any rows, and is saved with a reduced model. It is checked against the real
    functions at a few points before it is returned.

    Parameters
    ----------
    model : Model
        A `FunctionModel`. Any other is returned as it is.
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
    mu, functions = model.checked_mu(mu), model.functions
    start = model.initial_state(mu)
    layout, extra = model.layout(start.size), bool(model.n_inputs)
    checked = partial(_checked, model, mu, start)
    precision = partial(model.precision, start, Case(mu, 0.0, np.full(model.n_inputs, 0.5)))
    programs = {
        "velocity": checked(
            "velocity",
            functions.velocity,
            lambda *given: given[: 3 + extra],
            (model.n_inputs, start.size),
            lambda p: model.velocity(*p),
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
        programs["initial_state"] = checked(
            "initial_state",
            functions.initial_state,
            lambda x, t, mu, u: (mu,),
            (0, 0),
            lambda p: model.initial_state(p.mu),
        )
    except TraceError as error:
        if _ignores_mu(functions.initial_state, start):
            programs["initial_state"] = checked(
                "initial_state", lambda: start, lambda *_: (), (0, 0), lambda _: start
            )
        else:
            obstacles.append(error)
    try:
        programs |= {} if functions.outputs is None else {"outputs": traced_outputs(model, mu)}
    except TraceError as error:
        obstacles.append(error)
    for obstacle in obstacles:
        warnings.warn(
            f"{obstacle}. That function will be called as it is, at a cost that grows with the "
            "mesh, and a saved model will need it passed to load",
            FastromWarning,
            stacklevel=2,
        )
    compiled = TracedModel(programs, layout, model.mass, model.name, model if obstacles else None)
    compiled.names = model.names
    return compiled


def traced_outputs(model: Model, mu: np.ndarray) -> Program:
    if isinstance(model, TracedModel) and "outputs" in model.programs:
        return model.programs["outputs"]
    source: Any = getattr(model, "source", None) or model
    given: Any = source.observed if isinstance(source, StepModel) else source.functions.outputs
    start = model.initial_state(mu)
    if not callable(given):
        return matrix_program(given, start.size)
    flat = _on_parts(given, model.structure) if isinstance(model, StepModel) else given

    def real(p: Probe) -> np.ndarray:
        return outputs_of(model.outputs(start.size), p.mu, np.array([p.t]), p.x[None])[0]

    return _checked(
        model, mu, start, "outputs", flat, lambda *each: each[:3], (0, start.size), real
    )


def traced_step(model: StepModel, mu: np.ndarray) -> TracedModel:
    """As a velocity on which forward Euler takes the simulator's own steps."""
    start, step, dt, structure = model.initial_state(mu), model.step, model.dt, model.structure
    assert structure is not None
    flat, begin, extra = _flattening(structure), model.start, bool(model.n_inputs)

    def change(x: Any, *rest: Any) -> Any:
        state = _split(x.copy(), structure)
        result = step(state, *rest)
        return (flat(state if result is None else result) - x) / dt

    def real(p: Probe) -> np.ndarray:
        model.initial_state(p.mu)
        return (model.advance(*p) - p.x) / dt

    checked = partial(_checked, model, mu, start)
    programs = {
        "velocity": checked(
            "step",
            change,
            lambda *given: given[: 3 + extra],
            (model.n_inputs, start.size),
            real,
            lambda: 1e-13,
        ),
        "initial_state": checked(
            "initial_state",
            lambda mu: flat(begin(mu)),
            lambda x, t, mu, u: (mu,),
            (0, 0),
            lambda p: model.initial_state(p.mu),
        ),
        **({} if model.observed is None else {"outputs": traced_outputs(model, mu)}),
    }
    compiled = TracedModel(programs, model.layout(start.size), None, model.name)
    compiled.names, compiled.dt = model.names, dt
    return compiled


def _split(x: Any, structure: Any) -> Any:
    if any(structure.is_complex):
        raise TraceError("a complex state cannot be traced")
    return structure.arranged(
        [
            x[place].reshape(shape)[()]
            for place, shape in zip(structure.places, structure.shapes, strict=True)
        ]
    )


def _on_parts(function: Any, structure: Any) -> Any:
    return lambda x, *rest: function(_split(x, structure), *rest)


def _flattening(structure: Any) -> Any:
    return lambda state: np.concatenate([np.ravel(part) for part in structure.parts(state)])


def _checked(
    model: Model,
    mu: np.ndarray,
    start: np.ndarray,
    name: str,
    function: Any,
    arguments: Any,
    sizes: tuple[int, int],
    real: Any,
    measure_precision: Callable[[], float] = lambda: DOUBLE,
) -> Program:
    """`sizes` counts the inputs and the unknowns that the function reads."""
    from .record import record  # Solving a saved model needs none of this.

    def check(program: Program) -> str:
        quantities, precision = model.layout(start.size).quantities(), measure_precision()
        return disagreement(
            program, real, probes(start, quantities, mu, model.n_inputs), precision
        ) or disagreement(
            program, real, far_probes(start, quantities, mu, model.n_inputs, program), precision, 0
        )

    return record(function, name, arguments, (mu.size, *sizes), check)


def _ignores_mu(initial_state: Any, start: np.ndarray) -> bool:
    """Whether it gives the same state for an argument that cannot be used for anything."""
    try:
        return np.array_equal(np.ravel(initial_state(None)), start)
    except Exception:
        return False
