"""Solves that cannot go on, and settings that cannot work. Each names its cause."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import fastrom
from fastrom import FunctionModel, InputError, ReducedModel, SolveError, solve
from tests.helpers import affine_decoder

DT = 0.125  # A power of two, so that I - dt A can be exactly singular.
N = 4
DECAY = FunctionModel(lambda x, t, mu: -x, lambda mu: np.arange(1.0, N + 1))


def complete_basis(kind):
    """The whole space, as a basis or as a graph that the solvers must take for curved."""
    if kind == "basis":
        manifold = fastrom.pod(fastrom.read_snapshots(np.eye(N + 1, N), n_dofs=N), N)
        return replace(manifold, decoder=replace(manifold.decoder, basis=np.eye(N)))
    return fastrom.manifold_from_onnx(affine_decoder(np.eye(N)))


def in_every_form(model):
    yield model
    for kind in "basis", "graph":
        for projection in "lspg", "galerkin":
            yield ReducedModel(model, complete_basis(kind), projection)


def raising(*_):
    raise KeyError("table lookup")


def decay_until_step_3(velocity=None, jacobian=None):
    """x' = -x, with other functions of x from the third step on."""

    def late_velocity(x, t, mu):
        return velocity(x) if velocity and t > 2.5 * DT else -x

    def late_jacobian(x, t, mu):
        return jacobian(x) if jacobian and t > 2.5 * DT else -sp.eye(N)

    return FunctionModel(late_velocity, DECAY.initial_state, late_jacobian)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::fastrom.ExtrapolationWarning")
@pytest.mark.parametrize(
    ("velocity", "jacobian", "causes"),
    [
        (lambda x: x * np.nan, None, {"non_finite"}),
        (raising, None, {"model_error"}),
        # A new velocity makes every solver ask for a new Jacobian.
        (lambda x: 50 * x, raising, {"model_error"}),
        (lambda x: 50 * x, lambda x: sp.eye(N) * np.nan, {"non_finite", "rank_deficient"}),
        (lambda x: x / DT, lambda x: sp.eye(N) / DT, {"rank_deficient"}),
    ],
)
def test_every_solver_stops_at_the_step_that_fails(velocity, jacobian, causes):
    expected = np.outer((1 + DT) ** -np.arange(3), DECAY.initial_state([]))
    for system in in_every_form(decay_until_step_3(velocity, jacobian)):
        with pytest.raises(SolveError, match="step 3") as caught:
            solve(system, [], DT, 5)
        assert caught.value.cause in causes, system
        np.testing.assert_allclose(caught.value.solution.states, expected, rtol=1e-12)


def test_a_jacobians_action_that_raises_is_the_models_error():
    model = decay_until_step_3(jacobian=lambda x: LinearOperator((N, N), raising, dtype=float))
    with pytest.raises(SolveError, match=r"step 3 .*KeyError") as caught:
        solve(model, [], DT, 5)
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_weights_that_hide_a_direction_of_the_basis_are_rank_deficient(projection):
    rom = ReducedModel(DECAY, complete_basis("basis"), projection, weights=[1.0, 1, 0, 0])
    with pytest.raises(SolveError, match=r"rank-deficient.*lower dim"):
        solve(rom, [], DT, 2)


def test_an_equation_that_stops_fixing_its_unknown_points_to_the_mass_matrix():
    def velocity(x, t, mu):
        return np.array([-x[0], x[0] - (x[1] if t < 2.5 * DT else 0)])

    model = FunctionModel(velocity, lambda mu: [1.0, 1.0], mass=np.diag([1.0, 0]))
    with pytest.raises(SolveError, match=r"step 3 .*determine every unknown"):
        solve(model, [], DT, 5)


def test_a_failure_in_single_precision_says_so():
    model = FunctionModel(lambda x, t, mu: np.float32(x) ** 2, lambda mu: [1.1])
    with pytest.raises(SolveError, match="float32"):
        solve(model, [], 5.0, 1)


@pytest.mark.parametrize(
    ("velocity", "cause", "text"),
    [
        (raising, "model_error", "KeyError"),
        (lambda x, t, mu: x * np.nan, "non_finite", "non-finite"),
        (lambda x, t, mu: 1 - x if x[0] < 0.5 else raising(), "model_error", "KeyError"),
        (lambda x, t, mu: np.ones(1), "no_convergence", "did not come to rest"),
    ],
)
def test_a_march_to_the_steady_state_reports_what_stopped_it(velocity, cause, text):
    model = FunctionModel(velocity, lambda mu: [0.0])
    with pytest.raises(SolveError, match=f"the steady solve failed.*{text}") as caught:
        solve(model, [], steady=True)
    assert caught.value.cause == cause


def test_an_error_at_the_root_itself_is_the_models():
    model = FunctionModel(
        lambda x, t, mu: -x if x[0] else raising(), lambda mu: [1.0], lambda *_: [[-1.0]]
    )
    with pytest.raises(SolveError, match=r"the steady solve failed.*KeyError"):
        solve(model, [], steady=True)


def test_a_march_gives_up_at_the_edge_of_the_models_domain():
    model = FunctionModel(
        lambda x, t, mu: np.where(x <= 0, 1.0, np.nan), lambda mu: [0.0], lambda *_: [[-1e-300]]
    )
    with pytest.raises(SolveError, match=r"the steady solve failed.*non-finite"):
        solve(model, [], steady=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": DT, "n_steps": 2, "scheme": "step"}, "has no step of its own"),
        ({"dt": DT, "n_steps": 2, "atol": -1.0}, "none may be negative"),
        ({"dt": DT, "n_steps": 2, "steady": True}, "pass exactly one of"),
        ({"steady": True, "t_eval": [1.0]}, "leave out t_eval"),
        (  # Simpson's rule has order 4 only on equal steps.
            {"times": [0, 1, 2, 4], "scheme": fastrom.Multistep((3, 0, -3), (1, 4, 1))},
            "cannot keep order 4",
        ),
    ],
)
def test_time_settings_that_cannot_work_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(DECAY, [], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"manifold": np.eye(N)}, "expected a manifold"),
        ({"model": fastrom.StepModel(lambda x, t, mu: x, DECAY.initial_state, DT)}, "velocity"),
        ({"conserve": N + 1}, "exceeds the 4 cells"),
        ({"weights": np.ones((N, N))}, "not positive definite"),
    ],
)
def test_reduced_models_that_cannot_work_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ReducedModel(**{"model": DECAY, "manifold": complete_basis("basis")} | options)


def test_galerkin_refuses_a_steady_solve():
    with pytest.raises(InputError, match="use projection='lspg'"):
        solve(ReducedModel(DECAY, complete_basis("basis"), "galerkin"), [], steady=True)
