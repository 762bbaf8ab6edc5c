"""The sample of a model that is made of plain functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastrom._support.batch import Batch, Operation
from fastrom._support.errors import InputError

from . import differences
from .sample import Part, Sample
from .user_calls import Caller, Function, arguments_of, for_active_members


@dataclass(frozen=True, kw_only=True)
class FunctionSample(Sample):
    """Rows that a user's function gives, called from Python for one member at a time.

    The Jacobian-vector products come from the user's Jacobian, or else from finite differences.
    """

    rows: np.ndarray
    part: Part
    quantities: np.ndarray  # (part,): the field or channel of each entry
    caller: Caller
    function: Function  # from (part,) to (row,)
    jacobian: Function | None
    precision: Callable[[], float]  # the function's relative round-off, as far as it is known
    name: str  # of the function, for errors

    def bind(
        self, batch: Batch, states: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> list[Operation]:
        caller = self.caller
        n_rows = self.rows.size
        jacobian_shape = (n_rows, self.part.width)

        def evaluate(member: int) -> None:
            x = states[0, member]
            directions = states[1:, member]
            arguments = arguments_of(batch, member)

            def f(point: np.ndarray) -> np.ndarray:
                return caller.vector(self.function, self.name, n_rows, point, *arguments)

            out[0, member] = f(x)
            if len(directions) == 0:
                return
            if self.jacobian is not None:
                jacobian = caller.jacobian(self.jacobian, jacobian_shape, x, *arguments)
                out[1:, member] = (jacobian @ directions.T).T
                return
            steps = differences.steps_for(x, scales, self.quantities, self.precision())
            for j, direction in enumerate(directions, start=1):
                out[j, member] = differences.directional(f, x, out[0, member], direction, steps)

        return [partial(for_active_members, batch, evaluate)]


def sampled_functions(
    sampled: Function, rows: np.ndarray, stencil: np.ndarray
) -> tuple[Function, Function | None]:
    """The velocity, and its Jacobian if any, that a user's `sampled` gives for these rows."""
    result = sampled(rows.copy(), stencil.copy())
    pair = result if isinstance(result, tuple) else (result, None)
    if len(pair) != 2 or not callable(pair[0]):
        raise InputError(
            f"sampled returned {result!r:.80}; return a velocity function, or a pair of "
            "it and its Jacobian function"
        )
    return pair
