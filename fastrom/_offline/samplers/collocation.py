"""Weighted collocation on cells drawn by leverage.

    |r|^2 is replaced by sum_c |r_c|^2 / P(c is drawn)

Source: the weights are those of priority sampling; Duffield, Lund and Thorup, J. ACM 54 (2007).
"""

from collections.abc import Iterable

import numpy as np

from fastrom._offline.integrands import Integrands, priority_sample

from . import Samples


def collocation(data: Integrands, sizes: Iterable[int], rng: np.random.Generator) -> Samples:
    """Cells drawn by the leverage of the test basis, weighted by their inverse probability."""
    leverage = np.einsum("sicx,sicx->c", data.tests, data.tests, dtype=float) * data.share
    scores, draws = leverage + 0.05 * leverage.mean(), 1 - rng.random(leverage.size)
    for size in sizes:
        chosen, weights = priority_sample(scores, draws, size)
        yield chosen, weights * data.share[chosen]
