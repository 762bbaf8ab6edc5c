import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import fastrom
from fastrom._support.executors import run_tasks
from fastrom.problems import Burgers1D, Burgers2D
from tests.helpers import BURGERS_MU


@pytest.mark.parametrize(
    "call",
    [
        lambda: fastrom.solve(Burgers1D(64), BURGERS_MU, 0.1, 10**12),
        lambda: fastrom.solve(Burgers2D(10**6, 10**6), BURGERS_MU, 0.1, 2),
        lambda: fastrom.solve(Burgers2D(700, 700), BURGERS_MU, 0.1, 10**6),
        lambda: Burgers1D(10**13).initial_state(BURGERS_MU),
        lambda: fastrom.solve_many(Burgers1D(), np.broadcast_to(BURGERS_MU, (10**12, 2)), 0.1, 2),
        lambda: fastrom.solve_many(Burgers1D(), [BURGERS_MU] * 10**5, 0.1, 10**5),
        lambda: fastrom.collect(Burgers1D(), range(10**13), 0.1, 2),
    ],
)
def test_absurd_sizes_name_the_limit(call):
    with pytest.raises(fastrom.InputError, match=r"would take .* above the memory limit of"):
        call()


def test_a_solve_in_a_thread_ends_when_its_caller_leaves():
    calls, started = [], threading.Event()

    def velocity(x, t, mu):
        calls.append(t)
        started.set()
        return -x

    def task(n_steps):
        if not n_steps:
            return started.wait()
        return fastrom.solve(
            fastrom.FunctionModel(velocity, lambda mu: [1.0]), [], 1e-3, n_steps, "rk4"
        )

    results = run_tasks(task, [0, 10**5], None, 2)
    next(results)
    results.close()
    assert 0 < len(calls) < 10**5


@pytest.mark.parametrize(("given", "expected"), [(None, "1"), ("0", "0")])
def test_telemetry_is_off_unless_chosen(given, expected):
    script = """
import os, sys
class Watch:
    def find_spec(self, name, *_):
        if name == "onnxruntime":  # Stop here, so that nothing is loaded or sent.
            print(os.environ.get("ORT_DISABLE_TELEMETRY"), end="", flush=True)
            os._exit(0)
sys.meta_path.insert(0, Watch())
import fastrom
"""
    environment = {k: v for k, v in (os.environ | {"ORT_DISABLE_TELEMETRY": given}).items() if v}
    result = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert result.stdout == expected
