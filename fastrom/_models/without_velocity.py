"""Models that have no velocity to give."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .base import Model
from .names import Names


class WithoutVelocity(Model):
    can_sample = False
    lacks: str  # why, and what to do

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(self.lacks)

    velocity = jacobian = sample = bind_full = _refuse


class Absent(WithoutVelocity):
    """Stands for a simulator of which only runs, or a fitted model, are at hand."""

    lacks = (
        "the simulator is not at hand, only a model fitted to it; solve that, or pass the "
        "simulator in, as in fastrom.load(path, model=my_model)"
    )

    def __init__(
        self, layout: Layout, names: Names, n_parameters: int, n_inputs: int, dt: float | None
    ) -> None:
        self.declare(names, n_parameters, n_inputs)
        self._layout, self.n_dofs, self.dt = layout, layout.n_dofs, dt

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        self._refuse()

    def layout(self, n_dofs: int) -> Layout:
        return self._layout

    def __repr__(self) -> str:
        return "a simulator"
