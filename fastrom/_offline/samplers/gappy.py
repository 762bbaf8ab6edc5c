"""Gappy POD of the residual, as in the GNAT method.

    |r| is replaced by |(P U)^+ P r|,    with U a basis of residuals and P the sampled rows

Source: Carlberg, Farhat, Cortial and Amsallem, J. Comput. Phys. 242 (2013).
"""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from fastrom._offline.integrands import Integrands

from . import Samples


def gappy(integrands: Integrands, sizes: Iterable[int], rng: np.random.Generator) -> Samples:
    """Gappy POD: the norm of the residual as rebuilt from the sample in a basis of residuals."""
    _, p, _, n_channels = integrands.tests.shape
    root_share = np.repeat(np.sqrt(integrands.share), n_channels)
    modes = _residual_modes(integrands, root_share)
    for size in sizes:
        # Pivots make the rebuilding unique, and as many cells again keep it well conditioned.
        # Cells count, not rows, since channels often carry the same information.
        basis = modes[: max(p, size // 2)]
        by_leverage = np.argsort(-(basis**2).sum(axis=0))
        ranked_rows = np.concatenate([_pivots(basis), _pivots(modes[:size]), by_leverage])
        cells = np.sort(_without_repeats(ranked_rows // n_channels)[:size])
        rows = (cells[:, None] * n_channels + np.arange(n_channels)).ravel()
        pseudo_inverse = np.linalg.pinv(basis[:, rows].T, rtol=1e-6) * root_share[rows]
        yield cells, pseudo_inverse.T @ pseudo_inverse


def _residual_modes(integrands: Integrands, root_share: np.ndarray) -> np.ndarray:
    """POD modes of the test bases and the residuals together, (mode, candidate row)."""
    residuals = integrands.vectors[:, :1]
    vectors = np.concatenate([integrands.tests, residuals], axis=1).reshape(-1, root_share.size)
    weighted = vectors * root_share.astype(np.float32)
    _, values, modes = scipy.linalg.svd(weighted, full_matrices=False)
    return modes[values > 1e-5 * values[0]].astype(float)


def _pivots(modes: np.ndarray) -> np.ndarray:
    """A row of the mesh for each of `modes`, chosen by QR with column pivoting."""
    _, order = scipy.linalg.qr(modes, mode="r", pivoting=True)
    return order[: len(modes)]


def _without_repeats(values: np.ndarray) -> np.ndarray:
    """Each value once, in the order of its first appearance."""
    _, first_positions = np.unique(values, return_index=True)
    return values[np.sort(first_positions)]
