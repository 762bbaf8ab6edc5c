"""All of the CUDA path that can be tested without a GPU."""

import os

import numpy as np
import onnxruntime
import pytest

import fastrom
from fastrom._onnx import runtime
from tests.helpers import BURGERS_MU, curved_manifold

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
    runtime._probe_cuda.cache_clear()
    yield
    runtime._probe_cuda.cache_clear()


def test_a_driver_without_the_cuda_libraries_prints_nothing(driver, capfd):
    assert runtime.resolve_device("auto") == "cpu"
    assert capfd.readouterr() == ("", "")


def test_a_forked_process_leaves_its_parents_cuda_alone(driver):
    runtime._cuda_owners.add(os.getppid())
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
