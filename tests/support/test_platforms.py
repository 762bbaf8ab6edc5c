"""Forks, and what differs on Windows, which these tests imitate."""

import ctypes
import io
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

import fastrom
from fastrom._command.main import main
from fastrom._support import memory, paths

FORKS = """
import os, signal, threading, time
import numba, numpy as np
import fastrom
from fastrom._models import set_up
from fastrom._online import systems
from fastrom._support import executors, internals, llvm

model = fastrom.FunctionModel(lambda x, t, mu: -x, lambda mu: np.ones(2))
caller = next(each for each in vars(model).values() if hasattr(each, "renew_lock"))
simulator = set_up.set_up_of(model.initial_state)

def locks():
    compiling = [llvm._lock, *internals.compiler_locks(), systems._lock]
    return [*compiling, executors._lock, caller._lock, set_up._LOCK, simulator.lock]

def hold(lock):
    with lock:
        is_held.set()
        time.sleep(0.1)

for lock in locks():
    is_held = threading.Event()
    thread = threading.Thread(target=hold, args=[lock])
    thread.start()
    is_held.wait()
    if not (child := os.fork()):
        signal.alarm(30)
        for each in locks():
            with each:
                pass
        llvm.MachineCode("define void @main() { ret void }")
        os._exit(int(model.velocity([1.0, 2.0], 0, [])[1] != -2))
    thread.join()
    print(os.waitpid(child, 0)[1], end=" ", flush=True)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_fork_inherits_no_lock_that_another_thread_holds():
    assert subprocess.check_output([sys.executable, "-c", FORKS], text=True) == "0 " * 8


def test_without_posix_and_with_backslashes_in_the_tracers_file_names():
    script = """
import math, os, sys
from importlib.machinery import SourceFileLoader
import numba, numpy as np, scipy.linalg, scipy.sparse.linalg, concurrent.futures.thread

usual = SourceFileLoader.get_code
def get_code(self, name):
    if name in ("fastrom._tracing.record", "fastrom._tracing.handlers"):
        return compile(self.get_data(self.path), self.path.replace("/", "\\\\"), "exec")
    return usual(self, name)
SourceFileLoader.get_code = get_code
for name in "fork", "register_at_fork", "sysconf", "sched_getaffinity":
    vars(os).pop(name, None)
sys.modules["resource"] = sys.modules["fcntl"] = None

import fastrom
model = fastrom.FunctionModel(lambda x, t, mu: x * math.exp(-t), lambda mu: np.ones(2))
print(fastrom.trace(model, []).velocity([1.0, 2.0], 0, []))
try:
    fastrom.solve(model, [], 0.1, 10**13)
except fastrom.InputError as error:
    print("memory limit" in str(error))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[1. 2.]\nTrue\n"


def test_the_memory_of_a_windows_machine(monkeypatch):
    def fill(pointer):
        words = ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))
        assert words[0] == 64  # The structure begins with its own size.
        words[1] = 3 * 10**8

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    assert memory.memory_limit() == 3 * 10**8


@pytest.mark.parametrize("refusals", [2, 100])
def test_replacing_a_file_that_is_open_on_windows(refusals, tmp_path, monkeypatch):
    left, replace = iter(range(refusals)), os.replace

    def replace_unless_open(source, target):
        if next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    def write():
        with paths.replacing(tmp_path / "file") as temporary:
            temporary.write_bytes(b"new")

    (tmp_path / "file").write_bytes(b"old")
    monkeypatch.setattr(paths, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(paths, "RETRY_SECONDS", (0,) * 5)
    monkeypatch.setattr(os, "replace", replace_unless_open)
    if refusals == 2:
        write()
    else:
        with pytest.raises(fastrom.FastromError, match="open in another program"):
            write()
    assert os.listdir(tmp_path) == ["file"]
    assert (tmp_path / "file").read_bytes() == (b"new" if refusals == 2 else b"old")


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
def test_the_command_prints_any_name_in_a_windows_code_page(tmp_path, monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    arguments = ["solve", "flame-factored", "--mu=3e12,7000", "--dt=1e-4", "--n-steps=2"]
    assert main([*arguments, "--output", str(tmp_path / "Δp.npz")]) == 0
    assert rb"\u0394p.npz" in output.buffer.getvalue()
