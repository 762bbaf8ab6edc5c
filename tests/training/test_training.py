import numpy as np
import pytest
import torch

import fastrom
from fastrom_training import Recipe, _checkpoint, _fit, distill, train
from fastrom_training._linear_part import with_linear_part
from tests.helpers import (
    BURGERS_MU,
    FLAME_MU,
    SMALL_BURGERS_TIME,
    SMALL_FLAME_TIME,
    central_differences,
)

TINY = {"encoder_filters": (4, 6), "decoder_filters": (4,), "progress": False}


def random_snapshots(grid, channels, count=24, **options):
    data = np.random.default_rng(0).normal(size=(count, int(np.prod(grid)) * channels))
    return fastrom.read_snapshots(
        data, grid=grid, n_channels=channels, snapshots_in="rows", **options
    )


def reconstruction_errors(manifold, snapshots, channels=1):
    centred = snapshots.centred(slice(None))
    gap = manifold.decode(manifold.encode(centred)) - centred
    return np.linalg.norm(gap.reshape(-1, channels), axis=0), np.linalg.norm(
        centred.reshape(-1, channels), axis=0
    )


@pytest.mark.parametrize(
    ("grid", "channels"), [((37,), 1), ((64,), 2), ((3,), 1), ((7, 10), 3), ((5, 4, 6), 2)]
)
@pytest.mark.parametrize("architecture", ["conv", "factored"])
def test_any_grid_exports_with_an_exact_jacobian(grid, channels, architecture, rng):
    snapshots = random_snapshots(grid, channels)
    manifold = train(snapshots, 2, architecture, steps=3, dtype="float64", **TINY)
    z = rng.normal(size=2)
    assert manifold.decode(z).shape == (snapshots.n_dofs,)
    expected = central_differences(manifold.decode, z, 1e-6)
    np.testing.assert_allclose(manifold.jacobian(z), expected, atol=1e-7)


def test_conv_learns_burgers_and_distills_into_a_manifold_that_can_be_sampled(burgers):
    model, snapshots = burgers
    layers = {"encoder_filters": (4, 16), "decoder_filters": (8,), "hidden": (24,)}
    conv = train(snapshots, 3, steps=800, kernel_size=9, learning_rate=1e-2, **TINY | layers)
    truth = fastrom.solve(model, BURGERS_MU, **SMALL_BURGERS_TIME)
    linear = fastrom.pod_projection_error(fastrom.pod(snapshots, 3), truth)
    assert fastrom.manifold_projection_error(conv, truth) < linear / 4
    factored = distill(conv, snapshots, steps=800, batch_size=64, progress=False)
    rom = fastrom.hyperreduce(fastrom.ReducedModel(model, factored), snapshots)
    assert (
        fastrom.relative_error(fastrom.solve(rom, BURGERS_MU, **SMALL_BURGERS_TIME), truth)
        < linear / 2
    )


def test_factored_resolves_every_channel(flame, flame_factored):
    solution, truth = (
        fastrom.solve(m, FLAME_MU, **SMALL_FLAME_TIME)
        for m in (fastrom.ReducedModel(flame[0], flame_factored), flame[0])
    )
    assert fastrom.relative_error(solution, truth, per_channel=True).max() < 2e-2
    np.testing.assert_allclose(solution.states[0], truth.states[0], atol=1e-9, rtol=1e-7)


@pytest.mark.parametrize("architecture", ["conv", "factored"])
def test_constant_tiny_and_zero_data_train(architecture):
    time, x = np.linspace(0, 1, 60)[:, None], np.linspace(0, 1, 12)
    data = np.dstack([1e5 * np.sin(3 * time + x), 1e-4 * np.cos(2 * time * x), 7 + 0 * time * x])
    data[30, :, :2] = 0
    snapshots = fastrom.read_snapshots(data, grid=12, n_channels=3)
    manifold = train(
        snapshots, 2, architecture, steps=400, kernel_size=5, learning_rate=1e-2, **TINY
    )
    gaps, sizes = reconstruction_errors(manifold, snapshots, 3)
    assert (gaps[:2] < 0.25 * sizes[:2]).all()
    assert gaps[2] < 1e-9


def test_channels_first_models_train_to_the_same_manifold(rng):
    data = rng.normal(size=(24, 5, 4, 2))
    first = fastrom.FunctionModel(print, print, grid=(5, 4), n_channels=2, channels_first=True)
    decoded = [
        train(
            fastrom.read_snapshots(data, grid=(5, 4), n_channels=2, model=model),
            2,
            steps=3,
            optimizer="adam",
            **TINY,
        ).decode([0.1, 0.2])
        for model in (None, first)
    ]
    np.testing.assert_allclose(decoded[0].reshape(20, 2).T.ravel(), decoded[1], atol=1e-5)


def test_the_seed_decides_the_result_and_torch_is_left_alone():
    snapshots, before = random_snapshots((9,), 1), torch.get_rng_state()
    runs = [train(snapshots, 2, steps=5, seed=s, **TINY).decode([0.1, 0.2]) for s in (1, 1, 2)]
    np.testing.assert_array_equal(runs[0], runs[1])
    assert not np.allclose(runs[0], runs[2])
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("optimizer", ["soap", "adam"])
def test_an_interrupted_run_resumes_to_the_same_weights(optimizer, tmp_path, monkeypatch):
    snapshots, settings = random_snapshots((9,), 1), {"steps": 45, "optimizer": optimizer, **TINY}
    whole, save, saved_steps = train(snapshots, 2, **settings), _checkpoint.save, []

    def save_then_stop(path, identity, progress, groups):
        save(path, identity, progress, groups)
        saved_steps.append(progress["step"])
        if progress["step"] == 23:
            raise KeyboardInterrupt

    monkeypatch.setattr(_fit, "SECONDS_PER_CHECKPOINT", 0.0)
    monkeypatch.setattr(_checkpoint, "save", save_then_stop)
    with pytest.raises(KeyboardInterrupt):
        train(snapshots, 2, checkpoint=tmp_path / "run", **settings)
    resumed = train(snapshots, 2, checkpoint=tmp_path / "run", **settings)
    assert saved_steps == list(range(46))
    np.testing.assert_allclose(resumed.decode([0.1, 0.2]), whole.decode([0.1, 0.2]), atol=1e-5)
    with pytest.raises(fastrom.FastromError, match="was made with dim=2, not 3"):
        train(snapshots, 3, checkpoint=tmp_path / "run", **settings)


def test_early_stopping_keeps_the_best_weights():
    recipe = Recipe(epochs=500, patience=5, schedule="constant", validation_fraction=0.3)
    report = train(random_snapshots((9,), 1), 2, recipe=recipe, **TINY).training
    assert report["stopped_by"] == "early_stopping"
    assert report["step"] == report["best_step"] + 5
    assert report["validation_loss"] == pytest.approx(min(loss for _, loss in report["history"]))


def test_the_time_budget_ends_a_run():
    report = train(random_snapshots((9,), 1), 2, steps=10**9, time_budget=0.2, **TINY).training
    assert report["stopped_by"] == "time_budget"


def test_the_paper_preset_has_the_papers_layers_and_costs():
    manifold = train(random_snapshots((256,), 1), 5, recipe="paper", steps=1, progress=False)
    assert manifold.training["recipe"]["learning_rate"] == 1e-4
    outputs = [128, 8 * 64, 32 * 32, 128 * 16, 256, 256]
    per_output = [2 * 6 + 1, 50 * 64 + 1, 50 * 64 + 1, 50 * 32 + 1, 50 * 16, 2]
    assert [(c.outputs, c.flops) for c in manifold.flops()] == [
        (n, n * cost) for n, cost in zip(outputs, per_output, strict=True)
    ]


def test_too_few_snapshots_for_validation_warn():
    with pytest.warns(fastrom.FastromWarning, match="4 snapshots are too few for a validation"):
        assert train(random_snapshots((9,), 1, count=5), 2, steps=2, **TINY).dim == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 10}, "above the rank"),
        ({"dim": 10, "architecture": "factored"}, "above the rank"),
        ({"architecture": "dense"}, "unknown architecture 'dense'"),
        ({"epoch": 3}, "unknown training setting 'epoch'"),
        ({"kernel_size": 4}, "must be odd"),
        ({"strides": (2,)}, "needs 2 strides"),
        ({"learning_rate": 1e12, "optimizer": "adam"}, "lower learning_rate"),
        ({"snapshots": np.ones((4, 4))}, "read_snapshots"),
        ({"checkpoint": "no/such/folder/run"}, "cannot write"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(fastrom.FastromError, match=message):
        train(**{"snapshots": random_snapshots((9,), 1), "dim": 2, "steps": 9} | TINY | options)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_without_a_gpu_is_an_error():
    with pytest.raises(fastrom.FastromError, match="PyTorch finds none"):
        train(random_snapshots((9,), 1), 2, device="cuda")


def test_a_checkpoint_knows_its_data_and_task_and_can_be_extended(tmp_path):
    data, options = (
        np.random.default_rng(0).normal(size=(60, 9)),
        {"checkpoint": tmp_path / "run", "progress": False},
    )
    snapshots = fastrom.read_snapshots(data, n_dofs=9)
    manifold = train(snapshots, 2, "factored", steps=3, **options)
    assert train(snapshots, 2, "factored", steps=6, **options).training["step"] == 6
    with pytest.raises(fastrom.InputError, match="made with targets"):
        distill(manifold, snapshots, steps=6, **options)
    data[1, 4] += 1
    with pytest.raises(fastrom.InputError, match="made with all snapshots"):
        train(fastrom.read_snapshots(data, n_dofs=9), 2, "factored", steps=6, **options)


@pytest.mark.parametrize("architecture", ["conv", "factored"])
def test_a_linear_part_holds_what_the_network_misses(burgers, architecture):
    _, snapshots = burgers
    settings = {"steps": 30, "progress": False}
    core = train(snapshots, 2, architecture, **settings)
    wide = train(snapshots, 8, architecture, linear_dim=6, **settings)
    x = snapshots.centred(slice(None))
    before, after = (x - each.decode(each.encode(x)) for each in (core, wide))
    tail = np.linalg.norm(np.linalg.svd(before, compute_uv=False)[6:])  # Eckart and Young
    assert np.linalg.norm(after) == pytest.approx(tail, rel=1e-3)
    z = wide.encode(x[9])
    moved = wide.decode(z + np.eye(8)[5]) - wide.decode(z)
    np.testing.assert_allclose(wide.jacobian(z)[:, 5], moved, atol=1e-5)
    with pytest.raises(fastrom.InputError, match="linear_dim=8"):
        train(snapshots, 8, architecture, linear_dim=8)


def test_beside_a_good_network_the_linear_coordinates_are_pod_coefficients(flame, flame_factored):
    wide, pod = (
        with_linear_part(flame_factored, flame[1], 2),
        fastrom.pod(flame[1], 2, scale_channels=True),
    )
    z = wide.encode(flame[1].centred(slice(20, 60)))
    moved = z + np.r_[0.1, -0.1, 0.1, 0, 0]
    np.testing.assert_allclose(np.abs(pod.encode(wide.decode(moved))), np.abs(z[:, 3:]), atol=1e-4)
