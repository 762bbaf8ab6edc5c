"""The step lengths and new parameters that a Stepper can follow."""

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.step import StepModel
from fastrom._solvers.stepping import whole_steps
from fastrom._support import checks
from fastrom._support.errors import InputError

from .reduced_model import ReducedModel
from .stepper_time import snapped
from .systems import System, full_model


def fixed_step_length(system: System) -> float | None:
    """The length of the steps that the model takes whatever is asked for, if there is one."""
    if isinstance(system, ReducedModel):
        return system.rule.step_length
    return system.dt


def checked_step(system: System, dt: float, time: float) -> float:
    """The step that a caller means by `dt` at `time`, without the round-off of float32."""
    dt = checks.positive(dt, "dt")
    length = fixed_step_length(system)
    if length is not None:
        dt = snapped(dt, full_model(system).dt or length, time)
    if isinstance(system, StepModel):
        whole_steps(system, dt, time, "pass a multiple of that as dt")
    return dt


def checked_new_mu(system: System, mu: ArrayLike, current: np.ndarray) -> np.ndarray:
    """The parameters of the next step, when a caller passes `mu` in the place of `current`."""
    new = checks.vector(full_model(system).checked_mu(mu), "mu", current.size)
    if not isinstance(system, ReducedModel) or system.manifold.time_parameter_coordinates is None:
        return new
    # A host may hand the same values back in float32.
    if not np.allclose(new, current, rtol=np.finfo(np.float32).eps, atol=0):
        raise InputError(
            f"mu={new.tolist()} differs from {current.tolist()}, but a coordinate manifold "
            "holds only runs at a constant mu; start a new Stepper, or make the quantity that "
            "changes an input of the model"
        )
    return current
