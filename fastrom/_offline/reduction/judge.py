"""The errors of reduced solves, found in the coordinates of the basis without decoding."""

import math
from typing import NamedTuple

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._offline.validation import step_shares
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.problem import Accuracy


class Verdict(NamedTuple):
    errors: np.ndarray  # one per trajectory; infinite once one has failed or is hopeless
    seconds: float
    evaluations: float


class Judge:
    """For manifolds whose basis is the leading columns of `basis`."""

    def __init__(self, snapshots: Snapshots, basis: np.ndarray, steps: np.ndarray) -> None:
        """`steps` are the full solver's times, of which each snapshot stands for a few."""
        self.snapshots, self.steps, basis = snapshots, steps, basis.astype(float, copy=False)
        self.gram, self.runs = basis.T @ basis, []
        for first, end in zip(snapshots.offsets[:-1], snapshots.offsets[1:], strict=True):
            times, shares = None, np.ones(1)
            if snapshots.times is not None and not snapshots.steady:
                times = snapshots.times[first:end]
                shares = step_shares(steps, times)
            centred, states = (
                snapshots.centred(slice(first, end)),
                snapshots.read(slice(first, end)),
            )
            squares, sizes = (np.einsum("ij,ij->i", a, a) for a in (centred, states))
            self.runs.append((times, shares / (shares @ sizes or 1.0), centred @ basis, squares))

    def on(self, basis: np.ndarray) -> "Judge":
        return Judge(self.snapshots, basis, self.steps)

    def error(self, index: int, coefficients: np.ndarray) -> float:
        _, weights, products, squares = self.runs[index]
        p = coefficients.shape[1]
        misfits = squares + np.einsum(
            "ij,ij->i", coefficients @ self.gram[:p, :p] - 2 * products[:, :p], coefficients
        )
        # What cancellation leaves cannot be told from zero, and counts as error.
        return math.sqrt(weights @ np.maximum(misfits, 1e-15 * squares))

    def best_possible(self, p: int) -> np.ndarray:
        """Of any model on the first `p` columns."""
        scales = np.sqrt(self.gram.diagonal()[:p])
        inverse = np.linalg.pinv(
            self.gram[:p, :p] / np.outer(scales, scales), hermitian=True
        ) / np.outer(scales, scales)
        return np.array([self.error(i, run[2][:, :p] @ inverse) for i, run in enumerate(self.runs)])

    def __call__(
        self, rom: ReducedModel, grid: TimeGrid, accuracy: Accuracy, hopeless: float = math.inf
    ) -> Verdict:
        snapshots, features = self.snapshots, rom.manifold.on(None).features
        assert snapshots.parameters is not None
        errors, seconds, evaluations = np.full(len(self.runs), math.inf), [], []
        for i, (times, *_) in enumerate(self.runs):
            request = SolveRequest(rom, TimeGrid(grid.times, grid.scheme, times), accuracy)
            (solution,) = request.run(
                snapshots.parameters[[i]], [snapshots.signal(i, rom.model.n_inputs)]
            )
            seconds.append(solution.stats.seconds)
            evaluations.append(solution.stats.evaluations.sum())
            if not solution.success or solution.latent is None:
                break
            with np.errstate(all="ignore"):
                errors[i] = np.nan_to_num(
                    self.error(i, features(solution.latent)), nan=math.inf, posinf=math.inf
                )
            if errors[i] > hopeless:
                errors[i:] = errors[i]
                break
        return Verdict(
            errors, float(np.median(seconds[1:] or seconds)), float(np.mean(evaluations))
        )
