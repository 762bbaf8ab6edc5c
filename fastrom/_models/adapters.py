"""Other libraries' models as the functions that `FunctionModel` takes. All of them pickle."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._support import checks
from fastrom._support.errors import DependencyError, InputError

from .user_calls import Function


def ivp_functions(fun: Function, y0: Any, jac: Any) -> tuple[Function, Function, Function | None]:
    """The velocity, initial state and Jacobian, from what `scipy.integrate.solve_ivp` takes."""
    if not callable(fun):
        raise InputError(f"fun must be a function fun(t, y, *args), got {fun!r:.80}")
    velocity = partial(_time_first, fun)
    initial_state = y0 if callable(y0) else partial(_constant, checks.vector(y0, "y0"))
    if jac is None:
        return velocity, initial_state, None
    jacobian = partial(_time_first, jac) if callable(jac) else partial(_constant, jac)
    return velocity, initial_state, jacobian


def _time_first(function: Function, x: np.ndarray, t: float, mu: np.ndarray, *u: np.ndarray) -> Any:
    return function(t, x, *mu, *u)


def _constant(value: Any, *_: Any) -> Any:
    return value


class PymorFunctions:
    """A pyMOR model as the functions and the `options` of a `FunctionModel`.

    pyMOR writes M x' + A(x, t, mu) = F(t, mu), so the velocity is F - A. Its input is a parameter
    named "input". Here that is the end of mu or, with `n_inputs`, the signal u.
    """

    def __init__(self, model: Any, n_inputs: int | None) -> None:
        _require_supported(model)
        self.model = model
        # The size of each of pyMOR's parameters, in the order of mu and then u.
        self._sizes = {name: size for name, size in sorted(model.parameters.items()) if name != "t"}
        if model.dim_input:
            self._sizes.pop("input", None)
            self._sizes["input"] = model.dim_input
        if n_inputs not in (None, 0, model.dim_input):
            raise InputError(f"n_inputs={n_inputs}, but the pyMOR model has {model.dim_input}")
        self._n_inputs = n_inputs or 0
        self.options = self._options()

    def initial_state(self, mu: np.ndarray) -> np.ndarray:
        state = self.model.initial_data.as_range_array(self._pymor_mu(mu, 0.0))
        return state.to_numpy().ravel()

    def velocity(self, x: np.ndarray, t: float, mu: np.ndarray, *u: np.ndarray) -> np.ndarray:
        pymor_mu = self._pymor_mu(mu, t, *u)
        applied = self.model.operator.apply(self._pymor_vector(x), mu=pymor_mu)
        return (self.model.rhs.as_range_array(pymor_mu) - applied).to_numpy().ravel()

    def jacobian(self, x: np.ndarray, t: float, mu: np.ndarray, *u: np.ndarray) -> Any:
        pymor_mu = self._pymor_mu(mu, t, *u)
        operator = self.model.operator.jacobian(self._pymor_vector(x), mu=pymor_mu)
        return -_matrix(operator, pymor_mu)

    def outputs(self, x: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
        values = self.model.output_functional.apply(self._pymor_vector(x), mu=self._pymor_mu(mu, t))
        return values.to_numpy().ravel()

    def has_jacobian(self) -> bool:
        """Whether pyMOR can give the Jacobian as a matrix. Only trying shows it."""
        mu = np.ones(self.options["n_parameters"])
        try:
            self.jacobian(np.ones(self.model.solution_space.dim), 0.0, mu)
        except NotImplementedError:
            return False
        except Exception as error:  # Any other error may be due to this made-up point.
            return "NoMatchingRule" not in repr(type(error))
        return True

    def _options(self) -> dict[str, Any]:
        """The mass matrix, the number of parameters, and the outputs if they can be used."""
        from pymor.operators.numpy import NumpyMatrixOperator

        mass = sp.csr_matrix(_matrix(self.model.mass, mu=None))
        is_identity = (mass != sp.eye(mass.shape[0])).nnz == 0
        options: dict[str, Any] = {
            "mass": None if is_identity else mass,
            "n_parameters": sum(self._sizes.values()) - self._n_inputs,
        }
        if not self.model.dim_output:
            return options
        functional = self.model.output_functional
        if self._n_inputs and "input" in functional.parameters:  # Our outputs do not get u.
            return options
        is_matrix = isinstance(functional, NumpyMatrixOperator)
        options["outputs"] = functional.matrix if is_matrix else self.outputs
        return options

    def _pymor_mu(self, mu: np.ndarray, t: float, u: np.ndarray | None = None) -> Any:
        from pymor.parameters.base import Mu

        if u is None:
            u = np.zeros(self._n_inputs)
        ends = np.cumsum(list(self._sizes.values()), dtype=int)
        values = np.split(np.r_[mu, u], ends)  # The last piece is empty.
        return Mu(dict(zip(self._sizes, values, strict=False)), t=t)

    def _pymor_vector(self, x: np.ndarray) -> Any:
        return self.model.solution_space.from_numpy(x[:, None])


def _require_supported(model: Any) -> None:
    """Refuse all but a time-dependent pyMOR model on NumPy vectors, with a constant mass."""
    try:
        from pymor.models.basic import InstationaryModel
        from pymor.vectorarrays.numpy import NumpyVectorSpace
    except ImportError as error:
        raise DependencyError("from_pymor needs pyMOR; run: pip install pymor") from error
    is_instationary = isinstance(model, InstationaryModel)
    if not is_instationary or not isinstance(model.solution_space, NumpyVectorSpace):
        raise InputError(
            f"expected a pyMOR InstationaryModel on a NumpyVectorSpace, got {model!r:.80}; "
            "wrap any other in fastrom.FunctionModel"
        )
    if model.mass.parametric:
        raise InputError(
            f"the mass operator depends on {sorted(model.mass.parameters)}, but must be "
            "constant; move that dependence into the other operators"
        )


def _matrix(operator: Any, mu: Any) -> Any:
    from pymor.algorithms.to_matrix import to_matrix

    return to_matrix(operator, format="csr", mu=mu)
