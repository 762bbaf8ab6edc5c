"""This tree beside an earlier release, which it takes from git. Each runs in its own process.

python -m bench.releases
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from .reporting import CACHE, run_parts

RELEASE, ROUNDS = "4f66f02", 5
ROOT, SAVED = Path(__file__).parents[1], CACHE / f"flame-saved-by-{RELEASE}.fastrom"
SET_UP = f"""
import sys, time, warnings, numpy as np, fastrom
from examples.simulators.flame import Flame
warnings.simplefilter("ignore")
TIME, SAVED = dict(dt=1e-4, n_steps=600, scheme="bdf2"), {str(SAVED)!r}
LOW, HIGH, MU = (2.3375e12, 5625.0), (5.61e12, 9000.0), (2.5e12, 5850.0)
"""
SAVING = """
flame = Flame()
model = fastrom.FunctionModel(flame.velocity, flame.initial_state, grid=flame.grid, n_channels=4)
model = fastrom.trace(model, MU)
mus = [(a, e) for a in np.linspace(LOW[0], HIGH[0], 4) for e in np.linspace(LOW[1], HIGH[1], 4)]
snapshots = fastrom.collect(model, mus, **TIME, every=4, keep_first=24)
whole = fastrom.ReducedModel(model, fastrom.pod(snapshots, 30, scale_channels=True), "galerkin")
fastrom.hyperreduce(whole, snapshots, n_cells=50).save(SAVED)
"""
SERVING = """
rom, mus = fastrom.load(SAVED, device="cpu"), np.random.default_rng(3).uniform(LOW, HIGH, (512, 2))
one, batch = lambda: fastrom.solve(rom, MU, **TIME), lambda: fastrom.solve_many(rom, mus, **TIME)
print(fastrom.relative_error(one(), fastrom.solve(rom.model, MU, **TIME)), flush=True)
for line in sys.stdin:
    began, calls = time.perf_counter(), 0
    while time.perf_counter() - began < 0.7:
        globals()[line.strip()]()
        calls += 1
    print((time.perf_counter() - began) / calls, flush=True)
"""


def trees() -> list[Path]:
    """The release, then this one."""
    if not (folder := CACHE / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return [folder, ROOT]


def started(tree: Path, script: str, **variables: str) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(tree), **variables}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    return subprocess.Popen([sys.executable, "-c", script], cwd=tree, env=environment, **pipes)


def saved_flame() -> dict[str, Any]:
    if not SAVED.exists():
        assert started(trees()[0], SET_UP + SAVING).wait() == 0
    servers = [started(tree, SET_UP + SERVING) for tree in trees()]
    found: dict[str, Any] = {"errors": [float(each.stdout.readline()) for each in servers]}
    for task in "one", "batch":
        seconds = np.zeros((ROUNDS, len(servers)))
        for turn, i in np.ndindex(seconds.shape):
            print(task, file=servers[i].stdin)
            seconds[turn, i] = float(servers[i].stdout.readline())
        found[f"{task}: seconds"] = np.median(seconds, axis=0).tolist()
        found[f"{task}: speed-up"] = np.median(np.divide(*seconds.T))
    for server in servers:
        server.communicate()
    return found


def first_script() -> dict[str, Any]:
    """With cold caches, and then with the ones that it has filled."""
    script, seconds = Path(__file__).with_name("first_script.py").read_text(), np.zeros((2, 2))
    with tempfile.TemporaryDirectory() as cache:
        for turn, i in np.ndindex(seconds.shape):
            began = time.perf_counter()
            assert started(trees()[i], script, NUMBA_CACHE_DIR=cache).wait() == 0
            seconds[turn, i] = time.perf_counter() - began
    return {"cold seconds": seconds[0].tolist(), "warm seconds": seconds[1].tolist()}


if __name__ == "__main__":
    run_parts("releases", __doc__, [saved_flame, first_script])
