"""The solves that advance together, and the calls that are bound to them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Operation = Callable[[], Any]


@dataclass(frozen=True)
class Batch:
    """The members that a bound operation works on. The time loop updates it in place."""

    mus: np.ndarray
    times: np.ndarray
    inputs: np.ndarray  # (member, input)
    active: np.ndarray
    errors: dict[int, Exception]
    # What brings bound operations up to date with `mus`, and what to run now and then.
    renewals: list[Operation] = field(default_factory=list)
    upkeep: list[Operation] = field(default_factory=list)

    @staticmethod
    def of(mu: np.ndarray, times: Any, inputs: Any = ()) -> "Batch":
        """One member for each of `times`, all at one parameter."""
        times = np.array(times, dtype=float, ndmin=1)
        table = np.array(inputs, dtype=float).reshape(times.size, np.size(inputs) // times.size)
        return Batch(
            np.tile(mu, (times.size, 1)), times, table, np.ones(times.size, dtype=bool), {}
        )

    def following(self, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """An array that depends on `mus`, and is renewed with them."""
        array = compute()
        self.renewals.append(lambda: np.copyto(array, compute()))
        return array

    def run(self, operations: list[Operation]) -> None:
        for operation in operations:
            operation()
        for error in self.errors.values():
            raise error
