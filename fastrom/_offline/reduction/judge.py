"""The errors of reduced solves, found in the coordinates of the basis without decoding."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.outputs import evaluate_outputs
from fastrom._models.program_sample import ProgramSample
from fastrom._offline.truth import FullRun
from fastrom._online.field_error import error_ratios
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.problem import Accuracy
from fastrom._support.errors import InputError

from .goal import Goal

# What cancellation leaves of a squared distance cannot be told from zero, and counts as error.
CANCELLATION = 1e-15


class Verdict(NamedTuple):
    errors: np.ndarray  # one per run, from `Goal.worst`; infinite once one has failed
    by_field: np.ndarray  # (run, column)
    seconds: float
    evaluations: float


class Judge:
    """For manifolds whose basis is the leading columns of `basis`, centred as `snapshots` are."""

    def __init__(
        self,
        snapshots: Snapshots,
        basis: np.ndarray,
        goal: Goal,
        truths: list[FullRun] | None = None,
    ) -> None:
        self.snapshots, self.goal, self.basis = snapshots, goal, basis.astype(float, copy=False)
        runs, owners = range(snapshots.lengths.size), goal.reference.field_norms.owners
        self.truths = truths or [goal.reference.truth(snapshots, i) for i in runs]
        places = (
            [np.flatnonzero(owners == k) for k in range(owners.max() + 1)]
            if owners.any()
            else [slice(None)]
        )
        parts = [self.basis[rows] for rows in places]
        self.grams, self.runs = np.array([part.T @ part for part in parts]), []
        for first, end in zip(snapshots.offsets[:-1], snapshots.offsets[1:], strict=True):
            centred = snapshots.centred(slice(first, end))
            own = [centred[:, rows] for rows in places]
            products = np.array([values @ part for values, part in zip(own, parts, strict=True)])
            self.runs.append((products, np.array([np.einsum("ij,ij->i", a, a) for a in own])))
        self._floors: dict[int, np.ndarray] = {}

    def on(self, basis: np.ndarray, origin: np.ndarray | None = None) -> "Judge":
        return Judge(self.snapshots.centred_on(origin), basis, self.goal, self.truths)

    def errors(
        self, index: int, coefficients: np.ndarray, outputs: np.ndarray | None
    ) -> np.ndarray:
        """By column. Outputs that are not given count as exact."""
        (products, squares), truth, p = self.runs[index], self.truths[index], coefficients.shape[1]
        gaps = coefficients @ self.grams[:, :p, :p] - 2 * products[..., :p]
        misfits = np.maximum(
            squares + np.einsum("kij,ij->ki", gaps, coefficients), CANCELLATION * squares
        )
        return self._by_column(truth, misfits, outputs)

    @staticmethod
    def _by_column(truth: FullRun, misfits: np.ndarray, outputs: np.ndarray | None) -> np.ndarray:
        missed = np.zeros_like(truth.outputs) if outputs is None else (outputs - truth.outputs) ** 2
        sums = np.vstack([misfits, missed.T])[: truth.squares.shape[1]] @ truth.shares
        return error_ratios(sums, truth.squares[-1])

    def errors_of(self, index: int, coefficients: np.ndarray) -> np.ndarray:
        return self.errors(index, coefficients, self._outputs(index, coefficients))

    def best_possible(self, p: int) -> np.ndarray:
        """For each run, about the least error of any model on the first `p` columns."""
        if p not in self._floors:
            count = len(self.grams)
            typical = (
                np.median([truth.squares[-1] for truth in self.truths], axis=0)
                * self.goal.tolerances**2
            )
            weights = np.divide(1, typical, out=np.zeros(typical.size), where=typical > 0)[:count]
            gram = np.tensordot(weights, self.grams[:, :p, :p], 1)
            scales = np.outer(*[np.sqrt(np.maximum(gram.diagonal(), 1e-300))] * 2)
            inverse = np.linalg.pinv(gram / scales, hermitian=True) / scales
            nearest = (
                np.tensordot(weights, products[..., :p], 1) @ inverse for products, _ in self.runs
            )
            self._floors[p] = self.goal.worst(
                np.array([self.errors_of(i, z) for i, z in enumerate(nearest)])
            )
        return self._floors[p]

    def _outputs(self, index: int, coefficients: np.ndarray) -> np.ndarray | None:
        """Only where they are cheap."""
        sample, snapshots, times = (
            self.goal.reference.outputs,
            self.snapshots,
            self.truths[index].times,
        )
        if not isinstance(sample, ProgramSample) or snapshots.parameters is None:
            return None
        first = snapshots.offsets[[index]]
        origin = sample.part.of((snapshots.read(first) - snapshots.centred(first))[0])
        states = origin + coefficients @ sample.part.of(self.basis[:, : coefficients.shape[1]]).T
        return evaluate_outputs(
            sample,
            snapshots.parameters[index],
            np.zeros(1) if times is None else times,
            states[None],
        )[0]

    def __call__(
        self, rom: ReducedModel, grid: TimeGrid, accuracy: Accuracy, hopeless: float = math.inf
    ) -> Verdict:
        snapshots, features, seconds, evaluations = (
            self.snapshots,
            rom.manifold.on(None).features,
            [],
            [],
        )
        assert snapshots.parameters is not None
        errors = np.full((len(self.truths), self.goal.tolerances.size), math.inf)
        for i, truth in enumerate(self.truths):
            request = SolveRequest(rom, TimeGrid(grid.times, grid.scheme, truth.times), accuracy)
            (solution,) = request.run(
                snapshots.parameters[[i]], [snapshots.signal(i, rom.model.n_inputs)]
            )
            seconds.append(solution.stats.seconds)
            evaluations.append(solution.stats.evaluations.sum())
            with (
                np.errstate(all="ignore"),
                suppress(InputError),
            ):  # Outputs that are not finite raise.
                if solution.success and solution.latent is not None:
                    errors[i] = self.errors(i, features(solution.latent), solution.outputs)
            if self.goal.worst(errors[i]) > hopeless:
                errors[i:] = errors[i]
                break
        return Verdict(
            self.goal.worst(errors),
            errors,
            float(np.median(seconds[1:] or seconds)),
            float(np.mean(evaluations)),
        )


class DecodingJudge(Judge):
    """For a manifold without a basis, whose features are the states themselves."""

    def __init__(
        self, snapshots: Snapshots, goal: Goal, truths: list[FullRun] | None = None
    ) -> None:
        self.snapshots, self.goal = snapshots, goal
        self.truths = truths or [
            goal.reference.truth(snapshots, i) for i in range(snapshots.lengths.size)
        ]

    def errors(
        self, index: int, coefficients: np.ndarray, outputs: np.ndarray | None
    ) -> np.ndarray:
        squares, owners = (
            (self.snapshots.trajectory(index) - coefficients) ** 2,
            self.goal.reference.field_norms.owners,
        )
        misfits = [squares[:, owners == k].sum(axis=1) for k in range(owners.max() + 1)]
        return self._by_column(self.truths[index], np.array(misfits), outputs)
