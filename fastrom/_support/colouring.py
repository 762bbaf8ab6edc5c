"""Groups of columns that share no row, so that one product serves each group."""

import numpy as np
import scipy.sparse as sp

from .jit import kernel


def colour_columns(pattern: sp.csr_matrix) -> np.ndarray:
    conflicts = sp.csr_matrix(pattern.T @ pattern)
    colours, taken = np.full((2, pattern.shape[1]), -1)
    _greedy(conflicts.indptr.astype(np.int64), conflicts.indices.astype(np.int64), colours, taken)
    return colours


@kernel
def _greedy(
    indptr: np.ndarray, indices: np.ndarray, colours: np.ndarray, taken: np.ndarray
) -> None:
    for j in range(colours.size):
        for k in range(indptr[j], indptr[j + 1]):
            if colours[indices[k]] >= 0:
                taken[colours[indices[k]]] = j
        colour = 0
        while taken[colour] == j:
            colour += 1
        colours[j] = colour
