"""Small dense algebra for the projections, without allocation or BLAS threads."""

import math

import numpy as np

from fastrom._support.jit import add_scaled, dot, fill, inlined, kernel, set_scaled

# On a Gram matrix with unit diagonal this allows a condition number of about 1e6.
SMALLEST_PIVOT = 1e-13


@inlined
def of_member(columns: np.ndarray, member: int) -> int:
    """A member's place on the second axis of `columns`, which has length 1 if all share them."""
    return min(member, columns.shape[1] - 1)


@inlined
def add_combination(weights: np.ndarray, columns: np.ndarray, member: int, out: np.ndarray) -> None:
    """out += a member's `columns`, (p, member, row), times `weights`. Four share each pass."""
    own = of_member(columns, member)
    in_fours = len(columns) - len(columns) % 4
    for j in range(0, in_fours, 4):
        w0 = weights[j]
        w1 = weights[j + 1]
        w2 = weights[j + 2]
        w3 = weights[j + 3]
        column0 = columns[j, own]
        column1 = columns[j + 1, own]
        column2 = columns[j + 2, own]
        column3 = columns[j + 3, own]
        for i in range(out.size):
            out[i] += w0 * column0[i] + w1 * column1[i] + w2 * column2[i] + w3 * column3[i]
    for j in range(in_fours, len(columns)):
        add_scaled(weights[j], columns[j, own], out)


@inlined
def set_combination(weights: np.ndarray, columns: np.ndarray, member: int, out: np.ndarray) -> None:
    """out = a member's `columns`, (p, member, row), times `weights`."""
    fill(0.0, out)
    add_combination(weights, columns, member, out)


@inlined
def inner_products(
    left: np.ndarray, right: np.ndarray, is_symmetric: bool, out: np.ndarray
) -> bool:
    """out = left @ right.T, for two arrays (p, row). Returns whether its diagonal is finite."""
    trace = 0.0
    for i in range(len(left)):
        for j in range(i + 1):
            out[i, j] = dot(left[i], right[j])
            out[j, i] = out[i, j] if is_symmetric else dot(left[j], right[i])
        trace += out[i, i]
    return math.isfinite(trace)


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
    if not _eliminate(system, n, columns):
        return False
    for k in range(n - 1, -1, -1):
        solved = system[k, n:columns]
        set_scaled(1.0 / system[k, k], solved, solved)
        for i in range(k):
            add_scaled(-system[i, k], solved, system[i, n:columns])
        set_scaled(scales[k], solved, solved)
    return True


@inlined
def _eliminate(system: np.ndarray, n: int, columns: int) -> bool:
    """Gaussian elimination with partial pivoting. Returns whether every pivot is large enough."""
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        if not abs(system[pivot, k]) > SMALLEST_PIVOT:
            return False
        if pivot != k:
            for j in range(k, columns):
                system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        for i in range(k + 1, n):
            add_scaled(-system[i, k] / system[k, k], system[k, k:columns], system[i, k:columns])
    return True


@inlined
def smallest_pivot(matrix: np.ndarray, factor: np.ndarray) -> float:
    """The smallest pivot of a Gram matrix's Cholesky factorisation, relative to its diagonal.

    `factor` is scratch.
    """
    smallest = 1.0
    for i in range(len(matrix)):
        for j in range(i):
            factor[i, j] = (matrix[i, j] - dot(factor[i, :j], factor[j, :j])) / factor[j, j]
        pivot = matrix[i, i] - dot(factor[i, :i], factor[i, :i])
        if not pivot > 0:
            return 0.0
        smallest = min(smallest, pivot / matrix[i, i])
        factor[i, i] = math.sqrt(pivot)
    return smallest
