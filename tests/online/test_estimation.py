"""`Stepper.correct` and `Stepper.linearize`."""

import numpy as np
import pytest

import fastrom
from fastrom import Stepper
from tests.helpers import central_differences

A, B, C = np.array([[-1.0, 2], [-2, -0.5]]), np.array([1.0, 0.3]), np.array([[1.0, 2]])


@pytest.fixture(scope="module", params=["galerkin", "lspg"])
def linear(request):
    model = fastrom.FunctionModel(
        lambda x, t, mu, u: A @ x + B * u[0], lambda mu: np.ones(2), n_inputs=1, outputs=C
    )
    runs = fastrom.collect(model, [[], []], 0.1, 60, inputs=[[-3.0], [3.0]])
    return fastrom.ReducedModel(fastrom.trace(model, []), fastrom.pod(runs, 2), request.param)


def test_a_linear_system_gives_its_own_transfer_function(linear):
    system = Stepper(linear, []).linearize(0.1, inputs=[0.2])
    step = np.linalg.inv(np.eye(2) - 0.1 * A)
    for power in range(3):
        expected = C @ np.linalg.matrix_power(step, power + 1) @ B * 0.1
        np.testing.assert_allclose(
            (system.C @ np.linalg.matrix_power(system.A, power) @ system.B)[0], expected, 1e-7
        )
    assert system.dt == 0.1


def bdf3_from(start, dt, n_steps):
    """BDF3 for x' = A x. Its first two steps are backward Euler, extrapolated to second order."""

    def implicit(length):
        return np.linalg.inv(np.eye(2) - length * A)

    starter = 2 * implicit(dt / 2) @ implicit(dt / 2) - implicit(dt)
    x = [start, starter @ start, starter @ starter @ start]
    while len(x) <= n_steps:
        x.append(implicit(6 / 11 * dt) @ (18 * x[-1] - 9 * x[-2] + 2 * x[-3]) / 11)
    return x[-1]


def test_a_multistep_scheme_forgets_its_past_at_a_correction(linear):
    stepper = Stepper(linear, [], "bdf3", inputs=[0.0], tolerance=1e-12)
    for _ in range(6):
        stepper.step(0.01)
    stepper.correct(stepper.latent + 0.3)
    start, other = stepper.state, Stepper(linear, [], "bdf3", inputs=[0.0], tolerance=1e-12)
    other.restore(stepper.save())
    for _ in range(10):
        other.step(0.01)
    # The scheme itself is 5.5e-6 from the exact solution, mostly through its first two steps.
    np.testing.assert_allclose(other.state, bdf3_from(start, 0.01, 10), rtol=0, atol=1e-12)


def test_a_fitted_rule_linearises_as_its_steps_differ(driven):
    stepper = Stepper(driven, (1, 1.5))
    stepper.step(0.3, inputs=[0.5])
    here, z = stepper.save(), stepper.latent

    def advance(point):
        stepper.restore(here)
        stepper.correct(point[:-1])
        stepper.step(0.02, inputs=point[-1:])
        return stepper.latent

    system = stepper.linearize(0.02)
    np.testing.assert_array_equal(stepper.latent, z)
    np.testing.assert_allclose(
        np.c_[system.A, system.B], central_differences(advance, np.r_[z, 0.5], 1e-5), atol=1e-5
    )
    assert np.abs(np.linalg.eigvals(system.A)).max() < 1


def test_a_model_without_inputs_and_bad_calls(fitted):
    stepper = Stepper(fitted, (1, 1.5))
    assert stepper.linearize(0.02).B.shape == (fitted.manifold.dim, 0)
    with pytest.raises(fastrom.InputError, match="latent"):
        stepper.correct([1.0] * 99)
    with pytest.raises(fastrom.InputError, match="ReducedModel"):
        Stepper(fastrom.problems.Burgers1D(8), (4.5, 0.02)).linearize(0.1)
