import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastrom
from fastrom import Multistep
from tests.helpers import fitted_order

BDF4 = Multistep((25 / 12, -4, 3, -4 / 3, 1 / 4), (1, 0, 0, 0, 0))
ADAMS_BASHFORTH4 = Multistep((1, -1, 0, 0, 0), (0, 55 / 24, -59 / 24, 37 / 24, -9 / 24))
ADAMS_MOULTON3 = Multistep((1, -1, 0), (5 / 12, 8 / 12, -1 / 12))
ORDERS = [
    ("forward_euler", 1),
    ("backward_euler", 1),
    ("trapezoidal", 2),
    ("bdf2", 2),
    ("adams_bashforth2", 2),
    ("bdf3", 3),
    (ADAMS_MOULTON3, 3),
    ("rk4", 4),
    (BDF4, 4),
    (ADAMS_BASHFORTH4, 4),
]
# x' = x cos t + x, whose solution is exp(sin t + t).
MODEL = fastrom.FunctionModel(
    lambda x, t, mu: x * (np.cos(t) + 1), lambda mu: [1.0], lambda x, t, mu: [[np.cos(t) + 1]]
)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize(("scheme", "order"), ORDERS)
def test_order(scheme, order, uneven):
    counts, errors = np.array([40, 80, 160]), []
    for count in counts:
        steps = 1 + uneven * 0.2 * (-1) ** np.arange(count)
        times = np.r_[0, np.cumsum(steps)] / steps.sum()
        states = fastrom.solve(MODEL, [], times=times, scheme=scheme, tolerance=1e-13).states
        errors.append(np.abs(states[:, 0] / np.exp(np.sin(times) + times) - 1).max())
    assert fitted_order(1 / counts, errors) == pytest.approx(order, abs=0.2)
    assert errors[-1] < 10 * (1 / counts[-1]) ** order


@given(ratio=st.floats(0.2, 2))
def test_variable_step_bdf2_has_the_textbook_coefficients(ratio):
    bdf2 = Multistep((3, -4, 1), (2, 0, 0))
    alpha, beta = bdf2.coefficients(np.array([[1 + ratio, 1, 0]]))
    expected = np.array([1 + 2 * ratio, -((1 + ratio) ** 2), ratio**2]) / (1 + 2 * ratio)
    np.testing.assert_allclose(alpha[0], expected, rtol=1e-7)
    np.testing.assert_allclose(beta[0], [ratio * (1 + ratio) / (1 + 2 * ratio), 0, 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("alpha", "beta", "message"),
    [
        ((1, -1), (1, 1), "not a consistent method"),
        ((1, 4, -5), (0, 4, 2), "not zero-stable"),
        ((0, 1), (1, 0), "the first not zero"),
        ((1, -1), (1,), "beta has shape"),
    ],
)
def test_bad_coefficients_are_refused(alpha, beta, message):
    with pytest.raises(fastrom.FastromError, match=message):
        Multistep(alpha, beta)
