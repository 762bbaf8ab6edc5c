import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastrom
from fastrom.problems import Burgers1D, Burgers2D, ReactingFlow
from tests.helpers import BURGERS_MU, FLAME_MU, central_differences

CASES = {
    "burgers1d": (Burgers1D(12), BURGERS_MU, lambda rng: rng.uniform(-3, 3, 12)),
    "burgers2d": (Burgers2D(5, 4), BURGERS_MU, lambda rng: rng.uniform(0.5, 3, 40)),
    "flame": (
        ReactingFlow(5, 4),
        FLAME_MU,
        lambda rng: (rng.uniform(0.3, 1, (20, 4)) * [1500, 0.03, 0.2, 0.1]).ravel(),
    ),
}


@pytest.mark.parametrize("index", range(7))
def test_final_states_match_pressio(reference, index):
    case = json.loads((reference / "pressio_states.json").read_text())["cases"][index]
    model = {"burgers1d": Burgers1D, "reacting_flow": ReactingFlow}[case["problem"]](**case["grid"])
    solution = fastrom.solve(model, case["mu"], case["dt"], case["n_steps"], case["scheme"])
    expected = np.reshape(case["final_state"], (-1, model.n_channels))
    gaps = np.abs(solution.states[-1].reshape(expected.shape) - expected)
    assert (gaps.max(axis=0) <= 1e-8 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 2**32))
def test_jacobian_matches_finite_differences(name, seed):
    model, mu, draw = CASES[name]
    x = draw(np.random.default_rng(seed))
    expected = central_differences(lambda y: model.velocity(y, 0, mu), x, 1e-6 * np.abs(x)) * x
    found = model.jacobian(x, 0, mu).toarray() * x
    assert np.abs(found - expected).max() <= 1e-6 * np.abs(expected).max()
    assert (np.abs(found - expected) <= 1e-5 * np.abs(expected).max(axis=1)[:, None] + 1e-7).all()


@pytest.mark.parametrize("name", CASES)
def test_sampled_rows_match_full_rows(name, rng):
    model, mu, draw = CASES[name]
    assert fastrom.check_model(model, mu, x=draw(rng)) is None


@given(seed=st.integers(0, 2**32))
def test_godunov_flux_is_the_riemann_solution(seed):
    u = np.random.default_rng(seed).uniform(-3, 3, 10)
    padded = np.r_[2.0, u, u[-1]]
    fluxes = []
    for left, right in pairwise(padded):
        between = np.r_[left, right, np.clip(0, min(left, right), max(left, right))] ** 2 / 2
        fluxes.append(between.min() if left <= right else between.max())
    expected = -np.diff(fluxes) / 10 + 0.02 * np.exp(0.01 * (np.arange(10) + 0.5) * 10)
    np.testing.assert_allclose(Burgers1D(10).velocity(u, 0, (2, 0.01)), expected, atol=1e-13)


def test_burgers2d_matches_its_equations(rng):
    u, v = rng.uniform(0.5, 3, (2, 4, 5))

    def along_x(flux, entering=0.0):
        return np.diff(flux, axis=1, prepend=entering) / 20

    def along_y(flux):
        return np.diff(flux, axis=0, prepend=0.0) / 25

    source = 0.02 * np.exp(0.02 * (np.arange(5) + 0.5) * 20)
    du = source - along_x(u**2 / 2, 4.6**2 / 2) - along_y(u * v / 2)
    dv = -along_x(u * v / 2) - along_y(v**2 / 2)
    found = Burgers2D(5, 4).velocity(np.dstack([u, v]).ravel(), 0, BURGERS_MU)
    np.testing.assert_allclose(found, np.dstack([du, dv]).ravel(), atol=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda m: m.velocity(np.ones(7), 0, BURGERS_MU),
            r"x has shape \(7,\); expected shape \(8,",
        ),
        (lambda m: m.jacobian(np.ones(8), 0, [4.5]), r"mu has shape \(1,\)"),
        (lambda m: fastrom.solve(m, (4.5, np.nan), 0.1, 2), r"mu is nan at index \[1\]"),
        (lambda m: fastrom.solve(m, BURGERS_MU, -0.1, 2), "dt must be positive, got -0.1"),
        (lambda m: fastrom.solve(m, BURGERS_MU, 0.1, 2.5), "n_steps must be an integer"),
        (lambda m: fastrom.solve(m, BURGERS_MU, 0.1, 2, "bdf9"), "unknown scheme 'bdf9'"),
        (lambda m: fastrom.solve(m, BURGERS_MU, times=[0, 2, 1]), "entry 1 is 2.0"),
        (lambda m: fastrom.solve(m, BURGERS_MU), "pass exactly one of"),
        (lambda m: fastrom.solve("model", BURGERS_MU, 0.1, 2), "FunctionModel"),
        (lambda m: Burgers1D(0), "n must be an integer of at least 2, got 0"),
        (lambda m: type("Mine", (Burgers1D,), {"velocity": print}), "overrides velocity"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call(Burgers1D(8))
    assert isinstance(caught.value, fastrom.FastromError)
