"""Runs, probes and solves on Dask workers that share no network stack and no folder with us.

    unshare --net --map-root-user python -m bench.cluster

Each worker gets a network namespace of its own, joined by a private link, and an empty working
folder. One worker is killed in each stage, and the results are compared with serial ones.
"""

import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any

import distributed
import numpy as np

import fastrom

from .reporting import record

X, BOUNDS, STEPS = np.linspace(0, 1, 60), [(0.1, 0.4), (1, 2)], {"n_steps": 100}


def step(u: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
    time.sleep(2e-4)  # so that a kill finds work under way
    return np.sort(u + mu[0] * np.diff(np.pad(u, 1, "edge"), 2) - 0.01 * mu[1] * u**2)


def shell(command: str) -> None:
    subprocess.run(command, shell=True, check=True)


def start_worker(number: int, folder: str) -> subprocess.Popen:
    here, there = f"10.77.{number}.1", f"10.77.{number}.2"
    script = (
        f"echo; read _; ip link set lo up; ip addr add {there}/24 dev in{number}; "
        f"ip link set in{number} up; ip route add default via {here}; exec {sys.executable} -m "
        f"distributed.cli.dask_worker tcp://{here}:8786 --nthreads 1 --no-nanny --no-dashboard"
    )
    worker = subprocess.Popen(
        ["unshare", "--net", "sh", "-c", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=tempfile.mkdtemp(dir=folder),
    )
    worker.stdout.readline()
    shell(f"ip link add out{number} type veth peer name in{number} netns {worker.pid}")
    shell(f"ip addr add {here}/24 dev out{number}; ip link set out{number} up")
    worker.stdin.close()
    return worker


def with_a_kill(client: Any, worker: subprocess.Popen, number: int, job: Callable) -> Any:
    """The worker dies once `number` of the job's tasks have begun."""
    done = threading.Event()

    def watch() -> None:
        seen: set[Any] = set()
        while len(seen) < number and not done.wait(0.005):
            seen.update(*client.processing().values())
        worker.kill()

    (watcher := threading.Thread(target=watch)).start()
    result = job(executor=client)
    was_killed = worker.poll() is not None
    done.set()
    watcher.join()
    assert was_killed, "the job ended before the kill"
    return result


if __name__ == "__main__":
    shell("ip link set lo up; echo 1 > /proc/sys/net/ipv4/ip_forward")
    model = fastrom.StepModel(step, lambda mu: 1 + X**2, 0.01)
    mus = np.random.default_rng(0).uniform(*np.transpose(BOUNDS), (40, 2))

    def reduced(**where: Any) -> np.ndarray:
        rom = fastrom.reduce(model, BOUNDS, **STEPS, max_runs=12, time_budget=900, **where)
        return fastrom.solve(rom, mus[0]).states

    def solved(**where: Any) -> np.ndarray:
        return np.array([each.states for each in fastrom.solve_many(model, mus, **STEPS, **where)])

    jobs = {
        "collect": (2, lambda **where: fastrom.collect(model, mus, **STEPS, **where).states),
        "solve_many": (2, solved),
        "probing": (14, reduced),
    }
    settings = {"host": "0.0.0.0", "scheduler_port": 8786, "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(n_workers=0, **settings),
        distributed.Client("tcp://127.0.0.1:8786") as client,
    ):
        workers = [start_worker(number, folder) for number in range(len(jobs) + 1)]
        try:
            client.wait_for_workers(len(workers), timeout=120)
            gaps = {
                name: float(np.abs(with_a_kill(client, worker, *job) - job[1]()).max())
                for (name, job), worker in zip(jobs.items(), workers, strict=False)
            }
        finally:
            for worker in workers:
                worker.kill()
    record("cluster", "largest difference from the serial result", gaps)
