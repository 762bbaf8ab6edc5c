"""Gappy POD of the residual, as in the GNAT method.

    |r| is replaced by |(P U)^+ P r|,    with U a basis of residuals and P the sampled rows

Source: Carlberg, Farhat, Cortial and Amsallem, J. Comput. Phys. 242 (2013).
"""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from fastrom._offline.integrands import Integrands

from . import Samples


def gappy(data: Integrands, sizes: Iterable[int], rng: np.random.Generator) -> Samples:
    """Gappy POD: the norm of the residual as rebuilt from the sample in a basis of residuals."""
    channels = data.tests.shape[-1]
    root_share = np.repeat(np.sqrt(data.share), channels)
    vectors = np.concatenate([data.tests, data.vectors[:, :1]], axis=1).reshape(-1, root_share.size)
    _, values, modes = scipy.linalg.svd(
        vectors * root_share.astype(np.float32), full_matrices=False
    )
    modes = modes[values > 1e-5 * values[0]].astype(float)
    for size in sizes:
        # Pivots make the rebuilding unique, and as many cells again keep it well conditioned.
        # Cells count, not rows, since channels often carry the same information.
        basis = modes[: max(data.tests.shape[1], size // 2)]
        pivots = [
            scipy.linalg.qr(part, mode="r", pivoting=True)[1][: len(part)]
            for part in (basis, modes[:size])
        ]
        ranked = np.concatenate([*pivots, np.argsort(-(basis**2).sum(axis=0))]) // channels
        chosen = np.sort(ranked[np.sort(np.unique(ranked, return_index=True)[1])][:size])
        rows = (chosen[:, None] * channels + np.arange(channels)).ravel()
        rebuild = np.linalg.pinv(basis[:, rows].T, rtol=1e-6) * root_share[rows]
        yield chosen, rebuild.T @ rebuild
