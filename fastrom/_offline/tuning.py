"""Tuning a sample's weights so that whole reduced solves follow the training trajectories.

    minimise over w:  sum over snapshots of |h(z(t; w)) - h(encode(x(t)))|^2

A sampler fits single steps, whose small biases add up until a front runs ahead or lags. Here the
sum itself is fitted, with the bias of long steps in it. h is the decoder in its basis.

Source: Levenberg-Marquardt on log w; Marquardt, J. SIAM 11 (1963).
"""

import math
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastrom._manifolds.snapshots import Snapshots
from fastrom._manifolds.view import View
from fastrom._models.sample import Part
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.rules.sampling import Sampling
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import interpolation
from fastrom._solvers.latent_sensitivity import SolvedStages, latent_derivatives
from fastrom._solvers.schemes import resolve
from fastrom._support.memory import require_memory

from .validation import Stepping

MOST_TIMES, MOST_ROUNDS, TRIES, LEAST_GAIN = 32, 10, 5, 0.03
MOST_ROWS = 3000  # on which a decoder without a basis is compared
FIRST_DAMPING, LARGEST_CHANGE = 0.04, 1.0  # relative to the loss; of a weight's logarithm


class Followed(NamedTuple):
    stages: SolvedStages
    latent: np.ndarray  # at the snapshots
    misfit: np.ndarray


class Target:
    """One training trajectory, and the reduced solve that is to follow it."""

    def __init__(
        self, rom: ReducedModel, snapshots: Snapshots, index: int, stepping: Stepping, view: View
    ) -> None:
        assert snapshots.times is not None
        assert snapshots.parameters is not None
        self.request = request = SolveRequest(
            rom, stepping.grid(snapshots, index), stepping.accuracy
        )
        self.plan, self.view = request.plan, view
        first, end = snapshots.offsets[index : index + 2]
        times = snapshots.times[first:end]
        even = np.linspace(times[0], times[-1], MOST_TIMES + 1)[1:]
        rows = np.unique(np.searchsorted(times, even).clip(0, times.size - 1))
        self.case = snapshots.parameters[[index]], [snapshots.signal(index, rom.model.n_inputs)]
        self.from_steps = interpolation(
            request.grid.times, times[rows], resolve(request.grid.scheme).order
        )
        self.features = self.view.features(rom.manifold.latents_of(snapshots, first + rows))

    def solve(self, rom: ReducedModel) -> Followed | None:
        (failed,), (stages,) = replace(self.request, system=rom).integrate(*self.case)
        if failed:
            return None
        latent = self.from_steps @ stages.points[self.plan.stages["closes_step"]]
        return Followed(stages, latent, self.view.features(latent) - self.features)

    def linearised(self, solved: Followed) -> tuple[np.ndarray, np.ndarray]:
        """The misfit's slopes by log w, and the misfit, both in the manifold's tangent spaces."""
        stages, latent, misfit = solved
        derivatives = latent_derivatives(stages, by_weights=True).swapaxes(1, 2)
        steps, p, width = derivatives.shape
        derivatives = (self.from_steps @ derivatives.reshape(steps, -1)).reshape(-1, p, width)
        q, r = np.linalg.qr(self.view.feature_jets(latent)[1:].transpose(1, 2, 0).astype(float))
        return (r @ derivatives).reshape(-1, width), (misfit[:, None] @ q).ravel()


def tuned(
    rom: ReducedModel, snapshots: Snapshots, chosen: np.ndarray, stepping: Stepping
) -> Sampling:
    """Fitted to the trajectories `chosen`. None that could be solved before fails afterwards."""
    sampling = rom.sampling
    assert sampling is not None
    rows = np.sort(np.random.default_rng(0).permutation(rom.layout.n_dofs)[:MOST_ROWS])
    view = rom.manifold.on(Part(rows) if rom.manifold.decoder.basis is None else None)
    targets = [Target(rom, snapshots, index, stepping, view) for index in chosen]
    width, stages = sampling.local_cells.size, max(len(each.plan.stages) for each in targets)
    require_memory(
        24 * width * (width + stages * rom.manifold.dim),
        f"tuning {width} weights",
        "use fewer cells or regions, or do without tune=True",
    )
    logs, damping = np.zeros(width), FIRST_DAMPING

    def weights(logs: np.ndarray) -> np.ndarray:
        factors = np.exp(logs).repeat(rom.layout.n_channels)
        return sampling.weights * factors.reshape(sampling.weights.shape)

    def attempt(logs: np.ndarray) -> list[Followed | None]:
        tried = ReducedModel.of(rom.projected.with_sample_weights(weights(logs)))
        return [target.solve(tried) for target in targets]

    solves = [target.solve(rom) for target in targets]  # Its sessions then serve every attempt.
    with suppress(CancelledError):  # When time is up, the rounds so far still count.
        for _ in range(MOST_ROUNDS):
            loss = _loss(solves, solves)
            if loss == 0:
                break
            gram, gradient = np.zeros((width, width)), np.zeros(width)
            for target, solved in zip(targets, solves, strict=True):
                if solved is not None:
                    derivatives, misfit = target.linearised(solved)
                    gram += derivatives.T @ derivatives
                    gradient += misfit @ derivatives
            gain = 0.0
            for _ in range(TRIES):
                moved = logs + _step(gram, gradient, damping * loss)
                if (gain := 1 - _loss(new := attempt(moved), solves) / loss) > 0:
                    logs, solves, damping = moved, new, damping / 5
                    break
                damping *= 8
            if gain < LEAST_GAIN:
                break
    return replace(sampling, weights=weights(logs))


def _loss(solves: list[Followed | None], before: list[Followed | None]) -> float:
    """Over those that could be solved `before`."""
    return sum(
        math.inf if new is None else float(np.sum(new.misfit**2))
        for new, old in zip(solves, before, strict=True)
        if old is not None
    )


def _step(gram: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
    # Round-off can leave the Gram matrix a little short of positive definite.
    shifted = gram + max(damping, 1e-12 * gram.trace(), 1e-300) * np.eye(len(gram))
    step = scipy.linalg.cho_solve(scipy.linalg.cho_factor(shifted, overwrite_a=True), -gradient)
    return np.clip(step, -LARGEST_CHANGE, LARGEST_CHANGE)
