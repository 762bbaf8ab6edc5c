"""A reduced model as a problem for the time loop: decode, evaluate the model, project.

    x = x_ref + g(z),    x_ref = x0(mu) - g(z0)

Source: Lee and Carlberg, sections 3.1 and 4.3.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._support import jit
from fastrom._support.batch import Batch, Operation

from . import kept_jacobian, look_ahead
from .problem import Problem
from .projections.base import MADE_FOR, Binding, Evaluated, Inverses
from .sampled_system import SampledSystem
from .scales import absolute_tolerances
from .state import FROM_PREVIOUS, PENALISED, RANK_DEFICIENT, UNDAMPED, Trial


class ReducedProblem(Problem):
    default_tolerance = 1e-6

    def __init__(
        self,
        model: Model,
        online_in: Callable[[int], SampledSystem],
        regions: np.ndarray,
        starts: Callable[[np.ndarray], np.ndarray],
        cases: list[Case],
    ) -> None:
        self.model, self.online_in, self.regions = model, online_in, regions
        self._starts, self.can_restart, self.cases = starts, model.is_compiled, list[Case]()
        self.restart(cases)
        start, online = self.start, online_in(0)
        self.online = online
        self.layout = online.layout
        self.precision, self.device = online.precision, online.device
        self.default_tolerance *= online.decoder.round_offs
        self.state_is_unknown = online.projection.steps_latent_state
        self.n_equations = start.shape[1] if self.state_is_unknown else online.sample.rows.size
        self.n_constraints = online.projection.constraints.shape[0]
        # Away from its data, a curved manifold has roots that mean nothing.
        free = UNDAMPED if online.decoder.is_affine else FROM_PREVIOUS
        self.last_attempt = PENALISED if self.n_constraints else free
        self._keeps_jacobian = kept_jacobian.applies(online)
        self._looks_ahead = look_ahead.applies(online, len(start))
        count, p = start.shape
        self._inverses, self._kept = Inverses.blank(count, p), dict[str, np.ndarray]()
        if self._keeps_jacobian:
            self.fastest_rate = kept_jacobian.FASTEST_RATE
            self._kept = {
                "velocities": np.zeros((1 + p, count, online.sample.rows.size)),
                "inverse": self._inverses.matrices,
                **{name: self._inverses.made_for[name] for name in MADE_FOR.names or ()},
            }
        elif self._looks_ahead:
            self._kept = look_ahead.blank_memory(p)

    def restart(self, cases: list[Case]) -> None:
        self.start, self.cases[:] = self._starts(np.array([case.mu for case in cases])), cases

    def memory(self) -> dict[str, np.ndarray]:
        return self._kept

    def remedies(self, failure: int) -> list[str]:
        if failure != RANK_DEFICIENT:
            return ["train the manifold on states like these"]
        is_sampled = self.online.sample.rows.size < self.online.layout.n_dofs
        return ["lower dim"] + ["sample more cells"] * is_sampled

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        online = self.online_in(self.region)
        gauge, cases = online.default_gauge, self.cases
        references = batch.following(lambda: online.references(cases))
        if atol is not None:
            gauge = online.gauge(absolute_tolerances(atol, online.layout) / tolerance)
        if self._keeps_jacobian:
            kept = self._inverses, self._kept["velocities"]
            return kept_jacobian.bind_kept(online, trial, batch, references, gauge, *kept)
        jets = online.new_jets(len(references))
        afterwards: list[Operation] = []
        if self._looks_ahead:
            ahead = references[0], jets.states, gauge, tolerance, self._kept
            serve, update = look_ahead.bind(online, trial, *ahead)
            decode = [serve]
            afterwards = [update]
        else:
            decode = online.bind_decoder(trial.point, references, jets.states)
        if online.projection.is_timing:
            decode.insert(0, jit.bind(_hold, batch.following(lambda: self.start), trial.point))
        binding = Binding(trial, Evaluated.of(jets), self._inverses, gauge, self.precision)
        project = online.projection.bind(binding)
        return [*decode, *online.bind_model(batch, jets), *project, *afterwards]


@jit.kernel
def _hold(start: np.ndarray, points: np.ndarray) -> None:
    """Extrapolated guesses would let the coordinates that nothing corrects drift."""
    for b in range(len(points)):
        for i in range(1, points.shape[1]):
            points[b, i] = start[b, i]
