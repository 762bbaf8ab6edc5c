"""Dividing a manifold into regions, so that each sample need only follow a front for a while.

    region(z) = argmin_k |(z - c_k) / unit|,    with the centres c from k-means

Source: local hyper-reduction; Amsallem, Zahr and Farhat, Int. J. Numer. Meth. Engng 92 (2012).
"""

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots

from .integrands import training_rows

STATES_PER_REGION, POOL_PER_REGION, ROUNDS = 24, 48, 30
# A step ends outside the region that it began in, so each is trained a little beyond its edge.
OVERLAP = 1.35


def divide(
    manifold: Manifold, snapshots: Snapshots, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The centres followed by the unit of distance, and the snapshots to train each region on."""
    rows = training_rows(snapshots, POOL_PER_REGION * count, rng)
    latents = manifold.latents_of(snapshots, rows)
    unit = np.where(latents.std(axis=0) > 0, latents.std(axis=0), 1.0)
    points, count = latents / unit, min(count, rows.size)
    centres = points[rng.choice(len(points), count, replace=False)]
    for _ in range(ROUNDS):
        distances = np.linalg.norm(points[:, None] - centres, axis=2)
        owners = distances.argmin(axis=1)
        for k in np.unique(owners):
            centres[k] = points[owners == k].mean(axis=0)
    members = []
    for column in (distances / (distances.min(axis=1, keepdims=True) + 1e-300)).T:
        near = np.argsort(column)[
            : max(np.count_nonzero(column <= OVERLAP), STATES_PER_REGION // 2)
        ]
        members.append(np.sort(rng.permutation(rows[near])[:STATES_PER_REGION]))
    return np.vstack([centres * unit, unit]), members
