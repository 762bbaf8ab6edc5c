"""From a fitted step to a reduced model: its start, its outputs and its fitted range."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._models.outputs import outputs_of
from fastrom._models.sample import Sample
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

from .features import FeatureCounts, FittedRange, choose_features
from .least_squares import Points, fit

# For what is not dynamics, each is tried in turn.
STATIC_LEVELS = (
    FeatureCounts(pairs=0, units=0, constant_terms=1, linear_terms=60, pair_terms=0),
    FeatureCounts(pairs=40, units=0, constant_terms=12, linear_terms=100, pair_terms=0),
    FeatureCounts(pairs=150, units=60, constant_terms=40, linear_terms=150, pair_terms=40),
    FeatureCounts(pairs=300, units=250, constant_terms=130, linear_terms=200, pair_terms=100),
)
REQUIRED_GAIN = 0.7  # A later level is kept only if it lowers the error by this factor.
ROWS_PER_FEATURE = 1.5  # A later level is tried only with so many points.
FINE_ENOUGH = 1e-7  # of the results' size
TIMES_COMPARED = 7  # to see whether the outputs depend on t


def static_fit(fitted_range: FittedRange, points: Points, results: np.ndarray) -> Regression:
    """Fit `results`, (point, result), with the fewest features that do as well as any."""
    rng = np.random.default_rng(0)
    best = None
    best_error = np.inf
    for level in STATIC_LEVELS:
        features = choose_features(fitted_range, level, rng)
        n_weights = features.count + len(features.terms)
        if best is not None and len(results) < ROWS_PER_FEATURE * n_weights:
            break
        regression, error = fit(features, points, results, np.ones(len(results)))
        if best is None or error < REQUIRED_GAIN * best_error:
            best = regression
            best_error = error
        if best_error <= FINE_ENOUGH * np.abs(results).max():
            break
    assert best is not None
    weights = np.ascontiguousarray(best.weights[:, :-N_UNCERTAINTY_COLUMNS])
    return Regression(best.features, weights)


def start_fit(box: ParameterBox, mus: np.ndarray, starts: np.ndarray) -> Regression:
    """Fit `starts`, (point, result), to the parameters alone. A repeated mu counts once."""
    if mus.shape[1]:
        _, distinct = np.unique(mus, axis=0, return_index=True)
    else:
        distinct = np.array([0])
    rows = distinct[np.random.default_rng(0).permutation(distinct.size)]
    no_columns = np.empty((rows.size, 0))
    points = Points(z=no_columns, inputs=no_columns, times=np.zeros(rows.size), mus=mus[rows])
    return static_fit(FittedRange.of_parameters(box), points, starts[rows])


@dataclass(frozen=True)
class FittedModelBuilder:
    """All that the fitted models on one basis share. It makes each of them from its step."""

    model: Model
    manifold: Manifold
    training: Snapshots  # about the origin
    latents: np.ndarray  # (snapshot, dim), of `training`
    box: ParameterBox
    span: np.ndarray  # the first and the last time

    def reduced(
        self, change: Regression, start: Regression, length: float, fitted_range: FittedRange
    ) -> ReducedModel:
        """The reduced model that begins at `start`, and adds `change` in each step of `length`."""
        coverage = self.manifold.coverage
        origin = self.training.origin
        assert coverage is not None and origin is not None
        n_inputs = self.model.n_inputs
        input_box = fitted_range.inputs[:, :n_inputs] if n_inputs else None
        coverage = replace(coverage, latent_box=fitted_range.latent, input_box=input_box)
        manifold = replace(self.manifold, coverage=coverage)

        last_knot = int(np.ptp(self.span) / length + SAME_TIME)
        latent_map = LatentMap(change, start, length, last_knot)
        latent_map = replace(latent_map, opening=self._opening(latent_map))
        outputs, outputs_read_latent = self._outputs
        rule = Fitted(
            self.model,
            manifold,
            self.training.layout,
            map=latent_map,
            origin=origin,
            output_program=outputs,
            observes_latent=outputs_read_latent,
            name="fitted",
        )
        return ReducedModel.of(rule)

    def _opening(self, latent_map: LatentMap) -> Regression | None:
        """A fit of what the cubic through the first knots misses of the runs.

        It needs a model without inputs, and evenly spaced snapshots inside the first steps.
        """
        training = self.training
        # Times are counted in steps of the map.
        snapshot_times = (np.asarray(training.times) - self.span[0]) / latent_map.length
        first_run = snapshot_times[: training.offsets[1]]
        n_early = int(np.sum(first_run < OPENING_STEPS - SAME_TIME))
        if self.model.n_inputs or n_early <= OPENING_STEPS or training.lengths.min() < n_early:
            return None
        even_times = np.arange(1, n_early) * OPENING_STEPS / n_early
        rows = training.offsets[:-1, None] + np.arange(1, n_early)  # (run, time)
        if not np.allclose(snapshot_times[rows], even_times):
            return None

        mus = np.asarray(training.parameters)
        no_inputs = np.zeros((len(mus), 0))
        knots = np.arange(WINDOW)
        path = [latent_map.beginning(mus)]  # (knot, run, dim)
        for knot in knots[:-1]:
            times = np.full(len(mus), self.span[0] + knot * latent_map.length)
            path.append(latent_map.advance(path[-1], no_inputs, times, mus)[:, :-1])
        from_knots = interpolation(knots, even_times, WINDOW - 1).toarray()
        cubic = np.einsum("jk,krp->rjp", from_knots, path)
        misfits = (self.latents[rows] - cubic).reshape(len(mus), -1)
        return start_fit(self.box, mus, misfits)

    @cached_property
    def _outputs(self) -> tuple[Program | None, bool]:
        """The outputs' program, and whether it reads the encoded state rather than the state.

        They are traced if they can be, and otherwise fitted.
        """
        sample = self.model.outputs(self.training.n_dofs)
        if sample is None:
            return None, False
        try:
            return traced_outputs(self.model, np.asarray(self.training.parameters)[0]), False
        except TraceError:
            pass
        return self._fitted_outputs(sample), True

    def _fitted_outputs(self, sample: Sample) -> Program:
        """A program for a fit of the outputs to the encoded state, t and mu."""
        training = self.training
        assert training.times is not None and training.origin is not None
        mus = np.asarray(training.parameters)
        times_by_run = np.split(training.times, training.offsets[1:-1])
        by_run = [
            outputs_of(sample, mus[run], times, training.trajectory(run))
            for run, times in enumerate(times_by_run)
        ]
        results = np.concatenate(by_run)
        spread = results.std(axis=0)
        scale = np.where(spread > 0, spread, 1.0)

        z = self.latents
        fitted_range = FittedRange(
            latent=np.array([z.min(axis=0), z.max(axis=0)]),
            sizes=z.std(axis=0),
            inputs=np.empty((2, 0)),
            times=self.span if self._depends_on_time(sample, mus[0]) else np.zeros(2),
            box=self.box,
        )
        snapshot_mus = np.repeat(mus, training.lengths, axis=0)
        points = Points(z, inputs=np.empty((len(z), 0)), times=training.times, mus=snapshot_mus)
        regression = static_fit(fitted_range, points, results / scale)
        encoded_origin = self.manifold.encoding_matrix @ training.origin

        def outputs(encoded: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
            latent = encoded - encoded_origin
            return scale * regression(latent[None], np.empty((1, 0)), np.array([t]), mu[None])[0]

        sizes = (mus.shape[1], 0, z.shape[1])  # parameters, inputs, unknowns
        return record(outputs, "outputs", lambda x, t, mu, u: (x, t, mu), sizes)

    def _depends_on_time(self, sample: Sample, mu: np.ndarray) -> bool:
        """Whether the outputs of one state differ from one time to another."""
        last_states = self.training.trajectory(0)[[-1] * TIMES_COMPARED]
        times = np.linspace(self.span[0], self.span[1], TIMES_COMPARED)
        return bool(np.ptp(outputs_of(sample, mu, times, last_states), axis=0).any())
