"""Reduced steps with local samples, on a chart, at rest and at round-off, against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, least_squares

import fastrom
from fastrom import FunctionModel, ReducedModel, solve
from fastrom._manifolds.time_parameter_coordinates import TimeParameterCoordinates
from fastrom._online.rules.sampling import Sampling
from fastrom._onnx.graph import Graph
from fastrom._support.parameter_box import ParameterBox
from tests.helpers import Heat, curved_manifold

pytestmark = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
HEAT, MU, DT = Heat(8), [0.02], 0.05


def minimiser(residual, guess):
    return least_squares(residual, guess, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_each_step_takes_the_sample_of_the_region_that_it_starts_in(projection):
    model = fastrom.trace(HEAT.model(), MU)
    manifold = fastrom.pod(fastrom.collect(model, [[0.01], [0.03]], DT, 12), 2)
    whole = ReducedModel(model, manifold, projection)
    centres = solve(whole, MU, DT, 12).latent[[1, 11]]
    cells = np.array([[1, 3, 4], [0, 5, 7]])
    weights = np.array([[1.0, 2, 3], [3, 1, 0.5]])
    sampling = Sampling("ecsw", cells, weights, 0.0, None, np.vstack([centres, np.ones(2)]))
    found = solve(whole.with_sampling(sampling), MU, DT, 12, "trapezoidal", tolerance=1e-12).latent

    basis = manifold.jacobian(np.zeros(2))
    regions = np.linalg.norm(found[:-1, None] - centres, axis=2).argmin(axis=1)
    assert set(regions) == {0, 1}
    for n, region in enumerate(regions):

        def residual(z, n=n, rows=cells[region], roots=weights[region] ** 0.5):
            old, new = HEAT.start(MU) + [found[n], z] @ basis.T
            rate = HEAT.velocity(old, n * DT, MU) + HEAT.velocity(new, (n + 1) * DT, MU)
            weighted = roots * (new - old - DT * rate / 2)[rows]
            return weighted if projection == "lspg" else (roots * basis[rows].T) @ weighted

        np.testing.assert_allclose(found[n + 1], minimiser(residual, found[n]), rtol=0, atol=1e-9)


def on_a_chart(projection):
    """A curved manifold whose coordinates stand for the time and mu."""
    time_parameter_coordinates = TimeParameterCoordinates(
        ParameterBox(np.array([0.01]), np.array([0.04])), np.array([0.0, 1.0])
    )
    manifold = replace(curved_manifold(8, 2), time_parameter_coordinates=time_parameter_coordinates)
    return ReducedModel(fastrom.trace(HEAT.model(), MU), manifold, projection)


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_on_a_chart_only_the_time_moves(projection):
    rom = on_a_chart(projection)
    found = solve(rom, MU, DT / 5, 6, tolerance=1e-12).latent
    held = found[0, 1]
    np.testing.assert_allclose(found[:, 1], held, rtol=0, atol=1e-15)

    def residual(clock, n):
        z = [clock[0], held]
        x = rom.manifold.decode(z)
        velocity = HEAT.velocity(x, n * DT / 5, MU)
        if projection == "lspg":
            return x - rom.manifold.decode(found[n - 1]) - DT / 5 * velocity
        rate = np.linalg.pinv(rom.manifold.jacobian(z)[:, :1]) @ velocity
        return clock - found[n - 1, 0] - DT / 5 * rate

    for n in range(1, 7):
        expected = minimiser(lambda clock, n=n: residual(clock, n), found[n - 1, :1])
        assert found[n, 0] == pytest.approx(expected[0], abs=1e-9)


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_derivatives_on_a_chart_follow_the_held_coordinate(projection):
    rom = on_a_chart(projection)
    time = {"dt": DT / 5, "n_steps": 4, "tolerance": 1e-13}
    ahead, behind = (solve(rom, [MU[0] + h], **time).states for h in (1e-6, -1e-6))
    found = solve(rom, MU, **time, sensitivities=True).sensitivity()[..., 0]
    assert fastrom.relative_error(found, (ahead - behind) / 2e-6) < 1e-6


def test_looking_ahead_keeps_the_tolerance_when_an_input_jumps():
    def push(t):
        return np.sign(np.sin(9 * t + 0.1))

    def velocity(x, t, mu):
        return HEAT.velocity(x, t, mu) + 3 * push(t)

    manifold = curved_manifold(8, 3)
    rom = ReducedModel(HEAT.model(velocity=velocity), manifold)
    found = solve(rom, MU, 0.02, 40, tolerance=1e-7)
    offset = HEAT.start(MU) - manifold.decode(np.zeros(3))
    for n in range(1, 41):

        def residual(z, n=n):
            x = offset + manifold.decode(z)
            return x - found.states[n - 1] - 0.02 * velocity(x, 0.02 * n, MU)

        expected = minimiser(residual, found.latent[n - 1])
        np.testing.assert_allclose(found.latent[n], expected, rtol=0, atol=5e-7)


def test_steady_lspg_minimises_the_velocity():
    model = HEAT.model()
    manifold = fastrom.pod(fastrom.collect(model, [[0.01], [0.03], [0.1]], steady=True), 2)
    basis = manifold.jacobian(np.zeros(2))
    found = solve(ReducedModel(model, manifold), MU, steady=True, tolerance=1e-12).latent[0]
    expected = minimiser(
        lambda z: HEAT.velocity(basis @ z, 0.0, MU), manifold.starts(np.array([MU]))[0]
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_a_tolerance_below_the_round_off_ends_in_stagnation_at_the_root(projection):
    graph = Graph(np.float32)
    value = graph.op("Mul", "z", 1.7)
    manifold = fastrom.manifold_from_onnx(
        graph.model({"z": ["batch", 1]}, {"x": (value, ["batch", 1])})
    )
    model = FunctionModel(lambda x, t, mu: np.cos(t) - x**3, lambda mu: [2.0])
    rom = ReducedModel(model, manifold, projection)
    # A batch decodes every point. A single solve would extend one, without round-off.
    solution, _ = fastrom.solve_many(rom, [[], []], 0.3, 8, tolerance=1e-15, batch_size=2)
    assert "stagnation" in solution.stats.stop_reasons
    x = solution.states[:, 0]
    for n in range(1, 9):
        root = brentq(lambda y, n=n: y - x[n - 1] - 0.3 * (np.cos(0.3 * n) - y**3), -3, 3)
        assert x[n] == pytest.approx(root, abs=5e-7)


def test_a_noisy_velocity_ends_in_stagnation_within_its_noise():
    model = FunctionModel(
        lambda x, t, mu: 1e-10 * np.sin(1e15 * x) - x, lambda mu: [1.0], lambda *_: [[-1.0]]
    )
    manifold = fastrom.pod(fastrom.read_snapshots(np.eye(2, 1), n_dofs=1), 1)
    solution = solve(ReducedModel(model, manifold), [], 1.0, 3, tolerance=1e-15)
    assert "stagnation" in solution.stats.stop_reasons
    np.testing.assert_allclose(solution.states[:, 0], 0.5 ** np.arange(4), rtol=0, atol=2e-10)


def test_weights_by_field_set_the_norm():
    model = FunctionModel(
        lambda x, t, mu: np.array([1.0, 5.0]), lambda mu: np.zeros(2), fields={"a": [0], "b": [1]}
    )
    diagonal = fastrom.pod(fastrom.read_snapshots(np.outer([0.0, 1, 2], [1, 1]), n_dofs=2), 1)
    found = solve(ReducedModel(model, diagonal, weights={"a": 3.0, "b": 1.0}), [], 1.0, 1)
    np.testing.assert_allclose(found.states[1], np.average([1, 5], weights=[3, 1]))
