"""Small dense algebra for the projections, without allocation or BLAS threads."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._solvers.state import LAST_DIGITS
from fastrom._support.jit import (
    above,
    add_scaled,
    dot,
    inlined,
    kernel,
    multiply_sparse,
    reduction,
    set_scaled,
    weighted_dot,
)

# On a Gram matrix with unit diagonal this allows a condition number of about 1e6.
SMALLEST_PIVOT = 1e-13
HOLDING = 1e20  # A diagonal entry so many times the first leaves its unknown at zero.


class Metric(NamedTuple):
    """A positive semi-definite matrix. Without off-diagonal entries the CSR part is empty."""

    diagonal: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def matrix(self) -> sp.csr_matrix:
        if self.values.size == 0:
            return sp.diags(self.diagonal, format="csr")
        return sp.csr_matrix((self.values, self.indices, self.indptr), (self.diagonal.size,) * 2)


class Gauge(NamedTuple):
    """Weights of the norms in which a step, and the residual that it removes, are relative."""

    states: np.ndarray
    residuals: np.ndarray


@reduction
def relative_change(weights: np.ndarray, change: np.ndarray, state: np.ndarray) -> float:
    """What is within the last digits of `state` does not count."""
    total = 0.0
    for i in range(weights.size):
        total += weights[i] * above(change[i], LAST_DIGITS * abs(state[i])) ** 2
    return math.sqrt(total)


@inlined
def apply_metric(metric: Metric, x: np.ndarray, out: np.ndarray) -> None:
    if metric.values.size:
        multiply_sparse(metric.indptr, metric.indices, metric.values, x, out)
    else:
        for i in range(out.size):
            out[i] = metric.diagonal[i] * x[i]


@inlined
def combine(weights: np.ndarray, tangents: np.ndarray, b: int, out: np.ndarray) -> None:
    """Add member `b`'s derivative along `weights` to `out`. Four rows share each pass."""
    b, whole = min(b, tangents.shape[1] - 1), len(tangents) - len(tangents) % 4
    for j in range(0, whole, 4):
        p, q, r, s = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        w, x, y, z = tangents[j, b], tangents[j + 1, b], tangents[j + 2, b], tangents[j + 3, b]
        for i in range(out.size):
            out[i] += p * w[i] + q * x[i] + r * y[i] + s * z[i]
    for j in range(whole, len(tangents)):
        add_scaled(weights[j], tangents[j, b], out)


@inlined
def norm(metric: Metric, x: np.ndarray) -> float:
    return math.sqrt(weighted_dot(metric.diagonal, x, x))


@inlined
def relative_size(change: float, scale: float) -> float:
    return change / max(scale, change) if change != 0 else 0.0


@kernel
def solve_augmented(system: np.ndarray, n: int, columns: int, scales: np.ndarray) -> bool:
    """Overwrite columns n to `columns` with the solutions for the leading n x n block.

    Returns False if that block is singular once scaled by its diagonal, so that the units of the
    unknowns do not matter. `scales` is scratch.
    """
    for i in range(n):
        scales[i] = 1.0 / math.sqrt(abs(system[i, i])) if system[i, i] != 0 else 1.0
    for i in range(n):
        for j in range(columns):
            system[i, j] *= scales[i] * (scales[j] if j < n else 1.0)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(system[i, k]) > abs(system[best, k]):
                best = i
        if not abs(system[best, k]) > SMALLEST_PIVOT:
            return False
        if best != k:
            for j in range(k, columns):
                system[k, j], system[best, j] = system[best, j], system[k, j]
        for i in range(k + 1, n):
            add_scaled(-system[i, k] / system[k, k], system[k, k:columns], system[i, k:columns])
    for k in range(n - 1, -1, -1):
        solved = system[k, n:columns]
        set_scaled(1.0 / system[k, k], solved, solved)
        for i in range(k):
            add_scaled(-system[i, k], solved, system[i, n:columns])
        set_scaled(scales[k], solved, solved)
    return True


@inlined
def inner_products(left: np.ndarray, right: np.ndarray, symmetric: bool, out: np.ndarray) -> bool:
    """Of each row with each. Returns whether they are finite."""
    trace = 0.0
    for i in range(len(left)):
        for j in range(i + 1):
            out[i, j] = dot(left[i], right[j])
            out[j, i] = out[i, j] if symmetric else dot(left[j], right[i])
        trace += out[i, i]
    return math.isfinite(trace)


@inlined
def hold_all_but_first(gram: np.ndarray) -> None:
    for i in range(1, len(gram)):
        gram[i, i] += HOLDING * gram[0, 0]


@inlined
def smallest_pivot(matrix: np.ndarray, factor: np.ndarray) -> float:
    """Of a Gram matrix's Cholesky factorisation, relative to its diagonal. `factor` is scratch."""
    smallest = 1.0
    for i in range(len(matrix)):
        for j in range(i):
            factor[i, j] = (matrix[i, j] - dot(factor[i, :j], factor[j, :j])) / factor[j, j]
        pivot = matrix[i, i] - dot(factor[i, :i], factor[i, :i])
        if not pivot > 0:
            return 0.0
        smallest, factor[i, i] = min(smallest, pivot / matrix[i, i]), math.sqrt(pivot)
    return smallest
