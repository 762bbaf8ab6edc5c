"""Make a shipped model, or a large one for the benchmarks.

    python -m bench.make_models flame-factored

Snapshots and checkpoints go to bench/cache, so an interrupted run resumes.
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

import fastrom
from fastrom._formats.model_file import SHIPPED
from fastrom.problems import Burgers1D, Burgers2D, ReactingFlow
from fastrom.problems._benchmarks import BURGERS_1D, BURGERS_2D, FLAME, Benchmark

from . import problems
from .reporting import CACHE, read_results, write_results

PAPER_FILTERS = (64, 32, 16)
FACTORED: dict[str, Any] = {"architecture": "factored", "learning_rate": 8e-3}
FLAME_NETWORK = FACTORED | {"dim": 3, "modes": 40, "hidden": (64, 64), "steps": 30_000}
BURGERS_2D_NETWORK = FACTORED | {"dim": 4, "activation": "silu"}
CALIBRATION_POINTS, CALIBRATION_MARGIN = 64, 0.3


@dataclass(frozen=True)
class Spec:
    """How one tuned model is made and solved."""

    model: Any
    benchmark: Benchmark
    training: dict[str, Any]
    sampling: dict[str, Any] | None = None
    grid: tuple[int, int] | None = None
    collecting: dict[str, Any] = field(default_factory=dict)
    shipped: bool = True
    weights: str | None = "auto"
    other_schemes: tuple[fastrom.Multistep | str, ...] = ()
    projection: str = "lspg"
    faster_model: Any = None  # the same system, to collect with
    online: dict[str, Any] = field(default_factory=dict)  # the reduced model's own times and scheme
    tolerance: float | None = None  # of the reduced model's steps
    n_signals: int = 0  # to train on, at the second test point


SPECS = {
    "burgers1d-conv": Spec(
        Burgers1D(),
        BURGERS_1D,
        {"dim": 5, "steps": 72_000, "decoder_filters": PAPER_FILTERS},
        # Galerkin follows the time-continuous equations, whose shock is sharper than backward
        # Euler's. On a manifold without such shocks it lags, for an error of 3e-2.
        other_schemes=(fastrom.Multistep((1, -1), (0.75, 0.25)), "trapezoidal"),
    ),
    "flame-conv": Spec(
        ReactingFlow(),
        FLAME,
        {"dim": 3, "steps": 25_000, "decoder_filters": PAPER_FILTERS},
        collecting={"every": 2},
    ),
    "flame-factored": Spec(
        ReactingFlow(), FLAME, FLAME_NETWORK, {"n_cells": 16}, collecting={"dtype": "float32"}
    ),
    "flame-pod": Spec(
        ReactingFlow(),
        FLAME,
        {"architecture": "pod", "dim": 30},
        {"n_cells": 50},
        collecting={"dtype": "float32", "every": 4, "keep_first": 24},
        shipped=False,
        projection="galerkin",
    ),
    "forced-flame": Spec(
        problems.numpy_flame(forced=True),
        FLAME,
        {"architecture": "pod", "dim": 44},
        {"n_cells": 80},
        collecting={"dtype": "float32", "every": 3, "keep_first": 24},
        shipped=False,
        projection="galerkin",
        n_signals=24,
    ),
    "flame-3d": Spec(
        ReactingFlow(104, 50, 50),
        FLAME,
        FLAME_NETWORK | {"steps": 15_000},
        {"n_cells": 24},
        grid=(3, 4),
        collecting={"dtype": "float32", "every": 8, "keep_first": 24},
        shipped=False,
        online={"times": 1e-4 * np.r_[0:100, 100:200:2, 200:300:4, 300:601:6], "scheme": "bdf2"},
    ),
    "riemann-256": Spec(
        problems.riemann(256),
        problems.RIEMANN,
        FACTORED
        | {"dim": 3, "activation": "silu", "modes": 320, "hidden": (64, 128, 320), "steps": 45_000},
        {"n_cells": 90, "tune": True},
        grid=(7, 7),
        collecting={"dtype": "float32", "every": 12, "keep_first": 14},
        shipped=False,
        faster_model=problems.riemann(256, in_numba=True),
        online={"times": 8e-4 * np.arange(0, 751, 3), "scheme": "bdf3"},
        tolerance=1e-5,
    ),
    "sod": Spec(
        problems.sod(),
        problems.SOD,
        FACTORED
        | {"dim": 3, "activation": "silu", "modes": 140, "hidden": (48, 64, 128), "steps": 60_000},
        {"n_cells": 12},
        collecting={"every": 3, "keep_first": 24},
        shipped=False,
        online={"times": 1e-3 * np.arange(201), "scheme": "bdf3"},
    ),
    "burgers2d-factored": Spec(
        Burgers2D(64, 64),
        BURGERS_2D,
        BURGERS_2D_NETWORK | {"modes": 96, "hidden": (64, 128, 128), "steps": 15_000},
        {"n_cells": 150},
        grid=(9, 4),
        collecting={"dtype": "float32"},
        weights=None,
    ),
    "burgers2d-250x250": Spec(
        Burgers2D(),
        BURGERS_2D,
        BURGERS_2D_NETWORK | {"modes": 400, "hidden": (64, 128, 448), "steps": 56_000},
        {"n_cells": 60, "n_regions": 24, "tune": True},
        grid=(14, 5),
        collecting={"dtype": "float32", "every": 4, "keep_first": 4},
        shipped=False,
        weights=None,
        online={"times": 25 * np.linspace(0, 1, 251) ** 1.25, "scheme": "trapezoidal"},
        tolerance=6e-4,
    ),
}


def path_of(name: str) -> Path:
    return (SHIPPED if SPECS[name].shipped else CACHE) / f"{name}.fastrom"


def snapshots_of(name: str) -> fastrom.Snapshots:
    spec = SPECS[name]
    CACHE.mkdir(exist_ok=True)
    mus = spec.benchmark.training_points(spec.grid)
    span, model, signals = spec.benchmark.time, spec.faster_model or spec.model, None
    if spec.n_signals:
        mus, signals = [problems.FORCED_MU] * spec.n_signals, problems.flame_signals(spec.n_signals)
        model = fastrom.trace(model, mus[0])
    sets = [
        fastrom.collect(
            model,
            mus,
            inputs=signals,
            **span,
            **spec.collecting,
            path=CACHE / f"{name}.h5",
        )
    ]
    for scheme in spec.other_schemes:
        sets.append(fastrom.collect(spec.model, mus, **span | {"scheme": scheme}, every=4))
    if len(sets) == 1:
        return sets[0]
    return fastrom.read_snapshots(
        [each.trajectory(i) for each in sets for i in range(len(mus))],
        times=[times for each in sets for times in each.times.reshape(len(mus), -1)],
        parameters=np.tile(mus, (len(sets), 1)),
        model=spec.model,
    )


@contextmanager
def offline_cost(name: str, stage: str) -> Iterator[None]:
    began = time.process_time()
    yield
    write_results(
        "offline", read_results("offline") | {f"{name}: {stage}": time.process_time() - began}
    )


def _manifold(name: str, snapshots: fastrom.Snapshots) -> fastrom.Manifold:
    settings = SPECS[name].training
    if settings.get("architecture") == "pod":
        return fastrom.pod(snapshots, settings["dim"], scale_channels=True)
    from fastrom_training import train

    return train(snapshots, **settings, checkpoint=CACHE / f"{name}.checkpoint", progress=False)


def calibrated(rom: fastrom.ReducedModel, spec: Spec) -> fastrom.ReducedModel:
    mus = spec.benchmark.scaled(qmc.Halton(2, rng=0).random(CALIBRATION_POINTS), CALIBRATION_MARGIN)
    return fastrom.calibrate(
        rom, fastrom.collect(spec.model, mus, **spec.benchmark.time, every=5, keep_first=5)
    )


def make(name: str) -> fastrom.ReducedModel:
    spec, snapshots, trained = SPECS[name], snapshots_of(name), CACHE / f"{name}.unsampled"
    if not trained.exists():
        with offline_cost(name, "training, CPU seconds"):
            manifold = _manifold(name, snapshots)
        fastrom.ReducedModel(spec.model, manifold, spec.projection, weights=spec.weights).save(
            trained
        )
    manifold = fastrom.load(trained, spec.model).manifold
    rom = fastrom.ReducedModel(spec.model, manifold, spec.projection, "cpu", weights=spec.weights)
    if spec.sampling is not None:
        with offline_cost(name, "sampling, CPU seconds"):
            rom = fastrom.hyperreduce(rom, snapshots, **spec.sampling, **spec.online)
    if spec.shipped:
        rom = calibrated(rom, spec)
    rom.save(path_of(name))
    print(f"{path_of(name).name}: {rom!r}, checked error {getattr(rom.sampling, 'error', None)}")
    return rom


def load_or_make(name: str) -> fastrom.ReducedModel:
    return fastrom.load(path_of(name), device="cpu") if path_of(name).exists() else make(name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=SPECS)
    for chosen in parser.parse_args().names:
        make(chosen)
