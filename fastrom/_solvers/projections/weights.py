"""A user's `weights` and `conserve`, checked and turned into a projection's matrices W and C."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from fastrom._manifolds.manifold import Manifold
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.jit import csr_arrays
from fastrom._support.layout import Layout

from .norms import Metric

Weights: TypeAlias = np.ndarray | sp.csr_matrix


def checked_weights(weights: Any, layout: Layout, manifold: Manifold) -> Weights:
    """One weight per channel, one per unknown, or a symmetric positive definite matrix."""
    if isinstance(weights, str):
        checks.choice(weights, "weights", ("auto",))
        return _automatic_weights(layout, manifold)
    if weights is None:
        return np.ones(layout.n_quantities)
    if isinstance(weights, Mapping):
        weights = layout.gather(layout.per_unknown(weights, "weights"), np.max)
    if sp.issparse(weights) or np.squeeze(checks.real_array(weights, "weights")).ndim == 2:
        matrix = checks.sparse_matrix(weights, "weights", (layout.n_dofs, layout.n_dofs))
        _require_positive_definite(matrix)
        return matrix
    diagonal = checks.vector(weights, "weights")
    if diagonal.size not in (layout.n_quantities, layout.n_dofs):
        raise InputError(
            f"weights has {diagonal.size} entries; give one per channel or field "
            f"({layout.n_quantities}), one per unknown ({layout.n_dofs}), or a matrix"
        )
    if diagonal.min() < 0 or diagonal.max() == 0:
        raise InputError(
            f"weights[{diagonal.argmin()}] is {diagonal.min()}; a norm needs weights that are "
            "not negative and not all zero"
        )
    return diagonal


def _automatic_weights(layout: Layout, manifold: Manifold) -> np.ndarray:
    """Weights that give each channel the same size, if the manifold has scaled its channels."""
    scale = manifold.channel_scale
    if scale is None or scale.size <= 1:
        return np.ones(layout.n_quantities)
    by_quantity = (scale.max() / scale) ** 2
    if manifold.layout.fields == layout.fields:
        return by_quantity
    return manifold.layout.spread(by_quantity)


def _require_positive_definite(matrix: sp.csr_matrix) -> None:
    """Raise unless the matrix is symmetric and positive definite."""
    asymmetry = abs(matrix - matrix.T).max()
    if asymmetry > 1e-10 * abs(matrix).max():
        raise InputError(f"weights differs from its transpose by {asymmetry:.3g}; pass W.T @ W")
    try:  # Without pivoting, the pivots have the signs of the eigenvalues.
        options = {"SymmetricMode": True}
        factors = spla.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        smallest = min(factors.U.diagonal().min(), matrix.diagonal().min())
    except RuntimeError:
        smallest = 0.0
    if smallest <= 0:
        raise InputError(
            f"weights is not positive definite (it has the pivot {smallest:.3g}), so it defines "
            "no norm; pass a matrix such as W.T @ W with W invertible"
        )


def per_unknown(weights: Weights, layout: Layout) -> Weights:
    """The same weights, with one for each unknown in the place of one for each channel."""
    is_per_channel = not sp.issparse(weights) and weights.size != layout.n_dofs
    return layout.spread(weights) if is_per_channel else weights


def as_metric(weights: Weights) -> Metric:
    """W in the form that kernels read, from its diagonal or the whole matrix."""
    if isinstance(weights, np.ndarray) and weights.ndim == 1:
        return Metric(np.array(weights, dtype=float), *csr_arrays(sp.csr_matrix((0, 0))))
    matrix = sp.csr_matrix(weights)
    return Metric(np.array(matrix.diagonal()), *csr_arrays(matrix))


def checked_subdomains(conserve: Any, layout: Layout) -> np.ndarray | None:
    """Each cell's subdomain, or -1, from a number of runs of consecutive cells or from labels."""
    if conserve is None:
        return None
    if np.ndim(conserve) == 0:
        count = checks.integer(conserve, "conserve")
        if count > layout.n_cells:
            raise InputError(f"conserve={count} exceeds the {layout.n_cells} cells; lower it")
        return np.arange(layout.n_cells) * count // layout.n_cells
    labels = np.array(conserve).ravel()
    if labels.dtype.kind not in "iu" or labels.size != layout.n_cells or labels.max() < 0:
        raise InputError(
            f"conserve has {labels.size} entries of type {labels.dtype}; give a number of "
            f"subdomains, or an integer label for each of the {layout.n_cells} cells (-1 for none)"
        )
    return labels.astype(np.int64)


def conservation_sums(
    subdomains: np.ndarray | None, layout: Layout, diagonal: np.ndarray
) -> sp.csr_matrix:
    """C, with a row for each subdomain and channel, in the units of the norm with `diagonal`."""
    if subdomains is None:
        return sp.csr_matrix((0, diagonal.size))
    cells = np.flatnonzero(subdomains >= 0)
    _, labels = np.unique(subdomains[cells], return_inverse=True)
    constraints = (labels[:, None] * layout.n_channels + np.arange(layout.n_channels)).ravel()
    unknowns = layout.rows_of(cells)
    sizes = np.bincount(constraints)
    scales = np.sqrt(np.bincount(constraints, diagonal[unknowns])) / sizes
    return sp.csr_matrix(
        (scales[constraints], (constraints, unknowns)), shape=(sizes.size, layout.n_dofs)
    )
