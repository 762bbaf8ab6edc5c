import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastrom


def two_fields(scale=1.0, zero=0.0, other=1.0, rate=1.0):
    model = fastrom.StepModel(
        lambda x, t, mu: {"a": zero + mu[0] * (x["a"] - zero), "b": 0.5 * x["b"]},
        lambda mu: {"a": zero + scale * np.arange(1.0, 4), "b": other * np.ones(2)},
        1.0,
        outputs=lambda x, t, mu: [x["a"][0]],
    )
    return fastrom.solve(model, [0.9 * rate], n_steps=4)


def test_it_is_the_formula():
    approximate, exact = two_fields(rate=1.01), two_fields()
    f = exact.field("a")
    sizes = np.linalg.norm(f - f.mean()), np.linalg.norm(f - f[0])
    errors = fastrom.field_errors(approximate, exact)
    assert errors["a"] == pytest.approx(np.linalg.norm(approximate.field("a") - f) / min(sizes))
    assert (errors["b"], list(errors)) == (0, ["a", "b", "output 0"])


@given(scale=st.floats(1e-3, 1e3), zero=st.floats(-300, 300), other=st.floats(1e-9, 1e9))
def test_it_ignores_units_zeros_and_other_fields(scale, zero, other):
    plain = fastrom.field_errors(two_fields(rate=1.01), two_fields())
    moved = fastrom.field_errors(
        two_fields(scale, zero, other, 1.01), two_fields(scale, zero, other)
    )
    assert moved == pytest.approx(plain, 1e-6)
