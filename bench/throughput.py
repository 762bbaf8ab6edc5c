"""Batched solves, and memory in large campaigns. Linux only, for the memory figures.

python -m bench.throughput
"""

import time
from functools import partial
from typing import Any

import numpy as np

import fastrom
from fastrom.problems import ReactingFlow
from fastrom.problems._benchmarks import FLAME

from .make_models import CACHE
from .reporting import alternate, in_a_new_process, processes, run_parts

LARGE_SET = CACHE / "flame-6GB.h5"


def parameters(count: int) -> np.ndarray:
    return FLAME.scaled(np.random.default_rng(3).random((count, 2)))


def batches() -> dict[str, Any]:
    rom, mus = fastrom.pretrained("flame-factored", device="cpu"), parameters(256)
    together = partial(fastrom.solve_many, rom, mus, **FLAME.time)

    def one_by_one() -> list[fastrom.Solution]:
        return [fastrom.solve(rom, mu, **FLAME.time) for mu in mus]

    full = partial(fastrom.solve_many, rom.model, mus[:32], **FLAME.time, final_only=True)
    gap = max(map(fastrom.relative_error, together()[:16], one_by_one()[:16]))
    names = "solve_many", "a loop over solve", "full solves on threads", "full solves on processes"
    with processes(None) as pool:
        full(executor=pool)
        seconds = alternate(together, one_by_one, full, partial(full, executor=pool))
    seconds /= [[256], [256], [32], [32]]
    ratios = seconds / seconds[0]
    return {
        "largest relative gap to solve": gap,
        "seconds per solve": dict(zip(names, np.median(seconds, axis=1), strict=True)),
        "speed-up of solve_many": dict(zip(names, np.median(ratios, axis=1), strict=True)),
    }


def _probe_campaigns(counts: tuple[int, ...]) -> dict[int, float]:
    rom = fastrom.pretrained("flame-factored", device="cpu")
    run = partial(fastrom.solve_many, rom, **FLAME.time, probes=[4120, 4136, 4200, 4300])
    run(parameters(64))
    seconds = alternate(*(partial(run, parameters(count)) for count in counts), rounds=3)
    return dict(zip(counts, np.median(seconds, axis=1) / counts, strict=True))


def campaigns() -> dict[str, Any]:
    """Seconds per solve, by the number of solves."""
    return in_a_new_process(_probe_campaigns, (10_000, 1000))


def _offline(stage: str) -> float:
    began = time.perf_counter()
    mus = FLAME.training_points((13, 12))
    snapshots = fastrom.collect(ReactingFlow(), mus, **FLAME.time, path=LARGE_SET)
    if stage == "pod":
        fastrom.pod(snapshots, 40)
    elif stage == "factored training":
        from fastrom_training import train

        train(snapshots, 3, "factored", modes=40, steps=500, progress=False)
    return time.perf_counter() - began


def large_set() -> dict[str, Any]:
    CACHE.mkdir(exist_ok=True)
    results = {s: in_a_new_process(_offline, s) for s in ("collect", "pod", "factored training")}
    results["file GB"] = LARGE_SET.stat().st_size / 1e9
    LARGE_SET.unlink()
    return results


if __name__ == "__main__":
    run_parts("throughput", __doc__, [batches, campaigns, large_set])
