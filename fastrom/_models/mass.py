"""Finding the algebraic equations of M x' = f: those that hold no derivative."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.sparse.csgraph import connected_components

from fastrom._support.errors import InputError

LARGEST_DENSE_BLOCK = 2000  # rows; a block's null space takes a dense SVD
RANK_TOLERANCE = 1e-12  # for pivots and singular values, with each row's largest entry scaled to 1


def algebraic_part(mass: sp.csr_matrix) -> sp.csr_matrix | None:
    """A projector P with P M = 0, of the largest rank. None if M is invertible."""
    row_sizes = np.ravel(abs(mass).max(axis=1).toarray())
    is_empty = row_sizes == 0
    inverse_sizes = 1 / np.where(is_empty, 1, row_sizes)
    scaled = sp.csr_matrix(sp.diags(inverse_sizes) @ mass)

    projector = sp.diags(is_empty.astype(float), format="lil")
    if not _is_invertible(scaled + projector):  # Some rows that are not empty depend on others.
        for block in _coupled_blocks(scaled, np.flatnonzero(~is_empty)):
            null = _left_null_space(scaled[block])
            # The projector null @ null.T of the scaled rows, with their scaling undone.
            left = row_sizes[block, None] * null
            right = null.T * inverse_sizes[block]
            projector[np.ix_(block, block)] = left @ right
    projector = sp.csr_matrix(projector)
    projector.eliminate_zeros()
    return projector if projector.nnz else None


def _is_invertible(matrix: sp.csr_matrix) -> bool:
    try:
        pivots = spla.splu(sp.csc_matrix(matrix)).U.diagonal()
    except RuntimeError:
        return False
    return bool(np.abs(pivots).min() > RANK_TOLERANCE)


def _coupled_blocks(matrix: sp.csr_matrix, rows: np.ndarray) -> list[np.ndarray]:
    """The groups of two or more of `rows` that shared columns connect."""
    magnitudes = abs(matrix[rows])
    _, labels = connected_components(magnitudes @ magnitudes.T)
    return [rows[labels == label] for label in np.flatnonzero(np.bincount(labels) > 1)]


def _left_null_space(block: sp.csr_matrix) -> np.ndarray:
    """An orthonormal basis, (row, vector), of the combinations of these rows that vanish."""
    if block.shape[0] > LARGEST_DENSE_BLOCK:
        raise InputError(
            f"the mass matrix is singular within {block.shape[0]} coupled rows; write each "
            "algebraic equation as a row of zeros"
        )
    dense = block[:, np.unique(block.indices)].toarray()
    return scipy.linalg.null_space(dense.T, rcond=RANK_TOLERANCE)
