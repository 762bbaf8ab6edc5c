import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.optimize import fsolve, least_squares

import fastrom
from fastrom import ReducedModel
from fastrom.problems._benchmarks import FLAME
from tests.helpers import (
    BURGERS_MU,
    FLAME_MU,
    SMALL_BURGERS_TIME,
    Heat,
    affine_decoder,
    curved_manifold,
    fitted_order,
)
from tests.solvers.marks import needs_compiler


def classical(model, basis, root, projection, dt, n_steps):
    """POD-Galerkin or POD-LSPG with backward Euler, by SciPy, in the norm |root r|."""
    states, z = [model.initial_state(BURGERS_MU)], np.zeros(basis.shape[1])

    def residual(z):
        x = states[0] + basis @ z
        return root @ (x - states[-1] - dt * model.velocity(x, 0, BURGERS_MU))

    for _ in range(n_steps):
        if projection == "galerkin":
            z = fsolve(lambda z: (root @ basis).T @ residual(z), z, xtol=1e-11)
        else:
            z = least_squares(residual, z, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
        states.append(states[0] + basis @ z)
    return np.array(states)


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
@pytest.mark.parametrize("norm", ["plain", "diagonal", "sparse"])
def test_affine_decoders_give_the_classical_models(burgers, projection, norm, rng):
    model, snapshots = burgers
    pod = fastrom.pod(snapshots, 6)
    basis = pod.jacobian(np.zeros(6))
    diagonal = rng.uniform(0.5, 2, 48)
    root = (
        np.eye(48)
        if norm == "plain"
        else np.diag(diagonal) + 0.3 * (norm == "sparse") * np.eye(48, k=1)
    )
    weights = {"plain": None, "diagonal": diagonal**2, "sparse": sp.csr_matrix(root.T @ root)}[norm]
    expected = classical(model, basis, root, projection, 0.25, 10)
    # A skewed basis and an offset tell the pseudo-inverse from the transpose, and test x_ref.
    skewed = fastrom.manifold_from_onnx(affine_decoder(basis @ rng.normal(size=(6, 6)), 3.0))
    for manifold in pod, skewed:
        rom = ReducedModel(model, manifold, projection, weights=weights)
        solution = fastrom.solve(rom, BURGERS_MU, 0.25, 10, tolerance=1e-11)
        np.testing.assert_allclose(solution.states, expected, atol=1e-6)
        np.testing.assert_allclose(solution.states[0], 1, rtol=1e-14)


@needs_compiler
def test_channel_weights_are_diagonal_weights(flame):
    model, snapshots = flame
    manifold, weights = fastrom.pod(snapshots, 5), np.array([1, 1e9, 1e7, 1e8])
    by_channel, by_unknown, plain = (
        fastrom.solve(ReducedModel(model, manifold, weights=w), FLAME_MU, 2e-4, 5).latent
        for w in (weights, np.tile(weights, 288), None)
    )
    np.testing.assert_array_equal(by_channel, by_unknown)
    assert not np.allclose(by_channel, plain, rtol=1e-3)


@pytest.mark.parametrize("scheme", ["bdf3", "trapezoidal", "adams_bashforth2", "rk4"])
@pytest.mark.parametrize("with_mass", [False, True])
def test_a_complete_basis_gives_the_full_model(scheme, with_mass, rng):
    mass = sp.diags([0.2, 1, 0.2], [-1, 0, 1], shape=(6, 6)) if with_mass else None
    model = Heat(6).model(mass=mass)
    manifold = fastrom.manifold_from_onnx(affine_decoder(rng.normal(size=(6, 6))))
    settings = {"times": np.linspace(0, 0.7, 20) ** 2, "scheme": scheme, "tolerance": 1e-12}
    truth = fastrom.solve(model, [0.02], **settings)
    for projection in ["galerkin"] if scheme == "rk4" else ["galerkin", "lspg"]:
        solution = fastrom.solve(ReducedModel(model, manifold, projection), [0.02], **settings)
        assert fastrom.relative_error(solution, truth) < 1e-9


@pytest.mark.parametrize("scheme", ["forward_euler", "adams_bashforth2"])
def test_projections_agree_on_an_affine_manifold_with_an_explicit_scheme(burgers, scheme):
    model, snapshots = burgers
    lspg, galerkin = (
        fastrom.solve(
            ReducedModel(model, fastrom.pod(snapshots, 8), p),
            BURGERS_MU,
            0.05,
            60,
            scheme,
            tolerance=1e-12,
        )
        for p in ("lspg", "galerkin")
    )
    np.testing.assert_allclose(lspg.latent, galerkin.latent, atol=1e-9)


def test_projections_converge_to_each_other_on_a_curved_manifold():
    model, manifold, counts, gaps = (
        Heat(8).model(),
        curved_manifold(8, 3),
        np.array([20, 40, 80]),
        [],
    )
    for count in counts:
        lspg, galerkin = (
            fastrom.solve(
                ReducedModel(model, manifold, p), [0.02], 0.5 / count, count, tolerance=1e-11
            )
            for p in ("lspg", "galerkin")
        )
        gaps.append(np.linalg.norm(lspg.states[-1] - galerkin.states[-1]))
    assert fitted_order(1 / counts, gaps) == pytest.approx(1, abs=0.1)
    assert 1e-6 < gaps[-1] < 1e-2


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
@pytest.mark.parametrize("scheme", ["backward_euler", "trapezoidal", "bdf3", "adams_bashforth2"])
def test_the_error_bound_holds(projection, scheme, rng):
    # |A| = 1 and sin is 1-Lipschitz, so the velocity's constant is at most 1.5.
    rotation = expm((lambda a: a - a.T)(rng.normal(size=(8, 8))))
    model = fastrom.FunctionModel(
        lambda x, t, mu: rotation @ x + 0.5 * np.sin(x + t), lambda mu: np.ones(8)
    )
    rom = ReducedModel(model, curved_manifold(8, 3), projection)
    solution, truth = (fastrom.solve(m, [], 0.02, 20, scheme) for m in (rom, model))
    errors = np.linalg.norm(solution.states - truth.states, axis=1)
    bound = fastrom.error_bound(rom, solution, lipschitz=1.5)
    assert not bound.is_estimate
    assert (errors <= bound.values + 1e-14).all()
    if scheme != "bdf3":  # Its recursion has a growth factor of 2.6 a step.
        assert bound.values[-1] < 4 * errors[-1]
    estimated = fastrom.error_bound(rom, solution)
    assert estimated.is_estimate
    derivatives = 0.5 * np.cos(solution.states + solution.times[:, None])
    largest = max(np.linalg.norm(rotation + np.diag(each), 2) for each in derivatives)
    assert estimated.lipschitz == pytest.approx(largest, rel=0.01)


@pytest.mark.parametrize("scheme", ["backward_euler", "trapezoidal", "forward_euler"])
def test_the_error_bound_is_attained_by_pure_growth(scheme):
    # The manifold cannot move the second unknown, whose error then obeys the bound's recursion.
    model = fastrom.FunctionModel(lambda x, t, mu: 2 * x, lambda mu: [0.0, 1.0])
    rom = ReducedModel(model, fastrom.manifold_from_onnx(affine_decoder(np.eye(2, 1))))
    solution, truth = (fastrom.solve(m, [], 0.05, 20, scheme) for m in (rom, model))
    errors = np.linalg.norm(solution.states - truth.states, axis=1)
    np.testing.assert_allclose(fastrom.error_bound(rom, solution, 2).values, errors, rtol=1e-9)


def test_the_bound_says_when_the_time_step_is_too_long(burgers):
    rom = ReducedModel(burgers[0], fastrom.pod(burgers[1], 8))
    with pytest.raises(
        fastrom.FastromError, match=r"needs a time step dt < .* = 0.1, but dt = 0.25"
    ):
        fastrom.error_bound(rom, fastrom.solve(rom, BURGERS_MU, 0.25, 5), lipschitz=10)


def subdomain_sums(model, solution, count):
    x, dt = solution.states, solution.times[1]
    residuals = np.diff(x, axis=0) - dt * np.array(
        [model.velocity(s, 0, BURGERS_MU) for s in x[1:]]
    )
    return np.abs(residuals.reshape(len(residuals), count, -1).sum(axis=2)).max()


def test_conservative_lspg_conserves(burgers):
    model, manifold = burgers[0], fastrom.pod(burgers[1], 8)
    plain, counted, labelled = (
        fastrom.solve(
            ReducedModel(model, manifold, conserve=c),
            BURGERS_MU,
            **SMALL_BURGERS_TIME,
            tolerance=1e-10,
        )
        for c in (None, 2, np.repeat([7, 9], 24))
    )
    assert subdomain_sums(model, counted, 2) < 1e-8 < 1e-3 < subdomain_sums(model, plain, 2)
    assert counted.stats.penalty_steps.size == 0
    np.testing.assert_array_equal(counted.latent, labelled.latent)


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
def test_infeasible_conservation_falls_back_to_a_penalty(burgers):
    model, manifold = burgers[0], fastrom.pod(burgers[1], 5)
    with pytest.warns(fastrom.FastromWarning, match="infeasible at 10 steps.*penalty"):
        solution = fastrom.solve(ReducedModel(model, manifold, conserve=6), BURGERS_MU, 0.25, 10)
    assert solution.stats.penalty_steps.tolist() == list(range(1, 11))
    plain = fastrom.solve(ReducedModel(model, manifold), BURGERS_MU, 0.25, 10)
    assert subdomain_sums(model, solution, 6) < subdomain_sums(model, plain, 6)


def test_a_constraint_out_of_the_manifolds_reach_falls_back_too():
    model = fastrom.FunctionModel(lambda x, t, mu: np.array([2.0, 1.0]), lambda mu: np.ones(2))
    manifold = fastrom.manifold_from_onnx(affine_decoder(np.array([[1.0], [-1.0]])))
    with pytest.warns(fastrom.FastromWarning, match="penalty"):
        solution = fastrom.solve(ReducedModel(model, manifold, conserve=1), [], 0.1, 2)
    np.testing.assert_allclose(solution.latent[:, 0], [0, 0.05, 0.1], atol=1e-8)


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_a_rank_deficient_decoder_is_reported(burgers, projection):
    manifold = fastrom.manifold_from_onnx(affine_decoder(np.ones((48, 2))), initial_latent=[0, 0])
    with pytest.raises(fastrom.SolveError, match="rank-deficient") as caught:
        fastrom.solve(ReducedModel(burgers[0], manifold, projection), BURGERS_MU, 0.1, 3)
    np.testing.assert_array_equal(caught.value.solution.states, np.ones((1, 48)))


@needs_compiler
def test_steady_lspg_with_and_without_sampling(flame):
    model = flame[0]
    snapshots = fastrom.collect(model, FLAME.training_points((5, 5)), steady=True)
    rom = ReducedModel(model, fastrom.pod(snapshots, 12, scale_channels=True))
    sampled, truth = (
        fastrom.hyperreduce(rom, snapshots),
        fastrom.solve(model, FLAME_MU, steady=True),
    )
    for system in rom, sampled:
        assert fastrom.relative_error(fastrom.solve(system, FLAME_MU, steady=True), truth) < 1e-4
    assert sampled.sampling.cells.size < 100
    with pytest.raises(fastrom.FastromError, match="trained on steady solutions"):
        fastrom.solve(rom, FLAME_MU, 1e-4, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"projection": "petrov"}, "unknown projection 'petrov'"),
        ({"device": "tpu"}, "unknown device 'tpu'"),
        ({"weights": np.ones(5)}, "weights has 5 entries"),
        ({"weights": -np.ones(48)}, r"weights\[0\] is -1"),
        ({"weights": sp.eye(48) + sp.eye(48, k=1)}, "differs from its transpose"),
        ({"weights": sp.diags([2.0, 1, 2], [-1, 0, 1], shape=(48, 48))}, "not positive definite"),
        ({"projection": "galerkin", "conserve": 2}, "projection='lspg'"),
        ({"conserve": [0, 1]}, "each of the 48 cells"),
        ({"model": fastrom.problems.Burgers1D(40)}, "does not match the manifold"),
        ({"model": fastrom.problems.Burgers2D(6, 4)}, "does not match the manifold"),
        ({"model": Heat(9).model()}, "9 unknowns, which does not match the 48"),
    ],
)
def test_bad_reduced_models_are_refused(burgers, options, message):
    with pytest.raises(fastrom.FastromError, match=message):
        ReducedModel(**{"model": burgers[0], "manifold": fastrom.pod(burgers[1], 3)} | options)


def test_lspg_refuses_runge_kutta(burgers):
    rom = ReducedModel(burgers[0], fastrom.pod(burgers[1], 3))
    with pytest.raises(fastrom.FastromError, match="LSPG needs a linear multistep scheme"):
        fastrom.solve(rom, BURGERS_MU, 0.1, 3, "rk4")
