"""What has been released keeps working: names, signatures, flags and saved files."""

import inspect
import json
import pkgutil
import shutil

import numpy as np
import pytest

import fastrom
from fastrom._command.parser import build_parser
from tests.fixtures import make_release_3 as release_3
from tests.fixtures.make_reduction_2 import CALL, MODEL, Counting
from tests.helpers import FIXTURES

RELEASES = [json.loads(path.read_text()) for path in sorted(FIXTURES.glob("released-*.json"))]


@pytest.mark.parametrize(
    ("name", "signature"), [pair for each in RELEASES for pair in each["names"].items()]
)
def test_a_released_name_takes_its_released_arguments(name, signature):
    found = pkgutil.resolve_name(name)
    if signature is None:
        return
    old = inspect.signature(eval(f"lambda {signature[1:-1]}: 0")).parameters
    new = inspect.signature(found).parameters
    for place, (key, was) in enumerate(old.items()):
        assert new[key].kind == was.kind
        assert was.kind != was.POSITIONAL_OR_KEYWORD or list(new).index(key) == place
        assert was.default is was.empty or new[key].default == was.default
    added = [now for key, now in new.items() if key not in old]
    assert [now.name for now in added if now.default is now.empty] == []


def test_released_flags_remain():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, flags in [pair for each in RELEASES for pair in each["flags"].items()]:
        assert set(flags) <= set(commands[name]._option_string_actions)


def test_released_attributes_remain():
    rom = fastrom.load(FIXTURES / "model-v1.fastrom")
    snapshots = fastrom.read_snapshots(FIXTURES / "snapshots-v1.h5")
    solution = fastrom.solve(rom, (5, 0.02), 0.5, 20, "bdf2")
    report = fastrom.load(FIXTURES / "model-v2.fastrom").report
    for thing, names in [
        (rom, "model manifold projection device sampling report"),
        (report, "error tolerance speedup advice online_seconds full_seconds offline_seconds"),
        (report, "failures met break_even"),
        (rom.model, "n_dofs n_channels grid n_inputs"),
        (rom.sampling, "cells method error tolerance n_regions"),
        (rom.manifold, "architecture training"),
        (snapshots, "times parameters steady failures inputs"),
        (snapshots.failures[0], "index mu message"),
        (solution, "mu times latent probes failure error_estimate warnings"),
        (solution.stats, "seconds device linear_solver residual penalty_steps"),
        (solution.stats, "evaluations stop_reasons"),
    ]:
        assert [name for name in names.split() if not hasattr(thing, name)] == []


@pytest.mark.parametrize("kind", ["full", "reduced"])
def test_a_version_1_stepper_state_continues(kind):
    rom = fastrom.load(FIXTURES / "model-v1.fastrom")
    system = rom if kind == "reduced" else rom.model
    stepper = fastrom.Stepper(system, (4.5, 0.02), "bdf2")
    with np.load(FIXTURES / f"stepper-{kind}-v1.npz") as saved:
        stepper.restore(saved)
    stepper.step(0.5)
    expected = fastrom.solve(system, (5, 0.02), 0.5, 20, "bdf2").states[8]
    np.testing.assert_allclose(stepper.state, expected, rtol=2e-5)


def test_a_version_1_collection_resumes(tmp_path):
    shutil.copytree(FIXTURES / "collection-v1.h5.parts", tmp_path / "s.h5.parts")
    calls = []

    def velocity(x, t, mu):
        calls.append(mu[0])
        return -mu[0] * x**2

    model = fastrom.FunctionModel(velocity, lambda mu: [1.0, 2.0])
    resumed = fastrom.collect(model, [1, 2, 3], 0.1, 5, path=tmp_path / "s.h5")
    assert calls.count(2) < calls.count(3) / 2
    np.testing.assert_allclose(
        resumed.states, fastrom.collect(model, [1, 2, 3], 0.1, 5).states, 1e-7
    )


def test_a_version_1_checkpoint_resumes(tmp_path):
    from fastrom_training import train

    snapshots = fastrom.read_snapshots(FIXTURES / "snapshots-v1.h5")
    path = shutil.copy(FIXTURES / "checkpoint-v1.zip", tmp_path)
    settings = {"steps": 20, "hidden": (4,), "modes": 4, "progress": False}
    resumed = train(snapshots, 2, "factored", checkpoint=path, **settings).training
    whole = train(snapshots, 2, "factored", **settings).training
    assert resumed["step"] == 20
    assert resumed["validation_loss"] == pytest.approx(whole["validation_loss"], rel=0.05)


def test_the_version_2_files_open_whole():
    snapshots = fastrom.read_snapshots(FIXTURES / "snapshots-v2.h5")
    rom, truth = fastrom.load(FIXTURES / "model-v2.fastrom"), snapshots.trajectory(1)
    solution = fastrom.solve(rom, [1.5], inputs=snapshots.inputs[1])
    assert fastrom.relative_error(solution, truth) < rom.report.error < 1e-3
    np.testing.assert_allclose(solution.outputs[:, 0], solution.decode(rows="heat").mean(axis=1))
    assert rom.layout.mesh.is_like(snapshots.layout.mesh)
    guess = fastrom.load(FIXTURES / "interpolant-v2.fastrom")
    assert fastrom.relative_error(fastrom.solve(guess, [1.5]), truth) < 1e-4
    stepper = fastrom.Stepper(rom, [1.0], "bdf2", inputs=np.sin)
    with np.load(FIXTURES / "stepper-v2.npz") as saved:
        stepper.restore(saved)
    stepper.step(0.05)
    expected = fastrom.solve(rom, [1.5], inputs=np.sin, tolerance=1e-9).states[8]
    np.testing.assert_allclose(stepper.state, expected, rtol=2e-6)


def test_the_version_3_files_open_whole():
    runs = fastrom.read_snapshots(FIXTURES / "snapshots-v3.h5")
    rom, mu = fastrom.load(FIXTURES / "model-v3.fastrom"), {"conductivity": 0.8, "loss": 1.7}
    solution, stepper = fastrom.solve(rom, mu), fastrom.Stepper(rom, mu)
    assert runs.names == rom.model.names
    assert fastrom.field_errors(solution.states[::10], runs.states)["state"] < rom.report.error
    with np.load(FIXTURES / "stepper-v3.npz") as saved:
        stepper.restore(saved)
    stepper.step(0.3)
    np.testing.assert_allclose(stepper.outputs, solution.outputs[50], rtol=1e-12)


def test_a_version_2_reduction_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "reduction-v2", tmp_path / "kept")
    with Counting(1) as resuming, Counting(1) as anew:
        resumed = fastrom.reduce(MODEL, **CALL, folder=folder, executor=resuming)
        fastrom.reduce(MODEL, **CALL, executor=anew)
    assert resumed.report.met
    assert resuming.count <= anew.count - 12  # It was stopped with two of its 14 under way.


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
@pytest.mark.parametrize("name", ["sampled", "coordinate", "interpolant"])
def test_a_version_3_model_gives_what_its_release_gave(name):
    model = fastrom.load(FIXTURES / f"{name}-v3.fastrom")
    steps = () if name == "interpolant" else (release_3.DT, release_3.N_STEPS, "bdf2")
    with np.load(FIXTURES / "results-v3.npz") as released:
        expected = released[name]
    found = fastrom.solve(model, release_3.MU, *steps).states
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-6)


@pytest.mark.parametrize("name", ["sampled", "stepping"])
def test_a_version_3_stepper_state_continues(name):
    system = release_3.STEPPING
    options = {"inputs": np.cos}
    if name == "sampled":
        system = fastrom.load(FIXTURES / "sampled-v3.fastrom")
        options = {"scheme": "bdf2"}
    stepper = fastrom.Stepper(system, [1.0], **options)
    with np.load(FIXTURES / f"stepper-{name}-v3.npz") as saved:
        stepper.restore(saved)
    stepper.step(release_3.DT)
    expected = fastrom.solve(system, release_3.MU, release_3.DT, release_3.N_STEPS, **options)
    np.testing.assert_allclose(stepper.state, expected.states[8], rtol=0, atol=2e-6)


def test_a_version_3_collection_resumes(tmp_path):
    shutil.copytree(FIXTURES / "collection-v3.h5.parts", tmp_path / "s.h5.parts")
    with Counting(1) as executor:
        resumed = release_3.collect_driven(tmp_path / "s.h5", executor)
    assert executor.count == 2
    np.testing.assert_allclose(resumed.states, release_3.collect_driven(None, None).states, 1e-13)


def test_a_version_3_reduction_resumes_without_repeating_a_run(tmp_path):
    folder = shutil.copytree(FIXTURES / "reduction-v3", tmp_path / "kept")
    runs = {path: path.read_bytes() for path in folder.glob("*.h5")}
    rom = fastrom.reduce(release_3.STEPPING, **release_3.REDUCTION, folder=folder)
    assert rom.report.met
    assert all(path.read_bytes() == content for path, content in runs.items())
    made = [fastrom.read_snapshots(path) for path in folder.glob("*.h5") if path not in runs]
    assert sum(each.lengths.size for each in made) <= 3  # It was stopped after 9 of its 12 runs.
