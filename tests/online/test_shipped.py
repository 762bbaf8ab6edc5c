"""The shipped models meet their stated accuracy, at the paper's test points and elsewhere."""

import numpy as np
import pytest

import fastrom
from fastrom._formats.model_file import SHIPPED
from fastrom.problems._benchmarks import BURGERS_1D, BURGERS_2D, FLAME


@pytest.mark.parametrize(
    ("name", "benchmark_problem", "dim", "lspg", "galerkin"),
    [
        ("burgers1d-conv", BURGERS_1D, 5, 1e-3, 2e-2),
        ("flame-conv", FLAME, 3, 1e-3, 1e-3),
        ("flame-factored", FLAME, 3, 2e-4, None),
        ("burgers2d-factored", BURGERS_2D, 4, 3e-3, None),
    ],
)
def test_errors(name, benchmark_problem, dim, lspg, galerkin):
    rom, time = fastrom.pretrained(name), benchmark_problem.time
    assert rom.manifold.dim == dim
    assert (rom.sampling is not None) == name.endswith("factored")
    for mu in [*benchmark_problem.test_points, benchmark_problem.scaled(np.array([0.37, 0.81]))]:
        solution, truth = (fastrom.solve(m, mu, **time) for m in (rom, rom.model))
        error = fastrom.relative_error(solution, truth)
        assert error <= lspg
        assert 1 / 3 < solution.error_estimate / error < 3
        np.testing.assert_allclose(solution.states[0], truth.states[0], rtol=1e-12, atol=1e-12)
        if name == "flame-factored":
            assert fastrom.relative_error(solution, truth, per_channel=True).max() <= 5e-4
        if galerkin:
            other = fastrom.ReducedModel(rom.model, rom.manifold, "galerkin")
            assert fastrom.relative_error(fastrom.solve(other, mu, **time), truth) <= galerkin


def test_a_failed_solve_has_no_error_estimate():
    rom = fastrom.pretrained("flame-factored")
    with pytest.raises(fastrom.SolveError) as caught:
        fastrom.solve(rom, (3e12, -1e7), **FLAME.time)
    assert caught.value.solution.error_estimate is None


def test_another_time_step_is_flagged():
    rom = fastrom.pretrained("flame-factored")
    with pytest.warns(fastrom.ExtrapolationWarning, match="estimated error"):
        fastrom.solve(rom, (3e12, 7000), 2e-4, 300, "bdf2")


def test_they_fit_the_size_limit():
    assert 0 < sum(path.stat().st_size for path in SHIPPED.iterdir()) <= 15e6


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(fastrom.FastromError, match="choose one of 'burgers1d-conv'"):
        fastrom.pretrained("../burgers")
