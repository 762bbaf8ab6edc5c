"""Traced functions of `scipy.special` against SciPy, each value relative to its own size."""

import numpy as np
import pytest
from scipy import special

from fastrom._programs.interpreter import evaluate

from .test_tracing_library import program_of, slopes_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

RNG = np.random.default_rng(0)
TINY = 10 ** RNG.uniform(-70, 0, 100)
SHARES = np.r_[TINY, RNG.uniform(0, 1, 100), 0, 0.5, 1, 1 - 1e-9]
POSITIVE = np.r_[SHARES, RNG.uniform(1, 150, 100), 2, 3, 4]
HUGE = np.r_[POSITIVE, 1e9, 1e25, 1e100]


def both_signs(x):
    return np.r_[x, -x]


def traced(function, x):
    return program_of(lambda state: [function(state)], x.size)


# The function, its derivative, and where they are compared.
CASES = {
    "a cube at zero": (lambda x: special.gammainc(3, x), lambda x: x**2 * np.exp(-x) / 2, HUGE),
    "a root at zero": (
        lambda x: special.gammainc(0.5, x),
        lambda x: np.exp(-x) / np.sqrt(np.pi * x),
        both_signs(HUGE),
    ),
    "a high order": (
        lambda x: special.gammainc(40, x),
        lambda x: np.exp(39 * np.log(x) - x - special.gammaln(40)),
        POSITIVE,
    ),
    "a decay": (lambda x: special.gammaincc(3, x), lambda x: -(x**2) * np.exp(-x) / 2, HUGE),
    "a logarithm": (special.exp1, lambda x: -np.exp(-x) / x, both_signs(HUGE)),
    "a pole": (special.gamma, lambda x: special.gamma(x) * special.psi(x), np.r_[POSITIVE, -TINY]),
    "a pole of order two": (lambda x: special.kv(2, x), lambda x: special.kvp(2, x), POSITIVE),
    "odd": (special.i1, lambda x: (special.i0(x) + special.iv(2, x)) / 2, both_signs(POSITIVE)),
    "even": (special.i0, special.i1, both_signs(POSITIVE)),
    "a power far out": (
        lambda x: special.stdtr(3, x),
        lambda x: 6 * np.sqrt(3) / np.pi / (3 + x**2) ** 2,
        both_signs(HUGE),
    ),
    "an open domain": (
        special.erfinv,
        lambda x: np.sqrt(np.pi) / 2 * np.exp(special.erfinv(x) ** 2),
        both_signs(np.r_[SHARES, 1.5]),
    ),
    "a closed domain": (
        lambda x: special.betainc(2, 3, x),
        lambda x: 12 * x * (1 - x) ** 2,
        both_signs(np.r_[SHARES, 1.5]),
    ),
    "no simple tail": (
        special.ndtri,
        lambda x: np.sqrt(2 * np.pi) * np.exp(special.ndtri(x) ** 2 / 2),
        np.r_[SHARES, 0.5 + 1e-9],
    ),
    "the first argument": (
        lambda x: special.boxcox(x, 0.25),
        lambda x: x**-0.75,
        POSITIVE[POSITIVE > 1e-4],
    ),
    "complex": (
        lambda x: special.wofz(x).imag,
        lambda x: (2 - 4 * x * special.dawsn(x)) / np.sqrt(np.pi),
        both_signs(POSITIVE),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_slopes_from_tiny_to_huge(name):
    function, derivative, x = CASES[name]
    program = traced(function, x)
    expected = function(x)
    np.testing.assert_allclose(evaluate(program, np.zeros(0), x), expected, 3e-12, 1e-279)
    derivatives = derivative(x)
    known = np.isfinite(expected) & np.isfinite(derivatives)
    # Where a function is level, its slope is good only beside its value.
    allowed = 1e-8 * abs(derivatives) + 1e-7 * abs(expected) + 1e-100
    errors = abs(slopes_of(program, x, np.ones(x.size)) - derivatives)
    assert (errors <= allowed)[known].all()


@pytest.mark.parametrize(
    ("function", "root"),
    [(special.j0, special.jn_zeros(0, 3)[2]), (special.gammaln, 1.0), (special.gammaln, 2.0)],
)
def test_beside_a_root_the_error_is_that_of_rounding_the_argument(function, root):
    x = root + both_signs(10.0 ** -np.arange(2, 14))
    found = evaluate(traced(function, x), np.zeros(0), x)
    np.testing.assert_allclose(found, function(x), rtol=1e-12, atol=3e-16 * root)


def test_a_jump_belongs_to_the_side_that_scipy_gives_it():
    x = np.array([0.5, 1.5, 2.5, -0.5, -1.5, 0.5 + 1e-12, 1.5 - 1e-12])
    assert (evaluate(traced(special.round, x), np.zeros(0), x) == special.round(x)).all()


def test_small_values_that_scipy_gives_with_few_digits_are_still_finite():
    def legendre(x):
        return special.eval_legendre(3, x)

    x = both_signs(10.0 ** np.linspace(-6, -1, 30))
    found = evaluate(traced(legendre, x), np.zeros(0), x)
    np.testing.assert_allclose(found, 2.5 * x**3 - 1.5 * x, rtol=0, atol=1e-15)
