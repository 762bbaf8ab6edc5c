"""From fitted weights to a reduced model: its start, its outputs and its trained region."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._models.outputs import outputs_of
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.rules.fitted import Fitted
from fastrom._programs.program import Program
from fastrom._solvers.fitted_problem import WINDOW
from fastrom._solvers.grid import SAME_TIME, interpolation
from fastrom._solvers.latent_map import N_UNCERTAINTY_COLUMNS, OPENING_STEPS, LatentMap, Regression
from fastrom._support.errors import TraceError
from fastrom._support.parameter_box import ParameterBox
from fastrom._tracing.record import record
from fastrom._tracing.trace import traced_outputs

from .features import FittedRange, Level, choose
from .least_squares import Points, fit

# For what is not dynamics, each is tried in turn. A later one must gain this factor to be kept.
STATIC_LEVELS, WORTH_MORE = (
    (
        Level(0, 0, 1, 60, 0),
        Level(40, 0, 12, 100, 0),
        Level(150, 60, 40, 150, 40),
        Level(300, 250, 130, 200, 100),
    ),
    0.7,
)
ROWS_PER_FEATURE, TIMES_COMPARED = 1.5, 7
FINE_ENOUGH = 1e-7  # of the results' size


def static_fit(region: FittedRange, points: Points, results: np.ndarray) -> Regression:
    """With the fewest features that do as well as any."""
    rng, best = np.random.default_rng(0), None
    for level in STATIC_LEVELS:
        features = choose(region, level, rng)
        if best and len(results) < ROWS_PER_FEATURE * (features.count + len(features.terms)):
            break
        found = fit(features, points, results, np.ones(len(results)))
        best = found if best is None or found[1] < WORTH_MORE * best[1] else best
        if best[1] <= FINE_ENOUGH * np.abs(results).max():
            break
    assert best is not None
    return Regression(
        best[0].features, np.ascontiguousarray(best[0].weights[:, :-N_UNCERTAINTY_COLUMNS])
    )


def start_fit(box: ParameterBox, mus: np.ndarray, starts: np.ndarray) -> Regression:
    mus, first = np.unique(mus, axis=0, return_index=True) if mus.shape[1] else (mus[:1], [0])
    order, nothing = np.random.default_rng(0).permutation(len(mus)), np.empty((len(mus), 0))
    return static_fit(
        FittedRange.of_parameters(box),
        Points(nothing, nothing, np.zeros(len(mus)), mus[order]),
        starts[first][order],
    )


@dataclass(frozen=True)
class Frame:
    """All that the candidates on one basis share."""

    model: Model
    manifold: Manifold
    training: Snapshots  # about the origin
    latents: np.ndarray  # of its snapshots
    box: ParameterBox
    span: np.ndarray

    def reduced(
        self, change: Regression, start: Regression, length: float, region: FittedRange
    ) -> ReducedModel:
        coverage, origin = self.manifold.coverage, self.training.origin
        assert coverage is not None and origin is not None
        inputs = region.inputs[:, : self.model.n_inputs] if self.model.n_inputs else None
        manifold = replace(
            self.manifold, coverage=replace(coverage, latent_box=region.latent, input_box=inputs)
        )
        fitted = LatentMap(change, start, length, int(np.ptp(self.span) / length + SAME_TIME))
        fitted = replace(fitted, opening=self._opening(fitted))
        return ReducedModel.of(
            Fitted(
                self.model,
                manifold,
                self.training.layout,
                fitted,
                origin,
                *self._outputs,
                name="fitted",
            )
        )

    def _opening(self, fitted: LatentMap) -> Regression | None:
        """What the cubic through the first knots misses of the runs."""
        training, knots = self.training, np.arange(WINDOW)
        at = (np.asarray(training.times) - self.span[0]) / fitted.length
        count = int(np.sum(at[: training.offsets[1]] < OPENING_STEPS - SAME_TIME))
        places, rows = (
            np.arange(1, count) * OPENING_STEPS / count,
            training.offsets[:-1, None] + np.arange(1, count),
        )
        if (
            self.model.n_inputs
            or count <= OPENING_STEPS
            or training.lengths.min() < count
            or not np.allclose(at[rows], places)
        ):
            return None
        mus = np.asarray(training.parameters)
        path, nothing = [fitted.beginning(mus)], np.zeros((len(mus), 0))
        for knot in knots[:-1]:
            now = np.full(len(mus), self.span[0] + knot * fitted.length)
            path.append(fitted.advance(path[-1], nothing, now, mus)[:, :-1])
        cubic = np.einsum("jk,krp->rjp", interpolation(knots, places, WINDOW - 1).toarray(), path)
        return start_fit(self.box, mus, (self.latents[rows] - cubic).reshape(len(mus), -1))

    @cached_property
    def _outputs(self) -> tuple[Program | None, bool]:
        """Traced if they can be, and otherwise fitted on the latent state."""
        training, mus = self.training, np.asarray(self.training.parameters)
        if (sample := self.model.outputs(training.n_dofs)) is None:
            return None, False
        try:
            return traced_outputs(self.model, mus[0]), False
        except TraceError:
            pass
        assert training.times is not None and training.origin is not None
        runs = list(zip(mus, np.split(training.times, training.offsets[1:-1]), strict=True))
        results = np.concatenate(
            [outputs_of(sample, mu, t, training.trajectory(i)) for i, (mu, t) in enumerate(runs)]
        )
        last = training.trajectory(0)[[-1] * TIMES_COMPARED]
        by_time = np.ptp(
            outputs_of(
                sample, mus[0], np.linspace(self.span[0], self.span[1], TIMES_COMPARED), last
            ),
            axis=0,
        ).any()
        z, scale = self.latents, np.where(results.std(axis=0) > 0, results.std(axis=0), 1.0)
        region = FittedRange(
            np.array([z.min(axis=0), z.max(axis=0)]),
            z.std(axis=0),
            np.empty((2, 0)),
            self.span * by_time,
            self.box,
        )
        points = Points(
            z, np.empty((len(z), 0)), training.times, np.repeat(mus, training.lengths, axis=0)
        )
        found, shift = (
            static_fit(region, points, results / scale),
            self.manifold.encoding_matrix @ training.origin,
        )

        def outputs(encoded: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
            return (
                scale * found((encoded - shift)[None], np.empty((1, 0)), np.array([t]), mu[None])[0]
            )

        return record(
            outputs, "outputs", lambda *given: given[:3], (mus.shape[1], 0, z.shape[1])
        ), True
