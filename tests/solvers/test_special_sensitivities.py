"""Derivatives by mu where the usual linear solve does not apply, against closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fastrom
from fastrom import FunctionModel, ReducedModel, solve
from tests.helpers import Heat

pytestmark = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")


@pytest.mark.parametrize("form", [sp.csr_matrix, aslinearoperator])
def test_an_algebraic_unknown_obeys_its_equation_between_steps(form):
    # x' = -x, and 0 = mu x^2 sin(5 t + 1) - y
    def velocity(state, t, mu):
        x, y = state
        return np.array([-x, mu[0] * x**2 * np.sin(5 * t + 1) - y])

    def jacobian(state, t, mu):
        return form(np.array([[-1, 0], [2 * mu[0] * state[0] * np.sin(5 * t + 1), -1]]))

    model = FunctionModel(velocity, lambda mu: [mu[0], 0.0], jacobian, mass=np.diag([1.0, 0]))
    times = np.array([0, 0.13, 0.5, 0.77])
    found = solve(model, [1.5], 0.25, 4, t_eval=times, sensitivities=True)
    x, y = found.states.T
    np.testing.assert_allclose(y, 1.5 * x**2 * np.sin(5 * times + 1), rtol=1e-9)
    # x is proportional to mu, and y to its cube.
    np.testing.assert_allclose(found.sensitivity()[..., 0], np.c_[x, 3 * y] / 1.5, rtol=1e-7)
    np.testing.assert_allclose(solve(model, [1.5], 0.25, 4, t_eval=times).states, found.states)


def test_a_steady_state_on_a_line_of_roots_follows_its_conserved_total():
    exchange = np.array([[-1.0, 3], [1, -3]])
    model = FunctionModel(
        lambda x, t, mu: exchange @ x, lambda mu: [mu[0] ** 2, 0.0], lambda *_: exchange
    )
    found = solve(model, [2.0], steady=True, sensitivities=True)
    np.testing.assert_allclose(found.states[0], [3, 1], rtol=1e-7)
    np.testing.assert_allclose(found.sensitivity()[0, :, 0], [3, 1], rtol=1e-5)


@pytest.mark.parametrize("reduced", [False, True])
def test_a_singular_step_at_rest_has_no_derivative(reduced):
    # At rest the solve has no need to renew its factors, and so passes the singular step.
    def rate(t):
        return 4.0 if t > 0.6 else -1.0

    system = FunctionModel(
        lambda x, t, mu: rate(t) * x,
        lambda mu: np.full(3, mu[0]),
        lambda x, t, mu: rate(t) * sp.eye(3),
    )
    if reduced:
        manifold = fastrom.pod(fastrom.read_snapshots(np.eye(4, 3), n_dofs=3), 1)
        system = ReducedModel(system, manifold, "galerkin")
    assert not solve(system, [0.0], 0.25, 3).states.any()
    with pytest.raises(fastrom.FastromError, match="no derivative by mu"):
        solve(system, [0.0], 0.25, 3, sensitivities=True)


def test_a_switch_at_a_fixed_time_raises_no_doubt():
    model = FunctionModel(lambda x, t, mu: (t > 0.55) * mu[0] + 0 * x, lambda mu: np.zeros(1))
    found = solve(fastrom.trace(model, [2.0]), [2.0], 0.1, 10, sensitivities=True)
    assert not found.warnings
    assert found.sensitivity()[-1, 0, 0] == pytest.approx(0.5, rel=1e-12)


@pytest.mark.filterwarnings("ignore:.*infeasible")
def test_steps_with_a_penalty_have_the_penalised_problems_derivative():
    model = fastrom.trace(Heat(8).model(), [0.02])
    manifold = fastrom.pod(fastrom.collect(model, [[0.01], [0.03]], 0.05, 8), 2)
    rom = ReducedModel(model, manifold, conserve=4)
    time = {"dt": 0.05, "n_steps": 4, "tolerance": 1e-12}
    found = solve(rom, [0.02], **time, sensitivities=True)
    assert found.stats.penalty_steps.size == 4
    ahead, behind = (solve(rom, [0.02 + h], **time).states for h in (1e-5, -1e-5))
    assert fastrom.relative_error(found.sensitivity()[..., 0], (ahead - behind) / 2e-5) < 1e-6
