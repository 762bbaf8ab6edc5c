"""The linear solvers' fallbacks and the check of stability, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from fastrom import FunctionModel
from fastrom._models.sample import Case
from fastrom._solvers.linear import shifted
from fastrom._solvers.linear.stopping import StoppingCriterion
from fastrom._solvers.stability import LARGEST_DENSE, fastest_rate, lasting_mode

CASE = Case(np.empty(0))


def solved(solver, jacobian, b):
    """x with (I - jacobian) x = b, or None."""
    x = np.zeros(b.size)
    criterion = StoppingCriterion(np.ones(b.size), np.ones(b.size), 1e-12)
    return x if solver.solve(jacobian, 1.0, 1.0, b, x, criterion) else None


def test_a_block_sweep_hands_a_nearly_singular_block_to_sparse_lu():
    system = np.array([[1, 1, 0, 0], [1, 1 + 2.0**-30, 0, 0], [3, 0, 2, 1], [0, 3, 1, 2]])
    expected = np.array([1.0, 2, 3, 4])
    solver = shifted.ShiftedSolver(None)
    found = solved(solver, sp.csr_matrix(np.eye(4) - system), system @ expected)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert solver.name == "block sweep, then sparse LU"


def test_a_non_finite_matrix_gives_a_non_finite_step_and_keeps_the_method(rng):
    matrix = sp.diags([0.1, 0.1, -1, 0.1, 0.1], [-3, -1, 0, 1, 3], shape=(9, 9), format="csr")
    broken = matrix.copy()
    broken[0, 3] = np.inf
    solver = shifted.ShiftedSolver(None)
    b = rng.random(9)
    with np.errstate(invalid="ignore"):
        assert np.isnan(solved(solver, broken, b)).all()
    expected = np.linalg.solve(np.eye(9) - matrix.toarray(), b)
    np.testing.assert_allclose(solved(solver, matrix, b), expected, rtol=1e-4)
    assert solver.name == "ILU-GMRES"


def test_an_action_on_which_gmres_stalls_is_assembled_unless_it_is_large(monkeypatch):
    # GMRES gains nothing on a cyclic shift until it has taken as many steps as there are rows.
    n = 120
    system = np.roll(np.eye(n), 1, axis=0)
    action = aslinearoperator(np.eye(n) - system)
    solver = shifted.ShiftedSolver(None)
    for b in np.eye(2, n):
        np.testing.assert_allclose(solved(solver, action, b), system.T @ b, atol=1e-15)
    assert solver.name == "matrix-free GMRES, then sparse LU"
    monkeypatch.setattr(shifted, "LARGEST_ASSEMBLED", n - 1)
    assert solved(solver, action, b) is None


def rod(n, growth, form=sp.csr_matrix, mass=None):
    """u' = u_xx + growth u between cold ends, and its largest eigenvalue without a mass."""
    matrix = sp.diags([1.0, -2, 1], [-1, 0, 1], shape=(n, n)) * (n + 1) ** 2 + growth * sp.eye(n)
    model = FunctionModel(
        lambda x, t, mu: matrix @ x, lambda mu: np.zeros(n), lambda *_: form(matrix), mass=mass
    )
    return model, growth - (2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2


def mode_of(model, n):
    return lasting_mode(model, np.zeros(n), CASE, np.arange(n))


@pytest.mark.parametrize(
    ("n", "form", "mass"),
    [
        (30, aslinearoperator, None),
        (LARGEST_DENSE + 1, sp.csr_matrix, None),
        (LARGEST_DENSE + 1, sp.csr_matrix, 2.0),
    ],
)
def test_a_growing_mode_is_found_and_a_decaying_one_is_not(n, form, mass):
    matrix = None if mass is None else mass * sp.eye(n)
    model, largest = rod(n, 12.0, form, matrix)
    assert mode_of(model, n) == pytest.approx(largest / (mass or 1), rel=1e-9)
    assert mode_of(rod(n, 9.0, form, matrix)[0], n) is None


def test_no_mode_is_claimed_where_the_eigenvalues_are_out_of_reach():
    large = LARGEST_DENSE + 1
    assert mode_of(rod(large, 12.0, aslinearoperator)[0], large) is None
    assert mode_of(rod(large, 12.0, lambda matrix: 0 * matrix)[0], large) is None
    assert mode_of(rod(5, 12.0, lambda matrix: matrix * np.nan)[0], 5) is None
    assert lasting_mode(rod(5, 12.0)[0], np.zeros(5), CASE, np.arange(0)) is None


def test_the_fastest_rate_is_near_the_largest_eigenvalue():
    assert fastest_rate(rod(30, 0.0)[0], np.zeros(30), CASE) == pytest.approx(4 * 31**2, rel=0.15)
    assert fastest_rate(rod(30, 0.0, lambda matrix: 0 * matrix)[0], np.zeros(30), CASE) == 0
