"""The rule of a manifold whose coordinates are the time and the parameters: z only keeps time."""

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.rules.fitted import Fitted
from fastrom._programs.program import Program
from fastrom._solvers.latent_map import LatentMap, Regression

from .features import FittedRange, Level, choose
from .least_squares import NormalEquations, Points

KNOTS = 4  # The cubic through them is exact on a straight path.
RIDGE, MONOMIALS_PER_RUN = 1e-3, 0.7


def keeping_time(model: Model, manifold: Manifold, outputs: Program | None) -> ReducedModel:
    """Its error indicator grows with the distance from the training parameters."""
    time_parameter_coordinates, coverage, rng = (
        manifold.time_parameter_coordinates,
        manifold.coverage,
        np.random.default_rng(0),
    )
    assert (
        time_parameter_coordinates is not None
        and time_parameter_coordinates.span is not None
        and coverage is not None
    )
    mus, p = np.asarray(coverage.parameters), manifold.dim
    region = FittedRange(
        np.outer([-1.0, 1.0], np.ones(p)),
        np.zeros(p),
        np.empty((2, 0)),
        np.zeros(2),
        time_parameter_coordinates.box,
    )
    features = choose(region, Level(0, 0, int(MONOMIALS_PER_RUN * len(mus)), 0, 0), rng)
    equations, zeros = NormalEquations(features, p), np.zeros((len(mus), p))
    equations.add(Points(zeros, zeros[:, :0], zeros[:, 0], mus), zeros, np.ones(len(mus)))
    change = equations.solved(RIDGE)
    change[0, 0] = 2 / KNOTS

    linear = choose(
        FittedRange.of_parameters(time_parameter_coordinates.box), Level(0, 0, 1, 0, 0), rng
    )
    start = np.zeros((linear.count + len(linear.terms), p))
    start[0, 0], start[linear.count :, 1:] = -1.0, np.eye(p - 1)
    fitted = LatentMap(
        Regression(features, change),
        Regression(linear, start),
        float(np.ptp(time_parameter_coordinates.span)) / KNOTS,
        KNOTS,
    )
    return ReducedModel.of(
        Fitted(
            model,
            manifold,
            manifold.layout,
            fitted,
            np.zeros(manifold.n_dofs),
            outputs,
            name="fitted",
        )
    )
