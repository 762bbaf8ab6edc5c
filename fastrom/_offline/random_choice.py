"""Drawing a few snapshots or cells to stand for all of them."""

import numpy as np

from fastrom._manifolds.snapshots import Snapshots


def training_rows(snapshots: Snapshots, count: int, rng: np.random.Generator) -> np.ndarray:
    """The rising rows of up to `count` snapshots, from the runs in a random order.

    They are spread over time, but denser early, when trajectories part from each other.
    """
    lengths = snapshots.lengths
    runs = np.resize(rng.permutation(lengths.size), count)
    fractions = ((np.arange(count) + 0.5) / count) ** 1.5
    steps = np.ceil(fractions * (lengths[runs] - 1)).astype(int)
    return np.unique(snapshots.offsets[runs] + steps)


def priority_draws(count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform numbers in (0, 1], for `priority_sample`."""
    return 1 - rng.random(count)


def priority_sample(
    scores: np.ndarray, draws: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rising positions of `count` items drawn by score, and weights that make sums unbiased.

    With the same `draws`, a larger sample contains the smaller ones.

    Source: Duffield, Lund and Thorup, J. ACM 54 (2007).
    """
    priorities = scores / draws
    order = np.argsort(-priorities)
    threshold = priorities[order[count]] if count < scores.size else 0.0
    chosen = np.sort(order[:count])
    return chosen, np.maximum(1.0, threshold / np.maximum(scores[chosen], 1e-300))
