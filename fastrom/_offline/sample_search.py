"""Growing a sample, or one for each region, until reduced solves are accurate enough."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.rules.sampling import Sampling

from .integrands import Integrands, gather_integrands, norm_diagonal
from .regions import CLUSTERED_PER_REGION, divide_into_regions
from .samplers import SAMPLERS
from .tuning import tuned
from .validation import Measurements, Stepping, measure

REGIONS = 24  # where the caller does not say how many
# Below this many cells, a step's time goes on calls rather than on cells.
FEWEST_WORTH_DIVIDING = 100


def local_samples_may_pay(rom: ReducedModel, snapshots: Snapshots, single: Sampling) -> bool:
    """Whether a sample for each region is worth trying, after the `single` one for them all."""
    # A linear basis has modes all over the mesh, which a local sample could not tell apart.
    if snapshots.steady or rom.manifold.decoder.is_affine:
        return False
    has_enough_snapshots = snapshots.n_snapshots >= REGIONS * CLUSTERED_PER_REGION / 2
    return has_enough_snapshots and single.cells.size >= FEWEST_WORTH_DIVIDING


class CheckedSample(NamedTuple):
    """A sample, with the errors of reduced solves on it."""

    sampling: Sampling
    measurements: Measurements

    @property
    def error(self) -> float:
        return self.sampling.error


class _RegionSample(NamedTuple):
    """One region's rising cells, and the norm on their rows: its diagonal, or its matrix."""

    cells: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class SampleSearch:
    """Makes ever larger samples for one reduced model, and checks them against snapshots."""

    unsampled: ReducedModel
    snapshots: Snapshots
    checked_runs: np.ndarray  # the trajectories that judge a sample
    stepping: Stepping
    method: str
    rng: np.random.Generator
    deadline: float = math.inf  # by `time.perf_counter`; fewer states are used in order to meet it

    def smallest(self, sizes: list[int], tolerance: float | None, n_regions: int) -> CheckedSample:
        """The first sample that meets `tolerance`, or else the most accurate."""
        attempts = []
        for sampling in self.samples(sizes, n_regions):
            attempt = self._checked(replace(sampling, tolerance=tolerance))
            attempts.append(attempt)
            if attempt.error <= (tolerance or 0):
                break
        # Among equal errors, as when all fail, the largest sample wins.
        return min(reversed(attempts), key=lambda attempt: attempt.error)

    def tuned(self, before: CheckedSample, runs: np.ndarray) -> CheckedSample:
        """The sample with its weights tuned on `runs`, unless that raises the checked error."""
        rom = self.unsampled.with_sampling(before.sampling)
        after = self._checked(tuned(rom, self.snapshots, runs, self.stepping))
        return after if after.error <= before.error else before

    def samples(self, sizes: list[int], n_regions: int) -> Iterator[Sampling]:
        """Unchecked samples of about these `sizes`, until no region's can grow."""
        regions = np.empty((0, 0))
        rows_by_region: Sequence[np.ndarray | None] = [None]
        if n_regions > 1 and not self.snapshots.steady:
            regions, rows_by_region = divide_into_regions(
                self.unsampled.manifold, self.snapshots, n_regions, self.rng
            )
        sequences = []
        for region, rows in enumerate(rows_by_region):
            integrands = self._integrands(rows, regions_left=len(rows_by_region) - region)
            sequences.append(self._growing_samples(integrands, sizes))

        latest = [next(sequence) for sequence in sequences]
        while True:
            yield self._joined(latest, regions)
            larger = [next(sequence, None) for sequence in sequences]
            if all(sample is None for sample in larger):
                return
            latest = [new or old for new, old in zip(larger, latest, strict=True)]

    def _checked(self, sampling: Sampling) -> CheckedSample:
        rom = self.unsampled.with_sampling(sampling)
        measurements = measure(rom, self.snapshots, self.checked_runs, self.stepping)
        error = float(measurements.errors.max())
        return CheckedSample(replace(sampling, error=error), measurements)

    def _integrands(self, rows: np.ndarray | None, regions_left: int) -> Integrands:
        """One region's integrands. The regions that are left share half of the time that is."""
        now = time.perf_counter()
        seconds = 0.5 * (self.deadline - now) / regions_left
        return gather_integrands(
            self.unsampled,
            self.snapshots,
            self.stepping,
            self.rng,
            region_rows=rows,
            deadline=now + seconds,
        )

    def _growing_samples(self, integrands: Integrands, sizes: list[int]) -> Iterator[_RegionSample]:
        """The sampler's results, as cells of the mesh, and with the norm in their weights."""
        diagonal = self.unsampled.layout.by_cell(norm_diagonal(self.unsampled))
        for candidates, weights in SAMPLERS[self.method](integrands, sizes, self.rng):
            cells = integrands.cells[candidates]
            if weights.ndim == 1:
                row_weights = (weights[:, None] * diagonal[cells]).ravel()
            else:
                row_weights = weights * np.sqrt(np.outer(diagonal[cells], diagonal[cells]))
            yield _RegionSample(cells, row_weights)

    def _joined(self, samples: list[_RegionSample], regions: np.ndarray) -> Sampling:
        """One `Sampling` from a sample for each region. Their arrays must have one shape."""
        size = max(sample.cells.size for sample in samples)
        padded = [_padded(sample, size, self.unsampled.layout.n_channels) for sample in samples]
        return Sampling(
            self.method,
            local_cells=np.array([sample.cells for sample in padded]),
            weights=np.array([sample.weights for sample in padded]),
            error=math.inf,
            tolerance=None,
            regions=regions,
        )


def _padded(sample: _RegionSample, size: int, n_channels: int) -> _RegionSample:
    """`sample`, filled up to `size` with cells of weight zero."""
    if sample.cells.size == size:
        return sample
    unused = np.setdiff1d(np.arange(2 * size), sample.cells)
    cells = np.union1d(sample.cells, unused[: size - sample.cells.size])
    positions = np.searchsorted(cells, sample.cells)
    rows = (positions[:, None] * n_channels + np.arange(n_channels)).ravel()
    n_rows = size * n_channels
    if sample.weights.ndim == 1:
        weights = np.zeros(n_rows)
        weights[rows] = sample.weights
    else:
        weights = np.zeros((n_rows, n_rows))
        weights[np.ix_(rows, rows)] = sample.weights
    return _RegionSample(cells, weights)
