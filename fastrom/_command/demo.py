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

Results = dict[str, fastrom.Solution]  # by the name of the model
FULL = "full model"
# Each problem's share of --train-seconds, when all are run.
TRAINING_SHARES = {"numpy": 0.0, "burgers": 0.75, "flame": 0.25}


def run(arguments: Namespace) -> None:
    """Run one problem or all, print their errors and times, and save a plot."""
    require_folder(arguments.output)
    total_seconds = None
    if arguments.train:
        import fastrom_training  # noqa: F401  (a missing torch should be reported at once)

        total_seconds = checks.positive(arguments.train_seconds, "--train-seconds")
    demos = {"numpy": _numpy, "burgers": _burgers, "flame": _flame}
    shares = {arguments.problem: 1.0} if arguments.problem else TRAINING_SHARES
    print("The first run compiles the kernels; later ones start at once.", flush=True)
    results = {}
    for problem, share in shares.items():
        train_seconds = None if total_seconds is None else total_seconds * share
        results[problem] = demos[problem](train_seconds)

    from .demo_plot import save_plot  # matplotlib is slow to import

    save_plot(results, FULL, arguments.output)
    print(f"\nSaved the plot to {arguments.output}")


def _numpy(train_seconds: float | None) -> Results:
    """One call of `reduce` on a NumPy simulator. It takes no share of the training time."""
    print(f"\nOne call of fastrom.reduce on plain NumPy, {demo_simulator.__file__}", flush=True)
    model = fastrom.FunctionModel(
        demo_simulator.velocity, demo_simulator.initial_state, grid=demo_simulator.x.shape
    )
    bounds = [(0.01, 0.02), (0.2, 0.5)]
    time: dict[str, Any] = {"dt": 1e-3, "n_steps": 1000, "scheme": "rk4"}
    shows_progress = sys.stderr.isatty()
    rom = fastrom.reduce(model, bounds, **time, progress=shows_progress)
    if not shows_progress:  # The progress lines end with the report.
        print(rom.report, flush=True)
    mu = (0.014, 0.37)
    return {FULL: fastrom.solve(model, mu, **time), "reduced": fastrom.solve(rom, mu)}


def _burgers(train_seconds: float | None) -> Results:
    """Both projections of 1D Burgers, on POD and on the shipped or a newly trained autoencoder."""
    model = Burgers1D()
    table = _Table("1D Burgers, 256 unknowns reduced to 5", model, BURGERS_1D)
    snapshots = fastrom.collect(model, BURGERS_1D.training_points(), **BURGERS_1D.time)
    if train_seconds is None:
        deep = fastrom.pretrained("burgers1d-conv").manifold
    else:
        deep = _train(snapshots, dim=5, architecture="conv", seconds=train_seconds)
    manifolds = {"Deep": deep, "POD": fastrom.pod(snapshots, 5)}
    for family, manifold in manifolds.items():
        for projection in "LSPG", "Galerkin":
            rom = fastrom.ReducedModel(model, manifold, projection.lower())
            table.add(f"{family} {projection}", rom)
    print("Without sampling, every iteration evaluates all unknowns, so there is little to gain.")
    return table.results


def _flame(train_seconds: float | None) -> Results:
    """Sampled LSPG for the flame, on the shipped or a newly trained factored manifold."""
    model = ReactingFlow()
    table = _Table("Flame, 8192 unknowns reduced to 3", model, FLAME)
    if train_seconds is None:
        rom = fastrom.pretrained("flame-factored")
    else:
        snapshots = fastrom.collect(model, FLAME.training_points((5, 5)), **FLAME.time)
        manifold = _train(
            snapshots, dim=3, architecture="factored", seconds=train_seconds, modes=40
        )
        rom = fastrom.hyperreduce(fastrom.ReducedModel(model, manifold), snapshots)
    assert rom.sampling is not None
    table.add(f"LSPG on {rom.sampling.cells.size} cells", rom)
    return table.results


def _train(
    snapshots: fastrom.Snapshots, *, dim: int, architecture: str, seconds: float, **settings: Any
) -> fastrom.Manifold:
    from fastrom_training import train

    return train(snapshots, dim, architecture, time_budget=seconds, steps=50_000, **settings)


class _Table:
    """A printed table of errors and times at one test point. Its first row is the full model."""

    def __init__(self, title: str, full_model: fastrom.Model, benchmark: Benchmark) -> None:
        self.mu = benchmark.test_points[0]
        self.time = benchmark.time
        self.results: Results = {}
        print(f"\n{title}, at mu = ({self.mu[0]:g}, {self.mu[1]:g})")
        print(f"{'':18} {'error':>9} {'time':>11} {'speed-up':>9}  device", flush=True)
        self.add(FULL, full_model)

    def add(self, name: str, model: fastrom.Model | fastrom.ReducedModel) -> None:
        """Solve a model, keep its solution, and print its row."""
        # A short solve loads the kernels, which should not count in the time.
        fastrom.solve(model, self.mu, dt=self.time["dt"], n_steps=3, scheme=self.time["scheme"])
        solution = fastrom.solve(model, self.mu, **self.time)
        self.results[name] = solution
        truth = self.results[FULL]
        error = "" if name == FULL else f"{fastrom.relative_error(solution, truth):.2e}"
        seconds = solution.stats.seconds
        speed_up = truth.stats.seconds / seconds
        print(
            f"{name:18} {error:>9} {1e3 * seconds:8.1f} ms "
            f"{speed_up:8.2f}x  {solution.stats.device}",
            flush=True,
        )
