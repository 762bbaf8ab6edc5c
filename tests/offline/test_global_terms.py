import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import fastrom
from fastrom import FunctionModel, ReducedModel, solve
from fastrom._offline.few_points import few_points
from fastrom._programs.folding import FactoredSums, folded
from fastrom._programs.interpreter import evaluate
from tests.files.exported import Instance, library_of

pytestmark = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
TIME = {"dt": 0.02, "n_steps": 25, "scheme": "rk4"}
MUS, MU = [(a, b) for a in (0.8, 1, 1.2) for b in (1, 1.5, 2)], np.array([0.93, 1.3])


def ring(n, kind):
    x, k = 2 * np.pi * np.arange(n) / n, np.arange(n // 2 + 1)
    smooth = splu(
        sp.csc_matrix(sp.eye(n) + (n / 20) ** 2 * sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)))
    )

    def slope(u):
        return np.fft.irfft(1j * k / (1 + (k / 8) ** 2) * np.fft.rfft(u))

    terms = {
        "transform": lambda u, mu: -mu[0] * slope(u**2 / 2) + 0.05 * slope(slope(u)),
        "on the state alone": lambda u, mu: -mu[0] * u * slope(u + 3),
        "solve": lambda u, mu: smooth.solve(mu[0] * np.sin(2 * u) - u),
        "integral": lambda u, mu: -mu[0] * np.sin(3 * u) * np.mean(u**2),
        "one behind another": lambda u, mu: -mu[0] * slope(u * smooth.solve(u**2)) / 3,
    }
    return FunctionModel(
        lambda u, t, mu: terms[kind](u, mu), lambda mu: np.exp(mu[1] * (np.cos(x) - 1))
    )


def sampled(model):
    snapshots = fastrom.collect(model, MUS, **TIME)
    whole = ReducedModel(model, fastrom.pod(snapshots, 14), "galerkin")
    return fastrom.hyperreduce(whole, snapshots, n_cells=40)


@pytest.mark.parametrize(
    "kind", ["transform", "on the state alone", "solve", "integral", "one behind another"]
)
def test_a_sample_of_global_terms_is_small_and_accurate(kind):
    rom = sampled(model := ring(1024, kind))
    sample = rom.projected.sampled_system.sample
    assert sample.part.width < 300 and sample.program.ops.size < 400
    error = fastrom.field_errors(solve(rom, MU, **TIME), solve(model, MU, **TIME))["state"]
    assert error < 1e-3


def test_its_start_does_not_grow_with_the_mesh_and_it_saves_and_exports(tmp_path):
    roms = [sampled(ring(n, "transform")) for n in (512, 4096)]
    sizes = [
        rom.model.start_program(rom.projected.sampled_system.sample.part).operands.size
        for rom in roms
    ]
    assert sizes[1] < 1.5 * sizes[0]
    roms[0].save(tmp_path / "rom")
    loaded, expected = fastrom.load(tmp_path / "rom"), solve(roms[0], MU, **TIME).states
    np.testing.assert_array_equal(solve(loaded, MU, **TIME).states, expected)
    # The approximation serves the sample alone.
    x = np.random.default_rng(0).random(512)
    np.testing.assert_allclose(
        loaded.model.velocity(x, 0, MU), ring(512, "transform").velocity(x, 0, MU), atol=1e-12
    )
    library = library_of(loaded, tmp_path / "c", dt=0.02, scheme="rk4", probes=[0, 100])
    np.testing.assert_allclose(
        Instance(library, MU).run([0.02] * 25, 2), expected[1:, [0, 100]], atol=1e-9
    )


def test_reduce_projects_a_spectral_model():
    model = ring(512, "transform")
    rom = fastrom.reduce(
        model,
        [(0.8, 1.2), (1, 2)],
        **TIME,
        tolerance=5e-3,
        time_budget=100,
        max_runs=20,
        progress=False,
    )
    assert rom.report.met and rom.sampling is not None
    assert fastrom.field_errors(solve(rom, MU), solve(model, MU, **TIME))["state"] < 5e-3


@pytest.mark.parametrize("widest", [1, 48])
def test_folding_changes_no_value(widest):
    def velocity(u, t, mu):
        return np.sin(scipy.fft.dct(u + 2)) * np.cumsum(u) + mu[0] * np.diff(u, prepend=1.0) ** 2

    program = fastrom.trace(FunctionModel(velocity, lambda mu: np.ones(200)), [1.0]).programs[
        "velocity"
    ]
    rows, (x, mu) = np.array([0, 30, 199]), np.random.default_rng(0).random((2, 200))
    rest, sums = folded(program.on_rows(rows), widest)
    assert isinstance(sums, FactoredSums) and rest.validated().ops.size < 50
    found = evaluate(rest, mu[:1], np.r_[x, sums @ x])
    np.testing.assert_allclose(found, velocity(x, 0, mu)[rows], rtol=1e-10)
    np.testing.assert_allclose(sums @ np.c_[x, 2 * x], np.outer(sums @ x, [1, 2]), rtol=1e-10)


def test_as_few_points_are_chosen_as_the_field_has_dimensions():
    rng = np.random.default_rng(0)
    hidden, into, out = rng.standard_normal((201, 5)), rng.random((5, 300)), rng.random((300, 40))
    fit = few_points(hidden[1:] @ into, 7 + hidden[1:] @ into @ out, 1e-6)
    assert fit.points.size == 5
    coefficients = fit.weights @ np.r_[1, (hidden[0] @ into)[fit.points]]
    np.testing.assert_allclose(
        fit.modes @ np.r_[1, coefficients], 7 + hidden[0] @ into @ out, rtol=1e-8
    )
