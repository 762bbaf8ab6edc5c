"""The rule of a manifold whose coordinates are the time and the parameters: z only keeps time.

Those coordinates are each scaled to run from -1 to 1.
"""

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.rules.fitted import Fitted
from fastrom._programs.program import Program
from fastrom._solvers.latent_map import LatentMap, Regression
from fastrom._support.parameter_box import ParameterBox

from .features import FeatureCounts, FittedRange, choose_features
from .least_squares import NormalEquations, Points

N_STEPS = 4  # The cubic through their knots is exact on a straight path.
RIDGE = 1e-3
MONOMIALS_PER_RUN = 0.7


def keeping_time(model: Model, manifold: Manifold, outputs: Program | None) -> ReducedModel:
    """A reduced model that evaluates `manifold` at the time and the parameters.

    Its error indicator grows with the distance from the training parameters.
    """
    coordinates = manifold.time_parameter_coordinates
    assert coordinates is not None and coordinates.span is not None
    assert manifold.coverage is not None
    training_mus = np.asarray(manifold.coverage.parameters)
    rng = np.random.default_rng(0)
    latent_map = LatentMap(
        change=_change(coordinates.box, training_mus, manifold.dim, rng),
        start=_start(coordinates.box, manifold.dim, rng),
        length=float(np.ptp(coordinates.span)) / N_STEPS,
        last_knot=N_STEPS,
    )
    rule = Fitted(
        model,
        manifold,
        manifold.layout,
        map=latent_map,
        origin=np.zeros(manifold.n_dofs),
        output_program=outputs,
        name="fitted",
    )
    return ReducedModel.of(rule)


def _change(box: ParameterBox, mus: np.ndarray, dim: int, rng: np.random.Generator) -> Regression:
    """A step that advances the time alone, with the uncertainty of a polynomial fit at `mus`."""
    fitted_range = FittedRange(
        latent=np.outer([-1.0, 1.0], np.ones(dim)),
        sizes=np.zeros(dim),
        inputs=np.empty((2, 0)),
        times=np.zeros(2),
        box=box,
    )
    n_runs = len(mus)
    features = choose_features(fitted_range, _polynomial(int(MONOMIALS_PER_RUN * n_runs)), rng)
    zeros = np.zeros((n_runs, dim))
    points = Points(z=zeros, inputs=np.zeros((n_runs, 0)), times=np.zeros(n_runs), mus=mus)
    equations = NormalEquations(features, dim)
    equations.add(points, results=zeros, weights=np.ones(n_runs))
    weights = equations.solved(RIDGE)
    weights[0, 0] = 2 / N_STEPS  # from the constant feature to the time
    return Regression(features, weights)


def _start(box: ParameterBox, dim: int, rng: np.random.Generator) -> Regression:
    """The first z: a time of -1, and the scaled parameters."""
    features = choose_features(FittedRange.of_parameters(box), _polynomial(1), rng)
    weights = np.zeros((features.count + len(features.terms), dim))
    weights[0, 0] = -1.0
    weights[features.count :, 1:] = np.eye(dim - 1)
    return Regression(features, weights)


def _polynomial(most_monomials: int) -> FeatureCounts:
    """The level of a polynomial in mu alone. It is at least linear."""
    return FeatureCounts(
        pairs=0, units=0, constant_terms=most_monomials, linear_terms=0, pair_terms=0
    )
