"""Inputs, outputs, fields and singular mass matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import fastrom
from fastrom import FunctionModel, ReducedModel, Stepper, solve
from tests.helpers import HEAT_TIME, Heat, fitted_order

HEAT = Heat(40)
FIELDS = {"rod": slice(0, 40), "tank": [40, 41]}
OUTPUTS = np.array([np.eye(42)[7], np.full(42, 1 / 42)])


def velocity(x, t, mu, u):
    rod = HEAT.velocity(x[:40], 0.0, mu) + 3 * u[0] * HEAT.points
    return np.concatenate([rod, 1e-6 * np.array([u[1], x[20]]) - x[40:]])


def driven(outputs=OUTPUTS):
    return FunctionModel(
        velocity, lambda mu: np.r_[HEAT.start(mu), 0, 0], n_inputs=2, outputs=outputs, fields=FIELDS
    )


def signal(rate):
    return lambda t: np.array([np.sin(rate * t), np.cos(2 * rate * t)])


@pytest.fixture(scope="module")
def snapshots():
    return fastrom.collect(
        driven(), [0.05, 0.1, 0.2, 0.1], **HEAT_TIME, inputs=[signal(r) for r in (5, 20, 11, -14)]
    )


@pytest.fixture(scope="module")
def rom(snapshots):
    whole = ReducedModel(driven(), fastrom.pod(snapshots, 14, scale_channels=True), "galerkin")
    return fastrom.hyperreduce(whole, snapshots, tolerance=1e-3)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [("backward_euler", 1), ("trapezoidal", 2), ("bdf3", 3), ("ssprk3", 3), ("rk4", 4)],
)
@pytest.mark.parametrize("traced", [False, True])
def test_each_scheme_reads_the_inputs_at_the_right_times(scheme, order, traced):
    model = FunctionModel(lambda x, t, mu, u: x * u, lambda mu: [1.0], n_inputs=1)
    model, counts = fastrom.trace(model, []) if traced else model, np.array([20, 40, 80])
    ends = [
        solve(model, [], 1 / n, n, scheme, inputs=np.cos, tolerance=1e-13).states[-1, 0]
        for n in counts
    ]
    assert fitted_order(1 / counts, np.abs(ends - np.exp(np.sin(1)))) == pytest.approx(
        order, abs=0.25
    )


@pytest.mark.filterwarnings("ignore:.*latent")
def test_every_way_of_solving_takes_a_signal(rom, tmp_path):
    truth = solve(driven(), [0.13], **HEAT_TIME, inputs=signal(9))
    sampled = truth.times, np.array([signal(9)(t) for t in truth.times])
    rom.save(tmp_path / "rom")
    found = solve(fastrom.load(tmp_path / "rom"), [0.13], **HEAT_TIME, inputs=sampled)
    assert max(fastrom.relative_error(found, truth, per_field=True).values()) < 2e-3
    np.testing.assert_allclose(truth.outputs, truth.states @ OUTPUTS.T, atol=1e-14)
    np.testing.assert_allclose(found.outputs, found.states @ OUTPUTS.T, atol=1e-14)
    many = fastrom.solve_many(
        rom, [0.1, 0.13], **HEAT_TIME, inputs=[signal(5), sampled], probes="tank"
    )
    np.testing.assert_allclose(many[1].probes, found.decode(rows="tank"), rtol=1e-9)
    np.testing.assert_allclose(many[1].outputs, found.outputs, rtol=1e-9)
    for system, expected in (rom, found), (driven(), truth):
        stepper = Stepper(system, [0.13])
        for t in truth.times[1:]:
            stepper.step(0.02, inputs=signal(9)(t))
        np.testing.assert_allclose(stepper.outputs, expected.outputs[-1], rtol=1e-5)
    ode = rom.ode([0.13], inputs=signal(9))
    end = ode.decode(solve_ivp(ode, (0, 0.5), ode.initial, "Radau", rtol=1e-8, atol=1e-10).y[:, -1])
    fine = solve(driven(), [0.13], 0.002, 250, "bdf3", inputs=signal(9))
    np.testing.assert_allclose(end, fine.states[-1], atol=5e-3)


def test_a_held_input_lasts_for_the_whole_step():
    stepper = Stepper(
        FunctionModel(lambda x, t, mu, u: u, lambda mu: [0.0], n_inputs=1), [], "trapezoidal"
    )
    for u in 1.0, 10.0, None, [100.0]:
        stepper.step(1.0, inputs=u)
    assert stepper.state[0] == pytest.approx(121)


def test_snapshots_keep_their_inputs_and_fields(snapshots, rom, tmp_path):
    snapshots.save(tmp_path / "s.h5")
    read = fastrom.read_snapshots(tmp_path / "s.h5")
    assert read.layout.names == ["rod", "tank"]
    np.testing.assert_array_equal(read.inputs[1][1][5], signal(20)(0.1))
    assert fastrom.calibrate(rom, read).calibration.validation_error < 1e-3
    fastrom.collect(driven(), [0.1], **HEAT_TIME, inputs=signal(1), path=tmp_path / "c.h5")
    with pytest.raises(fastrom.InputError, match="different set of inputs"):
        fastrom.collect(driven(), [0.1], **HEAT_TIME, inputs=signal(2), path=tmp_path / "c.h5")


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "has 2 inputs"),
        (([0, 0.4], np.zeros((2, 2))), "does not cover"),
        (([0, 1, 2], np.zeros((2, 3))), "a row for each time"),
        (np.sin, "has shape"),
        (lambda t: [0, np.nan], "must be finite"),
    ],
)
def test_a_bad_signal_is_refused(inputs, message):
    with pytest.raises(fastrom.InputError, match=message):
        solve(driven(), [0.1], **HEAT_TIME, inputs=inputs)


def test_an_input_outside_the_trained_range_warns(rom):
    with pytest.warns(fastrom.ExtrapolationWarning, match=r"u\[1\] reaches 3"):
        solve(rom, [0.1], **HEAT_TIME, inputs=[0, 3])


def test_function_outputs(snapshots):
    model = driven(lambda x, t, mu: [x[3] ** 2 * mu[0], x[41] + t])
    whole = ReducedModel(model, fastrom.pod(snapshots, 12, scale_channels=True))
    sampled = fastrom.hyperreduce(whole, snapshots, n_cells=40)
    assert sampled.model.outputs(42).part.stencil.tolist() == [3, 41]
    for system in model, whole, sampled:
        s = solve(system, [0.1], **HEAT_TIME, inputs=signal(9))
        np.testing.assert_allclose(
            s.outputs, np.c_[0.1 * s.states[:, 3] ** 2, s.states[:, 41] + s.times]
        )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"a": slice(0, 3), "b": [2, 3]}, "overlaps"),
        ({"a": slice(0, 9)}, "beyond the 4"),
        ({1: [0]}, "printable"),
    ],
)
def test_bad_fields_are_refused(fields, message):
    with pytest.raises(fastrom.InputError, match=message):
        FunctionModel(print, print, grid=4, fields=fields)


def kinetics(x, t, mu, u):
    return np.array([-mu[0] * x[0] + x[2], x[0] - x[1] ** 2, x[2] ** 3 + x[2] - x[0] * x[1] - u[0]])


def algebraic_root(x, u):
    return np.roots([1, 0, 1, -x[0] * x[1] - u])[-1].real


@pytest.mark.parametrize("mixing", [np.eye(3), np.array([[1, 0, 0], [1, 1, 1], [0, 2, -1.0]])])
@pytest.mark.parametrize("projection", [None, "lspg", "galerkin"])
def test_a_singular_mass_matrix(mixing, projection):
    mass = sp.csr_matrix(mixing @ np.diag([1.0, 1, 0]))
    system = model = FunctionModel(
        lambda *a: mixing @ kinetics(*a), lambda mu: [1.0, 2.0, 7.0], mass=mass, n_inputs=1
    )
    time = {"dt": 0.01, "n_steps": 100, "scheme": "bdf3", "inputs": np.cos}
    if projection:
        system = ReducedModel(
            model, fastrom.pod(fastrom.collect(model, [1, 3], **time), 3), projection
        )

    def explicit(t, x):
        return kinetics(np.r_[x, algebraic_root(x, np.cos(t))], t, [2], [np.cos(t)])[:2]

    expected, found = (
        solve_ivp(explicit, (0, 1), [1, 2], rtol=1e-11, atol=1e-12).y[:, -1],
        solve(system, [2], **time),
    )
    np.testing.assert_allclose(found.states[0], [1, 2, algebraic_root([1, 2], 1)], rtol=1e-9)
    np.testing.assert_allclose(
        found.states[-1], [*expected, algebraic_root(expected, np.cos(1))], atol=1e-5
    )
    for scheme in "forward_euler", "rk4", "adams_bashforth2":
        with pytest.raises(fastrom.InputError, match=r"mass matrix is singular.*'bdf2'"):
            solve(system, [2], **time | {"scheme": scheme})


def test_a_higher_index_is_refused():
    model = FunctionModel(
        lambda x, t, mu: [x[1], x[0] - np.sin(t)], lambda mu: [0.0, 0.0], mass=np.diag([1, 0])
    )
    with pytest.raises(fastrom.InputError, match="index 1"):
        solve(model, [], 0.1, 3)


def test_a_pymor_models_input_is_a_signal():
    pytest.importorskip("pymor")
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.models.basic import InstationaryModel
    from pymor.operators.constructions import LinearInputOperator
    from pymor.operators.numpy import NumpyMatrixOperator

    operator = NumpyMatrixOperator(np.array([[2.0, -1.0], [0.0, 3.0]]))
    original = InstationaryModel(
        1.0,
        operator.source.ones(),
        operator,
        LinearInputOperator(NumpyMatrixOperator(np.array([[1.0], [0.5]]))),
        time_stepper=ImplicitEulerTimeStepper(20),
    )
    model = FunctionModel.from_pymor(original, n_inputs=1)
    found = solve(model, [], 0.05, 20, inputs=lambda t: np.sin(4 * t)).states
    np.testing.assert_allclose(found, original.solve(input="[sin(4 * t[0])]").to_numpy().T, 1e-9)


@pytest.mark.parametrize("matrix", ["mass", "sparsity"])
def test_fields_and_a_mesh_hold_beside_a_matrix(matrix):
    options = {
        "fields": {"a": [0, 1], "b": [2, 3]},
        "mesh": (np.eye(2), [[0, 1]]),
        matrix: np.eye(4),
    }
    solution = solve(
        FunctionModel(lambda x, t, mu: -x, lambda mu: np.arange(4), **options), [], 1, 1
    )
    np.testing.assert_allclose(solution.decode(-1, "b"), [1, 1.5])
    assert solution.layout.mesh is not None
