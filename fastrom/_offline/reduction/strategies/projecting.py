"""Trying samples, schemes and steps for one projection on one manifold."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._models.program_sample import ProgramSample
from fastrom._offline.hyperreduction import sample_sizes, spread_out
from fastrom._offline.rebuilding import rebuilt
from fastrom._offline.reduction.candidates import HOPELESS
from fastrom._offline.reduction.judge import Judge
from fastrom._offline.reduction.steps import coarsened
from fastrom._offline.sample_search import REGIONS, SampleSearch
from fastrom._offline.tuning import tuned
from fastrom._offline.validation import Stepping
from fastrom._online.reduced_model import ReducedModel
from fastrom._programs.interpreter import LANES
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._support.errors import InputError, NumericalError
from fastrom._support.executors import abandoning

from .base import Search

SNAPSHOTS_PER_REGION, TUNED_RUNS, NEARLY = 20, 16, 1.5
COARSENING, FEWEST_STEPS = 1.5, 6
PROMISING = 5  # Within so many times the target, other steps may still reach it.
# A larger sample, or a longer step, is progress if it leaves less than this of the error.
SAMPLE_GAIN, STEP_GAIN = 0.85, 0.95
ERRATIC = 0.05  # Above this error, the lack of progress says nothing.
AMPLE_ROWS, AMPLE_ROWS_PER_MODE = 300, 6  # Beyond these, the sample is not the cause of a miss.
# A model with few unknowns for each mode is not worth sampling, and a small one may do without.
UNKNOWNS_PER_MODE, SMALL_MODEL = 4, 2000
# Nanoseconds: of a step, of a call to onnxruntime, of a compiled term and of a hand-written row.
CALL, NETWORK_CALL, TERM, ROW = 2000, 20_000, 0.4, 8
# In one nanosecond: products in a linear basis, in a network, and in its projection.
BASIS_PRODUCTS, NETWORK_PRODUCTS, PROJECTION_PRODUCTS = 6, 25, 4


@dataclass(frozen=True)
class Projecting:
    search: Search
    judge: Judge
    deadline: float

    def explore(self, manifold: Manifold, projection: str, n_regions: int = 1) -> float:
        """Returns the least error found."""
        task, shortlist = self.search.task, self.search.shortlist
        model = rebuilt(
            task.model, manifold, self.search.evidence.training, task.tolerance, task.design.seed
        )
        whole = ReducedModel(model, task.design.bounding(manifold), projection, "cpu")
        first = len(shortlist.found)
        with suppress(NumericalError, CancelledError):  # It fails on this manifold, or time is up.
            self._grow(whole, self._schemes(projection), n_regions)
        least = min((each.error for each in shortlist.found[first:]), default=math.inf)
        task.clock.say(f"  least error {least:.1e}")
        return least

    def explore_locally(self, manifold: Manifold, projection: str) -> None:
        """What a front needs: a sample for each stretch of its way, and weights against drift."""
        task, _, evidence, shortlist = self.search
        if evidence.training.n_snapshots >= SNAPSHOTS_PER_REGION * REGIONS:
            task.clock.say(f"trying {REGIONS} local samples")
            sooner = self.deadline if shortlist.met else (time.perf_counter() + self.deadline) / 2
            replace(self, deadline=sooner).explore(manifold, projection, REGIONS)
        own = [
            c
            for c in shortlist.found
            if c.rom.sampling and c.rom.manifold.decoder is manifold.decoder
        ]
        if shortlist.met or not (near := [c for c in own if c.error < HOPELESS * task.tolerance]):
            return
        least = min(c.error for c in near)
        rom, grid, *_ = min((c for c in near if c.error < NEARLY * least), key=lambda c: c.cost)
        task.clock.say(f"tuning the weights of {rom.sampling}")
        chosen = spread_out(np.asarray(evidence.training.parameters), TUNED_RUNS)
        stepping = Stepping(grid.scheme, None, grid.times, shortlist.accuracy)
        with suppress(InputError, CancelledError):  # There are too many weights, or time is up.
            with abandoning(
                lambda: time.perf_counter() > self.deadline - 2 * self.search.evidence.seconds
            ):
                sampling = tuned(rom, evidence.training, chosen, stepping)
            task.clock.say(f"  error {self._try(rom.with_sampling(sampling), grid):.1e}")

    def _grow(self, whole: ReducedModel, schemes: list[str | Multistep], n_regions: int) -> None:
        task, target, least, stale = self.search.task, self.search.shortlist.target, math.inf, 0
        for rom in self._samples(whole, schemes[0], n_regions):
            error = self._try(rom, TimeGrid(task.grid.times, schemes[0]))
            promising = error <= PROMISING * target or (stale > 0 and error < 1)
            if rom.projection == "galerkin" and rom.manifold.decoder.is_affine:
                promising = error <= target  # Longer steps only add error.
            if promising:
                error = min(error, *(self._coarsen(rom, scheme) for scheme in schemes))
            stalled = (error > SAMPLE_GAIN * least and least < ERRATIC) or least <= target
            stale, least = (stale + 1) * stalled, min(least, error)
            is_ample = (
                rom.projected.sampled_system.sample.rows.size
                > AMPLE_ROWS + AMPLE_ROWS_PER_MODE * rom.manifold.dim
            )
            if is_ample and least > HOPELESS * task.tolerance:
                return
            if time.perf_counter() > self.deadline or stale >= (2 if least <= target else 3):
                return

    def _schemes(self, projection: str) -> list[str | Multistep]:
        """The first is for the full model's own steps."""
        asked = self.search.task.grid.scheme
        own, takes_any = resolve(asked), projection == "galerkin"
        is_implicit = isinstance(own, Multistep) and own.beta[0] != 0
        others = ["bdf3", "bdf2"] if is_implicit else ["rk4"] * takes_any + ["bdf3", "trapezoidal"]
        return list(
            dict.fromkeys([asked if takes_any or isinstance(own, Multistep) else "bdf3", *others])
        )

    def _samples(
        self, whole: ReducedModel, scheme: str | Multistep, n_regions: int
    ) -> Iterator[ReducedModel]:
        task, _, evidence, shortlist = self.search
        n_dofs, times = whole.layout.n_dofs, task.grid.times
        if task.model.can_sample and n_dofs > UNKNOWNS_PER_MODE * whole.manifold.dim:
            if (
                evidence.density is not None
            ):  # One fit serves every step, so it is for a middling one.
                times = coarsened(times, evidence.density, max(times.size // 2, FEWEST_STEPS))
            stepping, rng = (
                Stepping(scheme, None, None if task.grid.steady else times),
                np.random.default_rng(task.design.seed),
            )
            growing = SampleSearch(
                whole, evidence.training, np.empty(0), stepping, "ecsw", rng, self.deadline
            )
            yield from map(
                whole.with_sampling, growing.samples(sample_sizes(whole, None, None), n_regions)
            )
        if not task.model.can_sample or (n_dofs <= SMALL_MODEL and not shortlist.met):
            yield whole

    def _coarsen(self, rom: ReducedModel, scheme: str | Multistep) -> float:
        """LSPG is often at its best on steps of a middling length, so one miss is forgiven."""
        task, _, evidence, shortlist = self.search
        count, least, misses, previous = float(task.grid.times.size), math.inf, 0, 0
        while evidence.density is not None and (count := count / COARSENING) >= FEWEST_STEPS:
            if misses > 1 or time.perf_counter() > self.deadline:
                break
            times = coarsened(task.grid.times, evidence.density, round(count))
            if times.size != previous:
                error, previous = self._try(rom, TimeGrid(times, scheme)), times.size
                misses = misses + 1 if error > max(shortlist.target, STEP_GAIN * least) else 0
                least = min(least, error)
        return least

    def _try(self, rom: ReducedModel, grid: TimeGrid) -> float:
        return self.search.shortlist.consider(rom, grid, self.judge, _work(rom))


def _work(rom: ReducedModel) -> float:
    """About the nanoseconds of one evaluation."""
    sampled_system, p = rom.projected.sampled_system, rom.manifold.dim
    sample, rows = sampled_system.sample, sampled_system.sample.rows.size
    terms = TERM * sample.program.operands.size if isinstance(sample, ProgramSample) else ROW * rows
    if sampled_system.decoder.is_affine:
        passes = 1 + 2 * sampled_system.projection.minimises
        return CALL + terms * passes + p * (sample.part.width + 3 * rows) / BASIS_PRODUCTS
    products = sampled_system.decoder.n_weights / NETWORK_PRODUCTS + p * rows / PROJECTION_PRODUCTS
    return NETWORK_CALL + terms * (2 + -(-p // LANES)) + (1 + p) * products
