"""A reduced model as a problem for the time loop: decode, evaluate the model, project.

    x = x_ref + g(z),    x_ref = x0(mu) - g(z0)

Source: Lee and Carlberg, sections 3.1 and 4.3.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastrom._models.base import Model
from fastrom._models.sample import Batch, Case, Operation

from . import kept_jacobian, look_ahead
from .online import Online
from .projections.dense import Gauge
from .scales import absolute_tolerances
from .state import FROM_PREVIOUS, PENALISED, UNDAMPED, Trial
from .time_loop import Problem


class ReducedProblem(Problem):
    default_tolerance = 1e-6

    def __init__(
        self,
        model: Model,
        online_in: Callable[[int], Online],
        regions: np.ndarray,
        start: np.ndarray,
        cases: list[Case],
    ) -> None:
        self.model, self.online_in, self.regions = model, online_in, regions
        self.start, self.cases = start, cases
        online = self.online = online_in(0)
        self.precision = online.precision
        self.state_is_unknown = online.projection.steps_latent_state
        self.n_equations = start.shape[1] if self.state_is_unknown else online.sample.rows.size
        self.n_constraints = online.projection.constraints.shape[0]
        # Away from its data, a curved manifold has roots that mean nothing.
        free = UNDAMPED if online.is_affine else FROM_PREVIOUS
        self.last_attempt = PENALISED if self.n_constraints else free
        self._keeps_jacobian = kept_jacobian.applies(online)
        self._looks_ahead = look_ahead.applies(online, len(start))
        if self._keeps_jacobian:
            self.memory = np.zeros((len(start), kept_jacobian.memory_size(online)))
            self.fastest_rate = kept_jacobian.FASTEST_RATE
        elif self._looks_ahead:
            self.memory = np.zeros((1, look_ahead.memory_size(start.shape[1])))

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        online = self.online_in(self.region)
        gauge, references = online.default_gauge, online.references(self.cases)
        if atol is not None:
            gauge = online.gauge(absolute_tolerances(atol, online.layout) / tolerance)

        def exact() -> list[Operation]:
            return self._bind_exact(online, trial, batch, references, gauge, tolerance)

        if not self._keeps_jacobian:
            return exact()
        return [kept_jacobian.bind(online, trial, batch, references, gauge, self.memory, exact)]

    def _bind_exact(
        self,
        online: Online,
        trial: Trial,
        batch: Batch,
        references: np.ndarray,
        gauge: Gauge,
        tolerance: float,
    ) -> list[Operation]:
        jets = online.new_jets(len(references))
        if self._looks_ahead:
            decode = [
                look_ahead.bind(
                    online, trial, references[0], jets.states, gauge, tolerance, self.memory[0]
                )
            ]
        else:
            decode = online.bind_decoder(trial.point, references, jets.states)
        return [
            *decode,
            *online.bind_model(batch, jets),
            online.projection.bind(trial, jets, gauge, self.precision),
        ]
