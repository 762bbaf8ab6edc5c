"""Some rows of a model made of plain functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastrom._support.batch import Batch, Operation

from . import differences
from .sample import Part, Sample
from .user_calls import Caller, arguments_of, for_active_members


@dataclass(frozen=True)
class FunctionSample(Sample):
    rows: np.ndarray
    part: Part
    channels: np.ndarray
    caller: Caller
    velocity: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    precision: Callable[[], float]
    name: str = "velocity"

    def bind(
        self, batch: Batch, states: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> list[Operation]:
        caller, shape = self.caller, (self.rows.size, self.part.width)

        def evaluate(b: int) -> None:
            x, directions, rest = states[0, b], states[1:, b], arguments_of(batch, b)

            def velocity(point: np.ndarray) -> np.ndarray:
                return caller.vector(self.velocity, self.name, shape[0], point, *rest)

            out[0, b] = velocity(x)
            if len(directions) == 0:
                return
            if self.jacobian is not None:
                out[1:, b] = (caller.jacobian(self.jacobian, shape, x, *rest) @ directions.T).T
                return
            steps = differences.steps_for(x, scales, self.channels, self.precision())
            for j, direction in enumerate(directions, start=1):
                out[j, b] = differences.directional(velocity, x, out[0, b], direction, steps)

        return [partial(for_active_members, batch, evaluate)]
