"""Dividing a manifold into regions, so that each sample need only follow a front for a while.

    region(z) = argmin_k |(z - c_k) / unit|,    with the centres c from k-means

Source: local hyper-reduction; Amsallem, Zahr and Farhat, Int. J. Numer. Meth. Engng 92 (2012).
"""

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots

from .random_choice import training_rows

CLUSTERED_PER_REGION = 48  # snapshots that k-means sees
STATES_PER_REGION = 24  # snapshots that a region's sample is trained on
K_MEANS_ROUNDS = 30
# A step ends outside the region that it began in, so each is trained a little beyond its edge.
OVERLAP = 1.35


def divide_into_regions(
    manifold: Manifold, snapshots: Snapshots, n_regions: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The regions, and for each the rows of the snapshots to train it on.

    The regions are an array (region + 1, dim): their centres, and then the unit of distance.
    """
    rows = training_rows(snapshots, CLUSTERED_PER_REGION * n_regions, rng)
    latents = manifold.latents_of(snapshots, rows)
    spread = latents.std(axis=0)
    unit = np.where(spread > 0, spread, 1.0)
    centres, distances = _k_means(latents / unit, min(n_regions, rows.size), rng)

    # This is 1 for the centre that is nearest to a snapshot.
    relative_distances = distances / (distances.min(axis=1, keepdims=True) + 1e-300)
    rows_by_region = []
    for to_centre in relative_distances.T:
        n_near = max(np.count_nonzero(to_centre <= OVERLAP), STATES_PER_REGION // 2)
        near = rows[np.argsort(to_centre)[:n_near]]
        rows_by_region.append(np.sort(rng.permutation(near)[:STATES_PER_REGION]))
    return np.vstack([centres * unit, unit]), rows_by_region


def _k_means(
    points: np.ndarray, n_centres: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's iteration: centres, (centre, dim), and its last distances, (point, centre)."""
    centres = points[rng.choice(len(points), n_centres, replace=False)]
    for _ in range(K_MEANS_ROUNDS):
        distances = np.linalg.norm(points[:, None] - centres, axis=2)
        nearest = distances.argmin(axis=1)
        for k in np.unique(nearest):
            centres[k] = points[nearest == k].mean(axis=0)
    return centres, distances
