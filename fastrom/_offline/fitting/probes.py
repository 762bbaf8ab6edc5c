"""Short runs of a simulator, from states of our choosing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._models.step import StepModel
from fastrom._online.systems import make_loop
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.plan import make_plan, one_step_method, steps_used
from fastrom._solvers.problem import Accuracy
from fastrom._solvers.schemes import Scheme, resolve
from fastrom._support.errors import NumericalError

from .least_squares import Points

VALUES_AT_ONCE = 2**22  # Decoding and encoding one probe at a time can cost more than its step.


class Answers(NamedTuple):
    """A row for each probe. One that the simulator rejected is NaN."""

    after: np.ndarray  # (probe, stride, dim)
    starts: np.ndarray  # the encoded initial state at its mu
    complaint: str  # the first exception, if there was one


@dataclass(frozen=True)
class Prober:
    """It can be sent to a worker."""

    model: Model
    scheme: str | Scheme
    length: float  # of the simulator's step
    strides: tuple[int, ...]  # after how many steps the state is wanted
    origin: np.ndarray
    basis: np.ndarray
    encoding: np.ndarray

    def __call__(self, points: Points) -> Answers:
        """Neighbours that share mu share one call of `initial_state`."""
        count, (n, p), complaint = len(points.z), self.basis.shape, ""
        after, starts = np.empty((count, len(self.strides), p)), np.empty((count, p))
        size, last = max(VALUES_AT_ONCE // (n * len(self.strides)), 1), None
        for first in range(0, count, size):
            states = self.origin + points.z[first : first + size] @ self.basis.T
            found = np.full((len(states), len(self.strides), n), np.nan)
            for i, x in enumerate(states, first):
                try:
                    with np.errstate(all="ignore"):
                        if last is None or not np.array_equal(points.mus[i], last):
                            last, starts[i] = None, np.nan
                            start, last = (
                                self.encoding
                                @ (self.model.initial_state(points.mus[i]) - self.origin),
                                points.mus[i],
                            )
                        starts[i] = start
                        found[i - first] = self.run(
                            x, float(points.times[i]), points.mus[i], points.inputs[i]
                        )
                except Exception as error:  # A simulator may refuse a state in any way.
                    complaint = complaint or repr(error)
            found -= self.origin
            after[first : first + size] = (found.reshape(-1, n) @ self.encoding.T).reshape(
                len(states), -1, p
            )
        return Answers(after, starts, complaint)

    def run(self, x: np.ndarray, t: float, mu: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The state after each stride. `inputs` are those at the start, then those at the end."""
        first, last = np.split(inputs, 2)
        if isinstance(self.model, StepModel):
            return np.array(list(self._stepped(self.model, x, t, mu, first)))
        # A multistep formula has no past to start from, so a one-step method of its order stands
        # in.
        own = resolve(self.scheme)
        scheme = one_step_method(own, restart=True) if steps_used(own) > 1 else own
        times = t + self.length * np.arange(self.strides[-1] + 1)
        plan, case = make_plan(scheme, times, 0, 0, evaluate_start=True), Case(mu, t, first, x)
        loop = make_loop(self.model, [case], TimeGrid(times, scheme), Accuracy())  # type: ignore[arg-type]
        forcing = first + np.outer((plan.stages["time"] - t) / np.ptp(times), last - first)
        path = loop.run(plan, np.array(self.strides), forcing[None]).path[0]
        if loop.history.progress["failure"][0]:
            raise loop.errors.get(0) or NumericalError("a step did not converge")
        return path

    def _stepped(
        self, model: StepModel, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray
    ) -> Iterator[np.ndarray]:
        for step in range(self.strides[-1]):
            x = model.advance(x, t + step * self.length, mu, u)
            if step + 1 in self.strides:
                yield x
