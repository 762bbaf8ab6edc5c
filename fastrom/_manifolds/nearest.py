"""The points of a manifold nearest to given states."""

from collections.abc import Callable

import numpy as np

MAX_ITERATIONS = 60


def nearest_latents(
    jets: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, guesses: np.ndarray
) -> np.ndarray:
    """Minimise |g(z) - target| for each row, by Levenberg-Marquardt on the whole batch.

    The result is a local minimum, and never further from its target than the guess.
    """
    z = guesses.copy()
    jet = jets(z)
    jet[0] -= targets
    cost = (jet[0] ** 2).sum(axis=1)
    damping = np.full(len(z), 1e-6)
    live = np.arange(len(z))
    for _ in range(MAX_ITERATIONS):
        tangents = jet[1:, live].transpose(1, 0, 2)
        gram = tangents @ tangents.transpose(0, 2, 1)
        shift = damping[live] * np.trace(gram, axis1=1, axis2=2) + np.finfo(float).tiny
        gram += shift[:, None, None] * np.eye(z.shape[1])
        candidate = z[live] - np.linalg.solve(gram, tangents @ jet[0, live, :, None])[..., 0]
        trial = jets(candidate)
        trial[0] -= targets[live]
        gain = cost[live] - (trial[0] ** 2).sum(axis=1)
        better, settled = gain > 0, np.abs(gain) <= 1e-6 * cost[live]
        moved = live[better]
        z[moved], jet[:, moved] = candidate[better], trial[:, better]
        cost[moved] -= gain[better]
        damping[live] *= np.where(better, 0.1, 30.0)
        live = live[~settled & (damping[live] < 1e3)]
        if live.size == 0:
            break
    return z
