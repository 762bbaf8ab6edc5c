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

MOST_TIMES = 32  # at which each trajectory is compared
MOST_ROWS = 3000  # on which a decoder without a basis is compared
MOST_ITERATIONS = 10
MOST_TRIALS = 5  # in one iteration, each with more damping
LEAST_GAIN = 0.03  # An iteration that takes a smaller share off the loss is the last.
FIRST_DAMPING = 0.04  # relative to the loss
LARGEST_CHANGE = 1.0  # of a weight's logarithm in one iteration


class TargetSolve(NamedTuple):
    """A reduced solve, at the times where it is compared with its `Target`."""

    stages: SolvedStages
    latent: np.ndarray  # (time, p)
    misfit: np.ndarray  # (time, entry of h)


class Target:
    """One training trajectory, which a reduced solve is to follow. `view` gives h."""

    def __init__(
        self, rom: ReducedModel, snapshots: Snapshots, run: int, stepping: Stepping, view: View
    ) -> None:
        assert snapshots.times is not None
        assert snapshots.parameters is not None
        self.request = SolveRequest(rom, stepping.grid(snapshots, run), stepping.accuracy)
        self.plan = self.request.plan
        self.view = view
        self.mu = snapshots.parameters[run]
        self.signal = snapshots.signal(run, rom.model.n_inputs)

        first, end = snapshots.offsets[run : run + 2]
        times = snapshots.times[first:end]
        even_times = np.linspace(times[0], times[-1], MOST_TIMES + 1)[1:]
        compared = np.unique(np.searchsorted(times, even_times).clip(0, times.size - 1))
        grid = self.request.grid
        # (time, step): from the solver's steps to the times that are compared.
        self.from_steps = interpolation(grid.times, times[compared], resolve(grid.scheme).order)
        self.features = view.features(rom.manifold.latents_of(snapshots, first + compared))

    def solve(self, rom: ReducedModel) -> TargetSolve | None:
        """Solve `rom` at this trajectory's parameters. None if that fails."""
        request = replace(self.request, system=rom)
        (failed,), (stages,) = request.integrate(np.array([self.mu]), [self.signal])
        if failed:
            return None
        latent = self.from_steps @ stages.points[self.plan.stages["closes_step"]]
        return TargetSolve(stages, latent, self.view.features(latent) - self.features)

    def linearised(self, solved: TargetSolve) -> tuple[np.ndarray, np.ndarray]:
        """The misfit's derivatives by log w, (time * p, weight), and the misfit, (time * p,).

        Both are in orthonormal bases of the manifold's tangent spaces, from dh/dz = Q R.
        """
        at_steps = latent_derivatives(solved.stages, by_weights=True).swapaxes(1, 2)
        n_steps, p, n_weights = at_steps.shape
        at_times = (self.from_steps @ at_steps.reshape(n_steps, -1)).reshape(-1, p, n_weights)
        tangents = self.view.feature_jets(solved.latent)[1:]
        q, r = np.linalg.qr(tangents.transpose(1, 2, 0).astype(float))
        return (r @ at_times).reshape(-1, n_weights), (solved.misfit[:, None] @ q).ravel()


def tuned(
    rom: ReducedModel, snapshots: Snapshots, runs: np.ndarray, stepping: Stepping
) -> Sampling:
    """The sampling of `rom`, with weights fitted to the trajectories `runs`.

    None that could be solved before fails afterwards.
    """
    assert rom.sampling is not None
    view = _compared_view(rom)
    targets = [Target(rom, snapshots, run, stepping, view) for run in runs]
    n_weights = rom.sampling.local_cells.size
    n_stages = max(len(target.plan.stages) for target in targets)
    require_memory(
        24 * n_weights * (n_weights + n_stages * rom.manifold.dim),
        f"tuning {n_weights} weights",
        "use fewer cells or regions, or do without tune=True",
    )

    fit = _LevenbergMarquardt(rom, targets, n_weights)
    with suppress(CancelledError):  # When time is up, the iterations so far still count.
        for _ in range(MOST_ITERATIONS):
            if fit.iterate() < LEAST_GAIN:
                break
    return replace(rom.sampling, weights=_scaled_weights(rom, fit.log_factors))


class _LevenbergMarquardt:
    """The iteration. Its unknowns are the logarithms of a factor on each cell's weight."""

    def __init__(self, rom: ReducedModel, targets: list[Target], n_weights: int) -> None:
        self.rom = rom
        self.targets = targets
        self.log_factors = np.zeros(n_weights)
        self.damping = FIRST_DAMPING
        # The sessions that these solves open then serve every trial.
        self.solves = [target.solve(rom) for target in targets]

    def iterate(self) -> float:
        """Take a step if one lowers the loss, and return the share of the loss that it gains."""
        loss = self._loss(self.solves)
        if loss == 0:
            return 0.0
        gram, gradient = self._normal_equations()
        for _ in range(MOST_TRIALS):
            log_factors = self.log_factors + _damped_step(gram, gradient, self.damping * loss)
            solves = self._solve_with(log_factors)
            gain = 1 - self._loss(solves) / loss
            if gain > 0:
                self.log_factors = log_factors
                self.solves = solves
                self.damping /= 5
                break
            self.damping *= 8
        return gain

    def _solve_with(self, log_factors: np.ndarray) -> list[TargetSolve | None]:
        weights = _scaled_weights(self.rom, log_factors)
        rom = ReducedModel.of(self.rom.projected.with_sample_weights(weights))
        return [target.solve(rom) for target in self.targets]

    def _loss(self, solves: list[TargetSolve | None]) -> float:
        """The squared misfit of `solves`, over the targets that the present weights can solve."""
        return sum(
            math.inf if new is None else float(np.sum(new.misfit**2))
            for new, present in zip(solves, self.solves, strict=True)
            if present is not None
        )

    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """D^T D and D^T misfit, with D the misfit's derivatives at the present weights."""
        n_weights = self.log_factors.size
        gram = np.zeros((n_weights, n_weights))
        gradient = np.zeros(n_weights)
        for target, solved in zip(self.targets, self.solves, strict=True):
            if solved is not None:
                derivatives, misfit = target.linearised(solved)
                gram += derivatives.T @ derivatives
                gradient += misfit @ derivatives
        return gram, gradient


def _compared_view(rom: ReducedModel) -> View:
    """The function h: the coefficients of the decoder's basis, or else some random rows."""
    if rom.manifold.decoder.basis is not None:
        return rom.manifold.on(None)
    rows = np.random.default_rng(0).permutation(rom.layout.n_dofs)[:MOST_ROWS]
    return rom.manifold.on(Part(np.sort(rows)))


def _scaled_weights(rom: ReducedModel, log_factors: np.ndarray) -> np.ndarray:
    """The weights of the sample's rows, (region, row), each times the factor of its cell."""
    assert rom.sampling is not None
    weights = rom.sampling.weights
    factors = np.exp(log_factors).repeat(rom.layout.n_channels)
    return weights * factors.reshape(weights.shape)


def _damped_step(gram: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
    # Round-off can leave the Gram matrix a little short of positive definite.
    shift = max(damping, 1e-12 * gram.trace(), 1e-300)
    factor = scipy.linalg.cho_factor(gram + shift * np.eye(len(gram)), overwrite_a=True)
    step = scipy.linalg.cho_solve(factor, -gradient)
    return np.clip(step, -LARGEST_CHANGE, LARGEST_CHANGE)
