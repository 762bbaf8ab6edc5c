import numpy as np
import pytest
import scipy.sparse as sp

import fastrom
from fastrom import FunctionModel
from tests.solvers.marks import needs_compiler


def steady(velocity, start, **options):
    model = FunctionModel(lambda x, t, mu: np.asarray(velocity(x)), lambda mu: start, **options)
    return fastrom.solve(model, [], steady=True).states[0]


@pytest.mark.parametrize("zero", [0, 273.15, 1e5])
@pytest.mark.parametrize("start", [0.1, -1e-5, 3])
def test_a_bistable_system_ends_on_its_own_side(zero, start):
    found = steady(lambda x: (x - zero) - (x - zero) ** 3, [zero + start]) - zero
    assert found == pytest.approx(np.sign(start), abs=1e-8)


@pytest.mark.parametrize("start", [1e-9, -1e-3])
def test_a_path_that_passes_a_saddle_goes_on(start):
    def velocity(x):
        across, along = (x[0] + x[1]) / 2, (x[0] - x[1]) / 2
        return 0.2 * (across - across**3) + np.array([-along, along])

    np.testing.assert_allclose(steady(velocity, [start + 1, start - 1]), np.sign(start), atol=1e-8)


def test_a_conserved_total_is_kept():
    found = steady(lambda x: (x[1] - 3 * x[0] ** 2) * np.array([1, -1]), [2.0, 2.0])
    np.testing.assert_allclose(found, [1, 3], rtol=1e-7)
    insulated = sp.diags([np.ones(499), np.r_[-1, np.full(498, -2), -1], np.ones(499)], [-1, 0, 1])
    found = steady(lambda x: insulated @ x, np.linspace(0, 1, 500) ** 2, sparsity=insulated)
    np.testing.assert_allclose(found, np.mean(np.linspace(0, 1, 500) ** 2), rtol=1e-6)


def test_an_absent_species_stays_absent():
    found = steady(lambda x: [1 - x[0], x[1] * (1 - x[1])], [0.0, 0.0])
    np.testing.assert_allclose(found, [1, 0], atol=1e-9)


@needs_compiler
@pytest.mark.parametrize(
    "velocity",
    [
        lambda x: [1 + x[0] ** 2 * x[1] - 4 * x[0], 3 * x[0] - x[0] ** 2 * x[1]],
        lambda x: [1 + x[0] ** 2 * x[1] - 3.01 * x[0], 2.01 * x[0] - x[0] ** 2 * x[1]],
        lambda x: [x[1], -x[0]],
    ],
)
def test_an_oscillation_has_no_steady_state(velocity):
    with pytest.raises(fastrom.SolveError, match="solve in time") as caught:
        steady(velocity, [1.2, 2.0])
    assert "lower dt" not in str(caught.value)
