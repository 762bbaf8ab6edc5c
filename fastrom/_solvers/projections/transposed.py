"""LSPG's gradient when the Jacobian-vector products are from an earlier point.

    Psi^T W r = alpha (M J)^T W r - beta J^T (df/dx)^T W r

An old matrix only slows Gauss-Newton, but an old gradient would move the minimum. This form takes
one product with the current (df/dx)^T in the place of p products with df/dx.
"""

from typing import Any, NamedTuple

import numpy as np

from fastrom._solvers.state import Trial
from fastrom._support.batch import Operation
from fastrom._support.jit import bind, dot, inlined, kernel

from .base import Binding, Evaluated
from .dense import of_member
from .discrete import Workspace, residual
from .norms import Metric, apply_metric


class TransposedProducts(NamedTuple):
    """Each member's two vectors. There are no members if the Jacobian is always fresh."""

    weighted_residuals: np.ndarray  # (member, row): W r
    products: np.ndarray  # (member, part): (df/dx)^T W r


def bind_transposed(
    binding: Binding, work: Workspace
) -> tuple[TransposedProducts, list[Operation]]:
    """The arrays, and the operations that fill them before the Gauss-Newton step."""
    count, width = binding.evaluated.x.shape
    n_rows = work.residual.size
    if binding.pull_back is None:
        return TransposedProducts(np.zeros((0, n_rows)), np.zeros((0, width))), []
    transposed = TransposedProducts(np.zeros((count, n_rows)), np.zeros((count, width)))
    weigh = bind(
        _weigh_residuals,
        binding.trial,
        binding.evaluated,
        binding.norms.metric,
        work.residual,
        transposed.weighted_residuals,
    )
    multiply = binding.pull_back(transposed.weighted_residuals, transposed.products)
    return transposed, [weigh, multiply]


@kernel
def _weigh_residuals(
    trial: Trial, evaluated: Evaluated, metric: Metric, scratch: np.ndarray, out: np.ndarray
) -> None:
    for member in range(trial.active.size):
        if trial.active[member]:
            residual(trial, evaluated, member, scratch)
            apply_metric(metric, scratch, out[member])


@inlined
def gradient_by_transpose(
    request: Any, evaluated: Evaluated, transposed: TransposedProducts, member: int, out: np.ndarray
) -> None:
    """out = Psi^T W r"""
    own = of_member(evaluated.tangents, member)
    for j in range(out.size):
        by_state = dot(transposed.weighted_residuals[member], evaluated.mass_tangents[j, own])
        by_velocity = dot(transposed.products[member], evaluated.tangents[j, own])
        out[j] = request.alpha * by_state - request.beta * by_velocity
