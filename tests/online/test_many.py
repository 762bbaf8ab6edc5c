import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import threadpoolctl

import fastrom
from fastrom import ReducedModel, collect, solve_many
from fastrom._onnx.runtime import Session
from fastrom._support.executors import run_tasks
from fastrom.problems._benchmarks import BURGERS_1D, FLAME
from tests.helpers import (
    HEAT_MUS,
    HEAT_TIME,
    SMALL_BURGERS_TIME,
    SMALL_FLAME_TIME,
    Heat,
    picky_model,
)

MUS = BURGERS_1D.scaled(np.random.default_rng(0).random((9, 2)))


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_a_batch_agrees_with_single_solves(flame, flame_factored, projection, rng):
    rom = fastrom.hyperreduce(
        ReducedModel(flame[0], flame_factored, projection), flame[1], n_cells=40
    )
    mus = FLAME.scaled(rng.random((21, 2)))
    for mu, solution in zip(mus, solve_many(rom, mus, **SMALL_FLAME_TIME), strict=True):
        assert fastrom.relative_error(solution, fastrom.solve(rom, mu, **SMALL_FLAME_TIME)) < 5e-6


def test_a_batch_shares_each_decoder_call(flame, flame_factored, monkeypatch):
    calls, bind = [], Session.bind

    def counting(self, x, out):
        run = bind(self, x, out)
        return lambda: (calls.append(len(x)), run())

    monkeypatch.setattr(Session, "bind", counting)
    rom, mus = ReducedModel(flame[0], flame_factored), flame[1].parameters
    solutions = solve_many(rom, mus, **SMALL_FLAME_TIME, batch_size=9)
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
        traced = fastrom.FunctionModel(lambda x, t, mu: -mu[0] * x**2, lambda mu: [1.0, 2.0])
        compiled = collect(fastrom.trace(traced, [1.0]), mus, **HEAT_TIME, executor=client)
    np.testing.assert_allclose(compiled.states, collected.states, rtol=1e-6)
    assert marker.exists()
    np.testing.assert_array_equal(collected.states, collect(model, mus, **HEAT_TIME).states)
    serial = solve_many(rom, MUS, **SMALL_BURGERS_TIME, batch_size=2)
    np.testing.assert_array_equal([s.states for s in remote], [s.states for s in serial])
