import subprocess
import sys
import time

import numpy as np
import pytest

import fastrom
from fastrom import ReducedModel, collect
from fastrom._formats import snapshot_file
from fastrom._manifolds import snapshots as snapshots_module
from tests.helpers import HEAT_TIME, ROOT, picky_model


@pytest.mark.parametrize("on_disk", [False, True])
def test_collect_lists_failures_and_keeps_every_kth_step(on_disk, tmp_path):
    model, path = picky_model(), tmp_path / "s.h5" if on_disk else None
    with pytest.warns(fastrom.FastromWarning, match="3 of 5 parameters failed"):
        snapshots = collect(
            model, [3, 0.1, 1, 2, 0.2], **HEAT_TIME, every=10, keep_first=2, path=path
        )
    assert [(f.index, f.mu) for f in snapshots.failures] == [(0, (3,)), (2, (1,)), (3, (2,))]
    assert snapshots.parameters.tolist() == [[0.1], [0.2]]
    expected = fastrom.solve(model, 0.2, **HEAT_TIME).states[[0, 1, 2, 10, 20, 25]]
    np.testing.assert_array_equal(snapshots.trajectory(1), expected)
    with pytest.raises(fastrom.FastromError, match="all 2 parameters failed"):
        collect(model, [1, 2], **HEAT_TIME)


def decay(solved, hang_at=None, power=2):
    def velocity(x, t, mu):
        if t > 0.45:
            solved.append(mu[0])
            time.sleep(60 * (mu[0] == hang_at))
        return -mu[0] * x**power

    return fastrom.FunctionModel(velocity, lambda mu: [1.0, 2.0])


def test_a_killed_collection_resumes_to_the_same_data(tmp_path):
    path, mus, solved = tmp_path / "s.h5", [1, 2, 3, 4, 5], []
    script = (
        "import sys, fastrom; from tests.offline.test_collect import decay, HEAT_TIME; "
        f"fastrom.collect(decay([], hang_at=4), {mus}, **HEAT_TIME, path=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", script, path], cwd=ROOT) as child:
        while len(list(tmp_path.glob("*.parts/*.done"))) < 3:
            assert child.poll() is None
            time.sleep(0.05)
        child.kill()
    for _ in "interrupted", "finished":
        with pytest.raises(fastrom.FastromError, match="different time grid"):
            collect(decay([]), mus, 0.03, 25, path=path)
        with pytest.raises(fastrom.FastromError, match="different model"):
            collect(decay([], power=3), mus, **HEAT_TIME, path=path)
        resumed = collect(decay(solved), mus, **HEAT_TIME, path=path)
        assert solved.count(3) <= 2 < 9 < solved.count(4)  # Stored ones are only probed.
    np.testing.assert_array_equal(resumed.states, collect(decay([]), mus, **HEAT_TIME).states)
    assert list(tmp_path.iterdir()) == [path]


def test_the_offline_stages_read_a_file_in_chunks(burgers, tmp_path, monkeypatch):
    from fastrom_training import train
    from fastrom_training._architectures import conv

    model, snapshots = burgers
    snapshots.save(tmp_path / "s.h5")
    sizes, read = [], snapshot_file.DiskStates.__getitem__

    def recording(self, rows):
        sizes.append(len(block := read(self, rows)))
        return block

    monkeypatch.setattr(snapshot_file.DiskStates, "__getitem__", recording)
    monkeypatch.setattr(snapshot_file, "LARGEST_IN_MEMORY", 0)
    monkeypatch.setattr(conv, "LARGEST_CACHE_BYTES", 0)
    monkeypatch.setattr(snapshots_module, "CHUNK_BYTES", 8 * 48 * 50)
    on_disk = fastrom.read_snapshots(tmp_path / "s.h5")
    samples = [
        fastrom.hyperreduce(ReducedModel(model, fastrom.pod(s, 5)), s, n_cells=20).sampling
        for s in (snapshots, on_disk)
    ]
    assert samples[0].error == pytest.approx(samples[1].error)
    for architecture in "factored", "conv":
        train(on_disk, 2, architecture, steps=2, progress=False)
    assert 0 < max(sizes) < snapshots.n_snapshots / 2


def pulsed(height, begin, end):
    return fastrom.FunctionModel(
        lambda x, t, mu: -mu[0] * x + height * (begin < t < end), lambda mu: [1.0, 2.0]
    )


@pytest.mark.parametrize("window", [(0, 0.25), (0.65, 0.75), (0.95, 2)])
def test_a_changed_pulse_is_another_model(window, tmp_path):
    options = {"dt": 0.1, "n_steps": 10, "every": 5, "path": tmp_path / "s.h5"}
    first = collect(pulsed(1, *window), [1, 2], **options)
    np.testing.assert_array_equal(
        collect(pulsed(1, *window), [1, 2], **options).states, first.states
    )
    with pytest.raises(fastrom.InputError, match="different model behaviour"):
        collect(pulsed(1.01, *window), [1, 2], **options)


def test_more_iterations_rescue_a_failed_parameter_on_resuming(tmp_path):
    model, mus = (
        fastrom.FunctionModel(lambda x, t, mu: -mu[0] * x**3, lambda mu: [1.0]),
        [0, 1e3, 0],
    )
    with pytest.warns(fastrom.FastromWarning, match="1 of 3 .* raise max_iterations"):
        collect(model, mus, 1.0, 2, max_iterations=2, path=tmp_path / "s.h5")
    resumed = collect(model, mus, 1.0, 2, path=tmp_path / "s.h5")
    np.testing.assert_array_equal(resumed.states, collect(model, mus, 1.0, 2).states)
    assert [entry.name for entry in tmp_path.iterdir()] == ["s.h5"]


def test_ctrl_c_keeps_the_finished_work():
    def velocity(x, t, mu):
        if mu[0] == 3:
            raise KeyboardInterrupt
        return -mu[0] * x

    model = fastrom.FunctionModel(velocity, lambda mu: [1.0])
    with pytest.raises(KeyboardInterrupt) as caught:
        collect(model, [1, 2, 3, 4], 0.1, 2)
    assert caught.value.snapshots.parameters.tolist() == [[1], [2]]
    with pytest.raises(KeyboardInterrupt) as caught:
        fastrom.solve_many(model, [1, 2, 3, 4], 0.1, 2)
    assert [s is not None for s in caught.value.solutions] == [True, True, False, False]
