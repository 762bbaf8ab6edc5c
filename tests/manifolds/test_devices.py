"""All of the CUDA path that can be tested without a GPU."""

import os

import numpy as np
import onnxruntime
import pytest

import fastrom
from fastrom._online import many
from fastrom._onnx import runtime
from tests.helpers import BURGERS_MU, FIXTURES, curved_manifold

pytestmark = pytest.mark.skipif(
    runtime._driver_sees_a_gpu(), reason="needs a machine without a GPU"
)


def test_cuda_is_an_error_and_auto_says_cpu(burgers, capfd):
    manifold = fastrom.pod(burgers[1], 4)
    with pytest.raises(RuntimeError, match=r"needs a working GPU.*device='cpu'") as caught:
        fastrom.ReducedModel(burgers[0], manifold, device="cuda")
    assert isinstance(caught.value, fastrom.FastromError)
    rom = fastrom.ReducedModel(burgers[0], manifold, device="auto")
    assert fastrom.solve(rom, BURGERS_MU, 0.1, 2).stats.device == "cpu"
    assert capfd.readouterr() == ("", "")


def test_a_session_that_quietly_became_a_cpu_one_is_caught(monkeypatch):
    requested, real = [], onnxruntime.InferenceSession

    def on_the_cpu(model, options, providers, **more):
        requested.append(providers[0])
        return real(model, options, [runtime.CPU], **more)

    graph = curved_manifold(5, 2).decoder.jet_graph()
    monkeypatch.setattr(onnxruntime, "InferenceSession", on_the_cpu)
    with pytest.raises(fastrom.FastromError, match="could not start its CUDA provider"):
        runtime.Session(graph, "cuda")
    assert requested[0][0] == "CUDAExecutionProvider"
    assert requested[0][1]["use_tf32"] == "0"


def test_device_buffers_are_made_once_and_refreshed_on_each_call(monkeypatch, rng):
    manifold, places = curved_manifold(5, 2), []
    allocate = onnxruntime.OrtValue.ortvalue_from_shape_and_type

    def in_host_memory(shape, dtype, device, index):
        places.append(device)
        return allocate(shape, dtype, "cpu", index)

    monkeypatch.setattr(onnxruntime.OrtValue, "ortvalue_from_shape_and_type", in_host_memory)
    session = runtime.Session(manifold.decoder.jet_graph())
    session.device = "cuda"
    z, jet = np.zeros((3, 2)), np.zeros((3, 3, 5))
    run = session.bind(z, jet)
    for _ in range(2):
        z[:] = rng.normal(size=z.shape)
        run()
        np.testing.assert_allclose(jet[0], manifold.decode(z))
    assert places == ["cuda", "cuda"]


@pytest.fixture
def driver(monkeypatch):
    monkeypatch.setattr(runtime, "_driver_sees_a_gpu", lambda: True)
    monkeypatch.setattr(runtime, "_cuda_owners", set())
    monkeypatch.setattr(runtime, "_reported_obstacles", set())
    runtime._probe_cuda.cache_clear()
    yield
    runtime._probe_cuda.cache_clear()


def test_a_gpu_without_the_cuda_libraries_gets_one_warning(driver, burgers, capfd):
    manifold = fastrom.pod(burgers[1], 4)
    fastrom.ReducedModel(burgers[0], manifold, device="cpu")
    with pytest.warns(fastrom.FastromWarning, match="found a GPU.*CUDA 13, cuDNN 9") as caught:
        roms = [fastrom.ReducedModel(burgers[0], manifold) for _ in range(3)]
        assert fastrom.solve(roms[0], BURGERS_MU, 0.1, 2).stats.device == "cpu"
    assert [warning.filename for warning in caught] == [__file__]
    assert capfd.readouterr() == ("", "")


def test_a_gpu_with_the_cpu_build_gets_a_warning(driver, monkeypatch):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [runtime.CPU])
    with pytest.warns(fastrom.FastromWarning, match="has no CUDA provider"):
        assert runtime.resolve_device("auto") == "cpu"


def test_a_forked_process_leaves_its_parents_cuda_alone(driver):
    runtime._cuda_owners.add(os.getppid())
    with pytest.warns(fastrom.FastromWarning, match="forked"):
        assert runtime.resolve_device("auto") == "cpu"
    assert runtime._probe_cuda.cache_info().misses == 0
    with pytest.raises(fastrom.FastromError, match=r"forked.*'spawn'"):
        runtime.resolve_device("cuda")


def test_two_installed_runtimes_are_noticed(driver, monkeypatch, tmp_path):
    for name in "onnxruntime", "onnxruntime_gpu":
        (tmp_path / f"{name}-1.0.dist-info").mkdir()
        (tmp_path / f"{name}-1.0.dist-info" / "METADATA").write_text(f"Name: {name}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(runtime, "clash", runtime.clash.__wrapped__)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [runtime.CPU])
    with pytest.warns(fastrom.FastromWarning, match="both installed.*pip uninstall"):
        assert runtime.resolve_device("auto") == "cpu"


@pytest.fixture
def working_gpu(monkeypatch):
    monkeypatch.setattr(runtime, "_cuda_obstacle", lambda: None)


def test_a_gpu_that_auto_leaves_unused_costs_no_threads(working_gpu, burgers, monkeypatch):
    monkeypatch.setattr(many, "cores", lambda: 4)
    manifold, plans = fastrom.pod(burgers[1], 4), []
    run_tasks = many.run_tasks

    def noting(task, batches, executor, threads):
        plans.append((len(batches), threads))
        return run_tasks(task, batches, executor, threads)

    monkeypatch.setattr(many, "run_tasks", noting)
    for device in "cpu", "auto":
        rom = fastrom.ReducedModel(burgers[0], manifold, device=device)
        solutions = fastrom.solve_many(rom, [BURGERS_MU] * 64, 0.25, 2)
        assert rom.device == solutions[0].stats.device == "cpu"
    assert plans == [(4, 4), (4, 4)]


@pytest.mark.parametrize("name", ["model-v1", "model-v2", "model-v3", "interpolant-v2"])
def test_the_device_is_checked_for_every_kind_of_saved_model(name):
    path = FIXTURES / f"{name}.fastrom"
    with pytest.raises(fastrom.InputError, match=r"^unknown device 'tpu'"):
        fastrom.load(path, device="tpu")
    with pytest.raises(fastrom.FastromError, match=r"^device='cuda'.*device='cpu'"):
        fastrom.load(path, device="cuda")


@pytest.mark.parametrize("name", ["model-v3", "interpolant-v2"])
def test_a_model_without_a_gpu_path_refuses_a_working_gpu(name, working_gpu):
    with pytest.raises(fastrom.FastromError, match="runs only on the CPU"):
        fastrom.load(FIXTURES / f"{name}.fastrom", device="cuda")
