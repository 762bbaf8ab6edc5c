"""Simulators that step, and the rules that are fitted to them or to their runs."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastrom
from fastrom import StepModel, Stepper, reduce, solve
from fastrom._command.main import main
from fastrom._offline.reduction.strategies import STRATEGIES
from tests.conftest import FITTING
from tests.helpers import ROD_BOUNDS, ROD_STEPS, central_differences, rod, rod_step, worst

MU, TIMES = np.array([0.8, 1.7]), 0.01 * np.arange(ROD_STEPS + 1)
SIGNAL = TIMES, 0.5 + 0.4 * np.sin(9 * TIMES)[:, None]


@pytest.mark.parametrize(
    ("step", "start"),
    [
        (lambda x, t, mu: mu[0] * x, lambda mu: np.ones((2, 2))),
        (lambda x, t, mu: x.__imul__(mu[0]), lambda mu: np.ones(4)),
        (lambda x, t, mu: (mu[0] * x[0], mu[0] * x[1]), lambda mu: (np.ones(3), 1.0)),
        (lambda x, t, mu: x.update(a=mu[0] * x["a"]), lambda mu: {"a": np.ones(4)}),
        (lambda x, t, mu: mu[0] * x, lambda mu: np.full(2, 1 + 1j)),
    ],
)
def test_a_state_can_have_any_form(step, start):
    states = solve(StepModel(step, start, 0.1), [0.5], n_steps=3).states
    np.testing.assert_array_equal(states, np.outer(0.5 ** np.arange(4), np.ones(4)))


def test_it_meets_the_tolerance_at_fresh_points_and_stays_in_its_region(fitted, rng):
    mus = rng.uniform(*np.transpose(list(ROD_BOUNDS.values())), (200, 2))
    solutions = fastrom.solve_many(fitted, mus)
    errors = [worst(each, solve(rod(), each.mu, n_steps=ROD_STEPS)) for each in solutions[:8]]
    assert fitted.report.met
    assert max(errors) < min(5e-3, 3 * fitted.report.error)
    assert not any(each.warnings for each in solutions)
    assert fitted.report.n_runs <= 30 < fitted.report.n_probes


def test_it_follows_new_signals(driven):
    truth = solve(rod(driven=True), MU, n_steps=ROD_STEPS, inputs=SIGNAL)
    assert worst(solve(driven, MU, inputs=SIGNAL), truth) < 5e-3


def test_leaving_the_region_is_flagged_and_stays_finite(driven):
    with pytest.warns(fastrom.ExtrapolationWarning):
        solution = solve(driven, MU, n_steps=20 * ROD_STEPS, inputs=[30.0])
    assert "latent" in solution.warnings
    assert np.isfinite(solution.states).all()


def test_it_loads_without_the_simulator_and_steps_as_it_solves(fitted, tmp_path):
    fitted.save(tmp_path / "rom")
    loaded, expected = fastrom.load(tmp_path / "rom"), solve(fitted, MU)
    stepper = Stepper(loaded, MU)
    for _ in range(3):
        stepper.step(0.01)
    other = Stepper(loaded, MU)
    other.restore(stepper.save())
    other.step(0.47)
    np.testing.assert_allclose(other.state, expected.states[50], rtol=1e-13)
    np.testing.assert_allclose(other.outputs, expected.outputs[50], rtol=1e-13)


def test_sensitivities_are_those_of_the_simulator(fitted):
    derivatives = central_differences(
        lambda mu: solve(rod(), mu, n_steps=ROD_STEPS).states[-1], MU, 1e-4
    )
    found = solve(fitted, MU, sensitivities=True).sensitivity()[-1]
    assert np.linalg.norm(found - derivatives) < 0.03 * np.linalg.norm(derivatives)


def test_it_can_be_calibrated_on_other_runs(fitted):
    runs = fastrom.collect(rod(), [(0.6, 1.1), (1.0, 1.9), (1.4, 1.4)], n_steps=ROD_STEPS)
    solution = solve(fastrom.calibrate(fitted, runs), MU)
    assert 0.2 < solution.error_estimate / worst(solution, solve(rod(), MU, n_steps=ROD_STEPS)) < 5


def test_rejected_probes_do_not_stop_it():
    calls = itertools.count()

    def picky(state, t, mu):
        off_its_runs = t > 0 and state["T"][0] != 301
        if off_its_runs and (call := next(calls)) % 10 == 0:
            state["T"][:] = np.nan if call % 20 else {}["refused"]
        else:
            rod_step(state, t, mu)

    assert reduce(rod(picky), ROD_BOUNDS, **FITTING, max_runs=20).report.met
    assert next(calls) > 100


@pytest.mark.parametrize("kind", ["random numbers", "keeps"])
def test_chance_and_hidden_state_are_found(kind, rng):
    earlier = {"T": 300.0}

    def step(state, t, mu):
        extra = rng.normal(size=40) if kind == "random numbers" else state["T"] - earlier["T"]
        earlier["T"] = state["T"].copy()
        rod_step(state, t, mu)
        state["T"] += 0.01 * extra

    with pytest.raises(fastrom.InputError, match=kind):
        reduce(rod(step), ROD_BOUNDS, **FITTING)


def test_runs_and_probes_go_through_the_executor_and_resume(tmp_path):
    class Counting(ThreadPoolExecutor):
        count = 0

        def submit(self, *arguments):
            self.count += 1
            return super().submit(*arguments)

    call = FITTING | {"max_runs": 12, "folder": tmp_path}
    with Counting(1) as first, Counting(1) as second:
        reports = [
            reduce(rod(), ROD_BOUNDS, **call, executor=each).report for each in (first, second)
        ]
    assert first.count > reports[0].n_runs == 12
    assert second.count == 0
    assert reports[1].error == pytest.approx(reports[0].error, 1e-6)


def test_a_local_step_that_traces_can_be_projected(monkeypatch):
    monkeypatch.setattr(STRATEGIES, "_places", {"traced_step": "traced_step:TRACED_STEP"})
    x = np.linspace(0, 1, 300)
    model = StepModel(
        lambda u, t, mu: u + mu[0] * np.diff(np.pad(u, 1, "edge"), 2) - 0.01 * u**2,
        lambda mu: np.exp(-300 * (x - 0.4) ** 2),
        0.01,
    )
    rom = reduce(model, [(0.2, 0.4)], **FITTING, max_runs=16)
    assert rom.sampling.cells.size < 40
    assert worst(solve(rom, [0.33]), solve(model, [0.33], n_steps=ROD_STEPS)) < 5e-3


def test_runs_alone_give_a_model_that_follows_new_signals(rng):
    model, mus = rod(driven=True), rng.uniform(*np.transpose(list(ROD_BOUNDS.values())), (24, 2))
    signals = [
        (TIMES, 0.5 + 0.5 * np.sin(a * TIMES + b)[:, None]) for a, b in rng.uniform(2, 14, (24, 2))
    ]
    rom = reduce(
        fastrom.collect(model, mus, n_steps=ROD_STEPS, inputs=signals),
        tolerance=2e-2,
        progress=False,
    )
    assert rom.report.met
    assert (
        worst(
            solve(rom, MU, inputs=SIGNAL).states,
            solve(model, MU, n_steps=ROD_STEPS, inputs=SIGNAL).states,
        )
        < 1e-2
    )


def test_the_command_reduces_a_solvers_files(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    mus = np.c_[rng.permutation(np.linspace(0.5, 1.5, 12)), np.full(12, 1.5)]
    for i, mu in enumerate(mus):
        np.save(f"run{i}.npy", solve(rod(), mu, n_steps=ROD_STEPS).states)
    np.save("mus.npy", mus)
    given = "run*.npy --mu-file mus.npy --dt 0.01 --n-dofs 40 --tolerance 0.01 --output rom"
    assert main(["reduce", *given.split()]) == 0
    assert (
        worst(
            solve(fastrom.load("rom"), (0.9, 1.5)).states,
            solve(rod(), (0.9, 1.5), n_steps=ROD_STEPS).states,
        )
        < 1e-2
    )
    assert main(["solve", "rom", "--mu", "0.9,1.5", "--compare"]) == 1
