import warnings

import numpy as np
import pytest

import fastrom
from fastrom import ReducedModel, Stepper
from tests.helpers import BURGERS_MU, FIXTURES, SMALL_BURGERS_TIME

MU = (3e12, 7000.0)
quiet = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")


@pytest.fixture(scope="module")
def shipped():
    return fastrom.pretrained("flame-factored")


@pytest.mark.parametrize("n_steps", [1, 2, 5, 30, 150])
def test_the_estimate_holds_on_shorter_spans(shipped, n_steps):
    solution, truth = (
        fastrom.solve(m, MU, 1e-4, n_steps, "bdf2") for m in (shipped, shipped.model)
    )
    assert 1 / 3 < solution.error_estimate / fastrom.relative_error(solution, truth) < 3


@quiet
@pytest.mark.parametrize(
    ("time", "kind"),
    [
        ((2e-4, 15, "bdf2"), "step"),
        ((2.5e-5, 40, "bdf2"), "step"),
        ((1e-4, 30, "backward_euler"), "step"),
        ((1e-4, 700, "bdf2"), "time"),
        ((1e-4, 50, fastrom.Multistep((3, -4, 1), (2, 0, 0))), None),
    ],
)
def test_solve_and_stepper_warn_alike_off_the_checked_grid(shipped, time, kind):
    solution, stepper = fastrom.solve(shipped, MU, *time), Stepper(shipped, MU, time[2])
    with warnings.catch_warnings(record=True, action="always") as raised:
        for _ in range(time[1]):
            stepper.step(time[0])
    assert kind in solution.warnings if kind else not solution.warnings
    assert bool(raised) == bool(kind)
    assert stepper.warnings.keys() == solution.warnings.keys()
    assert stepper.error_estimate == pytest.approx(solution.error_estimate, rel=0.02)
    other = Stepper(shipped, (4e12, 8000), time[2])
    other.restore(stepper.save())
    assert other.error_estimate == stepper.error_estimate


def test_a_version_1_model_warns_on_a_shorter_span():
    with pytest.warns(fastrom.ExtrapolationWarning, match="checked over 10 or more"):
        fastrom.solve(fastrom.load(FIXTURES / "model-v1.fastrom"), (5, 0.02), 0.5, 2, "bdf2")


def test_another_number_of_parameters_warns():
    model = fastrom.FunctionModel(lambda u, t, mu: -mu[0] * u, lambda mu: np.ones(4))
    rom = ReducedModel(model, fastrom.pod(fastrom.collect(model, [1, 2], 0.1, 5), 1))
    with pytest.warns(fastrom.ExtrapolationWarning, match="mu has 2 entries, .* trained with 1"):
        fastrom.solve(rom, [1.5, 7], 0.1, 5)


def test_a_state_of_another_basis_or_model_is_refused(burgers):
    model, snapshots = burgers
    shorter = fastrom.collect(model, snapshots.parameters, 0.25, 20)
    decays = [fastrom.FunctionModel(lambda x, t, mu, k=k: -k * x, lambda mu: [1.0]) for k in (1, 2)]
    for systems in [ReducedModel(model, fastrom.pod(s, 5)) for s in (snapshots, shorter)], decays:
        first, second = (Stepper(system, BURGERS_MU) for system in systems)
        first.step(0.25)
        with pytest.raises(fastrom.InputError, match="does not fit this stepper"):
            second.restore(first.save())


@pytest.mark.parametrize(
    ("dim", "options", "cause"),
    [
        (1, {}, "manifold itself misses .* raise dim"),
        (10, {"n_cells": 12, "method": "collocation"}, "the sample is the cause"),
    ],
)
def test_a_useless_model_is_named_with_its_cause(burgers, dim, options, cause):
    rom = ReducedModel(burgers[0], fastrom.pod(burgers[1], dim))
    with pytest.warns(fastrom.FastromWarning, match=f"of little use.*{cause}"):
        fastrom.hyperreduce(rom, burgers[1], **options)


def test_an_offset_does_not_hide_a_useless_model(burgers):
    inner = burgers[0]
    model = fastrom.FunctionModel(
        lambda x, t, mu: inner.velocity(x - 1e4, t, mu), lambda mu: np.full(48, 1e4 + 1)
    )
    snapshots = fastrom.collect(model, [(4.5, 0.02), (5, 0.02)], **SMALL_BURGERS_TIME)
    with pytest.warns(fastrom.FastromWarning, match="of little use"):
        fastrom.calibrate(ReducedModel(model, fastrom.pod(snapshots, 1)), snapshots)


def test_a_tight_tolerance_does_not_hide_the_error_of_a_square_sample(burgers):
    """With as many equations as unknowns, the residual is only what the solver leaves."""
    model, runs = burgers
    whole = ReducedModel(model, fastrom.pod(runs, 14))
    rom = fastrom.hyperreduce(whole, runs, n_cells=14, method="gappy")
    rom = fastrom.calibrate(rom, runs)
    usual, tight = (
        fastrom.solve(rom, BURGERS_MU, **SMALL_BURGERS_TIME, tolerance=tolerance)
        for tolerance in (None, 1e-12)
    )
    assert tight.stats.residual < 1e-3 * usual.stats.residual
    assert tight.error_estimate > usual.error_estimate / 10
