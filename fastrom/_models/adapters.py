"""Other libraries' models as the functions that `FunctionModel` takes. All of them pickle."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._support import checks
from fastrom._support.errors import DependencyError, InputError

Function = Callable[..., Any]


def ivp_functions(fun: Function, y0: Any, jac: Any) -> tuple[Function, Function, Function | None]:
    if not callable(fun):
        raise InputError(f"fun must be a function fun(t, y, *args), got {fun!r:.80}")
    start = y0 if callable(y0) else partial(_constant, checks.vector(y0, "y0"))
    if jac is not None:
        jac = partial(_time_first, jac) if callable(jac) else partial(_constant, jac)
    return partial(_time_first, fun), start, jac


def _time_first(function: Function, x: np.ndarray, t: float, mu: np.ndarray, *u: np.ndarray) -> Any:
    return function(t, x, *mu, *u)


def _constant(value: Any, *_: Any) -> Any:
    return value


class PymorFunctions:
    """pyMOR writes M u' + A(u, t, mu) = F(t, mu)."""

    def __init__(self, model: Any, n_inputs: int | None) -> None:
        try:
            from pymor.models.basic import InstationaryModel
            from pymor.operators.numpy import NumpyMatrixOperator
            from pymor.vectorarrays.numpy import NumpyVectorSpace
        except ImportError as error:
            raise DependencyError("from_pymor needs pyMOR; run: pip install pymor") from error
        if not isinstance(model, InstationaryModel) or not isinstance(
            model.solution_space, NumpyVectorSpace
        ):
            raise InputError(
                f"expected a pyMOR InstationaryModel on a NumpyVectorSpace, got {model!r:.80}; "
                "wrap any other in fastrom.FunctionModel"
            )
        if model.mass.parametric:
            raise InputError(
                f"the mass operator depends on {sorted(model.mass.parameters)}, but must be "
                "constant; move that dependence into the other operators"
            )
        self.model = model
        self._sizes = {name: size for name, size in sorted(model.parameters.items()) if name != "t"}
        if model.dim_input:
            self._sizes.pop("input", None)
            self._sizes["input"] = model.dim_input
        if n_inputs not in (None, 0, model.dim_input):
            raise InputError(f"n_inputs={n_inputs}, but the pyMOR model has {model.dim_input}")
        self._n_signals = n_inputs or 0
        mass = sp.csr_matrix(_matrix(model.mass, None))
        is_identity = (mass != sp.eye(mass.shape[0])).nnz == 0
        self.options: dict[str, Any] = {
            "mass": None if is_identity else mass,
            "n_parameters": sum(self._sizes.values()) - self._n_signals,
        }
        functional = model.output_functional
        if model.dim_output and not (self._n_signals and "input" in functional.parameters):
            is_matrix = isinstance(functional, NumpyMatrixOperator)
            self.options["outputs"] = functional.matrix if is_matrix else self.outputs

    def outputs(self, x: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
        return (
            self.model.output_functional.apply(self._vector(x), mu=self._mu(mu, t))
            .to_numpy()
            .ravel()
        )

    def _mu(self, mu: np.ndarray, t: float, u: np.ndarray | None = None) -> Any:
        from pymor.parameters.base import Mu

        parts = np.split(
            np.r_[mu, np.zeros(self._n_signals) if u is None else u],
            np.cumsum(list(self._sizes.values()), dtype=int),
        )
        return Mu(dict(zip(self._sizes, parts, strict=False)), t=t)

    def _vector(self, x: np.ndarray) -> Any:
        return self.model.solution_space.from_numpy(x[:, None])

    def initial_state(self, mu: np.ndarray) -> np.ndarray:
        return self.model.initial_data.as_range_array(self._mu(mu, 0.0)).to_numpy().ravel()

    def velocity(self, x: np.ndarray, t: float, mu: np.ndarray, *u: np.ndarray) -> np.ndarray:
        values = self._mu(mu, t, *u)
        applied = self.model.operator.apply(self._vector(x), mu=values)
        return (self.model.rhs.as_range_array(values) - applied).to_numpy().ravel()

    def has_jacobian(self) -> bool:
        """Whether pyMOR can give one as a matrix. Only trying shows it."""
        mu = np.ones(self.options["n_parameters"])
        try:
            self.jacobian(np.ones(self.model.solution_space.dim), 0.0, mu)
        except Exception as error:
            return not isinstance(error, NotImplementedError) and "NoMatchingRule" not in repr(
                type(error)
            )
        return True

    def jacobian(self, x: np.ndarray, t: float, mu: np.ndarray, *u: np.ndarray) -> Any:
        values = self._mu(mu, t, *u)
        return -_matrix(self.model.operator.jacobian(self._vector(x), mu=values), values)


def _matrix(operator: Any, mu: Any) -> Any:
    from pymor.algorithms.to_matrix import to_matrix

    return to_matrix(operator, format="csr", mu=mu)
