"""The training data of a coordinate decoder: some points of each snapshot.

Half of them are drawn evenly, and half where the state bends. Weights undo that bias in the loss.
"""

import numpy as np
from scipy.spatial import KDTree

from fastrom._manifolds.snapshots import Snapshots

POOLED_POINTS = 3_000_000  # of all snapshots together
FEWEST_PER_SNAPSHOT = 240
MOST_PER_SNAPSHOT = 4800
BATCH_POINTS = 48  # of each snapshot in a batch


class PointPool:
    """A table (snapshot, point, column), whose columns are a position, values and weights.

    `points` is (point, axis). `unknowns` is (point, channel), and negative where there is none.
    For each channel the values are (x - mean) / unit, and the weights turn their error into a
    multiple of `error_scale`.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        points: np.ndarray,
        unknowns: np.ndarray,
        *,
        mean: np.ndarray,
        unit: np.ndarray,
        error_scale: np.ndarray,
    ) -> None:
        self._n_axes = points.shape[1]
        self._error_scale = error_scale
        self._has_value = unknowns >= 0
        self._neighbours = _neighbours_by_channel(points, self._has_value)
        self.widths = [self._n_axes, len(mean), len(mean)]  # of the three groups of columns

        wanted = POOLED_POINTS // snapshots.n_snapshots
        size = int(np.clip(wanted, FEWEST_PER_SNAPSHOT, MOST_PER_SNAPSHOT))
        self.table = np.empty((snapshots.n_snapshots, size, sum(self.widths)), np.float32)
        divisor = np.where(unit > 0, unit, 1.0)
        rng = np.random.default_rng(0)
        for span in snapshots.spans():
            for row, state in enumerate(snapshots.read(span), span.start):
                values = state[unknowns.T]
                density = self._density(values)
                chosen = _stratified_choice(density, size, rng)
                scaled = (values.T[chosen] - mean) / divisor
                weights = self._has_value[chosen] * unit / error_scale
                weights = weights / np.sqrt(density[chosen, None])
                self.table[row] = np.c_[points[chosen], scaled, weights]

    def batch(self, rows: np.ndarray) -> np.ndarray:
        """A stratified draw from the points of some snapshots, (row, point, column).

        `rows` is also its seed, so a resumed run draws the same.
        """
        draws = np.random.default_rng(rows).random((rows.size, BATCH_POINTS))
        stratum = self.table.shape[1] / BATCH_POINTS
        chosen = ((np.arange(BATCH_POINTS) + draws) * stratum).astype(int)
        return self.table[rows[:, None], chosen]

    def _density(self, values: np.ndarray) -> np.ndarray:
        """How densely to draw each point, with a mean of 1, from values (channel, point)."""
        n_points = values.shape[1]
        total = np.zeros(n_points)
        for channel, channel_values in enumerate(values):
            has_value = self._has_value[:, channel]
            neighbours = self._neighbours[channel]
            # The distance from the neighbours' mean is a discrete Laplacian.
            laplacian = channel_values[has_value] - channel_values[neighbours].mean(axis=0)
            curvature = np.zeros(n_points)
            curvature[has_value] = np.abs(laplacian) / self._error_scale[channel]
            total[has_value] += curvature[has_value] + curvature[neighbours].mean(axis=0)
        exponent = 1.0 if self._n_axes == 1 else 0.5
        total = total**exponent + 1e-300
        return 0.5 + 0.5 * total / total.mean()


def _neighbours_by_channel(points: np.ndarray, has_value: np.ndarray) -> list[np.ndarray]:
    """For each channel, the nearest others of the points that it lives on, (neighbour, point)."""
    by_mask: dict[bytes, np.ndarray] = {}  # Most channels share their points.
    for mask in has_value.T:
        if mask.tobytes() in by_mask:
            continue
        positions = points[mask].astype(float)
        n_neighbours = min(2 * points.shape[1], len(positions) - 1)
        # The nearest point, of rank 1, is the point itself. It serves only if it is alone.
        ranks = list(range(2, 2 + n_neighbours)) if n_neighbours else [1]
        _, nearest = KDTree(positions).query(positions, ranks)
        by_mask[mask.tobytes()] = np.flatnonzero(mask)[nearest.T]
    return [by_mask[mask.tobytes()] for mask in has_value.T]


def _stratified_choice(density: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw one point from each of `count` equal shares of a `density` whose mean is 1."""
    levels = (np.arange(count) + rng.random(count)) * density.size / count
    return np.searchsorted(np.cumsum(density), levels).clip(0, density.size - 1)
