"""Errors of the shipped models, conservation, the steady flame and the error estimate.

python -m bench.accuracy
"""

from itertools import product
from typing import Any

import numpy as np

import fastrom
from fastrom.problems import ReactingFlow
from fastrom.problems._benchmarks import BURGERS_1D, FLAME

from .make_models import SPECS
from .reporting import run_parts

SHIPPED = [name for name, spec in SPECS.items() if spec.shipped]
ESTIMATE_MARGINS = 0.25, 0.6  # calibration reaches 0.3


def errors(rom: fastrom.ReducedModel, truths: list[Any], span: dict[str, Any]) -> np.ndarray:
    solutions = fastrom.solve_many(rom, [truth.mu for truth in truths], **span)
    pairs = zip(solutions, truths, strict=True)
    return np.array([fastrom.relative_error(s, t) if s.success else np.inf for s, t in pairs])


def shipped_models() -> dict[str, Any]:
    results = {}
    for name in SHIPPED:
        rom, benchmark = fastrom.pretrained(name), SPECS[name].benchmark
        truths = fastrom.solve_many(rom.model, benchmark.test_points, **benchmark.time)
        results[name] = {"LSPG": errors(rom, truths, benchmark.time).tolist()}
        if rom.sampling is None:
            galerkin = fastrom.ReducedModel(rom.model, rom.manifold, "galerkin")
            results[name]["Galerkin"] = errors(galerkin, truths, benchmark.time).tolist()
            results[name]["projection"] = [
                fastrom.manifold_projection_error(rom.manifold, t) for t in truths
            ]
        mus = benchmark.scaled(np.random.default_rng(1).random((20, 2)))
        found = errors(rom, fastrom.solve_many(rom.model, mus, **benchmark.time), benchmark.time)
        results[name]["LSPG at 20 random parameters, median and worst"] = [
            np.median(found),
            found.max(),
        ]
    return results


def conservation() -> dict[str, Any]:
    plain, span = fastrom.pretrained("burgers1d-conv"), BURGERS_1D.time
    mus = BURGERS_1D.scaled(np.random.default_rng(1).random((20, 2)))
    truths, results = fastrom.solve_many(plain.model, mus, **span), {}
    for subdomains in None, 1, 2:
        rom = fastrom.ReducedModel(plain.model, plain.manifold, conserve=subdomains)
        x = fastrom.solve(rom, mus[0], **span).states
        velocities = np.array([rom.model.velocity(state, 0, mus[0]) for state in x[1:]])
        residuals = (np.diff(x, axis=0) - span["dt"] * velocities).reshape(500, subdomains or 1, -1)
        results[f"{subdomains} subdomains"] = {
            "worst error": errors(rom, truths, span).max(),
            "largest mean residual over the mean state": np.abs(residuals.mean(axis=2)).max()
            / x.mean(),
        }
    return results


def steady_flame() -> dict[str, Any]:
    from fastrom_training import train

    model = ReactingFlow()
    snapshots = fastrom.collect(model, FLAME.training_points(), steady=True)
    manifold = train(snapshots, 2, "factored", steps=3000, validation_fraction=0, progress=False)
    rom = fastrom.ReducedModel(model, manifold)
    sampled = fastrom.hyperreduce(rom, snapshots)
    truths = fastrom.solve_many(model, FLAME.test_points, steady=True)
    return {
        "LSPG": errors(rom, truths, {"steady": True}).tolist(),
        f"LSPG on {sampled.sampling.cells.size} cells": errors(
            sampled, truths, {"steady": True}
        ).tolist(),
    }


def error_estimates() -> dict[str, Any]:
    results = {}
    for name, margin in product(SHIPPED, ESTIMATE_MARGINS):
        rom, benchmark = fastrom.pretrained(name), SPECS[name].benchmark
        unit = np.random.default_rng(4).random((50, 2))
        mus = benchmark.scaled(unit, margin)
        solutions = fastrom.solve_many(rom, mus, **benchmark.time)
        true = np.array(
            [
                fastrom.relative_error(s, fastrom.solve(rom.model, s.mu, **benchmark.time))
                if s.success
                else np.inf
                for s in solutions
            ]
        )
        ratios = np.array([s.error_estimate for s in solutions], dtype=float) / true
        flagged = np.array(["error" in s.warnings or not s.success for s in solutions])
        bad = true > 10 * rom.calibration.validation_error
        results[f"{name}, margin {margin}"] = {
            "outside the box": sum("parameter" in s.warnings for s in solutions),
            "failed": sum(not s.success for s in solutions),
            "within a factor of 3": int(np.sum((ratios > 1 / 3) & (ratios < 3))),
            "validation error": rom.calibration.validation_error,
            "worse than 10 times that": int(bad.sum()),
            "of which flagged by the estimate": int((bad & flagged).sum()),
            "others flagged": int((~bad & flagged).sum()),
        }
    return results


if __name__ == "__main__":
    run_parts("accuracy", __doc__, [shipped_models, conservation, steady_flame, error_estimates])
