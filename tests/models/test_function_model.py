import pickle

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

import fastrom
from fastrom import FunctionModel, ReducedModel, check_model
from fastrom._models import differences
from tests.helpers import HEAT_MUS, HEAT_TIME, Heat

HEAT, MU = Heat(), [0.13]
BUFFER = np.zeros(30)


def reuses_its_output_and_spoils_its_input(x, t, mu):
    BUFFER[:] = HEAT.velocity(x, t, mu)
    x[:] = mu[:] = np.nan
    return BUFFER


@numba.njit
def compiled(x, t, mu):
    out = -(x**3) + np.linspace(0, 1, 30) * np.cos(t) - 1800 * mu[0] * x
    out[1:] += 900 * mu[0] * x[:-1]
    out[:-1] += 900 * mu[0] * x[1:]
    return out


FORMS = {
    "dense": {"jacobian": lambda *a: HEAT.jacobian(*a).toarray()},
    "coo array": {"jacobian": lambda *a: sp.coo_array(HEAT.jacobian(*a))},
    "operator": {"jacobian": lambda *a: aslinearoperator(HEAT.jacobian(*a))},
    "action": {"jacobian": lambda *a: lambda v: HEAT.jacobian(*a) @ v},
    "absent": {"jacobian": None},
    "coloured": {"jacobian": None, "sparsity": HEAT.laplacian},
    "untidy": {"jacobian": None, "velocity": reuses_its_output_and_spoils_its_input},
    "column": {"velocity": lambda *a: HEAT.velocity(*a)[:, None] + 0j},
    "numba": {"velocity": compiled},
}


@pytest.fixture(scope="module")
def manifold():
    return fastrom.pod(fastrom.collect(HEAT.model(), HEAT_MUS, **HEAT_TIME), 6)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_model_gives_the_same_solutions(form, manifold):
    models = HEAT.model(**FORMS[form]), HEAT.model()
    check_model(models[0], MU)
    for wrap in (lambda m: m, lambda m: ReducedModel(m, manifold)):
        assert (
            fastrom.relative_error(*(fastrom.solve(wrap(m), MU, **HEAT_TIME) for m in models))
            < 1e-7
        )


def test_a_large_model_without_a_jacobian_is_solved_matrix_free(monkeypatch):
    monkeypatch.setattr(differences, "LARGEST_DENSE_JACOBIAN", 10)
    found, expected = (
        fastrom.solve(m, MU, **HEAT_TIME) for m in (HEAT.model(jacobian=None), HEAT.model())
    )
    assert (found.stats.linear_solver, expected.stats.linear_solver) == (
        "matrix-free GMRES",
        "tridiagonal",
    )
    assert fastrom.relative_error(found, expected) < 1e-7


def test_colouring_needs_three_evaluations_for_three_diagonals():
    calls = []
    model = HEAT.model(
        velocity=lambda *a: calls.append(1) or HEAT.velocity(*a), **FORMS["coloured"]
    )
    x = 1 + HEAT.points
    model.jacobian(x, 0, MU)  # The first call also measures the velocity's precision.
    calls.clear()
    np.testing.assert_allclose(
        model.jacobian(x, 0, MU).toarray(), HEAT.jacobian(x, 0, MU).toarray(), rtol=1e-6
    )
    assert len(calls) == 1 + 3


@pytest.mark.parametrize("scheme", ["bdf3", "rk4"])
def test_a_mass_matrix_matches_scipy(scheme):
    mass = sp.diags([1, 4, 1], [-1, 0, 1], shape=(30, 30), dtype=float) / 6
    inverse = np.linalg.inv(mass.toarray())
    expected = solve_ivp(
        lambda t, x: inverse @ HEAT.velocity(x, t, [0.01]),
        (0, 0.2),
        HEAT.start(0),
        rtol=1e-10,
        atol=1e-12,
    )
    found = fastrom.solve(HEAT.model(mass=mass), [0.01], 0.002, 100, scheme)
    np.testing.assert_allclose(found.states[-1], expected.y[:, -1], atol=1e-6)


def oscillator(t, y, stiffness, damping):
    return [y[1], -stiffness * y[0] - damping * y[1]]


def test_the_solve_ivp_adapter():
    model = pickle.loads(pickle.dumps(FunctionModel.from_ivp(oscillator, [1, 0])))
    solution = fastrom.solve(model, (4, 0), 0.01, 100, "rk4")
    np.testing.assert_allclose(solution.states[:, 0], np.cos(2 * solution.times), atol=1e-8)


def test_a_wrong_shape_is_refused_at_once():
    with pytest.raises(
        ValueError, match=r"velocity returned shape \(29,\); it must return \(30,\)"
    ):
        fastrom.solve(HEAT.model(velocity=lambda x, t, mu: x[1:]), MU, **HEAT_TIME)
    with pytest.raises(ValueError, match=r"initial_state.* is nan at index \[1\]"):
        fastrom.solve(FunctionModel(HEAT.velocity, lambda mu: [0, np.nan]), MU, **HEAT_TIME)


@pytest.mark.parametrize("n", [30, 3000])
def test_the_check_names_a_wrong_jacobian_entry(n):
    heat = Heat(n)
    mistake = sp.coo_matrix(([0.05 * n**2], ([17], [18])), shape=(n, n))
    check_model(heat.model(), MU)
    with pytest.raises(fastrom.FastromError, match=r"jacobian\[17, 18\] is"):
        check_model(heat.model(jacobian=lambda *a: heat.jacobian(*a) + mistake), MU)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jacobian": lambda *a: sp.eye(29)}, r"jacobian returned shape \(29, 29\)"),
        ({"sparsity": sp.tril(HEAT.laplacian)}, r"sparsity lacks the entry \[0, 1\]"),
        (
            {
                "sparsity": HEAT.laplacian,
                "sampled": lambda r, s: lambda *a: HEAT.sampled(r, s)(*a) + (r == 12),
            },
            "sampled velocity is .* in row 12",
        ),
        ({"mass": np.eye(3), "grid": (30,)}, r"mass has shape \(3, 3\)"),
        ({"velocity": np.ones(30)}, "velocity must be a function"),
    ],
)
def test_the_check_names_other_mistakes(options, message):
    with pytest.raises(fastrom.FastromError, match=message):
        check_model(HEAT.model(**options), MU)


def test_a_pymor_model_with_an_input_and_no_jacobian():
    basic = pytest.importorskip("pymor.basic")
    from pymor.algorithms.timestepping import ExplicitEulerTimeStepper
    from pymor.operators.constructions import LinearInputOperator
    from pymor.operators.interface import Operator

    space = basic.NumpyVectorSpace(2)

    class Cube(Operator):
        source = range = space
        linear = False

        def apply(self, states, mu=None):
            return space.from_numpy(states.to_numpy() ** 3)

    forcing = LinearInputOperator(basic.NumpyMatrixOperator(np.array([[1.0], [8.0]])))
    model = FunctionModel.from_pymor(
        basic.InstationaryModel(
            1.0, space.ones(), Cube(), forcing, time_stepper=ExplicitEulerTimeStepper(9)
        )
    )
    np.testing.assert_allclose(fastrom.solve(model, [27.0], steady=True).states[0], [3, 6])
