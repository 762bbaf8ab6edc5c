"""The norm that a projection minimises in, and the norm that its convergence is tested in."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._solvers.state import LAST_DIGITS
from fastrom._support.jit import excess_over, inlined, multiply_sparse, reduction, weighted_dot


class Metric(NamedTuple):
    """W, a positive semi-definite matrix. Without off-diagonal entries the CSR part is empty."""

    diagonal: np.ndarray  # (row,)
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def matrix(self) -> sp.csr_matrix:
        if self.values.size == 0:
            return sp.diags(self.diagonal, format="csr")
        n_rows = self.diagonal.size
        return sp.csr_matrix((self.values, self.indices, self.indptr), (n_rows, n_rows))


class ConvergenceWeights(NamedTuple):
    """Weights, (row,), of the norms in which a change of 1 is as large as the state varies."""

    states: np.ndarray
    residuals: np.ndarray


class Norms(NamedTuple):
    """All that a projection measures with."""

    metric: Metric
    convergence: ConvergenceWeights
    precision: float  # the machine epsilon of the decoder and the model


@inlined
def apply_metric(metric: Metric, x: np.ndarray, out: np.ndarray) -> None:
    """out = W x"""
    if metric.values.size:
        multiply_sparse(metric.indptr, metric.indices, metric.values, x, out)
    else:
        for i in range(out.size):
            out[i] = metric.diagonal[i] * x[i]


@inlined
def diagonal_norm(metric: Metric, x: np.ndarray) -> float:
    """|x| in the diagonal of W, which is enough for a scale."""
    return math.sqrt(weighted_dot(metric.diagonal, x, x))


@reduction
def relative_change(weights: np.ndarray, change: np.ndarray, state: np.ndarray) -> float:
    """The weighted norm of `change`, without what is within the last digits of `state`."""
    total = 0.0
    for i in range(weights.size):
        total += weights[i] * excess_over(change[i], LAST_DIGITS * abs(state[i])) ** 2
    return math.sqrt(total)
