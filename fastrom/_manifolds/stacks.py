"""Stacks of vectors, (..., width), as a user passes them to a manifold."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastrom._support import checks
from fastrom._support.errors import InputError

# A block holds states of about this many values in all, within the limits on its rows.
VALUES_PER_BLOCK = 2**20
FEWEST_ROWS = 32
MOST_ROWS = 256


def checked_stack(value: ArrayLike, name: str, width: int) -> np.ndarray:
    """A finite array, (..., width)."""
    array = checks.finite_array(value, name)
    if array.ndim == 0 or array.shape[-1] != width:
        raise InputError(f"{name} has shape {array.shape}; its last axis must have {width}")
    return array


def map_in_blocks(
    function: Callable[[np.ndarray], np.ndarray],
    stack: np.ndarray,
    result_shape: tuple[int, ...],
    n_dofs: int,
) -> np.ndarray:
    """Apply `function` to a block of rows at a time: (..., *result_shape) from (..., width)."""
    rows = stack.reshape(-1, stack.shape[-1])
    out = np.empty((len(rows), *result_shape))
    step = int(np.clip(VALUES_PER_BLOCK // n_dofs, FEWEST_ROWS, MOST_ROWS))
    for first in range(0, len(rows), step):
        out[first : first + step] = function(rows[first : first + step])
    return out.reshape(*stack.shape[:-1], *result_shape)
