"""The answer does not depend on units, offsets, order or the shape of the time grid."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fastrom
from fastrom import FunctionModel, ReducedModel, solve
from tests.helpers import fitted_order
from tests.solvers.marks import needs_compiler


def robertson(t, y):
    a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return np.array([b - a, a - b - c, c])


def van_der_pol(t, y):
    return np.array([y[1], 1e3 * ((1 - y[0] ** 2) * y[1] - y[0])])


def hires(t, y):
    binding = 280 * y[5] * y[7] - 1.81 * y[6]
    return np.array(
        [
            -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
            1.71 * y[0] - 8.75 * y[1],
            -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            -1.745 * y[4] + 0.43 * (y[5] + y[6]),
            -280 * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
            binding,
            -binding,
        ]
    )


def oregonator(t, y):
    first = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    return np.array([first, (y[2] - (1 + y[0]) * y[1]) / 77.27, 0.161 * (y[0] - y[2])])


def exact_jacobian(fun):
    return lambda t, y: np.array([fun(t, y + 1e-200j * e).imag for e in np.eye(len(y))]).T * 1e200


@needs_compiler
@pytest.mark.parametrize("with_jacobian", [True, False])
@pytest.mark.parametrize(
    ("fun", "start", "end", "limit"),
    [
        (robertson, [1, 0, 0], 1e11, 2e-4),
        (van_der_pol, [2, 0], 2, 2e-4),
        (hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122, 2e-4),
        (oregonator, [1, 2, 3], 360, 2e-4),
    ],
)
def test_stiff_classics_match_radau(fun, start, end, limit, with_jacobian):
    jac = exact_jacobian(fun)
    radau = solve_ivp(fun, (0, end), start, "Radau", jac=jac, rtol=1e-8, atol=1e-18)
    times = np.interp(np.arange(0, radau.t.size - 0.9, 0.25), np.arange(radau.t.size), radau.t)
    model = FunctionModel.from_ivp(fun, start, jac if with_jacobian else None)
    found = solve(model, [], times=times, scheme="bdf3").states[-1]
    np.testing.assert_allclose(found, radau.y[:, -1], rtol=limit)


def reactions(x, t, mu):
    return np.array(
        [
            np.sin(3 * t) + mu[0] - x[0] ** 3,
            x[0] ** 2 - 20 * x[1] ** 2,
            x[1] * x[0] - x[2],
            2 * x[2] - x[3] ** 3 - x[3],
        ]
    )


def disguised(seed, velocity, start, decades):
    """The same system in other units, from other zeros and in another order."""
    rng = np.random.default_rng(seed)
    order, units = rng.permutation(start.size), 10.0 ** rng.uniform(-decades, decades, start.size)
    zeros = rng.choice([0, 273.15, -1e5], start.size)

    def plain(y):
        return (y[..., np.argsort(order)] / units) - zeros

    model = FunctionModel(
        lambda y, t, mu: (units * velocity(plain(y), t, mu))[order],
        lambda mu: (units * (start + zeros))[order],
    )
    return model, plain


START = np.array([0.5, 1.0, 0.0, 0.0])


@needs_compiler
@pytest.mark.parametrize("time", [{"dt": 0.1, "n_steps": 20, "scheme": "bdf2"}, {"steady": True}])
@given(seed=st.integers(0, 2**32))
def test_a_full_solve_is_blind_to_units_offsets_and_order(time, seed):
    model, plain = disguised(seed, reactions, START, 12)
    expected = solve(FunctionModel(reactions, lambda mu: START), [1], **time, tolerance=1e-13)
    np.testing.assert_allclose(
        plain(solve(model, [1], **time).states), expected.states, atol=3e-8, rtol=0
    )


@needs_compiler
@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
@given(seed=st.integers(0, 2**32))
def test_a_reduced_solve_is_blind_to_them_too(projection, seed):
    model, plain = disguised(seed, reactions, START, 4)
    basis = fastrom.pod(fastrom.collect(model, [0.5, 1.5], 0.1, 20), 4)
    found = solve(ReducedModel(model, basis, projection), [1], 0.1, 20, tolerance=1e-9).states
    expected = solve(
        FunctionModel(reactions, lambda mu: START), [1], 0.1, 20, tolerance=1e-12
    ).states
    np.testing.assert_allclose(plain(found), expected, atol=1e-7, rtol=0)


def plate(n):
    line = sp.diags([1.0, -2, 1], [-1, 0, 1], shape=(n, n)) * n**2
    return sp.kronsum(line, line, format="csr")


@pytest.mark.parametrize("form", ["coloured", "channels", "matrix-free"])
def test_a_trace_species_beside_a_temperature_on_a_mesh(form):
    n = 34 if form == "matrix-free" else 16
    laplacian, bump = 0.01 * plate(n), (np.arange(n * n) < 3 * n) * 1.0

    def solved(unit, zero):
        def velocity(x, t, mu):
            heat, trace = x[: n * n] - zero, x[n * n :] / unit
            return np.r_[
                laplacian @ heat + 50 * bump, unit * (laplacian @ trace + heat - 30 * trace**2)
            ]

        options = {
            "coloured": {"sparsity": sp.kron(np.ones((2, 2)), laplacian)},
            "channels": {
                "sparsity": sp.kron(np.ones((2, 2)), laplacian),
                "n_channels": 2,
                "channels_first": True,
            },
        }.get(form, {})
        model = FunctionModel(velocity, lambda mu: np.r_[zero + 0 * bump, 0 * bump], **options)
        return solve(model, [], 0.02, 10, "bdf2").states[:, n * n :] / unit

    np.testing.assert_allclose(solved(1e-9, 300.0), solved(1.0, 0.0), atol=1e-7, rtol=0)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("reduced", [False, True])
def test_the_error_left_follows_the_tolerance(tolerance, reduced):
    # With a poor Jacobian the iteration converges slowly, so it stops close to the limit.
    system = FunctionModel(lambda x, t, mu: -x, lambda mu: [1.0], lambda x, t, mu: [[-2.0]])
    if reduced:
        system = ReducedModel(system, fastrom.pod(fastrom.collect(system, [[]], 1.0, 1), 1))
    error = abs(solve(system, [], 1.0, 1, tolerance=tolerance).states[1, 0] - 0.5)
    assert tolerance / 100 < error < tolerance


def test_atol_applies_to_each_unknown():
    model = FunctionModel(
        lambda x, t, mu: -x, lambda mu: [1.0, 1.0], lambda x, t, mu: -2 * np.eye(2)
    )
    loose, mixed = (
        abs(solve(model, [], 1.0, 1, atol=a).states[1, 0] - 0.5) for a in (1e-3, [1e-6, 1e-3])
    )
    assert 1e-8 < mixed < 1e-6 < 1e-5 < loose < 1e-3
    with pytest.raises(fastrom.InputError, match="atol has 3 entries"):
        solve(model, [], 1.0, 1, atol=[1, 2, 3])


@pytest.mark.parametrize("layout", [{}, {"grid": (2,)}])
def test_a_small_update_with_a_large_residual_is_not_convergence(layout):
    model = FunctionModel(
        lambda x, t, mu: np.array([1, 1 - np.cbrt(x[1])]),
        lambda mu: [1.0, 1e-30],
        lambda x, t, mu: np.diag([0, -(np.cbrt(x[1]) ** -2) / 3]),
        **layout,
    )
    expected = brentq(lambda x: x - 0.1 * (1 - np.cbrt(x)), 0, 1, xtol=1e-15)
    assert solve(model, [], 0.1, 1).states[1, 1] == pytest.approx(expected, abs=1e-9)


def test_a_jacobian_far_too_large_is_not_convergence():
    model = FunctionModel(lambda x, t, mu: -x, lambda mu: [1.0], lambda x, t, mu: [[-1e12]])
    with pytest.raises(fastrom.SolveError, match="check_model"):
        solve(model, [], 0.1, 1)


@pytest.mark.parametrize("rate", [3, 30, 1e3, 1e6])
def test_a_stiff_decay_stays_on_its_positive_root(rate):
    expected = [1.0]
    for _ in range(12):
        expected.append((math.sqrt(1 + 4 * rate * expected[-1]) - 1) / (2 * rate))
    model = FunctionModel(lambda x, t, mu: -rate * (x - 5) ** 2, lambda mu: [6.0])
    np.testing.assert_allclose(solve(model, [], 1.0, 12).states[:, 0] - 5, expected, atol=1e-8)


@pytest.mark.parametrize("contrast", [1, 1e4, 1e8])
def test_the_iterative_solver_meets_the_tolerance_or_hands_over(contrast):
    n = 30
    faces = sp.diags([1.0, -1.0], [0, -1], shape=(n + 1, n)) * n
    k = np.ones((n + 1, n))
    k[9:22, 8:22] = contrast
    across, along = sp.kron(faces, sp.eye(n)), sp.kron(sp.eye(n), faces)
    matrix = -(across.T @ sp.diags(k.ravel()) @ across + along.T @ sp.diags(k.T.ravel()) @ along)
    model = FunctionModel(lambda x, t, mu: matrix @ x, lambda mu: np.ones(n * n), lambda *_: matrix)
    solution, expected = solve(model, [], 0.01, 6), [np.ones(n * n)]
    for _ in range(6):
        expected.append(spla.spsolve(sp.csc_matrix(sp.eye(n * n) - 0.01 * matrix), expected[-1]))
    assert fastrom.relative_error(solution, expected) < max(2e-8, 2e-14 * contrast)
    assert solution.stats.linear_solver.startswith("ILU-GMRES")


def test_sparse_lu_takes_over_where_gmres_cannot_deliver():
    indefinite = plate(24) + 2000.0 * sp.eye(576)
    model = FunctionModel(
        lambda x, t, mu: indefinite @ x, lambda mu: np.ones(576), lambda *_: indefinite
    )
    solution = solve(model, [], 1.0, 1)
    expected = spla.spsolve(sp.csc_matrix(sp.eye(576) - indefinite), np.ones(576))
    assert solution.stats.linear_solver == "ILU-GMRES, then sparse LU"
    np.testing.assert_allclose(solution.states[1], expected, atol=1e-10)


@pytest.mark.parametrize("projection", [None, "lspg", "galerkin"])
@pytest.mark.parametrize("penalty", [1e6, 1e10, 1e13])
def test_a_penalty_row(projection, penalty):
    line = (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30)) * 90

    def velocity(u, t, mu):
        return line @ u + (np.arange(30) == 0) * penalty * (mu[0] * np.sin(6 * t) - u[0])

    system, expected = FunctionModel(velocity, lambda mu: np.zeros(30)), [np.zeros(30)]
    matrix = np.eye(30) - 0.02 * (line - np.diag(np.eye(30)[0] * penalty))
    for t in 0.02 * np.arange(1, 26):
        expected.append(
            np.linalg.solve(matrix, expected[-1] + 0.02 * velocity(expected[0], t, [1.5]))
        )
    if projection:
        system = ReducedModel(
            system, fastrom.pod(fastrom.collect(system, [1, 2], 0.02, 25), 10), projection
        )
    assert fastrom.relative_error(solve(system, [1.5], 0.02, 25), expected) < (
        1e-6 if projection else 1e-9
    )


LOGISTIC = FunctionModel(lambda u, t, mu: u * (1 - u), lambda mu: [0.1])
ORDERS = {
    "backward_euler": 1,
    "trapezoidal": 2,
    "bdf2": 2,
    "adams_bashforth2": 2,
    "bdf3": 3,
    "rk4": 4,
}


@pytest.mark.parametrize("short", [1e-15, 1e-9, 1e-3])
@pytest.mark.parametrize("every", [1, 7])
@pytest.mark.parametrize("scheme", ORDERS)
def test_slivers_and_jumps_keep_the_order(scheme, every, short):
    counts, errors = np.array([28, 56, 112]), []
    for count in counts:
        even = np.linspace(0, 3, count + 1)
        times = np.sort(np.r_[even, even[:-1:every] + short])
        states = solve(LOGISTIC, [], times=times, scheme=scheme, tolerance=1e-12).states[:, 0]
        errors.append(np.abs(states - 1 / (1 + 9 * np.exp(-times))).max())
    assert fitted_order(1 / counts, errors) > ORDERS[scheme] - 0.25
    assert errors[0] < 0.13 * (3 / 28) ** ORDERS[scheme]


@pytest.mark.parametrize("projection", [None, "lspg", "galerkin"])
@pytest.mark.parametrize("scheme", ["trapezoidal", "bdf2", "bdf3"])
def test_a_host_may_take_a_step_of_round_off_size(scheme, projection):
    system = LOGISTIC
    if projection:
        system = ReducedModel(
            system, fastrom.pod(fastrom.collect(system, [[]], 0.1, 40), 1), projection
        )
    stepper = fastrom.Stepper(system, [], scheme)
    for dt in ([0.1] * 10 + [1e-17]) * 3:
        stepper.step(dt)
    assert stepper.state[0] == pytest.approx(
        1 / (1 + 9 * np.exp(-3)), abs=4e-4 if scheme == "bdf3" else 1e-3
    )


@pytest.mark.parametrize(
    ("velocity", "steps", "present", "absent"),
    [
        (lambda x, t, mu: x**2, (5.0, 3, "bdf2"), "pass a jacobian", "check_model|bdf2"),
        (lambda x, t, mu: -1e3 * x**3, (1.0, 50, "rk4"), "implicit scheme", "[jJ]acobian"),
        (lambda x, t, mu: x * np.nan, (1.0, 3, "rk4"), "starting state", "lower dt"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_advice_can_help(velocity, steps, present, absent):
    with pytest.raises(fastrom.SolveError, match=f"^(?!.*({absent})).*{present}"):
        solve(FunctionModel(velocity, lambda mu: [1.0]), [], *steps)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("slope", [0.5, 0.8, 1.5])
def test_each_step_meets_the_tolerance_when_convergence_is_linear(slope, tolerance):
    # Newton's method with the true Jacobian overshoots any tolerance, and so tests none.
    model = fastrom.FunctionModel(
        lambda x, t, mu: 2 + np.sin(t) - x, lambda mu: [1.0], lambda x, t, mu: [[-slope]]
    )
    found = fastrom.solve(model, [], 0.5, 40, tolerance=tolerance)
    x, t = found.states[:, 0], found.times[1:]
    errors = np.abs(x[1:] - (x[:-1] + 0.5 * (2 + np.sin(t))) / 1.5) / x.max()
    assert 0.1 * tolerance < errors.max() < tolerance
