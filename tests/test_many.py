import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

import fastrom
from fastrom import ReducedModel, collect, solve_many
from fastrom._data import hdf5
from fastrom._data import snapshots as snapshots_module
from fastrom._onnx.runtime import Session
from fastrom._parallel import run_tasks
from fastrom.problems._benchmarks import BURGERS_1D, FLAME

from .helpers import HEAT_MUS, HEAT_TIME, SMALL_BURGERS_TIME, SMALL_FLAME_TIME, Heat

MUS = BURGERS_1D.scaled(np.random.default_rng(0).random((9, 2)))


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_a_batch_agrees_with_single_solves(flame, flame_factored, projection, rng):
    rom = fastrom.hyperreduce(
        ReducedModel(flame[0], flame_factored, projection), flame[1], n_cells=40
    )
    mus = FLAME.scaled(rng.random((21, 2)))
    for mu, solution in zip(mus, solve_many(rom, mus, **SMALL_FLAME_TIME), strict=True):
        assert fastrom.relative_error(solution, fastrom.solve(rom, mu, **SMALL_FLAME_TIME)) < 5e-6


def test_a_batch_shares_each_decoder_call(burgers, monkeypatch):
    calls, bind = [], Session.bind

    def counting(self, x, out):
        run = bind(self, x, out)
        return lambda: (calls.append(len(x)), run())

    monkeypatch.setattr(Session, "bind", counting)
    rom = ReducedModel(burgers[0], fastrom.pod(burgers[1], 8))
    solutions = solve_many(rom, MUS, **SMALL_BURGERS_TIME, batch_size=9)
    assert calls == [9] * (1 + max(s.stats.evaluations.sum() for s in solutions))


@pytest.mark.parametrize("reduced", [False, True])
def test_only_probes_or_final_states_are_kept(burgers, reduced):
    system = ReducedModel(burgers[0], fastrom.pod(burgers[1], 8)) if reduced else burgers[0]
    whole, probed, final = (
        solve_many(system, MUS, **SMALL_BURGERS_TIME, **options)[4]
        for options in ({}, {"probes": [3, -1]}, {"final_only": True})
    )
    np.testing.assert_allclose(probed.probes, whole.states[:, [3, -1]])
    np.testing.assert_allclose(final.states, whole.states[-1:])
    assert final.times.tolist() == [15]
    with pytest.raises(fastrom.FastromError, match="kept only its probes"):
        probed.decode()


def picky_model():
    """Fails in a different way at each of mu = 1, 2 and 3."""
    heat = Heat()

    def velocity(x, t, mu):
        if mu[0] == 1 and t > 0.05:
            raise ZeroDivisionError("boom")
        return heat.velocity(x, t, mu) * (np.nan if mu[0] == 2 else 1)

    return fastrom.FunctionModel(
        velocity, lambda mu: heat.start(mu) if mu[0] != 3 else {}[0], heat.jacobian
    )


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
def test_each_member_fails_on_its_own():
    model = picky_model()
    rom = ReducedModel(model, fastrom.pod(collect(model, HEAT_MUS, **HEAT_TIME), 6))
    for mus in [0.1, 1, 2, 0.15], [0.1, 1, 2, 3, 0.15]:
        with pytest.warns(
            fastrom.FastromWarning, match=f"in {len(mus) - 2} of {len(mus)} solves.*boom"
        ):
            solutions = solve_many(rom, mus, **HEAT_TIME, batch_size=5)
        assert [s.failure.cause for s in solutions[1:3]] == ["model_error", "non_finite"]
        assert isinstance(solutions[1].failure.__cause__, ZeroDivisionError)
        assert len(solutions[1].states) == 3
        assert fastrom.relative_error(solutions[-1], fastrom.solve(rom, 0.15, **HEAT_TIME)) < 1e-9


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


def blas_threads(_):
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())


@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")),
    ],
)
def test_executors_give_the_serial_results(burgers, pool):
    rom = ReducedModel(burgers[0], fastrom.pod(burgers[1], 8))
    serial = solve_many(rom, MUS, **SMALL_BURGERS_TIME, batch_size=2)
    with pool(2) as executor:
        remote = solve_many(rom, MUS, **SMALL_BURGERS_TIME, batch_size=2, executor=executor)
        collected = collect(Heat().model(), HEAT_MUS, **HEAT_TIME, executor=executor)
        threads = [count for _, count in run_tasks(blas_threads, [0], executor, 1)]
    np.testing.assert_array_equal([s.states for s in remote], [s.states for s in serial])
    np.testing.assert_array_equal(
        collected.states, collect(Heat().model(), HEAT_MUS, **HEAT_TIME).states
    )
    assert threads == [blas_threads(0) if pool is ThreadPoolExecutor else 1]


def test_dask_gives_the_serial_results_even_if_a_worker_is_killed(burgers, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, caller = tmp_path / "killed", os.getpid()

    def velocity(x, t, mu):
        if mu[0] == 3 and t > 0.2 and os.getpid() != caller and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return -mu[0] * x**2

    model, mus = fastrom.FunctionModel(velocity, lambda mu: [1.0, 2.0]), np.arange(1.0, 9.0)
    rom = ReducedModel(burgers[0], fastrom.pod(burgers[1], 8))
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        collected = collect(model, mus, **HEAT_TIME, executor=client)
        remote = solve_many(rom, MUS, **SMALL_BURGERS_TIME, batch_size=2, executor=client)
    assert marker.exists()
    np.testing.assert_array_equal(collected.states, collect(model, mus, **HEAT_TIME).states)
    serial = solve_many(rom, MUS, **SMALL_BURGERS_TIME, batch_size=2)
    np.testing.assert_array_equal([s.states for s in remote], [s.states for s in serial])


def decay(solved, hang_at=None, power=2):
    def velocity(x, t, mu):
        if t > 0.45:
            solved.add(mu[0])
            time.sleep(60 * (mu[0] == hang_at))
        return -mu[0] * x**power

    return fastrom.FunctionModel(velocity, lambda mu: [1.0, 2.0])


def test_a_killed_collection_resumes_to_the_same_data(tmp_path):
    path, mus, solved = tmp_path / "s.h5", [1, 2, 3, 4, 5], set()
    script = (
        "import sys, fastrom; from tests.test_many import decay, HEAT_TIME; "
        f"fastrom.collect(decay(set(), hang_at=4), {mus}, **HEAT_TIME, path=sys.argv[1])"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, path], cwd=Path(__file__).parents[1]
    ) as child:
        while len(list(tmp_path.glob("*.parts/*.done"))) < 3:
            assert child.poll() is None
            time.sleep(0.05)
        child.kill()
    for _ in "interrupted", "finished":
        with pytest.raises(fastrom.FastromError, match="different time grid"):
            collect(decay(set()), mus, 0.03, 25, path=path)
        with pytest.raises(fastrom.FastromError, match="different model"):
            collect(decay(set(), power=3), mus, **HEAT_TIME, path=path)
        resumed = collect(decay(solved), mus, **HEAT_TIME, path=path)
        assert solved == {4, 5}
    np.testing.assert_array_equal(resumed.states, collect(decay(set()), mus, **HEAT_TIME).states)
    assert list(tmp_path.iterdir()) == [path]


def test_the_offline_stages_read_a_file_in_chunks(burgers, tmp_path, monkeypatch):
    from fastrom_training import _conv, train

    model, snapshots = burgers
    snapshots.save(tmp_path / "s.h5")
    sizes, read = [], hdf5.DiskStates.__getitem__

    def recording(self, rows):
        sizes.append(len(block := read(self, rows)))
        return block

    monkeypatch.setattr(hdf5.DiskStates, "__getitem__", recording)
    monkeypatch.setattr(hdf5, "LARGEST_IN_MEMORY", 0)
    monkeypatch.setattr(_conv, "LARGEST_CACHE_BYTES", 0)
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
