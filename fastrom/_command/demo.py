"""`fastrom demo`: reduced models beside the full ones."""

import sys
from argparse import Namespace
from typing import Any

import fastrom
from fastrom._support import checks
from fastrom.problems import Burgers1D, ReactingFlow
from fastrom.problems._benchmarks import BURGERS_1D, FLAME, Benchmark

from . import demo_simulator
from .arguments import require_folder

Results = dict[str, fastrom.Solution]
FULL = "full model"


def run(arguments: Namespace) -> None:
    require_folder(arguments.output)
    seconds = None
    if arguments.train:
        import fastrom_training  # noqa: F401  (a missing torch should be reported at once)

        seconds = checks.positive(arguments.train_seconds, "--train-seconds")
    chosen = {"numpy": (_numpy, 0.0), "burgers": (_burgers, 0.75), "flame": (_flame, 0.25)}
    if arguments.problem:
        chosen = {arguments.problem: (chosen[arguments.problem][0], 1.0)}
    print("The first run compiles the kernels; later ones start at once.", flush=True)
    results = {name: show(seconds and seconds * share) for name, (show, share) in chosen.items()}

    from .demo_plot import save_plot  # matplotlib is slow to import

    save_plot(results, FULL, arguments.output)
    print(f"\nSaved the plot to {arguments.output}")


def _numpy(seconds: float | None) -> Results:
    simulator, mu = demo_simulator, (0.014, 0.37)
    time: dict[str, Any] = {"dt": 1e-3, "n_steps": 1000, "scheme": "rk4"}
    print(f"\nOne call of fastrom.reduce on plain NumPy, {simulator.__file__}", flush=True)
    model = fastrom.FunctionModel(
        simulator.velocity, simulator.initial_state, grid=simulator.x.shape
    )
    is_watched = sys.stderr.isatty()
    rom = fastrom.reduce(model, [(0.01, 0.02), (0.2, 0.5)], **time, progress=is_watched)
    if not is_watched:  # The progress lines end with the report.
        print(rom.report, flush=True)
    return {FULL: fastrom.solve(model, mu, **time), "reduced": fastrom.solve(rom, mu)}


def _burgers(seconds: float | None) -> Results:
    model = Burgers1D()
    table = _Table("1D Burgers, 256 unknowns reduced to 5", model, BURGERS_1D)
    snapshots = fastrom.collect(model, BURGERS_1D.training_points(), **BURGERS_1D.time)
    if seconds is None:
        deep = fastrom.pretrained("burgers1d-conv").manifold
    else:
        deep = _train(snapshots, 5, "conv", seconds)
    for family, manifold in ("Deep", deep), ("POD", fastrom.pod(snapshots, 5)):
        for projection in "LSPG", "Galerkin":
            table.add(
                f"{family} {projection}", fastrom.ReducedModel(model, manifold, projection.lower())
            )
    print("Without sampling, every iteration evaluates all unknowns, so there is little to gain.")
    return table.results


def _flame(seconds: float | None) -> Results:
    model = ReactingFlow()
    table = _Table("Flame, 8192 unknowns reduced to 3", model, FLAME)
    if seconds is None:
        rom = fastrom.pretrained("flame-factored")
    else:
        snapshots = fastrom.collect(model, FLAME.training_points((5, 5)), **FLAME.time)
        manifold = _train(snapshots, 3, "factored", seconds, modes=40)
        rom = fastrom.hyperreduce(fastrom.ReducedModel(model, manifold), snapshots)
    assert rom.sampling is not None
    table.add(f"LSPG on {rom.sampling.cells.size} cells", rom)
    return table.results


def _train(
    snapshots: fastrom.Snapshots, dim: int, architecture: str, seconds: float, **settings: Any
) -> fastrom.Manifold:
    from fastrom_training import train

    return train(snapshots, dim, architecture, time_budget=seconds, steps=50_000, **settings)


class _Table:
    def __init__(self, title: str, model: Any, benchmark: Benchmark) -> None:
        self.mu, self.time = benchmark.test_points[0], benchmark.time
        self.results: Results = {}
        print(f"\n{title}, at mu = ({self.mu[0]:g}, {self.mu[1]:g})")
        print(f"{'':18} {'error':>9} {'time':>11} {'speed-up':>9}  device", flush=True)
        self.add(FULL, model)

    def add(self, name: str, model: Any) -> None:
        fastrom.solve(model, self.mu, self.time["dt"], 3, self.time["scheme"])  # loads the kernels
        solution = self.results[name] = fastrom.solve(model, self.mu, **self.time)
        truth, stats = self.results[FULL], solution.stats
        error = "" if name == FULL else f"{fastrom.relative_error(solution, truth):.2e}"
        print(
            f"{name:18} {error:>9} {1e3 * stats.seconds:8.1f} ms "
            f"{truth.stats.seconds / stats.seconds:8.2f}x  {stats.device}",
            flush=True,
        )
