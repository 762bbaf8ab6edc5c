"""The default weights of algebraic equations in a projection's norm.

An algebraic equation may be written in any unit. Dividing it by a typical step times the size of
its row of the Jacobian gives it the unit of its own unknown, as a differential equation has.
"""

import numpy as np

from fastrom._manifolds.coverage import Coverage
from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._solvers.algebraic import consistent_state

TYPICAL_STEPS = 200  # in the trained span of time


def typical_case(model: Model, coverage: Coverage | None) -> Case | None:
    """A case like those of training: its first mu and time, and its middle inputs, if known."""
    if coverage is None or coverage.parameters is None:
        return None
    time = 0.0 if coverage.time_span is None else coverage.time_span[0]
    if coverage.input_box is None:
        inputs = np.zeros(model.n_inputs)
    else:
        inputs = coverage.input_box.mean(axis=0)
    return Case(coverage.parameters[0], time, inputs)


def balanced_weights(
    model: Model, coverage: Coverage | None, weights: np.ndarray, *, is_least_squares: bool
) -> np.ndarray:
    """`weights`, (unknown,), with those of the algebraic equations rescaled.

    They stay as they are without a typical case and span, or a Jacobian that is a matrix.
    """
    case = typical_case(model, coverage)
    if case is None or coverage is None or coverage.time_span is None:
        return weights
    assert model.mass is not None
    jacobian = model.jacobian(consistent_state(model, case), case.time, case.mu, case.inputs)
    if callable(jacobian):
        return weights
    is_algebraic = np.ravel(abs(model.mass).sum(axis=1)) == 0
    by_scaled_unknowns = jacobian.multiply(weights**-0.5)
    row_sizes = np.ravel(abs(by_scaled_unknowns).max(axis=1).toarray())
    step = np.ptp(coverage.time_span) / TYPICAL_STEPS
    factors = 1 / np.maximum(step * row_sizes * np.sqrt(weights), 1e-150)
    # A least-squares norm meets the equation twice; Galerkin's test function is the state's.
    power = 2 if is_least_squares else 1
    return np.where(is_algebraic & (row_sizes > 0), weights * factors**power, weights)
