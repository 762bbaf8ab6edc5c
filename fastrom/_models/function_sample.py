"""Some rows of a model made of plain functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from . import differences
from .base import Batch, Operation, Sample
from .user_calls import Caller, for_active_members


@dataclass(frozen=True)
class FunctionSample(Sample):
    rows: np.ndarray
    stencil: np.ndarray
    channels: np.ndarray
    caller: Caller
    start: Callable[[np.ndarray], np.ndarray]
    velocity: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    precision: Callable[[], float]

    def initial_state(self, mu: np.ndarray) -> np.ndarray:
        return self.start(mu)

    def bind(
        self, batch: Batch, states: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> list[Operation]:
        caller, shape = self.caller, (self.rows.size, self.stencil.size)

        def evaluate(b: int) -> None:
            x, directions, t, mu = states[0, b], states[1:, b], float(batch.times[b]), batch.mus[b]

            def velocity(point: np.ndarray) -> np.ndarray:
                return caller.vector(self.velocity, "velocity", shape[0], point, t, mu)

            out[0, b] = velocity(x)
            if self.jacobian is not None:
                out[1:, b] = (caller.jacobian(self.jacobian, shape, x, t, mu) @ directions.T).T
                return
            steps = differences.steps_for(x, scales, self.channels, self.precision())
            for j, direction in enumerate(directions, start=1):
                out[j, b] = differences.directional(velocity, x, out[0, b], direction, steps)

        return [partial(for_active_members, batch, evaluate)]
