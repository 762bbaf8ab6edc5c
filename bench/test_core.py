"""fastrom beside the plain baseline, on 1D Burgers. Only results are asserted, never times."""

import numpy as np
import pytest

import fastrom
from fastrom.problems._benchmarks import BURGERS_1D

from . import baseline

MU, TIME = BURGERS_1D.test_points[0], BURGERS_1D.time
pytestmark = pytest.mark.parametrize("side", ["baseline", "fastrom"])


@pytest.fixture(scope="module")
def rom():
    return fastrom.pretrained("burgers1d-conv", device="cpu")


@pytest.mark.benchmark(group="full solve", warmup=True, warmup_iterations=1)
def test_full_solve(benchmark, rom, side):
    solvers = {
        "baseline": lambda: baseline.full_solve(baseline.burgers1d(MU), np.ones(256), 0.07, 500, 1),
        "fastrom": lambda: fastrom.solve(rom.model, MU, **TIME).states,
    }
    truth = fastrom.solve(rom.model, MU, **TIME, tolerance=1e-13)
    error = fastrom.relative_error(benchmark(solvers[side]), truth)
    benchmark.extra_info["error"] = f"{error:.1e}"
    assert error < 1e-6


@pytest.mark.benchmark(group="decoder value and Jacobian", warmup=True, warmup_iterations=20)
def test_decoder(benchmark, rom, side):
    z = fastrom.solve(rom, MU, **TIME).latent[200]
    plain, jet = baseline.torch_decoder(rom.manifold), np.zeros((6, 1, 256), np.float32)
    ours = rom.projected.sampled_system.session.bind(z[None].astype(np.float32), jet)
    benchmark(ours if side == "fastrom" else lambda: plain(z))
    ours()
    for found, expected in zip((jet[0, 0], jet[1:, 0].T), plain(z), strict=True):
        assert np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)


@pytest.mark.benchmark(group="Deep LSPG solve", warmup=True, warmup_iterations=1, min_rounds=3)
def test_deep_lspg(benchmark, rom, side):
    decoder, start = baseline.torch_decoder(rom.manifold), rom.manifold.encode(np.zeros(256))
    solvers = {
        "baseline": lambda: baseline.deep_lspg(decoder, start, baseline.burgers1d(MU), 0.07, 500),
        "fastrom": lambda: fastrom.solve(rom, MU, **TIME).states,
    }
    error = fastrom.relative_error(benchmark(solvers[side]), fastrom.solve(rom.model, MU, **TIME))
    benchmark.extra_info["error"] = f"{error:.2e}"
    assert error <= 1e-3
