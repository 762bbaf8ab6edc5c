"""A StepModel gives what the simulator's own loop gives, or refuses and names the part."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastrom
from fastrom import StepModel, Stepper, solve
from fastrom._manifolds.positions import positions_of

X = np.linspace(0, 1, 8)
DT = 0.1
N_STEPS = 14
LAND = X > 0.7


def own_loop(step, start, mu):
    """The state after each step, as a flat vector."""
    state = start(np.array(mu))
    path = [flat(state)]
    for k in range(N_STEPS):
        result = step(state, k * DT, np.array(mu))
        state = state if result is None else result
        path.append(flat(state))
    return np.array(path)


def flat(state):
    parts = state.values() if isinstance(state, dict) else [state]
    values = np.concatenate([np.ravel(np.asarray(part)) for part in parts], dtype=float)
    return np.where(np.abs(values) < 1e19, values, 0.0)


def truncating(x, t, mu):
    x[1:] = x[1:] + 2.7 * mu[0]


def in_fortran_order(x, t, mu):
    x.ravel(order="K")[:2] += mu[0]


def zones(state, t, mu):
    heated = state["left"] + state["right"]
    state["T"][heated & ~state["off"]] += mu[0]
    state["off"] = state["T"] > 5 * X


def counting(state, t, mu):
    return {"T": state["T"][state["order"]] + state["count"] // 2, **advanced_count(state)}


def advanced_count(state):
    assert type(state["count"]) is int
    return {"order": np.roll(state["order"], 1), "count": state["count"] + 1}


SIMULATORS = {
    "float32": (lambda x, t, mu: x * np.float32(0.9) + 0.1, lambda mu: X.astype(np.float32)),
    "float32, widened at once": (
        lambda x, t, mu: 0.9 * x + 1e-5 * X,
        lambda mu: np.float32(300 + X),
    ),
    "float32, widened later": (
        lambda x, t, mu: 0.9 * x + X if t > 0.55 else 0.9 * x,
        lambda mu: np.float32(1 + X),
    ),
    "float32 beside a Python number": (
        lambda s, t, mu: {"x": s["x"] * s["rate"], "rate": 0.99 * s["rate"]},
        lambda mu: {"x": np.float32(1 + X), "rate": 0.7},
    ),
    "integers, widened": (lambda x, t, mu: x + 0.3 * mu[0], lambda mu: np.arange(8)),
    "integers that truncate": (truncating, lambda mu: np.arange(8)),
    "integers that wrap": (
        lambda x, t, mu: x * np.uint8(3),
        lambda mu: np.arange(8, dtype=np.uint8),
    ),
    "indices and a counter": (
        counting,
        lambda mu: {"T": X.copy(), "order": np.arange(8)[::-1], "count": 0},
    ),
    "booleans": (
        zones,
        lambda mu: {"T": np.zeros(8), "left": X < 0.7, "right": X > 0.3, "off": X > 2},
    ),
    "masked": (lambda x, t, mu: x - 0.1 * x.mean(), lambda mu: np.ma.array(1 + X, mask=LAND)),
    "masked by mu": (lambda x, t, mu: x / x.max(), lambda mu: np.ma.masked_greater(X, mu[0] / 2)),
    "masked NaN": (
        lambda x, t, mu: x + 0.1 * np.nanmean(x.data),
        lambda mu: np.ma.masked_invalid(np.where(LAND, np.nan, X)),
    ),
    "masked marker": (
        lambda x, t, mu: x + 0.1 * x.sum(),
        lambda mu: np.ma.masked_values(np.where(LAND, 1e20, X), 1e20),
    ),
    "Fortran order": (in_fortran_order, lambda mu: np.asfortranarray(X.reshape(2, 4))),
    "a switch": (lambda x, t, mu: x + mu[0] * (t >= 1.0), lambda mu: np.zeros(2)),
}


@pytest.mark.parametrize("name", SIMULATORS)
def test_solve_and_stepper_repeat_the_own_loop_bit_for_bit(name):
    step, start = SIMULATORS[name]
    model = StepModel(step, start, DT)
    for mu in [1.0], [1.5], [1.0]:
        expected = own_loop(step, start, mu)
        np.testing.assert_array_equal(solve(model, mu, n_steps=N_STEPS).states, expected)

    stepper = Stepper(model, mu)
    stepper.step(3 * DT)
    restored = Stepper(model, [1.2])
    restored.restore(stepper.save())
    for each in stepper, restored, copy.deepcopy(stepper):
        for _ in range(3, N_STEPS):
            each.step(np.float32(DT))
        np.testing.assert_array_equal(each.state, expected[-1])


def test_whole_numbers_stand_for_real_ones_where_a_step_needs_that():
    def step(x, t, mu):
        x += 0.25

    states = solve(StepModel(step, lambda mu: np.full(2, 300), DT), [1.0], n_steps=3).states
    np.testing.assert_array_equal(states[-1], [300.75, 300.75])


@pytest.mark.parametrize(
    ("part", "step", "cause"),
    [
        (np.array([2**60]), lambda part: part, "cannot hold exactly"),
        (np.array([2**52]), lambda part: 2 * part, "cannot hold exactly"),
        (np.ma.array(X, mask=LAND), lambda part: np.ma.masked_less(part, 0.2), "changed the mask"),
        (X, lambda part: np.ma.sqrt(part - 0.5), "changed the mask"),
        (np.eye(2).view(np.matrix), lambda part: part, "numpy.matrix"),
        (X, lambda part: 1j * part, "complex128"),
    ],
)
def test_what_a_flat_state_cannot_hold_is_refused_by_name(part, step, cause):
    model = StepModel(lambda s, t, mu: {"odd": step(s["odd"])}, lambda mu: {"odd": part}, DT)
    with pytest.raises(fastrom.FastromError, match=cause) as refusal:
        solve(model, [1.0], n_steps=3)
    assert "'odd'" in str(refusal.value)


def test_a_step_in_place_may_rest_but_a_missing_return_is_refused():
    def relaxing(x, t, mu):
        x += 0.5 * (mu[0] - x)

    def waiting(x, t, mu):
        if t > 0.45:
            x += 1

    def forgetful(x, t, mu):
        x = x + 1

    def ones(mu):
        return np.ones(2)

    assert solve(StepModel(relaxing, ones, DT), [1.0], n_steps=3).states[-1, 0] == 1
    assert solve(StepModel(relaxing, ones, DT), [2.0], n_steps=100).states[-1, 0] == 2
    assert solve(StepModel(waiting, ones, DT), [1.0], n_steps=8).states[-1, 0] == 4
    with pytest.raises(fastrom.SolveError, match="return the next state"):
        solve(StepModel(forgetful, ones, DT), [1.0], n_steps=3)
    with pytest.warns(fastrom.FastromWarning, match="return the next state"):
        solve(StepModel(forgetful, lambda mu: np.zeros(2), DT), [1.0], n_steps=3)


class Decay:
    """It reads mu only when it is set up."""

    rate = None
    n_set_ups = 0

    def set_up(self, mu):
        self.rate = mu[0]
        self.n_set_ups += 1
        return np.ones(3)

    def step(self, x, t, mu):
        threading.Event().wait(1e-4)  # Let other threads run.
        return np.exp(-DT * self.rate) * x

    def model(self):
        return StepModel(self.step, self.set_up, DT, outputs=lambda x, t, mu: [self.rate * x[0]])


def test_steppers_that_share_a_simulator_each_have_it_set_up():
    simulator = Decay()
    steppers = {rate: Stepper(simulator.model(), [rate]) for rate in (1.0, 3.0)}
    for _ in range(10):
        for stepper in steppers.values():
            stepper.step(DT)
    for rate, stepper in steppers.items():
        np.testing.assert_allclose(stepper.outputs, rate * np.exp(-rate), rtol=1e-14)


def test_a_new_mu_sets_the_simulator_up_once():
    simulator = Decay()
    stepper = Stepper(simulator.model(), [1.0])
    for _ in range(10):
        stepper.step(DT, mu=[3.0])
    np.testing.assert_allclose(stepper.state, np.exp(-3), rtol=1e-14)
    assert simulator.n_set_ups == 2


def test_threads_do_not_mix_set_ups():
    rates = np.linspace(1, 2, 6)
    with ThreadPoolExecutor(3) as pool:
        runs = fastrom.collect(Decay().model(), rates, n_steps=10, executor=pool)
    np.testing.assert_allclose(runs.states[10::11, 0], np.exp(-rates), rtol=1e-14)


def test_a_stepper_sent_to_another_process_sets_its_simulator_up():
    simulator = Decay()
    stepper = Stepper(StepModel(simulator.step, simulator.set_up, DT), [2.0])
    stepper.step(5 * DT)
    simulator.rate = None
    received = pickle.loads(pickle.dumps(stepper))
    received.step(5 * DT)
    np.testing.assert_allclose(received.state, np.exp(-2), rtol=1e-14)


def test_a_simulator_with_masks_and_indices_can_be_reduced():
    points = np.linspace(0, 1, 30)

    def start(mu):
        return {"T": np.zeros(30), "heated": points < 0.4, "left": np.maximum(np.arange(30) - 1, 0)}

    def step(state, t, mu):
        state["T"] += 0.4 * (state["T"][state["left"]] - state["T"])
        state["T"][state["heated"]] += 0.1 * (mu[0] - state["T"][state["heated"]])

    model = StepModel(step, start, DT, outputs=lambda s, t, mu: [s["T"][~s["heated"]].mean()])
    rom = fastrom.reduce(model, [(1, 2)], n_steps=30, max_runs=12, progress=False)
    errors = fastrom.field_errors(solve(rom, [1.3]), solve(model, [1.3], n_steps=30))
    assert rom.report.met
    assert max(errors.values()) < 1e-3


@pytest.mark.parametrize(
    "arranged",
    [
        lambda a, b: np.stack([a, b]),
        lambda a, b: np.stack([a, b], axis=-1),
        lambda a, b: np.stack([a.ravel(), b.ravel()]),
        lambda a, b: np.stack([a.ravel(), b.ravel()], axis=-1),
        lambda a, b: {"a": a.ravel(), "b": b.ravel()},
        lambda a, b: {"both": np.stack([a.ravel(), b.ravel()], axis=-1)},
    ],
)
def test_the_grid_places_each_unknown_however_the_state_is_shaped(arranged):
    grid = (20, 14)
    centres = np.meshgrid(*[(2 * np.arange(n) + 1) / n - 1 for n in grid], indexing="ij")
    model = StepModel(lambda x, t, mu: x, lambda mu: arranged(*centres), DT, grid=grid)
    state = model.initial_state([1.0])
    positions = positions_of(model.layout(state.size), state[None])
    np.testing.assert_allclose(state[positions.rows], positions.points, atol=1e-9)


def test_a_counter_of_integers_does_not_spoil_a_fit():
    def step(state, t, mu):
        return {"T": state["T"] + DT * (X - mu[0] * state["T"]), "k": state["k"] + 1}

    model = StepModel(step, lambda mu: {"T": np.zeros(8), "k": 0}, DT)
    rom = fastrom.reduce(model, [(0.5, 1.5)], n_steps=20, tolerance=1e-3, progress=False)
    errors = fastrom.field_errors(solve(rom, [0.8]), solve(model, [0.8], n_steps=20))
    assert max(errors.values()) < 1e-4


def test_a_start_that_is_not_finite_is_refused_by_the_name_of_its_part():
    model = StepModel(lambda x, t, mu: x, lambda mu: {"a": X, "b": np.array([0, np.nan])}, DT)
    with pytest.raises(fastrom.InputError, match=r"part 'b' is nan at index \[1\]"):
        solve(model, [1.0], n_steps=1)


def test_a_grid_with_its_axes_swapped_is_pointed_out():
    model = StepModel(lambda x, t, mu: x, lambda mu: np.ones((4, 3)), DT, grid=(3, 4))
    with pytest.warns(fastrom.FastromWarning, match=r"pass grid=\(4, 3\)"):
        solve(model, [1.0], n_steps=1)


def test_a_stepper_names_the_dt_that_does_not_fit():
    stepper = Stepper(StepModel(lambda x, t, mu: x, lambda mu: X, DT), [1.0])
    with pytest.raises(fastrom.InputError, match=r"0\.25 is not a whole number.*pass a multiple"):
        stepper.step(0.25)
