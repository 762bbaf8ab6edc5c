"""Weighted collocation on cells drawn by leverage.

    |r|^2 is replaced by sum_c |r_c|^2 / P(c is drawn)

Source: the weights are those of priority sampling; Duffield, Lund and Thorup, J. ACM 54 (2007).
"""

from collections.abc import Iterable

import numpy as np

from fastrom._offline.integrands import Integrands
from fastrom._offline.random_choice import priority_draws, priority_sample

from . import Samples

UNIFORM_SHARE = 0.05  # of the mean leverage, so that every cell can be drawn


def collocation(integrands: Integrands, sizes: Iterable[int], rng: np.random.Generator) -> Samples:
    """Cells drawn by the leverage of the test basis, weighted by their inverse probability."""
    tests = integrands.tests
    leverage = np.einsum("sicx,sicx->c", tests, tests, dtype=float) * integrands.share
    scores = leverage + UNIFORM_SHARE * leverage.mean()
    draws = priority_draws(scores.size, rng)
    for size in sizes:
        chosen, weights = priority_sample(scores, draws, size)
        yield chosen, weights * integrands.share[chosen]
