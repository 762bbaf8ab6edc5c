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
    """z' = ode(t, z), starting from `ode.initial`. Use one per thread."""

    def __init__(
        self,
        problem: Problem,
        mu: np.ndarray,
        signal: Signal,
        reconstruct: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        scheme = SCHEMES["forward_euler"]
        self._mu, self._signal, self._reconstruct = mu, signal, reconstruct
        self._loop = TimeLoop(problem, mu[None], scheme, Accuracy())
        self._plan = make_plan(scheme, np.zeros(1), 0, 0, evaluate_start=True)
        self.initial = problem.start[0].copy()

    def __call__(self, t: float, z: ArrayLike) -> np.ndarray:
        self._plan.stages["time"] = checks.number(t, "t")
        self._loop.history.points[0, 0] = checks.vector(z, "z", self.initial.size)
        self._loop.locate(0)
        self._loop.run(self._plan, NOTHING_KEPT, self._signal.at(self._plan.stages["time"]))
        if failure := failure_of(self._loop, self._plan, 0, self._mu):
            raise failure
        return self._loop.history.velocities[0, 0].copy()

    def decode(self, z: ArrayLike) -> np.ndarray:
        """The full state of a latent state, or of each row of a stack: pass `result.y.T`."""
        latents = checks.finite_array(z, "z")
        if latents.shape[-1:] != self.initial.shape:
            raise InputError(
                f"z has shape {latents.shape}; its last axis must be {self.initial.size}"
            )
        states = self._reconstruct(latents.reshape(-1, self.initial.size))
        return states.reshape(*latents.shape[:-1], -1)
