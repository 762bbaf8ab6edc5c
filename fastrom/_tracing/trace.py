"""The tracer's entry points: from a model of plain functions to a checked `TracedModel`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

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

STEP_PRECISION = 1e-13  # the relative round-off that is assumed of a simulator's step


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
    mu = model.checked_mu(mu)
    functions = model.functions
    start = model.initial_state(mu)
    layout = model.layout(start.size)
    tracer = _Tracer(model, mu, start)
    case = Case(mu, 0.0, np.full(model.n_inputs, 0.5))
    velocity = tracer.dynamics(
        "velocity",
        functions.velocity,
        real=lambda probe: model.velocity(*probe),
        measure_precision=partial(model.precision, start, case),
    )
    if velocity.outputs.size != start.size:
        raise InputError(
            f"velocity returned {velocity.outputs.size} values; it must return {start.size}"
        )

    # The other two functions may stay in Python.
    programs = {"velocity": velocity}
    refusals = []
    try:
        programs["initial_state"] = tracer.initial_state(functions.initial_state)
    except TraceError as error:
        if _ignores_mu(functions.initial_state, start):
            programs["initial_state"] = tracer.constant_initial_state()
        else:
            refusals.append(error)
    if functions.outputs is not None:
        try:
            programs["outputs"] = traced_outputs(model, mu)
        except TraceError as error:
            refusals.append(error)
    for refusal in refusals:
        warnings.warn(
            f"{refusal}. That function will be called as it is, at a cost that grows with the "
            "mesh, and a saved model will need it passed to load",
            FastromWarning,
            stacklevel=2,
        )
    source = model if refusals else None
    compiled = TracedModel(programs, layout, model.mass, model.name, source)
    compiled.names = model.names
    return compiled


def traced_outputs(model: Model, mu: np.ndarray) -> Program:
    """The program of a model's outputs, which were given as a matrix or as a function."""
    if isinstance(model, TracedModel) and "outputs" in model.programs:
        return model.programs["outputs"]
    source: Any = getattr(model, "source", None) or model
    outputs: Any = (
        source.user_outputs if isinstance(source, StepModel) else source.functions.outputs
    )
    start = model.initial_state(mu)
    if not callable(outputs):
        return matrix_program(outputs, start.size)
    if isinstance(model, StepModel):
        outputs = _on_parts(outputs, model.structure)

    def real(probe: Probe) -> np.ndarray:
        times = np.array([probe.t])
        return outputs_of(model.outputs(start.size), probe.mu, times, probe.x[None])[0]

    return _Tracer(model, mu, start).checked_program(
        "outputs", outputs, lambda x, t, mu, u: (x, t, mu), real=real, n_states=start.size
    )


def traced_step(model: StepModel, mu: np.ndarray) -> TracedModel:
    """Trace a simulator's step, as the velocity on which forward Euler takes that same step."""
    start = model.initial_state(mu)
    # The sandbox copies all that a traced closure refers to, so those below leave `model` out.
    step = model.step
    dt = model.dt
    make_state = model.user_initial_state
    structure = model.structure
    assert structure is not None
    flatten = _flattening(structure)

    def velocity(x: Any, *rest: Any) -> Any:
        state = _split(x.copy(), structure)
        result = step(state, *rest)
        return (flatten(state if result is None else result) - x) / dt

    def real_velocity(probe: Probe) -> np.ndarray:
        model.initial_state(probe.mu)
        return (model.advance(*probe) - probe.x) / dt

    tracer = _Tracer(model, mu, start)
    programs = {
        "velocity": tracer.dynamics(
            "step", velocity, real=real_velocity, measure_precision=lambda: STEP_PRECISION
        ),
        "initial_state": tracer.initial_state(lambda mu: flatten(make_state(mu))),
    }
    if model.user_outputs is not None:
        programs["outputs"] = traced_outputs(model, mu)
    compiled = TracedModel(programs, model.layout(start.size), None, model.name)
    compiled.names = model.names
    compiled.dt = dt
    return compiled


class _Tracer(NamedTuple):
    """Records a model's functions, and checks each program around one mu and its initial state."""

    model: Model
    mu: np.ndarray
    start: np.ndarray

    def dynamics(
        self,
        name: str,
        function: Any,
        *,
        real: Callable[[Probe], np.ndarray],
        measure_precision: Callable[[], float],
    ) -> Program:
        """The program of a function of x, t and mu, and of u too if the model has inputs."""
        n_inputs = self.model.n_inputs
        return self.checked_program(
            name,
            function,
            lambda x, t, mu, u: (x, t, mu, u) if n_inputs else (x, t, mu),
            real=real,
            n_inputs=n_inputs,
            n_states=self.start.size,
            measure_precision=measure_precision,
        )

    def initial_state(self, function: Any) -> Program:
        """The program of a function of mu that gives the model's initial state."""
        return self.checked_program(
            "initial_state",
            function,
            lambda x, t, mu, u: (mu,),
            real=lambda probe: self.model.initial_state(probe.mu),
        )

    def constant_initial_state(self) -> Program:
        """The program that gives `start` for every mu."""
        start = self.start
        return self.checked_program(
            "initial_state", lambda: start, lambda x, t, mu, u: (), real=lambda _: start
        )

    def checked_program(
        self,
        name: str,
        function: Any,
        arguments: Callable[[Any, Any, Any, Any], tuple[Any, ...]],
        *,
        real: Callable[[Probe], np.ndarray],
        n_inputs: int = 0,
        n_states: int = 0,
        measure_precision: Callable[[], float] = lambda: DOUBLE,
    ) -> Program:
        """Record `function(*arguments(x, t, mu, u))`, and refuse it unless it agrees with `real`.

        `n_inputs` and `n_states` count the entries of u and x that the function reads.
        """
        from .record import record  # Solving a saved model needs none of this.

        model, mu, start = self

        def check(program: Program) -> str:
            quantities = model.layout(start.size).quantities()
            precision = measure_precision()
            near = probes(start, quantities, mu, model.n_inputs)
            if reason := disagreement(program, real, near, precision):
                return reason
            far = far_probes(start, quantities, mu, model.n_inputs, program)
            return disagreement(program, real, far, precision, fewest=0)

        return record(function, name, arguments, (mu.size, n_inputs, n_states), check)


def _split(x: Any, structure: Any) -> Any:
    """The flat state x as the arrays and numbers that a simulator's step takes."""
    if any(structure.is_complex):
        raise TraceError("a complex state cannot be traced")
    return structure.arranged(
        [
            x[place].reshape(shape)[()]
            for place, shape in zip(structure.places, structure.shapes, strict=True)
        ]
    )


def _on_parts(function: Any, structure: Any) -> Any:
    """A function of a simulator's own state, as a function of the flat one."""
    return lambda x, *rest: function(_split(x, structure), *rest)


def _flattening(structure: Any) -> Any:
    """The function that undoes `_split`."""
    return lambda state: np.concatenate([np.ravel(part) for part in structure.parts(state)])


def _ignores_mu(initial_state: Any, start: np.ndarray) -> bool:
    """Whether the function gives `start` even for None, which cannot be used as a mu."""
    try:
        return np.array_equal(np.ravel(initial_state(None)), start)
    except Exception:
        return False
