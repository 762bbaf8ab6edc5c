import math

import numpy as np
import pytest
import scipy.sparse as sp

import fastrom
from fastrom import FunctionModel

POINTS = np.linspace(0, 1, 32)[1:-1]
LINE = sp.diags([1.0, -2, 1], [-1, 0, 1], shape=(30, 30), format="csr") * 20


@pytest.mark.parametrize("trace", [1e-3, 1e-9, 1e-20])
def test_each_unknown_gets_its_own_step(trace):
    model = FunctionModel(lambda x, t, mu: [1 - x[0] + x[2], -(x[1] ** 2) / trace, 1 + x[2]], print)
    found = model.jacobian([300, trace, 1e-30], 0, []).toarray()
    np.testing.assert_allclose(found, [[-1, 0, 1], [0, -2, 0], [0, 0, 1]], atol=1e-4)


@pytest.mark.parametrize("form", ["float32", "cast back", "cast in"])
@pytest.mark.parametrize("reduced", [False, True])
def test_a_single_precision_velocity(form, reduced):
    def velocity(u, t, mu):
        u, matrix = u.astype("f4"), LINE if form == "cast in" else LINE.astype("f4")
        return (matrix @ u + 5 * u * (1 - u)).astype("f4" if form == "float32" else "f8")

    def start(mu):
        return 0.5 * np.sin(np.pi * POINTS) ** 4

    exact = FunctionModel(lambda u, t, mu: LINE @ u + 5 * u * (1 - u), start)
    systems = [FunctionModel(velocity, start), exact]
    if reduced:
        basis = fastrom.pod(fastrom.collect(exact, [[]], 0.02, 30), 6)
        systems = [fastrom.ReducedModel(model, basis) for model in systems]
    assert fastrom.relative_error(*(fastrom.solve(s, [], 0.02, 30) for s in systems)) < 2e-6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("velocity", "start", "jacobian", "options"),
    [
        (
            lambda u: LINE @ u**1.5,
            np.maximum(0, 1 - 30 * (POINTS - 0.5) ** 2),
            lambda u: LINE @ sp.diags(1.5 * u**0.5),
            {"sparsity": LINE},
        ),
        (
            lambda y: [math.pow(1 - y[0], 1.5) - 1, y[1] ** 1.5 + 1],
            [1.0, 0.0],
            lambda y: np.diag([-1.5 * (1 - y[0]) ** 0.5, 1.5 * y[1] ** 0.5]),
            {},
        ),
    ],
)
def test_steps_stay_inside_the_domain(velocity, start, jacobian, options):
    found, expected = (
        fastrom.solve(
            FunctionModel(lambda x, t, mu: velocity(x), lambda mu: start, given, **options),
            [],
            0.01,
            20,
        )
        for given in (None, lambda x, t, mu: jacobian(x))
    )
    assert fastrom.relative_error(found, expected) < 1e-8


def test_an_offset_hidden_in_the_velocity_does_not_stall_the_tail():
    def velocity(zero):
        return lambda u, t, mu: (
            1e-8 * LINE @ ((u + 293.15 - zero) ** 4 - 293.15**4) + 100 * (POINTS < 0.1)
        )

    celsius, kelvin = (
        fastrom.solve(
            FunctionModel(velocity(zero), lambda mu, zero=zero: np.full(30, zero)), [], 0.01, 20
        ).states
        - zero
        for zero in (0.0, 293.15)
    )
    np.testing.assert_allclose(celsius, kelvin, atol=1e-6)
