"""Running graphs with onnxruntime, on the CPU or on CUDA."""

import contextlib
import ctypes
import math
import os
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import onnx

from fastrom._support import checks
from fastrom._support.errors import DeviceError, FastromWarning
from fastrom._support.internals import unwrapped

from .graph import Graph
from .installation import clash, ort, silenced

CUDA = "CUDAExecutionProvider"
CPU = "CPUExecutionProvider"
# TF32 costs about 1e-3 of accuracy, and the exhaustive cuDNN search seconds per shape.
CUDA_OPTIONS = {"use_tf32": "0", "cudnn_conv_algo_search": "HEURISTIC"}
# One core does this many multiplications in about the 0.1 ms that two copies and a few launches
# take on a GPU.
LEAST_GPU_WORK = 2e6
DEVICES = ("auto", "cpu", "cuda")
CUDA_NEEDS = (
    "CUDA needs the libraries of onnxruntime-gpu[cuda,cudnn] and an NVIDIA driver that supports "
    "them: for onnxruntime-gpu 1.32, CUDA 13, cuDNN 9 and a driver of 580 or later"
)

_cuda_owners: set[int] = set()  # the process that started CUDA, which a fork inherits
_reported_obstacles: set[str] = set()  # Each gets one warning.


class Session:
    """A graph that onnxruntime has loaded, of which the first output is used.

    It is safe to share between threads.
    """

    def __init__(self, model: onnx.ModelProto, device: str = "cpu") -> None:
        options = ort.SessionOptions()
        # These graphs are too small to share out, and idle workers would spin. Batched solves
        # use the other cores.
        options.intra_op_num_threads = 1
        options.inter_op_num_threads = 1
        options.log_severity_level = 4  # fatal errors only
        providers = [(CUDA, CUDA_OPTIONS), CPU] if device == "cuda" else [CPU]
        self._session = ort.InferenceSession(
            model.SerializeToString(), options, providers, enable_fallback=False
        )
        self._session.disable_fallback()
        if device == "cuda" and CUDA not in self._session.get_providers():
            raise _no_gpu("onnxruntime could not start its CUDA provider")
        self._inputs = [value.name for value in self._session.get_inputs()]
        self._output = self._session.get_outputs()[0].name
        self.device = device

    def __call__(self, *inputs: np.ndarray) -> np.ndarray:
        """Run the graph once, and return its output as a new array."""
        by_name = dict(zip(self._inputs, map(np.ascontiguousarray, inputs), strict=True))
        return self._session.run([self._output], by_name)[0]

    def bind(self, x: np.ndarray, out: np.ndarray) -> Callable[[], None]:
        """A call without arguments that reads `x` as it then is, and fills `out`.

        On the CPU, onnxruntime works on the two arrays' own memory. For a GPU, each call copies
        `x` there and the result back.
        """
        source = self._buffer(x)
        target = self._buffer(out)
        binding = self._session.io_binding()
        binding.bind_ortvalue_input(self._inputs[0], source)
        binding.bind_ortvalue_output(self._output, target)
        options = ort.RunOptions()  # Without them, each call builds its own.

        if self.device == "cpu":
            raw_session, raw_binding = unwrapped(self._session, binding)
            run: Any = partial(raw_session.run_with_iobinding, raw_binding, options)
            run.keeps_alive = (binding, source, target, x, out)
            return run

        def run_on_device() -> None:
            source.update_inplace(x)
            # Binding copies an input whose first operator runs on the CPU, so it is bound again.
            binding.bind_ortvalue_input(self._inputs[0], source)
            binding.synchronize_inputs()
            self._session.run_with_iobinding(binding, options)
            binding.synchronize_outputs()
            np.copyto(out, target.numpy())

        return run_on_device

    def _buffer(self, array: np.ndarray) -> Any:
        """Memory on the session's device for an array like this one."""
        if self.device == "cpu":
            return ort.OrtValue.ortvalue_from_numpy(array)  # shares the array's memory
        return ort.OrtValue.ortvalue_from_shape_and_type(array.shape, array.dtype.type, "cuda", 0)


def resolve_device(device: str, work: float = math.inf) -> str:
    """Where a graph runs, "cpu" or "cuda". `work` is about the multiplications of one call."""
    checks.choice(device, "device", DEVICES)
    if device == "cpu" or (device == "auto" and work < LEAST_GPU_WORK):
        return "cpu"
    obstacle = _cuda_obstacle()
    if obstacle is None:
        return "cuda"
    if device == "cuda":
        raise _no_gpu(obstacle)
    if obstacle not in _reported_obstacles and _driver_sees_a_gpu():
        _reported_obstacles.add(obstacle)
        warnings.warn(
            f"device='auto' found a GPU but uses the CPU, because {obstacle}. {CUDA_NEEDS}. Pass "
            "device='cpu' if the CPU is what you want",
            FastromWarning,
            stacklevel=4,  # the caller of ReducedModel
        )
    return "cpu"


def _no_gpu(obstacle: str) -> DeviceError:
    return DeviceError(
        f"device='cuda' needs a working GPU, but {obstacle}. {CUDA_NEEDS}. Install those, or "
        "pass device='cpu' or device='auto'"
    )


def _cuda_obstacle() -> str | None:
    """Why this process cannot use CUDA, or None if it can."""
    if _cuda_owners - {os.getpid()}:
        return (
            "this process was forked from one that had started CUDA, which does not survive that "
            "(create the pool with mp_context=multiprocessing.get_context('spawn'))"
        )
    return _probe_cuda(os.getpid())


@cache
def _probe_cuda(process: int) -> str | None:
    """Try a tiny graph on the GPU, once in each process. Returns what went wrong, if anything."""
    if CUDA not in ort.get_available_providers():
        return clash() or "this build of onnxruntime has no CUDA provider"
    # onnxruntime lists CUDA even without a GPU, and prints errors when asked for it.
    if not _driver_sees_a_gpu():
        return "no NVIDIA driver with a GPU was found"
    _cuda_owners.add(process)
    graph = Graph(np.float32)
    probe = graph.model({"x": [1]}, {"y": (graph.op("Neg", "x"), [1])})
    try:
        with silenced():  # Without the CUDA libraries, both calls print at length.
            ort.preload_dlls()
            Session(probe, "cuda")(np.zeros(1, dtype=np.float32))
    except Exception as error:  # onnxruntime's errors share no base class
        return f"a trial run on it failed ({error!s:.200})"
    return None


@cache
def _driver_sees_a_gpu() -> bool:
    """Whether NVIDIA's driver is installed and counts a GPU.

    A forked process, in which the driver would not start, inherits the cached answer.
    """
    count = ctypes.c_int(0)
    with contextlib.suppress(OSError, AttributeError):
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        if driver.cuInit(0) == 0:
            driver.cuDeviceGetCount(ctypes.byref(count))
    return count.value > 0
