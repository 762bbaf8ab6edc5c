"""Derivatives, algebraic unknowns, signals and designs where the usual formulas fail."""

import numpy as np
import pytest

import fastrom
from fastrom import FunctionModel, solve, trace


@pytest.mark.parametrize("value", [0.0, 1e-14, 1e-7])
def test_the_slope_by_a_parameter_at_or_near_zero(value):
    model = FunctionModel(lambda x, t, mu: -x + np.sin(1e6 * mu[0]), lambda mu: np.zeros(1))
    found = solve(trace(model, [1e-7]), [value], 0.01, 100, "rk4", sensitivities=True)
    expected = 1e6 * np.cos(1e6 * value) * (1 - np.exp(-1))
    assert found.sensitivity()[-1, 0, 0] == pytest.approx(expected, 1e-6)


def test_a_switch_that_moves_with_mu_is_told_of():
    model = FunctionModel(lambda x, t, mu: (t > mu[0]) - x, lambda mu: np.zeros(1))
    with pytest.warns(fastrom.FastromWarning, match="moves with mu"):
        solve(trace(model, [0.5]), [0.503], 0.01, 100, sensitivities=True)


def test_a_pulse_between_two_steps_is_told_of():
    model = FunctionModel(lambda x, t, mu, u: u - x, lambda mu: np.zeros(1), n_inputs=1)
    with pytest.warns(fastrom.FastromWarning, match="between two steps"):
        solve(model, [], 0.1, 10, inputs=([0, 0.42, 0.45, 0.48, 1], [0, 0, 9, 0, 0]))


def dae():
    def rate(x, t, mu, u):
        return np.array([x[1] - x[0], u[0] * mu[0] - x[1]])

    return FunctionModel(rate, lambda mu: np.zeros(2), mass=np.diag([1.0, 0]), n_inputs=1)


def test_an_algebraic_start_belongs_to_its_own_solve():
    model = dae()
    starts = [solve(model, [2], 0.1, 1, inputs=[u]).states[0, 1] for u in (1.0, 3.0, 1.0)]
    np.testing.assert_allclose(starts, [2, 6, 2])


def test_an_algebraic_unknown_follows_a_jump_without_ringing():
    stepper = fastrom.Stepper(dae(), [1], "trapezoidal")
    for u in 1, 1, 4, 4, 4:
        stepper.step(0.1, inputs=[u])
        assert stepper.state[1] == pytest.approx(u, 1e-7)


@pytest.mark.parametrize(("scheme", "growth"), [("heun", 0.5), ("midpoint", 0.25)])
def test_the_second_order_schemes_are_the_usual_ones(scheme, growth):
    model = FunctionModel(lambda x, t, mu: t**2 + 0 * x, lambda mu: np.zeros(1))
    assert solve(model, [], 1.0, 1, scheme).states[-1, 0] == pytest.approx(growth)


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
def test_a_factorial_design_gives_a_sound_interpolant():
    model = FunctionModel(lambda x, t, mu: mu[1] - mu[0] * x, lambda mu: np.linspace(1, 2, 5))
    runs = fastrom.collect(model, [(a, b) for a in np.linspace(1, 2, 7) for b in (0, 1)], 0.1, 10)
    guess = fastrom.interpolate(fastrom.pod(runs, 2), runs)
    assert (
        fastrom.relative_error(solve(guess, (1.4, 0.5)), solve(model, (1.4, 0.5), 0.1, 10)) < 1e-2
    )
