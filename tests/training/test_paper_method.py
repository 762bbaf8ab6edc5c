"""Each step on a trained, curved manifold, against the plain method of `paper_reference`."""

from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from scipy.linalg import subspace_angles

import fastrom
from fastrom.problems import Burgers1D, Burgers2D
from fastrom.problems._benchmarks import BURGERS_1D
from fastrom_training import _train
from tests.helpers import BURGERS_MU
from tests.training import paper_reference as paper

pytestmark = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
DT, N_STEPS = 0.5, 12


class Problem(NamedTuple):
    model: fastrom.Model
    velocity: partial
    channel_weights: list


PROBLEMS = {
    "1D": Problem(Burgers1D(48), partial(paper.burgers_1d, mu=BURGERS_MU), [1.0]),
    "2D": Problem(Burgers2D(9, 6), partial(paper.burgers_2d, mu=BURGERS_MU, nx=9, ny=6), [1.0, 9]),
}
LAYERS = {
    "conv": {"encoder_filters": (4, 8), "decoder_filters": (6,), "kernel_size": 5, "hidden": (16,)},
    "factored": {"hidden": (16, 16), "modes": 16, "batch_size": 64},
}
DECODERS = {"conv": paper.Convolutional, "factored": paper.Factored}
CASES = [
    ("conv", "1D", "float64", "backward_euler"),
    ("conv", "2D", "float64", "trapezoidal"),
    ("conv", "1D", "float32", "bdf2"),
    ("factored", "1D", "float64", "bdf2"),
    ("factored", "2D", "float64", "backward_euler"),
    ("factored", "2D", "float32", "trapezoidal"),
]
each_case = pytest.mark.parametrize(("architecture", "problem", "dtype", "scheme"), CASES)
# Single precision runs at the default tolerance, 1e-6.
TOLERANCES = {"float64": 1e-10, "float32": None}
# The solver only estimates the error that it leaves, so a step may be ten tolerances off.
# SciPy's minimiser compares costs, whose round-off leaves it up to 4e-9 from the minimum.
BOUNDS = {
    "lspg": {"float64": 1e-8, "float32": 1e-5},
    "galerkin": {"float64": 2e-9, "float32": 1e-5},
}


@cache
def snapshots_of(problem):
    return fastrom.collect(PROBLEMS[problem].model, BURGERS_1D.training_points((2, 2)), DT, 24)


@cache
def trained(architecture, problem, dtype):
    """A manifold, and the torch network that it was exported from."""
    settings = LAYERS[architecture] | {"steps": 200, "learning_rate": 1e-2, "dtype": dtype}
    with mock.patch.object(_train, "_fit_and_export", wraps=_train._fit_and_export) as export:
        manifold = _train.train(snapshots_of(problem), 3, architecture, progress=False, **settings)
    return manifold, DECODERS[architecture](export.call_args.args[0])


def reduced(architecture, problem, dtype, projection):
    """A reduced model, and the reference for it."""
    model, velocity, weights = PROBLEMS[problem]
    manifold, decoder = trained(architecture, problem, dtype)
    roots = np.sqrt(np.resize(weights, manifold.n_dofs))
    start = np.ones(manifold.n_dofs)
    reference = paper.Reference(decoder, velocity, start, manifold.initial_latent, roots)
    return fastrom.ReducedModel(model, manifold, projection, weights=weights), reference


def worst_step(reference, projection, latent, scheme):
    """The largest distance from the reference's step after the same past, over the path's size."""
    step = {"lspg": reference.lspg_step, "galerkin": reference.galerkin_step}[projection]
    found = np.array([reference.state(z) for z in latent])
    expected = [reference.state(step(latent[:n], DT, scheme)) for n in range(1, len(latent))]
    gap = np.linalg.norm(found[1:] - expected, axis=1).max()
    return gap / np.linalg.norm(found[-1] - found[0])


@each_case
def test_states_lie_on_a_curved_manifold_through_the_initial_state(
    architecture, problem, dtype, scheme
):
    rom, reference = reduced(architecture, problem, dtype, "lspg")
    solution = fastrom.solve(rom, BURGERS_MU, DT, N_STEPS, scheme)
    first, last = solution.latent[[0, -1]]
    np.testing.assert_allclose(first, reference.decoder.encoded_zero(), rtol=0, atol=2e-6)
    np.testing.assert_allclose(
        solution.states,
        [reference.state(z) for z in solution.latent],
        rtol=0,
        atol={"float64": 3e-14, "float32": 5e-6}[dtype],
    )
    turn = subspace_angles(reference.decoder.jacobian(first), reference.decoder.jacobian(last))
    assert turn.max() > 0.2


@each_case
@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_each_step_is_scipys(architecture, problem, dtype, scheme, projection):
    rom, reference = reduced(architecture, problem, dtype, projection)
    solution = fastrom.solve(rom, BURGERS_MU, DT, N_STEPS, scheme, tolerance=TOLERANCES[dtype])
    assert worst_step(reference, projection, solution.latent, scheme) < BOUNDS[projection][dtype]


@pytest.mark.parametrize("architecture", ["conv", "factored"])
def test_each_lspg_step_in_a_batch_is_scipys(architecture):
    rom, reference = reduced(architecture, "1D", "float64", "lspg")
    mus = [(5.0, 0.025), BURGERS_MU]
    _, solution = fastrom.solve_many(rom, mus, DT, N_STEPS, "bdf2", tolerance=1e-10, batch_size=2)
    assert worst_step(reference, "lspg", solution.latent, "bdf2") < BOUNDS["lspg"]["float64"]


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_each_step_on_a_sample_is_scipys_in_the_samples_norm(projection):
    whole, reference = reduced("factored", "1D", "float64", projection)
    rom = fastrom.hyperreduce(whole, snapshots_of("1D"), n_cells=16, n_regions=1)
    reference.roots = np.zeros(48)
    reference.roots[rom.sampling.cells] = np.sqrt(rom.sampling.weights[0])
    solution = fastrom.solve(rom, BURGERS_MU, DT, N_STEPS, "bdf2", tolerance=1e-10)
    assert (
        worst_step(reference, projection, solution.latent, "bdf2") < BOUNDS[projection]["float64"]
    )


@pytest.mark.parametrize(("architecture", "problem", "dtype"), [case[:3] for case in CASES])
def test_the_galerkin_velocity_is_the_pseudo_inverses(architecture, problem, dtype, rng):
    rom, reference = reduced(architecture, problem, dtype, "galerkin")
    ode = rom.ode(BURGERS_MU)
    for z in rng.uniform(*rom.manifold.latent_box, (8, 3)):
        expected = reference.galerkin_velocity(z)
        gap = np.linalg.norm(ode(0.0, z) - expected) / np.linalg.norm(expected)
        assert gap < {"float64": 1e-13, "float32": 1e-5}[dtype]
