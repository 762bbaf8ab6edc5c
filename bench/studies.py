"""The paper's studies, with a stated training budget.

    python -m bench.studies --steps 8000

Finished cases are kept in bench/results/studies.json and an unfinished one in a checkpoint, so
the same command resumes. The flame's networks get half of the steps.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastrom
from fastrom.problems import Burgers1D, ReactingFlow
from fastrom.problems._benchmarks import BURGERS_1D, FLAME

from .make_models import CACHE
from .reporting import FIGURES, read_results, write_results

PROBLEMS = {"burgers": (Burgers1D(), BURGERS_1D), "flame": (ReactingFlow(), FLAME)}
BURGERS_GRIDS = {5: (2, 2), 10: (5, 2), 20: (5, 4), 40: (8, 5), 80: (10, 8), 120: (12, 10)}
FLAME_GRIDS = {4: (2, 2), 8: (4, 2), 16: (4, 4), 32: (8, 4), 64: (8, 8)}
CONSTANT_RATE = {"schedule": "constant", "learning_rate": 1e-3}


@dataclass(frozen=True)
class Case:
    """One setting of the paper's studies."""

    problem: str
    dim: int
    n_parameters: int
    n_steps: int
    every: int = 1
    settings: dict[str, Any] = field(default_factory=dict)
    effort: int = 1  # times the common budget
    keep_first: int = 0

    def key(self, steps: int) -> str:
        steps *= self.effort
        parts = [self.problem, self.dim, self.n_parameters, self.n_steps, self.every, steps]
        return "-".join(
            map(str, [*parts, *self.settings.values(), *filter(None, [self.keep_first])])
        )


def _burgers(
    dim: int = 5, count: int = 80, n_steps: int = 500, every: int = 1, **settings: Any
) -> Case:
    return Case("burgers", dim, count, n_steps, every, settings)


def _flame(dim: int = 5, count: int = 64) -> Case:
    return Case("flame", dim, count, 600, every=4)


STUDIES: dict[str, dict[Any, Case]] = {
    "Burgers: latent dimension": {p: _burgers(p) for p in (3, 5, 10, 20, 50)},
    "Flame: latent dimension": {p: _flame(p) for p in (3, 5, 10)},
    "Burgers: training parameters": {n: _burgers(count=n) for n in BURGERS_GRIDS},
    "Flame: training parameters": {n: _flame(count=n) for n in FLAME_GRIDS},
    "Burgers: first steps trained on": {n: _burgers(n_steps=n) for n in (200, 300, 400, 500)},
    "Burgers: snapshots per trajectory": {
        500 // k: _burgers(every=k) for k in (50, 25, 10, 5, 4, 2, 1)
    },
    "Burgers: p = 30, of which 25 linear": {
        f"{k}x": replace(_burgers(30, linear_dim=25), effort=k) for k in (1, 8)
    },
    "Burgers: training budget": {f"{k}x": replace(_burgers(), effort=k) for k in (1, 4, 8)},
    "Flame: training budget": {f"{k}x": replace(_flame(3), effort=k) for k in (1, 4, 12)},
    "Burgers: early stopping": {
        "with": _burgers(30, every=10, **CONSTANT_RATE, patience=2),
        "without": _burgers(30, every=10, **CONSTANT_RATE, patience=10**6),
    },
}


def run_case(case: Case, steps: int) -> dict[str, Any]:
    from fastrom_training import train

    began = time.process_time()
    model, benchmark = PROBLEMS[case.problem]
    grids = BURGERS_GRIDS if case.problem == "burgers" else FLAME_GRIDS
    mus = benchmark.training_points(grids[case.n_parameters])
    if case.n_parameters == 5:
        mus = np.vstack([mus, mus.mean(axis=0)])
    span = benchmark.time | {"n_steps": case.n_steps}
    snapshots = fastrom.collect(
        model, mus, **span, every=case.every, keep_first=case.keep_first, dtype="float32"
    )
    network = case  # A linear part is added after training, so the network may exist already.
    if "linear_dim" in case.settings:
        network = replace(case, dim=case.dim - case.settings["linear_dim"], settings={})
    checkpoint = CACHE / f"study-{network.key(steps)}.checkpoint"
    budget = case.effort * (steps if case.problem == "burgers" else steps // 2)
    deep = train(
        snapshots, case.dim, steps=budget, checkpoint=checkpoint, progress=False, **case.settings
    )
    pod = fastrom.pod(snapshots, case.dim)
    errors: dict[str, list[float | None]] = {}
    for truth in fastrom.solve_many(model, benchmark.test_points, **benchmark.time):
        found = {
            f"{family} {projection}": _error(
                model, manifold, projection.lower(), truth, benchmark.time
            )
            for family, manifold in (("Deep", deep), ("POD", pod))
            for projection in ("LSPG", "Galerkin")
        }
        found["manifold projection"] = fastrom.manifold_projection_error(deep, truth)
        found["POD projection"] = fastrom.pod_projection_error(pod, truth)
        found["optimal projection"] = fastrom.optimal_projection_error(truth, case.dim)
        for name, error in found.items():
            errors.setdefault(name, []).append(error)
    progress = {name: deep.training[name] for name in ("step", "best_step")}
    return {"errors": errors, **progress, "cpu_seconds": time.process_time() - began}


def _error(
    model: Any, manifold: Any, projection: str, truth: Any, span: dict[str, Any]
) -> float | None:
    """In the paper's plain norm. None stands for a solve that failed."""
    rom = fastrom.ReducedModel(model, manifold, projection, weights=None)
    try:
        return fastrom.relative_error(fastrom.solve(rom, truth.mu, **span), truth)
    except fastrom.SolveError:
        return None


def encoder_galerkin_errors() -> list[float | None]:
    """z' = encode(f), which the paper argues against, on the shipped Burgers manifold."""
    rom = fastrom.pretrained("burgers1d-conv")
    model, manifold = rom.model, rom.manifold
    start = manifold.encode(np.zeros(256))
    reference = 1 - manifold.decode(start)
    latent_model = fastrom.FunctionModel(
        lambda z, t, mu: manifold.encode(model.velocity(reference + manifold.decode(z), t, mu)),
        lambda mu: start,
    )
    errors: list[float | None] = []
    for truth in fastrom.solve_many(model, BURGERS_1D.test_points, **BURGERS_1D.time):
        try:  # Explicit, since differences of a single-precision encoder are no Jacobian.
            latent = fastrom.solve(latent_model, truth.mu, 0.07 / 4, 2000, "rk4").states[::4]
            errors.append(fastrom.relative_error(reference + manifold.decode(latent), truth))
        except fastrom.SolveError:
            errors.append(None)
    return errors


def large_pod() -> dict[str, Any]:
    """The POD model that the paper's cost appendix sets beside its decoder."""
    model, span = Burgers1D(), BURGERS_1D.time
    pod = fastrom.pod(fastrom.collect(model, BURGERS_1D.training_points(), **span), 85)
    truths = fastrom.solve_many(model, BURGERS_1D.test_points, **span)
    manifolds = {"POD": pod, "shipped decoder": fastrom.pretrained("burgers1d-conv").manifold}
    return {
        "LSPG": [_error(model, pod, "lspg", truth, span) for truth in truths],
        "flops": {name: sum(layer.flops for layer in m.flops()) for name, m in manifolds.items()},
    }


def flame_pod_variants() -> dict[str, Any]:
    """Choices that the paper may have made otherwise, for POD LSPG and Galerkin with p = 3."""
    model, span, results = ReactingFlow(), FLAME.time, {}
    snapshots = fastrom.collect(model, FLAME.training_points((4, 4)), **span, every=4)
    truth, plain = fastrom.solve(model, FLAME.test_points[0], **span), fastrom.pod(snapshots, 3)
    scaled = fastrom.pod(snapshots, 3, scale_channels=True)
    variants = {
        "as in the studies": (plain, None, span),
        "backward Euler": (plain, None, span | {"scheme": "backward_euler"}),
        "modes of scaled channels": (scaled, None, span),
        "scaled modes and norm": (scaled, "auto", span),
    }
    for name, (manifold, weights, time_arguments) in variants.items():
        for projection in "lspg", "galerkin":
            rom = fastrom.ReducedModel(model, manifold, projection, weights=weights)
            found, start = fastrom.solve(rom, truth.mu, **time_arguments).states, truth.states[0]
            results[f"{name}, {projection}"] = {
                "of the states": fastrom.relative_error(found, truth),
                "of the states less the initial one": fastrom.relative_error(
                    found - start, truth.states - start
                ),
                "by channel": [
                    fastrom.relative_error(found[:, c::4], truth.states[:, c::4]) for c in range(4)
                ],
            }
    return results


def plot(cases: dict[str, Any], steps: int) -> None:
    figure = Figure(figsize=(14, 10), layout="constrained")
    panels = figure.subplots(3, 4).ravel()
    for axes, (title, study) in zip(panels, STUDIES.items(), strict=False):
        results = [cases[case.key(steps)]["errors"] for case in study.values()]
        for name in results[0]:
            worst = np.array([result[name] for result in results], dtype=float).max(axis=1)
            style = ":." if "projection" in name else "-o"
            axes.semilogy(list(map(str, study)), worst, style, label=name)
        axes.set(title=title, ylabel="relative error")
    for axes in panels[len(STUDIES) :]:
        axes.axis("off")
    note = "Worse of the two test points;\na gap is a failed solve"
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", title=note)
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "studies.png", dpi=80)


def _finished() -> dict[str, Any]:
    return read_results("studies").get("cases", {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=8000, help="for each Burgers network")
    parser.add_argument("--problem", choices=PROBLEMS, help="only these cases, and no plot")
    arguments = parser.parse_args()
    steps = arguments.steps
    warnings.simplefilter("ignore", fastrom.FastromWarning)
    CACHE.mkdir(exist_ok=True)
    for title, study in STUDIES.items():
        for value, case in study.items():
            if arguments.problem in (None, case.problem) and case.key(steps) not in _finished():
                found = run_case(case, steps)
                write_results("studies", {"cases": _finished() | {case.key(steps): found}})
                print(f"{title}, {value}: {found}", flush=True)
    if arguments.problem is None:
        index = {
            title: {value: case.key(steps) for value, case in study.items()}
            for title, study in STUDIES.items()
        }
        results = {"studies": index, "POD, p = 85": large_pod(), "flame POD": flame_pod_variants()}
        with np.errstate(over="ignore"):  # It may diverge.
            results["encoder Galerkin"] = encoder_galerkin_errors()
        write_results("studies", results | {"cases": _finished()})
        plot(_finished(), steps)


if __name__ == "__main__":
    main()
