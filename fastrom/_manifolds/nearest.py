"""Finding the points of a manifold that are nearest to given states."""

from collections.abc import Callable

import numpy as np

from fastrom._models.sample import Part

from .view import View

MAX_ITERATIONS = 60
SETTLED_GAIN = 1e-6  # A step that changes the cost by less than this share is the last.

# The damping is relative to the trace of J^T J. A search gives up when it reaches the largest.
FIRST_DAMPING = 1e-6
LARGEST_DAMPING = 1e3
DAMPING_AFTER_SUCCESS = 0.1
DAMPING_AFTER_FAILURE = 30.0

# A search without a guess compares so many unknowns, at so many points of the manifold.
SEARCHED_ROWS = 4096
SEARCHED_POINTS = 400


def nearest_latents(
    jets: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, guesses: np.ndarray
) -> np.ndarray:
    """Minimise |g(z) - target| for each target, by Levenberg-Marquardt on the whole batch.

    `jets` gives the jet of g, (1 + dim, batch, unknown). `targets` is (batch, unknown), and
    `guesses` and the result are (batch, dim). The result is a local minimum, and never further
    from its target than the guess.
    """
    z = guesses.copy()
    jet = jets(z)  # From here on, of the residual g(z) - target.
    jet[0] -= targets
    cost = (jet[0] ** 2).sum(axis=1)
    damping = np.full(len(z), FIRST_DAMPING)
    active = np.arange(len(z))
    for _ in range(MAX_ITERATIONS):
        tangents = jet[1:, active].transpose(1, 0, 2)
        gram = tangents @ tangents.transpose(0, 2, 1)
        shift = damping[active] * np.trace(gram, axis1=1, axis2=2) + np.finfo(float).tiny
        gram += shift[:, None, None] * np.eye(z.shape[1])
        gradient = tangents @ jet[0, active, :, None]
        trial_z = z[active] - np.linalg.solve(gram, gradient)[..., 0]

        trial_jet = jets(trial_z)
        trial_jet[0] -= targets[active]
        gain = cost[active] - (trial_jet[0] ** 2).sum(axis=1)
        is_better = gain > 0
        is_settled = np.abs(gain) <= SETTLED_GAIN * cost[active]

        moved = active[is_better]
        z[moved] = trial_z[is_better]
        jet[:, moved] = trial_jet[:, is_better]
        cost[moved] -= gain[is_better]
        damping[active] *= np.where(is_better, DAMPING_AFTER_SUCCESS, DAMPING_AFTER_FAILURE)
        active = active[~is_settled & (damping[active] < LARGEST_DAMPING)]
        if active.size == 0:
            break
    return z


def search_latents(
    view_on: Callable[[Part], View], states: np.ndarray, latent_box: np.ndarray
) -> np.ndarray:
    """`nearest_latents` without guesses, for a pointwise decoder and states, (batch, unknown).

    Each search starts from the nearest of many random points in `latent_box`, (2, dim). Only a
    random choice of the unknowns is compared.
    """
    from scipy.spatial.distance import cdist  # slow to import

    rng = np.random.default_rng(0)
    rows = np.sort(rng.permutation(states.shape[1])[:SEARCHED_ROWS])
    view = view_on(Part(rows))
    targets = states[:, rows]

    low, high = latent_box
    points = low + (high - low) * rng.random((SEARCHED_POINTS, low.size))
    nearest = cdist(targets, view.features(points)).argmin(axis=1)
    return nearest_latents(view.feature_jets, targets, points[nearest])
