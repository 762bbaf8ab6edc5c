"""The solves that advance together, and the calls that are bound to them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# A kernel or an ONNX session that is bound to its arrays, and so takes no arguments.
Operation = Callable[[], Any]


@dataclass(frozen=True)
class Batch:
    """The members that a bound operation works on. A member is one solve.

    Operations keep these arrays and the time loop updates them in place, so an operation always
    sees the current times and inputs.
    """

    mus: np.ndarray  # (member, parameter)
    times: np.ndarray  # (member,)
    inputs: np.ndarray  # (member, input)
    active: np.ndarray  # (member,): whether it is to be evaluated
    errors: dict[int, Exception]  # what the model raised, by member
    # To run after `mus` has changed. They recompute what bound operations derived from it.
    renewals: list[Operation] = field(default_factory=list)
    # To run now and then during a solve, such as the test of whether compiling would pay.
    upkeep: list[Operation] = field(default_factory=list)

    @staticmethod
    def of(mu: np.ndarray, times: Any, inputs: Any = ()) -> "Batch":
        """One member for each of `times`, all at one parameter."""
        times = np.array(times, dtype=float, ndmin=1)
        n_members = times.size
        n_inputs = np.size(inputs) // n_members
        return Batch(
            mus=np.tile(mu, (n_members, 1)),
            times=times,
            inputs=np.array(inputs, dtype=float).reshape(n_members, n_inputs),
            active=np.ones(n_members, dtype=bool),
            errors={},
        )

    def derived_from_mus(self, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The array that `compute` gives, which is refilled in place whenever `mus` changes."""
        array = compute()
        self.renewals.append(lambda: np.copyto(array, compute()))
        return array

    def run(self, operations: list[Operation]) -> None:
        """Run the operations once, and raise the first error of any member."""
        for operation in operations:
            operation()
        for error in self.errors.values():
            raise error
