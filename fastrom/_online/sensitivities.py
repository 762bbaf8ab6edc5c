"""Choosing how the derivatives of a finished solve by mu are found."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastrom._models.parameter_derivatives import differentiate_by_parameters
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.latent_sensitivity import SolvedStages
from fastrom._solvers.sensitivity import full_derivatives, has_singular_jacobian
from fastrom._solvers.switches import moving_switch_warning

from .reduced_model import ReducedModel
from .systems import System

STEADY_PRECISION = 1e-11  # of a steady state that Newton's method could not finish


def path_derivatives(
    system: System,
    solved: SolvedStages,
    grid: TimeGrid,
    steady_state: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, str]:
    """The derivatives, (step, parameter, unknown), and a warning about them that may be empty.

    `steady_state(inputs, mu)` repeats a steady solve at another mu.
    """
    if isinstance(system, ReducedModel):
        return system.rule.derivatives(solved), system.rule.derivative_warning(solved)

    case = solved.case
    points = solved.points
    if grid.steady and has_singular_jacobian(system, points[0], case):
        # Which of a line of roots is reached depends on the way there, so solves are compared.
        derivatives = differentiate_by_parameters(
            partial(steady_state, case.inputs), case.mu, STEADY_PRECISION, points[0]
        )
        return derivatives[None], ""

    derivatives = full_derivatives(solved.problem, case, solved.plan, points, solved.forcing)
    all_cells = system.sample(solved.problem.layout, None)
    stage_times = np.unique(solved.plan.stages["time"])
    return derivatives, moving_switch_warning(
        all_cells, points[-1], case.mu, stage_times, case.inputs
    )
