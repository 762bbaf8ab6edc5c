import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import fastrom
from fastrom._solvers import line_search
from fastrom._solvers.linear.shifted import ShiftedSolver
from fastrom._solvers.linear.stopping import StoppingCriterion
from fastrom._solvers.state import ANSWER
from fastrom.problems import Burgers1D, Burgers2D, ReactingFlow
from tests.helpers import BURGERS_MU, FLAME_MU
from tests.solvers.marks import needs_compiler


def solve_shifted(solver, matrix, b):
    x = np.zeros(b.size)
    criterion = StoppingCriterion(np.ones(b.size), np.ones(b.size), 1e-12)
    assert solver.solve(sp.csr_matrix(matrix), 1.0, 0.1, b, x, criterion)
    return x


@pytest.mark.parametrize(
    ("name", "mask", "tolerance"),
    [
        ("tridiagonal", lambda i, j: abs(i - j) <= 1, 1e-12),
        ("block sweep", lambda i, j: (j <= (i | 1)) & (j > i - 7), 1e-12),
        ("ILU-GMRES", lambda i, j: np.isin(abs(i - j), (1, 6)), 1e-11),
    ],
)
@given(seed=st.integers(0, 2**32))
def test_structure_chooses_the_linear_solver(name, mask, tolerance, seed):
    rng, solver = np.random.default_rng(seed), ShiftedSolver(None)
    matrix, b = (
        rng.normal(size=(36, 36)) * np.fromfunction(mask, (36, 36), dtype=int),
        rng.random(36),
    )
    expected = np.linalg.solve(np.eye(36) - 0.1 * matrix, b)
    x = solve_shifted(solver, matrix, b)
    assert np.linalg.norm(x - expected) < 2e-4 * np.linalg.norm(expected)
    for _ in range(
        3 * (name == "ILU-GMRES")
    ):  # An inexact solver leaves the rest to Newton's method.
        x += solve_shifted(solver, matrix, b - x + 0.1 * matrix @ x)
    np.testing.assert_allclose(x, expected, rtol=0, atol=tolerance)
    assert solver.name == name


def test_a_pattern_may_change_and_a_zero_pivot_is_reported(rng):
    solver, b = ShiftedSolver(None), rng.random(6)
    band = sp.diags([1.0, 2.0, 3.0], [-1, 0, 1], shape=(6, 6)).toarray()
    zero_pivot = band + np.diag([8.0, 0, 0, 0, 0, 0])
    for matrix in np.tril(band), band, np.triu(band), zero_pivot:
        expected = np.linalg.solve(np.eye(6) - 0.1 * matrix, b)
        np.testing.assert_allclose(solve_shifted(solver, matrix, b), expected, atol=1e-6)
    assert solver.name == "tridiagonal, then sparse LU"


@pytest.mark.parametrize(
    ("model", "mu", "dt"),
    [
        (Burgers1D(40), BURGERS_MU, 1.0),
        (Burgers2D(9, 7), BURGERS_MU, 1.0),
        (ReactingFlow(40, 20), FLAME_MU, 2e-4),
    ],
)
def test_full_solutions_satisfy_the_scheme(model, mu, dt):
    x = fastrom.solve(model, mu, dt, 12, "trapezoidal").states
    f = np.array([model.velocity(state, 0, mu) for state in x])
    residuals = (np.diff(x, axis=0) - dt * (f[1:] + f[:-1]) / 2).reshape(-1, model.n_channels)
    sizes = np.abs(x.reshape(-1, model.n_channels)).max(axis=0)
    assert (np.abs(residuals).max(axis=0) < 1e-6 * sizes).all()


@given(minimum=st.floats(0.01, 7), quartic=st.floats(0, 5))
def test_line_search_meets_the_strong_wolfe_conditions(minimum, quartic):
    def merit(a):
        d = a - minimum
        return d**2 + quartic * d**4, 2 * d + 4 * quartic * d**3

    m, s = (np.zeros(1, kind).view(np.recarray)[0] for kind in (ANSWER, line_search.SEARCH))
    m["update_merit"], m["update_slope"] = start, slope = merit(0.0)
    line_search.start(s, m)
    decision = line_search.TRY_AGAIN
    while decision == line_search.TRY_AGAIN:
        m["merit"], m["slope"] = merit(s["length"])
        decision = line_search.judge(s, m)
    assert decision == line_search.ACCEPT
    assert m["merit"] <= start + 1e-4 * s["length"] * slope
    assert abs(m["slope"]) <= 0.9 * abs(slope)
    if 0.6 < minimum < 3:
        assert s["trials"] == 1


def test_line_search_rescues_a_step_that_newton_overshoots():
    model = fastrom.FunctionModel(lambda x, t, mu: -1e3 * np.arctan(x), lambda mu: [10.0])
    expected = brentq(lambda x: x - 10 + 1e3 * np.arctan(x), -1, 1, xtol=1e-14)
    assert fastrom.solve(model, [], 1.0, 1).states[1, 0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_a_start_at_a_steady_state_stays_there(level):
    model = fastrom.FunctionModel(lambda x, t, mu: level - x, lambda mu: np.full(3, level))
    manifold = fastrom.pod(fastrom.read_snapshots(np.eye(4, 3), n_dofs=3), 2)
    for system in model, *(fastrom.ReducedModel(model, manifold, p) for p in ("lspg", "galerkin")):
        solution = fastrom.solve(system, [], 0.1, 5, "bdf2")
        np.testing.assert_array_equal(solution.states, level)
        assert solution.stats.evaluations.tolist() == [1] * 5


def raises_late(x, t, mu):
    if t > 0.25:
        raise KeyError("table lookup")
    return -x


@pytest.mark.parametrize(
    ("velocity", "jacobian", "cause", "text"),
    [
        (lambda x, t, mu: -x if t < 0.25 else x * np.nan, None, "non_finite", "non-finite"),
        (raises_late, None, "model_error", "KeyError: 'table lookup'"),
        (lambda x, t, mu: -x if t < 0.25 else x[:1], None, "model_error", r"returned shape \(1,\)"),
        (
            lambda x, t, mu: -x,
            lambda x, t, mu: np.eye(2) * (-1 if t < 0.25 else 1 / (0.1 * 3 - 0.2)),
            "rank_deficient",
            "rank-deficient",
        ),
        (
            lambda x, t, mu: -x,
            lambda x, t, mu: np.eye(2) * (-1 if t < 0.25 else 20),
            "line_search",
            "check_model",
        ),
        (
            lambda x, t, mu: -x,
            lambda x, t, mu: np.eye(2) * (-1 if t < 0.25 else -60),
            "no_convergence",
            "max_iterations",
        ),
    ],
)
def test_a_failed_step_is_reported_with_the_trajectory_so_far(velocity, jacobian, cause, text):
    model = fastrom.FunctionModel(velocity, lambda mu: [1.0, 2.0], jacobian)
    with pytest.raises(fastrom.SolveError, match=f"step 3 .*{text}") as caught:
        fastrom.solve(model, [], 0.1, 10, max_iterations=10)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.step, error.cause, error.solution.success) == (3, cause, False)
    np.testing.assert_allclose(error.solution.states, np.outer(1.1 ** -np.arange(3), [1, 2]))


def test_an_unstable_explicit_solve_is_not_a_silent_nan():
    with pytest.raises(fastrom.SolveError, match="non-finite") as caught:
        fastrom.solve(Burgers1D(), BURGERS_MU, 5.0, 200, "rk4")
    assert np.isfinite(caught.value.solution.states).all()


@needs_compiler
@pytest.mark.parametrize(
    ("model", "mu", "dt"),
    [(Burgers1D(50), BURGERS_MU, 1.0), (ReactingFlow(24, 12), FLAME_MU, 1e-3)],
)
def test_the_steady_state_is_where_the_dynamics_end(model, mu, dt):
    steady = fastrom.solve(model, mu, steady=True)
    assert steady.times.tolist() == [np.inf]
    np.testing.assert_allclose(
        steady.states[0], fastrom.solve(model, mu, dt, 400).states[-1], rtol=1e-5, atol=1e-9
    )


@needs_compiler
def test_a_missing_steady_state_is_an_error():
    model = fastrom.FunctionModel(lambda x, t, mu: 2 + np.sin(x), lambda mu: [0.0])
    with pytest.raises(fastrom.SolveError, match="the steady solve failed"):
        fastrom.solve(model, [], steady=True)
