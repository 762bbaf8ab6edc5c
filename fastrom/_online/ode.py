"""A Galerkin model as a right-hand side for other integrators."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.signals import Signal
from fastrom._solvers.plan import make_plan
from fastrom._solvers.problem import Accuracy, Problem
from fastrom._solvers.schemes import SCHEMES
from fastrom._solvers.time_loop import NOTHING_KEPT, TimeLoop
from fastrom._support import checks
from fastrom._support.errors import InputError

from .outcome import failure_of


class LatentODE:
    """The latent velocity z' = ode(t, z), to integrate from `ode.initial`. Use one per thread."""

    def __init__(
        self,
        problem: Problem,
        mu: np.ndarray,
        signal: Signal,
        reconstruct: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        scheme = SCHEMES["forward_euler"]
        self._mu = mu
        self._signal = signal
        self._reconstruct = reconstruct
        self._loop = TimeLoop(problem, mu[None], scheme, Accuracy())
        # A plan without steps: its one stage only evaluates the velocity at the start.
        self._plan = make_plan(scheme, np.zeros(1), done=0, offset=0, evaluate_start=True)
        self.initial = problem.start[0].copy()

    def __call__(self, t: float, z: ArrayLike) -> np.ndarray:
        """The velocity, (dim,), at the time `t` and the latent state `z`."""
        loop = self._loop
        stages = self._plan.stages
        stages["time"] = checks.number(t, "t")
        loop.history.points[0, 0] = checks.vector(z, "z", self.initial.size)
        loop.locate(slot=0)
        loop.run(self._plan, NOTHING_KEPT, self._signal.at(stages["time"]))
        failure = failure_of(loop, self._plan, member=0, mu=self._mu)
        if failure is not None:
            raise failure
        return loop.history.velocities[0, 0].copy()

    def decode(self, z: ArrayLike) -> np.ndarray:
        """The full state of a latent state, or of each row of a stack: pass `result.y.T`."""
        latents = checks.finite_array(z, "z")
        if latents.shape[-1:] != self.initial.shape:
            raise InputError(
                f"z has shape {latents.shape}; its last axis must be {self.initial.size}"
            )
        states = self._reconstruct(latents.reshape(-1, self.initial.size))
        return states.reshape(*latents.shape[:-1], -1)
