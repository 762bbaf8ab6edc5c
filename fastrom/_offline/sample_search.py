"""Growing a sample, or one for each region, until reduced solves are accurate enough."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.rules.sampling import Sampling

from .integrands import Integrands, gather, norm_diagonal
from .regions import POOL_PER_REGION, divide
from .samplers import SAMPLERS
from .tuning import tuned
from .validation import Measurements, Stepping, measure

REGIONS = 24
# Below this, a step's time goes on calls rather than on cells.
FEWEST_WORTH_DIVIDING = 100


def local_samples_may_pay(rom: ReducedModel, snapshots: Snapshots, single: Sampling) -> bool:
    """A linear basis has modes all over the mesh, which a local sample could not tell apart."""
    enough = snapshots.n_snapshots >= REGIONS * POOL_PER_REGION / 2 and not snapshots.steady
    return (
        enough and not rom.manifold.decoder.is_affine and single.cells.size >= FEWEST_WORTH_DIVIDING
    )


@dataclass(frozen=True)
class SampleSearch:
    whole: ReducedModel
    snapshots: Snapshots
    checked: np.ndarray  # the trajectories that judge a sample
    stepping: Stepping
    method: str
    rng: np.random.Generator
    deadline: float = math.inf  # by `time.perf_counter`; fewer states are used in order to meet it

    def smallest(
        self, sizes: list[int], tolerance: float | None, n_regions: int
    ) -> tuple[Sampling, Measurements]:
        """The first that meets `tolerance`, or else the best."""
        attempts = []
        for sampling in self.samples(sizes, n_regions):
            attempts.append(self._judged(replace(sampling, tolerance=tolerance)))
            if attempts[-1][0].error <= (tolerance or 0):
                break
        return min(attempts[::-1], key=lambda attempt: attempt[0].error)

    def tuned(
        self, sampling: Sampling, measured: Measurements, chosen: np.ndarray
    ) -> tuple[Sampling, Measurements]:
        """As it was, if tuning on the trajectories `chosen` raises the checked error."""
        rom = self.whole.with_sampling(sampling)
        new = self._judged(tuned(rom, self.snapshots, chosen, self.stepping))
        return new if new[0].error <= sampling.error else (sampling, measured)

    def _judged(self, sampling: Sampling) -> tuple[Sampling, Measurements]:
        rom = self.whole.with_sampling(sampling)
        measured = measure(rom, self.snapshots, self.checked, self.stepping)
        return replace(sampling, error=float(measured.errors.max())), measured

    def samples(self, sizes: list[int], n_regions: int) -> Iterator[Sampling]:
        regions, members = np.empty((0, 0)), [None]
        if n_regions > 1 and not self.snapshots.steady:
            regions, members = divide(self.whole.manifold, self.snapshots, n_regions, self.rng)  # type: ignore[assignment]
        growing = []
        for done, rows in enumerate(members):
            now = time.perf_counter()
            seconds = 0.5 * (self.deadline - now) / (len(members) - done)
            growing.append(
                self._grown(
                    gather(
                        self.whole, self.snapshots, self.stepping, self.rng, rows, now + seconds
                    ),
                    sizes,
                )
            )
        latest = [next(each) for each in growing]
        while True:
            size = max(cells.size for cells, _ in latest)
            cells, weights = zip(*(self._padded(*sample, size) for sample in latest), strict=True)
            yield Sampling(self.method, np.array(cells), np.array(weights), math.inf, None, regions)
            larger = [next(each, None) for each in growing]
            if not any(larger):
                return
            latest = [new or old for new, old in zip(larger, latest, strict=True)]

    def _grown(self, data: Integrands, sizes: list[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Cells, and the norm on their rows."""
        diagonal = self.whole.layout.by_cell(norm_diagonal(self.whole))
        for positions, weights in SAMPLERS[self.method](data, sizes, self.rng):
            cells = data.cells[positions]
            if weights.ndim == 1:
                yield cells, (weights[:, None] * diagonal[cells]).ravel()
            else:
                yield cells, weights * np.sqrt(np.outer(diagonal[cells], diagonal[cells]))

    def _padded(
        self, cells: np.ndarray, weights: np.ndarray, size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """With cells of weight zero, since every region's arrays must have one shape."""
        if cells.size == size:
            return cells, weights
        layout = self.whole.layout
        padded = np.union1d(cells, np.setdiff1d(np.arange(2 * size), cells)[: size - cells.size])
        rows = (
            np.searchsorted(padded, cells)[:, None] * layout.n_channels
            + np.arange(layout.n_channels)
        ).ravel()
        larger = np.zeros((size * layout.n_channels,) * weights.ndim)
        larger[np.ix_(*[rows] * weights.ndim)] = weights
        return padded, larger
