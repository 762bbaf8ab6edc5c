import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import fastrom
from fastrom import ReducedModel, hyperreduce
from fastrom._offline.samplers.ecsw import _growing_nnls
from fastrom.problems import Burgers2D
from fastrom.problems._benchmarks import BURGERS_2D, FLAME
from tests.helpers import (
    BURGERS_MU,
    FLAME_MU,
    HEAT_MUS,
    HEAT_TIME,
    SMALL_FLAME_TIME,
    Heat,
    curved_manifold,
)


def error_of(rom, mu=FLAME_MU, time=SMALL_FLAME_TIME):
    return fastrom.relative_error(
        fastrom.solve(rom, mu, **time), fastrom.solve(rom.model, mu, **time)
    )


@given(seed=st.integers(0, 2**32))
def test_the_growing_fit_ends_at_scipys_nnls(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(40, 25)), rng.normal(size=40)
    samples = list(_growing_nnls(matrix.T @ matrix, matrix.T @ target, [3, 25]))
    assert samples[0][0].size <= 3
    weights = np.zeros(25)
    weights[samples[-1][0]] = samples[-1][1]
    np.testing.assert_allclose(weights, nnls(matrix, target)[0], atol=1e-8)


@pytest.mark.parametrize("method", ["ecsw", "collocation", "gappy"])
@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
@pytest.mark.parametrize("kind", ["pod", "factored"])
def test_a_sample_keeps_the_error_at_an_unseen_parameter(
    flame, flame_factored, kind, projection, method
):
    model, snapshots = flame
    manifold = (
        flame_factored if kind == "factored" else fastrom.pod(snapshots, 14, scale_channels=True)
    )
    rom = ReducedModel(model, manifold, projection)
    sampled = hyperreduce(rom, snapshots, method=method)
    assert rom.sampling is None
    assert sampled.sampling.cells.size < 288 / 2
    assert sampled.sampling.error <= sampled.sampling.tolerance
    assert error_of(sampled) < 3 * max(error_of(rom), sampled.sampling.error) < 0.1


def test_collocating_every_cell_is_the_unsampled_model(flame, flame_factored):
    rom = ReducedModel(flame[0], flame_factored)
    sampled = hyperreduce(rom, flame[1], method="collocation", n_cells=288)
    first, second = (fastrom.solve(r, FLAME_MU, **SMALL_FLAME_TIME) for r in (rom, sampled))
    np.testing.assert_allclose(first.latent, second.latent, atol=1e-6)


def test_the_reported_error_is_the_measured_one():
    heat = Heat()
    model = heat.model(sparsity=heat.laplacian, sampled=heat.sampled)
    snapshots = fastrom.collect(model, HEAT_MUS, **HEAT_TIME)
    rom = ReducedModel(model, fastrom.pod(snapshots, 6), weights=-heat.laplacian + 900 * np.eye(30))
    sampled = hyperreduce(rom, snapshots, tolerance=2e-3)
    worst = max(error_of(sampled, mu, HEAT_TIME) for mu in HEAT_MUS)
    assert sampled.sampling.error == pytest.approx(worst, rel=1e-6)
    assert worst <= 2e-3
    with pytest.warns(fastrom.FastromWarning, match="no sample met tolerance=1e-12"):
        hyperreduce(rom, snapshots, tolerance=1e-12)


def test_a_sampled_solve_allocates_nothing_of_size_n():
    model, time = Burgers2D(120, 120), {"dt": 0.05, "n_steps": 20, "scheme": "trapezoidal"}
    snapshots = fastrom.collect(model, BURGERS_2D.training_points((2, 2)), **time, every=2)
    rom = hyperreduce(ReducedModel(model, fastrom.pod(snapshots, 8)), snapshots, n_cells=30)
    assert error_of(rom, BURGERS_MU, time) < 1e-2
    tracemalloc.start()
    probes = fastrom.solve(rom, (4.9, 0.025), **time).decode(rows=[0, 5000])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert probes.shape == (21, 2)
    assert peak < 8 * model.n_dofs / 2


def test_partial_decoding_matches_the_states(flame, flame_factored):
    solution = fastrom.solve(ReducedModel(flame[0], flame_factored), FLAME_MU, **SMALL_FLAME_TIME)
    part = solution.decode([3, -1], [0, 500, 7])
    np.testing.assert_allclose(part, solution.states[[3, -1]][:, [0, 500, 7]], rtol=1e-5, atol=1e-7)
    assert solution.decode(-1).shape == (1152,)
    with pytest.raises(fastrom.FastromError, match="rows has index 1152"):
        solution.decode(rows=[1152])


def test_what_cannot_be_sampled_says_why(burgers):
    model, snapshots = burgers
    pod = fastrom.pod(snapshots, 4)
    plain = fastrom.FunctionModel(lambda x, t, mu: np.sort(x), model.initial_state)
    for rom, data, message in [
        (ReducedModel(model, curved_manifold(48, 2)), snapshots, "fastrom_training.distill"),
        (ReducedModel(model, pod, conserve=2), snapshots, "cannot be combined with sampling"),
        (ReducedModel(plain, pod), snapshots, "pass sampled= and sparsity="),
        (
            ReducedModel(model, pod),
            fastrom.read_snapshots(snapshots.states, n_dofs=48),
            "parameters",
        ),
    ]:
        with pytest.raises(fastrom.FastromError, match=message):
            hyperreduce(rom, data)


def test_the_error_estimate_follows_the_error(flame, flame_factored, rng):
    model, snapshots = flame
    rom = ReducedModel(model, flame_factored)
    assert fastrom.solve(rom, FLAME_MU, **SMALL_FLAME_TIME).error_estimate is None
    extra = fastrom.collect(model, FLAME.scaled(rng.random((24, 2)), 0.3), **SMALL_FLAME_TIME)
    rom = fastrom.calibrate(hyperreduce(rom, snapshots, n_cells=40), extra)
    estimate = fastrom.solve(rom, FLAME_MU, **SMALL_FLAME_TIME).error_estimate
    assert 1 / 3 < estimate / error_of(rom) < 3
    with pytest.warns(fastrom.ExtrapolationWarning, match="estimated error"):
        fastrom.solve(rom, (2e13, 3000), **SMALL_FLAME_TIME)


def test_leaving_the_training_range_warns(burgers):
    rom = ReducedModel(burgers[0], fastrom.pod(burgers[1], 8))
    with pytest.warns(fastrom.ExtrapolationWarning, match=r"mu\[0\] reaches 8, outside .*5.5\]"):
        assert set(fastrom.solve(rom, (8, 0.02), 0.25, 60).warnings) == {"parameter", "latent"}
    with pytest.warns(fastrom.ExtrapolationWarning, match=r"t reaches 16, outside .*\[0, 15\]"):
        fastrom.solve(rom, BURGERS_MU, 0.25, 64)
