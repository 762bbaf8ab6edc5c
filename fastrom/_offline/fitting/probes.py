"""Probes: short runs of a simulator, from states of our choosing."""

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


class ProbeResults(NamedTuple):
    """The encoded results of some probes. One that the simulator rejected is NaN."""

    after: np.ndarray  # (probe, stride, dim)
    starts: np.ndarray  # (probe, dim): the initial state at its mu
    first_error: str  # the first exception, if there was one


@dataclass(frozen=True)
class Prober:
    """Decodes latent states, steps the simulator from each, and encodes the results.

    It can be sent to a worker.
    """

    model: Model
    scheme: str | Scheme
    length: float  # of the simulator's step
    strides: tuple[int, ...]  # after how many steps the state is wanted
    origin: np.ndarray  # x = origin + basis @ z
    basis: np.ndarray  # (unknown, dim)
    encoding: np.ndarray  # (dim, unknown)

    def __call__(self, points: Points) -> ProbeResults:
        """Probe at each point. Neighbours that share mu share one call of `initial_state`."""
        n_probes = len(points.z)
        n_strides = len(self.strides)
        n_dofs, dim = self.basis.shape
        after = np.empty((n_probes, n_strides, dim))
        starts = np.full((n_probes, dim), np.nan)
        first_error = ""
        start_mu = None  # the parameters of `start`, once there is one
        block_size = max(VALUES_AT_ONCE // (n_dofs * n_strides), 1)
        for first in range(0, n_probes, block_size):
            block = slice(first, first + block_size)
            states = self.origin + points.z[block] @ self.basis.T
            stepped = np.full((len(states), n_strides, n_dofs), np.nan)
            for probe, x in enumerate(states, first):
                mu = points.mus[probe]
                t = float(points.times[probe])
                try:
                    with np.errstate(all="ignore"):
                        if start_mu is None or not np.array_equal(mu, start_mu):
                            start_mu = None  # in case the next line fails
                            start = self.encoding @ (self.model.initial_state(mu) - self.origin)
                            start_mu = mu
                        starts[probe] = start
                        stepped[probe - first] = self.run(x, t, mu, points.inputs[probe])
                except Exception as error:  # A simulator may refuse a state in any way.
                    first_error = first_error or repr(error)
            stepped -= self.origin
            encoded = stepped.reshape(-1, n_dofs) @ self.encoding.T
            after[block] = encoded.reshape(len(states), -1, dim)
        return ProbeResults(after, starts, first_error)

    def run(self, x: np.ndarray, t: float, mu: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The states, (stride, unknown). `inputs` are those at the start, then those at the end."""
        first_inputs, last_inputs = np.split(inputs, 2)
        if isinstance(self.model, StepModel):
            return np.array(list(self._stepped(self.model, x, t, mu, first_inputs)))

        scheme = resolve(self.scheme)
        if steps_used(scheme) > 1:
            # There is no past to start from, so a one-step method of the same order stands in.
            scheme = one_step_method(scheme, restart=True)
        times = t + self.length * np.arange(self.strides[-1] + 1)
        plan = make_plan(scheme, times, done=0, offset=0, evaluate_start=True)
        case = Case(mu, t, first_inputs, x)
        loop = make_loop(self.model, [case], TimeGrid(times, scheme), Accuracy())  # type: ignore[arg-type]
        fractions = (plan.stages["time"] - t) / np.ptp(times)
        stage_inputs = first_inputs + np.outer(fractions, last_inputs - first_inputs)
        path = loop.run(plan, np.array(self.strides), stage_inputs[None]).path[0]
        if loop.history.progress["failure"][0]:
            raise loop.errors.get(0) or NumericalError("a step did not converge")
        return path

    def _stepped(
        self, model: StepModel, x: np.ndarray, t: float, mu: np.ndarray, inputs: np.ndarray
    ) -> Iterator[np.ndarray]:
        """The state after each stride, by the simulator's own step."""
        for step in range(self.strides[-1]):
            x = model.advance(x, t + step * self.length, mu, inputs)
            if step + 1 in self.strides:
                yield x
