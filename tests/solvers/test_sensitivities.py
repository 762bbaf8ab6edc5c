"""Derivatives by mu, against central differences of the same discrete solve."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastrom
from fastrom import FunctionModel, ReducedModel, solve
from fastrom.problems._benchmarks import FLAME
from tests.helpers import Heat, curved_manifold
from tests.solvers.marks import needs_compiler

HEAT, MU = Heat(10), np.array([0.02, 1.3])
MASSES = {
    "none": None,
    "banded": sp.diags([0.2, 1, 0.2], [-1, 0, 1], shape=(10, 10)),
    "singular": np.diag(np.arange(10) % 4 > 0) * 1.0,
}


def model(mass="none", traced=True):
    plain = FunctionModel(
        lambda x, t, mu, u: HEAT.velocity(x, t, mu) + u[0] * np.sin(mu[1] * x) - x,
        lambda mu: mu[1] * HEAT.start(mu) + mu[0],
        mass=MASSES[mass],
        n_inputs=1,
        outputs=lambda x, t, mu: [x[2] * x[7] * mu[1], x.sum()],
    )
    return fastrom.trace(plain, MU) if traced else plain


def check(system, limit, **time):
    time = {"inputs": np.cos, "tolerance": 1e-13} | time
    found = solve(system, MU, **time, sensitivities=True)
    for i, move in enumerate(np.diag(1e-4 * MU)):
        ahead, behind = (solve(system, MU + m, **time) for m in (move, -move))
        for name, derivatives in (
            ("states", found.sensitivity()),
            ("outputs", found.output_sensitivity),
        ):
            expected = (getattr(ahead, name) - getattr(behind, name)) / (2 * move[i])
            assert np.linalg.norm(derivatives[..., i] - expected) < limit * np.linalg.norm(expected)
    np.testing.assert_allclose(
        found.sensitivity(-1, [3, 5]), found.sensitivity()[-1, [3, 5]], atol=1e-12
    )


@pytest.mark.parametrize(
    ("scheme", "mass"),
    [
        ("bdf3", "none"),
        ("rk4", "none"),
        ("trapezoidal", "banded"),
        ("ssprk3", "banded"),
        ("bdf3", "singular"),
    ],
)
@pytest.mark.parametrize("traced", [True, False])
def test_full(scheme, mass, traced):
    check(model(mass, traced), 3e-8 if traced else 2e-6, dt=0.03, n_steps=10, scheme=scheme)


@needs_compiler
def test_full_steady_and_interpolated():
    check(model(), 3e-8, steady=True)
    check(model(), 3e-8, dt=0.03, n_steps=10, scheme="bdf2", t_eval=[0.01, 0.1, 0.29])


@pytest.mark.filterwarnings("ignore::fastrom.FastromWarning")
@pytest.mark.parametrize(
    ("projection", "scheme", "mass", "options"),
    [
        ("lspg", "bdf3", "none", {}),
        ("lspg", "trapezoidal", "banded", {}),
        ("lspg", "bdf2", "none", {"conserve": 1}),
        ("lspg", "bdf2", "singular", {}),
        ("galerkin", "bdf2", "singular", {}),
        ("galerkin", "rk4", "none", {}),
        ("galerkin", "trapezoidal", "banded", {"weights": MASSES["banded"]}),
    ],
)
@pytest.mark.parametrize("kind", ["curved", "sampled"])
def test_reduced(projection, scheme, mass, options, kind):
    full, time = model(mass), {"dt": 0.03, "n_steps": 10, "scheme": scheme}
    snapshots = fastrom.collect(full, [MU * 0.8, MU * 1.2, MU * [1.2, 0.8]], **time, inputs=np.cos)
    rom = ReducedModel(
        full,
        curved_manifold(10, 4) if kind == "curved" else fastrom.pod(snapshots, 3),
        projection,
        **options,
    )
    if kind == "sampled" and "conserve" not in options:
        rom = fastrom.hyperreduce(rom, snapshots, n_cells=9 if mass == "singular" else 7)
    check(rom, 2e-6, **time)


@needs_compiler
def test_reduced_steady():
    mus = MU * np.random.default_rng(0).uniform(0.7, 1.3, (8, 2))
    snapshots = fastrom.collect(model(), mus, steady=True, inputs=1.0)
    check(ReducedModel(model(), fastrom.pod(snapshots, 3)), 2e-6, steady=True)


@needs_compiler
def test_the_shipped_flame_is_within_a_percent_of_the_full_model():
    rom, mu = fastrom.pretrained("flame-factored"), np.array(FLAME.test_points[1])
    found = solve(rom, mu, **FLAME.time, sensitivities=True).sensitivity()
    for i, move in enumerate(np.diag(1e-3 * mu)):
        ahead, behind = (solve(rom.model, mu + m, **FLAME.time).states for m in (move, -move))
        assert fastrom.relative_error(found[..., i], (ahead - behind) / (2 * move[i])) < 0.01


def test_derivatives_must_be_asked_for():
    with pytest.raises(fastrom.InputError, match="sensitivities=True"):
        solve(model(), MU, 0.1, 2, inputs=0).sensitivity()
