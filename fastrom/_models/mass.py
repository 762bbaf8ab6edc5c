"""Finding the equations of M x' = f that hold no derivative."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.sparse.csgraph import connected_components

from fastrom._support.errors import InputError

LARGEST_DECOMPOSED, SINGULAR = 2000, 1e-12


def algebraic_part(mass: sp.csr_matrix) -> sp.csr_matrix | None:
    """A projector P with P M = 0, of the largest rank. None if M is invertible."""
    sizes = np.ravel(abs(mass).max(axis=1).toarray())
    empty = sizes == 0
    per_size = 1 / np.where(empty, 1, sizes)
    scaled = sp.csr_matrix(sp.diags(per_size) @ mass)
    projector = sp.diags(empty * 1.0, format="lil")
    if not _is_invertible(scaled + projector):  # Some rows that are not empty depend on others.
        rows = np.flatnonzero(~empty)
        _, blocks = connected_components(abs(scaled[rows]) @ abs(scaled[rows]).T)
        for label in np.flatnonzero(np.bincount(blocks) > 1):
            block = rows[blocks == label]
            if block.size > LARGEST_DECOMPOSED:
                raise InputError(
                    f"the mass matrix is singular within {block.size} coupled rows; write each "
                    "algebraic equation as a row of zeros"
                )
            part = scaled[block]
            null = scipy.linalg.null_space(part[:, np.unique(part.indices)].toarray().T, SINGULAR)
            projector[np.ix_(block, block)] = (sizes[block, None] * null) @ (
                null.T * per_size[block]
            )
    projector = sp.csr_matrix(projector)
    projector.eliminate_zeros()
    return projector if projector.nnz else None


def _is_invertible(matrix: sp.csr_matrix) -> bool:
    try:
        return bool(np.abs(spla.splu(sp.csc_matrix(matrix)).U.diagonal()).min() > SINGULAR)
    except RuntimeError:
        return False
