"""Models that have no velocity: the base of `StepModel`, and a placeholder for a simulator."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .base import Model
from .names import Names


class WithoutVelocity(Model):
    """A model that refuses every request which needs a velocity."""

    can_sample = False
    refusal: str  # the error's message: why there is no velocity, and what to do

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(self.refusal)

    velocity = _refuse
    jacobian = _refuse
    sample = _refuse
    bind_full = _refuse


class MissingSimulator(WithoutVelocity):
    """A placeholder for a simulator of which only runs, or a fitted model, are at hand.

    It knows the simulator's layout, names and step length, and can compute nothing.
    """

    refusal = (
        "the simulator is not at hand, only a model fitted to it; solve that, or pass the "
        "simulator in, as in fastrom.load(path, model=my_model)"
    )

    def __init__(
        self, layout: Layout, names: Names, n_parameters: int, n_inputs: int, dt: float | None
    ) -> None:
        self.declare(names, n_parameters, n_inputs)
        self._layout = layout
        self.n_dofs = layout.n_dofs
        self.dt = dt

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        self._refuse()

    def layout(self, n_dofs: int) -> Layout:
        return self._layout

    def __repr__(self) -> str:
        return "a simulator"
