"""A Stepper agrees with solve, whatever its host does with the time, and can be copied."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastrom
from fastrom import StepModel, Stepper, solve
from fastrom._online.stepper_time import Time
from tests.files.exported import Instance, library_of
from tests.helpers import BURGERS_MU, FIXTURES, ROD_STEPS, rod

MU = [0.8, 1.7]
PULSES = np.array([[0.9 * (k // 7 % 2)] for k in range(ROD_STEPS)])


@given(st.floats(1e-9, 1e3))
def test_the_time_of_equal_steps_is_that_of_solve(dt):
    time = Time(0.0)
    for k in range(1, 300):
        time = time.after(dt)
        assert time.value == k * dt


def test_the_time_is_exact_after_a_million_steps():
    time = Time(0.0)
    for _ in range(10**6):
        time = time.after(0.1)
    assert time.value == 10**6 * 0.1


@pytest.mark.parametrize("scheme", ["forward_euler", "backward_euler", "bdf2", "rk4"])
def test_a_switch_comes_in_the_same_step_as_in_solve(scheme):
    model = fastrom.FunctionModel(lambda x, t, mu: (t >= 1) - mu[0] * x, lambda mu: np.ones(2))
    expected = solve(model, [1.0], 0.1, 12, scheme, tolerance=1e-12).states[-1]
    first = Stepper(model, [1.0], scheme, tolerance=1e-12)
    for _ in range(7):
        first.step(0.1)
    second = Stepper(model, [1.0], scheme, tolerance=1e-12)
    second.restore(first.save())
    for _ in range(5):
        second.step(0.1)
    assert second.time == 12 * 0.1
    np.testing.assert_allclose(second.state, expected, rtol=1e-11)


def test_steps_are_whole_on_a_large_clock():
    model = StepModel(lambda x, t, mu: x + 1, lambda mu: np.zeros(1), 0.01)
    stepper = Stepper(model, [1.0], t0=1.7e9)
    for _ in range(50):
        stepper.step(0.01)
    assert stepper.state[0] == 50


def pulsed(system, steps):
    stepper = Stepper(system, MU)
    path = []
    for dt, u in zip(steps, PULSES, strict=True):
        stepper.step(dt, inputs=u)
        path.append(stepper.outputs)
    return np.array(path)


def float32_clock():
    """The steps of a host that keeps its times in float32."""
    return np.diff(np.float32(0.01 * np.arange(ROD_STEPS + 1)).astype(float))


@pytest.mark.parametrize("steps", [np.full(ROD_STEPS, np.float32(0.01)), float32_clock()])
def test_inputs_act_on_time_when_the_steps_are_rounded(driven, steps, tmp_path):
    expected = pulsed(driven, np.full(ROD_STEPS, 0.01))
    in_c = Instance(library_of(driven, tmp_path), MU).run(steps.tolist(), 2, PULSES, "outputs")
    for found in pulsed(driven, steps), in_c:
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)
    simulator = rod(driven=True)
    np.testing.assert_array_equal(pulsed(simulator, steps), pulsed(simulator, [0.01] * ROD_STEPS))


def test_a_long_step_reads_the_signal_at_each_of_the_models_own(driven):
    def signal(t):
        return 0.5 + 0.4 * np.sin(9 * t)

    for system in rod(driven=True), driven:
        expected = solve(system, MU, n_steps=ROD_STEPS, inputs=signal).states[60]
        stepper = Stepper(system, MU, inputs=signal)
        stepper.step(0.3)
        stepper.step(np.float32(0.3))
        np.testing.assert_allclose(stepper.state, expected, rtol=1e-14)


def test_a_long_step_that_fails_midway_has_not_moved():
    def step(x, t, mu, u):
        return x + np.sqrt(u[0]) if u[0] >= 0 else np.nan * x

    stepper = Stepper(StepModel(step, lambda mu: np.zeros(1), 0.1, 1), [1.0])
    stepper.step(0.1, inputs=[1.0])
    with pytest.raises(fastrom.SolveError):
        stepper.step(1.0, inputs=lambda t: 0.75 - t)
    stepper.step(0.2)
    assert stepper.time == pytest.approx(0.3)
    assert stepper.state[0] == 3


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
)
@pytest.mark.parametrize("kind", ["full", "galerkin", "lspg", "fitted"])
def test_a_copy_goes_its_own_way(burgers, kind, copied):
    model, runs = burgers
    system, mu, dt = model, np.array(BURGERS_MU), 0.25
    if kind == "fitted":
        system, mu, dt = fastrom.load(FIXTURES / "model-v3.fastrom"), np.array(MU), 0.01
    elif kind != "full":
        system = fastrom.ReducedModel(model, fastrom.pod(runs, 8), kind)

    def stepped(stepper, count, mu=None):
        for _ in range(count):
            stepper.step(dt, mu)
        return stepper

    def fresh():
        return stepped(Stepper(system, mu, "bdf2", tolerance=1e-10), 5)

    original = fresh()
    twin = stepped(copied(original), 4, 1.05 * mu)
    stepped(original, 3)
    np.testing.assert_allclose(twin.state, stepped(fresh(), 4, 1.05 * mu).state, rtol=1e-9)
    np.testing.assert_array_equal(original.state, stepped(fresh(), 3).state)


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
def test_a_coordinate_manifold_refuses_a_new_mu_and_takes_its_own():
    stepper = Stepper(fastrom.load(FIXTURES / "coordinate-v3.fastrom"), [1.3])
    stepper.step(0.05, mu=np.float32([1.3]))
    with pytest.raises(fastrom.InputError, match="constant mu"):
        stepper.step(0.05, mu=[1.6])
    assert stepper.time == 0.05
