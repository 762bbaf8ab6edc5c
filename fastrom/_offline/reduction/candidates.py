"""Trying samples, schemes and steps on one manifold, and remembering how each did."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._models.tracing.sample import ProgramSample
from fastrom._offline.hyperreduction import sample_sizes
from fastrom._offline.sample_search import Search
from fastrom._offline.validation import Stepping
from fastrom._online.reduced_model import ReducedModel
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._solvers.time_loop import Accuracy
from fastrom._support.errors import NumericalError
from fastrom._support.executors import abandoning

from .judge import Judge, Verdict
from .steps import coarsened

# Fresh parameters will be somewhat worse than the few that validate, and fresh signals more so.
MARGIN, DRIVEN_MARGIN = 0.7, 0.3
COARSENING, FEWEST_STEPS, MOST_ITERATIONS = 1.5, 6, 30
CALL_NANOSECONDS, AMPLE_ROWS = 4000, 300


class Candidate(NamedTuple):
    rom: ReducedModel
    grid: TimeGrid
    verdict: Verdict
    cost: float  # by counting operations, so that the choice does not hang on a noisy clock

    @property
    def error(self) -> float:
        return float(self.verdict.errors.max())

    def __str__(self) -> str:
        rom, grid = self.rom, self.grid
        steps = "" if grid.steady else f", {grid.times.size - 1} steps of {grid.scheme}"
        return (
            f"{rom.manifold.architecture} manifold of dim {rom.manifold.dim}, {rom.projection}, "
            f"{rom.sampling or 'all cells'}{steps}"
        )


@dataclass
class Trials:
    model: Model
    grid: TimeGrid
    tolerance: float
    seed: int
    ends: float  # by `time.perf_counter`; then even a solve under way is given up
    found: list[Candidate] = field(default_factory=list)

    @property
    def target(self) -> float:
        return (DRIVEN_MARGIN if self.model.n_inputs else MARGIN) * self.tolerance

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(float(np.clip(self.tolerance / 100, 1e-10, 3e-5)))

    def best(self) -> Candidate | None:
        """The cheapest that meets the target, or else the most accurate."""
        good = [each for each in self.found if each.error <= self.target]
        solved = [each for each in self.found if math.isfinite(each.error)]
        return (
            min(good, key=lambda each: each.cost)
            if good
            else min(solved, key=lambda each: each.error, default=None)
        )

    @property
    def least_error(self) -> float:
        return min((each.error for each in self.found), default=math.inf)

    @property
    def met(self) -> bool:
        return self.least_error <= self.target

    def verdict(self, candidate: Candidate, solves: Snapshots) -> Verdict:
        basis = candidate.rom.manifold.decoder.basis
        assert basis is not None
        return Judge(solves, basis, self.grid.times)(candidate.rom, candidate.grid, self.accuracy)

    def begin_again(self, best: Candidate, validation: Snapshots) -> None:
        """The best so far stays in the running, since a round with less time may do worse."""
        self.found = [best._replace(verdict=self.verdict(best, validation))]

    def explore(
        self,
        manifold: Manifold,
        projection: str,
        training: Snapshots,
        judge: Judge,
        density: np.ndarray | None,
        deadline: float,
        n_regions: int = 1,
    ) -> float:
        """Returns the least error found. Without `density`, the steps stay as they are."""
        whole, first = ReducedModel(self.model, manifold, projection, "cpu"), len(self.found)
        schemes = self._schemes(projection)
        least, stale = math.inf, 0
        try:
            for rom in self._samples(whole, training, schemes[0], density, deadline, n_regions):
                error = self._try(rom, TimeGrid(self.grid.times, schemes[0]), judge)
                promising = error <= 5 * self.target or (stale > 0 and error < 1)
                if projection == "galerkin" and rom.online.is_affine:  # Longer steps add error.
                    promising = error <= self.target
                if promising and density is not None:
                    error = min(
                        error,
                        *(
                            self._coarsen(rom, scheme, judge, density, deadline)
                            for scheme in schemes
                        ),
                    )
                stale = (
                    stale + 1
                    if (error > 0.85 * least and least < 0.05) or least <= self.target
                    else 0
                )
                least = min(least, error)
                is_ample = rom.online.sample.rows.size > AMPLE_ROWS + 6 * manifold.dim
                if is_ample and least > 20 * self.tolerance:  # The sample is not the cause.
                    break
                if time.perf_counter() > deadline or stale >= (2 if least <= self.target else 3):
                    break
        except (NumericalError, CancelledError):  # It fails on this manifold, or time is up.
            pass
        return min((each.error for each in self.found[first:]), default=math.inf)

    def _schemes(self, projection: str) -> list[str | Multistep]:
        """The first is for the full model's own steps."""
        own = resolve(self.grid.scheme)
        is_implicit = isinstance(own, Multistep) and own.beta[0] != 0
        first = (
            self.grid.scheme if projection == "galerkin" or isinstance(own, Multistep) else "bdf3"
        )
        others = (
            ["bdf3", "bdf2"]
            if is_implicit
            else ["rk4", "bdf3", "trapezoidal"]
            if projection == "galerkin"
            else ["bdf3", "trapezoidal"]
        )
        return list(dict.fromkeys([first, *others]))

    def _samples(
        self,
        whole: ReducedModel,
        training: Snapshots,
        scheme: str | Multistep,
        density: np.ndarray | None,
        deadline: float,
        n_regions: int,
    ) -> Iterator[ReducedModel]:
        layout, times = whole.layout, self.grid.times
        if self.model.can_sample and layout.n_dofs > 4 * whole.manifold.dim:
            # One fit serves every step, so it is made for a length in the middle.
            middle = (
                times
                if density is None
                else coarsened(times, density, max(times.size // 2, FEWEST_STEPS))
            )
            stepping = Stepping(scheme, None, None if self.grid.steady else middle)
            search = Search(
                whole,
                training,
                np.empty(0),
                stepping,
                "ecsw",
                np.random.default_rng(self.seed),
                deadline,
            )
            for sampling in search.samples(sample_sizes(whole, None, None), n_regions):
                yield whole.with_sampling(sampling, None)
        if not self.model.can_sample or (layout.n_dofs <= 2000 and not self.met):
            yield whole

    def _coarsen(
        self,
        rom: ReducedModel,
        scheme: str | Multistep,
        judge: Judge,
        density: np.ndarray,
        deadline: float,
    ) -> float:
        """LSPG is often at its best on steps of a middling length, so one miss is forgiven."""
        count, least, misses, previous = float(self.grid.times.size), math.inf, 0, 0
        while (
            (count := count / COARSENING) >= FEWEST_STEPS
            and misses < 2
            and time.perf_counter() < deadline
        ):
            times = coarsened(self.grid.times, density, round(count))
            if times.size != previous:
                error, previous = self._try(rom, TimeGrid(times, scheme), judge), times.size
                misses = misses + 1 if error > max(self.target, 0.95 * least) else 0
                least = min(least, error)
        return least

    def _try(self, rom: ReducedModel, grid: TimeGrid, judge: Judge) -> float:
        accuracy = Accuracy(self.accuracy.tolerance, MOST_ITERATIONS)
        ends = self.ends if self.best() else math.inf
        with abandoning(lambda: time.perf_counter() > ends):
            verdict = judge(rom, grid, accuracy, hopeless=20 * self.tolerance)
        self.found.append(Candidate(rom, grid, verdict, verdict.evaluations * _work(rom)))
        return self.found[-1].error


def _work(rom: ReducedModel) -> float:
    """About the nanoseconds of one evaluation."""
    online, p = rom.online, rom.manifold.dim
    sample, rows = online.sample, online.sample.rows.size
    terms = sample.program.operands.size if isinstance(sample, ProgramSample) else 8 * rows
    if online.is_affine:
        return (
            CALL_NANOSECONDS
            + terms * (1 + 2 * online.projection.minimises)
            + p * (sample.part.width + 3 * rows) / 6
        )
    return (
        3 * CALL_NANOSECONDS
        + terms * (2 + -(-p // 4))
        + (1 + p) * (online.decoder.n_weights / 25 + p * rows / 4)
    )
