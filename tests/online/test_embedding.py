import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fastrom
from fastrom import ReducedModel, Stepper
from tests.helpers import BURGERS_MU, FLAME_MU, SMALL_FLAME_TIME


@pytest.fixture(params=["full", "lspg", "galerkin"])
def system(request, burgers):
    model, snapshots = burgers
    return (
        model
        if request.param == "full"
        else ReducedModel(model, fastrom.pod(snapshots, 10), request.param)
    )


@pytest.mark.parametrize("scheme", ["backward_euler", "trapezoidal", "bdf3", "adams_bashforth2"])
def test_uneven_steps_match_solve(system, scheme, rng):
    steps = rng.uniform(0.05, 0.08, 14)
    solution = fastrom.solve(
        system, BURGERS_MU, times=1 + np.r_[0, np.cumsum(steps)], scheme=scheme
    )
    stepper = Stepper(system, BURGERS_MU, scheme, t0=1)
    for dt, expected in zip(steps, solution.states[1:], strict=True):
        stepper.step(dt)
        np.testing.assert_allclose(stepper.state, expected, atol=1e-9)
    assert stepper.time == pytest.approx(solution.times[-1])
    np.testing.assert_allclose(stepper.probe([2, -1]), solution.states[-1, [2, -1]], atol=1e-9)


@pytest.mark.parametrize("scheme", ["forward_euler", "trapezoidal", "rk4"])
def test_a_new_parameter_holds_for_the_whole_step(scheme):
    stepper = Stepper(fastrom.FunctionModel(lambda x, t, mu: mu, lambda mu: [0.0]), [1.0], scheme)
    for mu in None, [10.0], None, [100.0]:
        stepper.step(1.0, mu)
    assert stepper.state[0] == pytest.approx(121)


def test_a_saved_state_continues_exactly_in_another_stepper(system, tmp_path):
    first, second = Stepper(system, BURGERS_MU, "bdf2"), Stepper(system, (5, 0.025), "bdf2")
    for mu in [None] * 5 + [(4.8, 0.02)]:
        first.step(0.1, mu)
    np.savez(tmp_path / "state.npz", **first.save())
    with np.load(tmp_path / "state.npz") as saved:
        second.restore(saved)
    for stepper in first, second:
        stepper.step(0.15)
    np.testing.assert_array_equal(first.state, second.state)
    with pytest.raises(fastrom.FastromError, match="same model and scheme"):
        Stepper(system, BURGERS_MU, "trapezoidal").restore(first.save())


def test_a_failed_step_can_be_retried():
    model = fastrom.FunctionModel(lambda x, t, mu: x**2, lambda mu: [1.0])
    stepper = Stepper(model, [])
    stepper.step(0.01)
    with pytest.raises(fastrom.SolveError, match="step 2"):
        stepper.step(5.0)
    stepper.step(0.01)
    np.testing.assert_allclose(stepper.state, fastrom.solve(model, [], 0.01, 2).states[-1])


def test_solve_ivp_accepts_the_galerkin_right_hand_side(burgers):
    rom = ReducedModel(burgers[0], fastrom.pod(burgers[1], 8), "galerkin")
    ode = rom.ode(BURGERS_MU)
    result = solve_ivp(ode, (0, 2), ode.initial, rtol=1e-9, atol=1e-9)
    expected = fastrom.solve(rom, BURGERS_MU, 0.01, 200, "rk4").states[-1]
    np.testing.assert_allclose(ode.decode(result.y.T)[-1], expected, atol=1e-6)
    with pytest.raises(fastrom.FastromError, match="projection='galerkin'"):
        ReducedModel(burgers[0], rom.manifold).ode(BURGERS_MU)


def test_threads_can_share_a_reduced_model(flame, flame_factored):
    rom = ReducedModel(flame[0], flame_factored)
    mus = np.linspace(FLAME_MU, (4e12, 8000), 8)

    def final_state(mu):
        return fastrom.solve(rom, mu, **SMALL_FLAME_TIME).decode(-1)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(final_state, mus)), list(map(final_state, mus)))


QUIET_HOST = """
import logging, os, sys, threading, warnings
import numba, numpy, onnx, onnxruntime, scipy.linalg, scipy.sparse.linalg, threadpoolctl

def settings():
    pools = [(p["filepath"], p["num_threads"]) for p in threadpoolctl.threadpool_info()]
    root = logging.getLogger()
    return (dict(os.environ), list(warnings.filters), root.level, list(root.handlers),
            sorted(pools), numpy.geterr(), threading.active_count())

before = settings()
import fastrom
rom = fastrom.pretrained("flame-factored")
fastrom.solve(rom, (3e12, 7000), 1e-4, 20, "bdf2").states
fastrom.solve(rom.model, (3e12, 7000), 1e-4, 2)
fastrom.solve_many(rom, [(3e12, 7000)] * 40, 1e-4, 20, "bdf2")
assert settings() == before
assert "torch" not in sys.modules
"""


def test_importing_and_solving_leave_the_host_alone():
    result = subprocess.run([sys.executable, "-c", QUIET_HOST], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
