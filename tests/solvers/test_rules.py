"""A fitted rule with known weights, and the checks on saved rules."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import fastrom
from fastrom import FunctionModel, ReducedModel, solve
from fastrom._formats.archive import read_archive, write_archive
from fastrom._online.rules.fitted import Fitted
from fastrom._solvers.latent_map import N_UNCERTAINTY_COLUMNS, Features, LatentMap, Regression
from fastrom._support.parameter_box import ParameterBox
from tests.helpers import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
LENGTH = 0.5


def linear_regression(weights):
    """Of the unscaled variables alone, with one parameter that it does not read."""
    n = len(weights)
    no_places = np.zeros((0, 2), dtype=np.int64)
    features = Features(
        centre=np.zeros(n),
        per_width=np.ones(n),
        box=ParameterBox(np.zeros(1), np.ones(1)),
        monomials=np.zeros((1, 1), dtype=np.int64),
        pairs=no_places,
        units=np.zeros((n, 0)),
        unit_shifts=np.zeros((2, 0)),
        terms=no_places,
    )
    return Regression(features, np.array(weights, dtype=float))


def test_a_fitted_rule_with_an_input_is_its_recurrence_joined_by_lines():
    # The variables are 1, z, the input at each end of the step, and t.
    change = np.zeros((5, 1 + N_UNCERTAINTY_COLUMNS))
    change[:, 0] = 0.05, -0.3, 0.2, 0.1, -0.02
    fitted = LatentMap(linear_regression(change), linear_regression([[1.0], [0]]), LENGTH, 6)
    model = FunctionModel(lambda x, t, mu, u: x, lambda mu: [0.0], n_inputs=1)
    manifold = fastrom.pod(fastrom.read_snapshots(np.eye(2, 1), n_dofs=1), 1)
    rule = Fitted(model, manifold, model.layout(1), fitted, np.zeros(1), name="fitted")
    found = solve(ReducedModel.of(rule), [0.5], LENGTH, 6, inputs=np.cos).latent[:, 0]

    knots = LENGTH * np.arange(7)
    expected = [1.0]
    for t in knots[:-1]:
        expected.append(
            0.7 * expected[-1] + 0.05 + 0.2 * np.cos(t) + 0.1 * np.cos(t + LENGTH) - 0.02 * t
        )
    np.testing.assert_allclose(found, expected, rtol=1e-14)

    found = solve(ReducedModel.of(rule), [0.5], LENGTH / 4, 24, inputs=[1.0])
    expected = [1.0]
    for t in knots[:-1]:
        expected.append(0.7 * expected[-1] + 0.35 - 0.02 * t)
    np.testing.assert_allclose(found.latent[:, 0], np.interp(found.times, knots, expected), 1e-14)


def test_a_fitted_rule_without_inputs_is_its_numpy_map_joined_by_cubics():
    rom = fastrom.load(FIXTURES / "model-v3.fastrom")
    fitted = rom.rule.map
    mus = np.array([[0.8, 1.7]])
    found = solve(rom, mus[0], fitted.length / 2, 14).latent
    knots = [fitted.beginning(mus)[0, : fitted.dim]]
    for n in range(7):
        change = fitted.change(knots[-1][None], np.empty((1, 0)), np.r_[n * fitted.length], mus)
        knots.append(knots[-1] + change[0, : fitted.dim])
    size = np.abs(knots).max()
    # Inside the first two steps a fitted correction is added.
    np.testing.assert_allclose(found[4::2], knots[2:], rtol=0, atol=1e-12 * size)
    middle = np.array([-1, 9, 9, -1]) / 16 @ knots[3:7]
    np.testing.assert_allclose(found[9], middle, rtol=0, atol=1e-12 * size)


@pytest.mark.parametrize(
    ("version", "member", "damaged", "message"),
    [
        (3, "change/pairs", lambda m: np.array([[0, 999]]), "points outside"),
        (3, "change/terms", lambda m: np.array([[0, len(m["change/monomials"])]]), "point outside"),
        (3, "change/per_width", lambda m: 0 * m["change/per_width"], "does not match its manifold"),
        (1, "regions", lambda m: np.ones((2, 2)), "regions do not match"),
    ],
)
def test_a_saved_rule_whose_parts_disagree_is_refused(version, member, damaged, message, tmp_path):
    header, members = read_archive(FIXTURES / f"model-v{version}.fastrom", "fastrom-model", version)
    members[member] = damaged(members)
    write_archive(tmp_path / "rom", header["format"], header["version"], header, members)
    with pytest.raises(fastrom.FastromError, match=message):
        fastrom.load(tmp_path / "rom")


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_algebraic_equations_are_projected_when_the_jacobian_is_only_an_action(projection):
    matrix = np.array([[-1.0, 0, 0.5], [1, -2, 0], [1, 1, -1]])
    mass = np.diag([1.0, 1, 0])
    model = FunctionModel(
        lambda x, t, mu: matrix @ x,
        lambda mu: [mu[0], 0, mu[0]],
        lambda *_: aslinearoperator(matrix),
        mass=mass,
    )
    manifold = fastrom.pod(fastrom.collect(model, [1, 2], 0.2, 6), 2)
    found = solve(ReducedModel(model, manifold, projection), [1.5], 0.2, 6, tolerance=1e-12)
    step = np.linalg.solve(mass - 0.2 * matrix, mass)
    expected = [np.linalg.matrix_power(step, n) @ [1.5, 0, 1.5] for n in range(7)]
    np.testing.assert_allclose(found.states, expected, atol=1e-9)
