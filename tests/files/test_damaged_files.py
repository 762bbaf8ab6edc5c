"""A damaged file is refused with an error of our own, or else works. Nothing else may happen."""

import contextlib
import io
import shutil
import sys
import tempfile
import traceback
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp

import fastrom
from fastrom import FastromError
from fastrom._command.main import main
from fastrom._formats.parts import Parts
from tests.helpers import BURGERS_MU, FIXTURES

from . import damage

SAMPLE_SIZE = 40
BURGERS_TIME = {"dt": 0.5, "n_steps": 4}
POINTS = np.linspace(0, 1, 12)


class Subject(NamedTuple):
    """A sound file, how to take it apart and put it together, and what a user does with it."""

    path: Path
    use: object
    read: object = damage.read_zip
    write: object = damage.write_zip


def use_model(path, mu, **time):
    rom = fastrom.load(path)
    solution = fastrom.solve(rom, mu, **time)
    assert not np.isnan(solution.states).any()
    repr(rom)
    repr(solution)
    rom.manifold.encode(solution.states[-1])
    rom.save(path.with_suffix(".again"))
    if isinstance(rom, fastrom.ReducedModel):
        repr(rom.report)
        str(rom.sampling)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        main(["info", str(path)])
    return solution.states, solution.outputs, solution.error_estimate


def use_snapshots(path):
    snapshots = fastrom.read_snapshots(path)
    repr(snapshots)
    snapshots.save(path.with_suffix(".again"))
    manifold = fastrom.pod(snapshots, 2)
    assert np.isfinite(manifold.latent_box).all()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        main(["info", str(path)])
    if snapshots.inputs is None and snapshots.lengths.size > 2:
        fastrom.interpolate(manifold, snapshots)
    return snapshots.states, snapshots.times, snapshots.parameters, snapshots.inputs


def use_stepper_state(path, make, dt):
    stepper = make()
    with open(path, "rb") as file:
        try:
            saved = np.load(file)
        except Exception:  # That is NumPy's to report, before fastrom has seen the file.
            raise fastrom.InputError("not an archive") from None
        stepper.restore(saved)
    stepper.step(dt)
    assert not np.isnan(stepper.state).any()
    stepper.restore(stepper.save())
    return stepper.state, stepper.time, stepper.error_estimate


def saved_model(rom, folder, mu, **time):
    rom.save(folder / "sound.fastrom")
    return Subject(folder / "sound.fastrom", partial(use_model, mu=mu, **time))


def released_model(name, mu, folder, **time):
    return Subject(FIXTURES / f"{name}.fastrom", partial(use_model, mu=mu, **time))


def conservative_model(folder):
    model = fastrom.problems.Burgers1D(16)
    runs = fastrom.collect(model, [(4.3, 0.02), (5.5, 0.02)], **BURGERS_TIME)
    weights = sp.diags([0.1, 1.0, 0.1], [-1, 0, 1], shape=(16, 16))
    rom = fastrom.ReducedModel(model, fastrom.pod(runs, 4), weights=weights, conserve=2)
    return saved_model(rom, folder, BURGERS_MU, **BURGERS_TIME)


def reaction(**options):
    return fastrom.FunctionModel(
        lambda x, t, mu: mu[0] * (1 + POINTS) - x - x**3, lambda mu: np.zeros(12), **options
    )


def traced_model_with_a_mass(folder):
    model = fastrom.trace(reaction(mass=sp.diags(1 + POINTS)), [1.5])
    runs = fastrom.collect(model, [1.0, 1.5, 2.0], 0.1, 6)
    rom = fastrom.ReducedModel(model, fastrom.pod(runs, 3))
    return saved_model(rom, folder, [1.2], dt=0.1, n_steps=3)


def steady_runs():
    return fastrom.collect(reaction(), np.linspace(1, 2, 5)[:, None], steady=True)


def steady_model(folder):
    rom = fastrom.ReducedModel(fastrom.trace(reaction(), [1.5]), fastrom.pod(steady_runs(), 3))
    return saved_model(rom, folder, [1.2], steady=True)


def steady_interpolant(folder):
    runs = steady_runs()
    return saved_model(fastrom.interpolate(fastrom.pod(runs, 3), runs), folder, [1.2])


def snapshot_file(path):
    return Subject(path, use_snapshots, damage.read_hdf5, damage.write_hdf5)


def steady_snapshots(folder):
    steady_runs().save(folder / "sound.h5")
    return snapshot_file(folder / "sound.h5")


def collect_into(path):
    return fastrom.collect(reaction(), [1.0, 2.0, 3.0], 0.1, 3, path=path).states


def finished_collection(folder):
    collect_into(folder / "sound.h5")
    return snapshot_file(folder / "sound.h5")._replace(use=collect_into)


def interrupted_collection(folder):
    with mock.patch.object(Parts, "remove"):
        collect_into(folder / "runs.h5")
    parts = folder / "runs.h5.parts"

    def resume(path):
        target = path.with_name("resumed.h5")
        target.unlink(missing_ok=True)
        shutil.copytree(parts, f"{target}.parts", dirs_exist_ok=True)
        shutil.copy(path, f"{target}.parts/000001.done")
        return collect_into(target)

    return Subject(parts / "000001.done", resume)


def stepper_state(name, model, dt, *arguments, **options):
    rom = fastrom.load(FIXTURES / f"{model}.fastrom")
    make = partial(fastrom.Stepper, rom.model if "full" in name else rom, *arguments, **options)
    return Subject(FIXTURES / f"{name}.npz", partial(use_stepper_state, make=make, dt=dt))


def current_stepper_state(folder):
    subject = stepper_state("stepper-v2", "model-v2", 0.05, [1.5], "bdf2", inputs=np.sin)
    stepper = subject.use.keywords["make"]()
    for _ in range(3):
        stepper.step(0.05)
    np.savez(folder / "sound.npz", **stepper.save())
    return subject._replace(path=folder / "sound.npz")


SUBJECTS = {
    "network": partial(released_model, "model-v1", (5, 0.02), **BURGERS_TIME, scheme="bdf2"),
    "traced": partial(released_model, "model-v2", [1.5], inputs=np.sin),
    "fitted": partial(released_model, "model-v3", (0.8, 1.7)),
    "conservative": conservative_model,
    "mass": traced_model_with_a_mass,
    "steady": steady_model,
    "interpolant": partial(released_model, "interpolant-v2", [1.5]),
    "steady interpolant": steady_interpolant,
    "snapshots 1": lambda _: snapshot_file(FIXTURES / "snapshots-v1.h5"),
    "snapshots 2": lambda _: snapshot_file(FIXTURES / "snapshots-v2.h5"),
    "snapshots 3": lambda _: snapshot_file(FIXTURES / "snapshots-v3.h5"),
    "steady snapshots": steady_snapshots,
    "collection": finished_collection,
    "part of a collection": interrupted_collection,
    "stepper 1": lambda _: stepper_state("stepper-reduced-v1", "model-v1", 0.5, (5, 0.02), "bdf2"),
    "full stepper": lambda _: stepper_state("stepper-full-v1", "model-v1", 0.5, (5, 0.02), "bdf2"),
    "stepper 2": lambda _: stepper_state(
        "stepper-v2", "model-v2", 0.05, [1.5], "bdf2", inputs=np.sin
    ),
    "fitted stepper": lambda _: stepper_state("stepper-v3", "model-v3", 0.3, (0.8, 1.7)),
    "stepper": current_stepper_state,
}


def raw_errors(subject, folder, chosen):
    """A line for each of the `chosen` mutations that ends in an error that is not ours."""
    path = folder / f"damaged{subject.path.suffix}"
    for description, mutate in chosen:
        subject.write(path, mutate())
        try:
            with warnings.catch_warnings(action="ignore"):
                subject.use(path)
        except FastromError:
            pass
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            yield f"{description}: {error!r:.100} in {Path(place.filename).name}:{place.lineno}"


@pytest.fixture(scope="module", params=SUBJECTS)
def subject(request, tmp_path_factory):
    return SUBJECTS[request.param](tmp_path_factory.mktemp("sound"))


@pytest.fixture
def sound_result(subject, tmp_path):
    """Also shows that the way of rewriting a file does not itself damage it."""
    path = tmp_path / f"rewritten{subject.path.suffix}"
    subject.write(path, subject.read(subject.path))
    with warnings.catch_warnings(action="ignore"):
        return subject.use(path)


def test_an_edited_file_is_refused_or_works(subject, sound_result, rng, tmp_path):
    every = list(damage.mutations(subject.read(subject.path)))
    chosen = [every[i] for i in rng.choice(len(every), SAMPLE_SIZE, replace=False)]
    assert list(raw_errors(subject, tmp_path, chosen)) == []


def test_a_flipped_bit_or_a_cut_never_changes_a_result(subject, sound_result, rng, tmp_path):
    data = subject.path.read_bytes()
    path = tmp_path / f"damaged{subject.path.suffix}"
    # No checksum covers the directory at the end of a zip archive.
    versions = [data[:-1500] + damage.flipped(data[-1500:], rng) for _ in range(6)]
    versions += [damage.flipped(data, rng) for _ in range(6)]
    versions += [data[:size] for size in rng.integers(len(data), size=3)]
    for version in versions:
        path.write_bytes(version)
        with contextlib.suppress(FastromError), warnings.catch_warnings(action="ignore"):
            np.testing.assert_equal(subject.use(path), sound_result)


def try_every_mutation(names):
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            subject = SUBJECTS[name](Path(folder))
            every = list(damage.mutations(subject.read(subject.path)))
            print(f"{name}: {len(every)} mutations", flush=True)
            for line in raw_errors(subject, Path(folder), every):
                print("   ", line, flush=True)


if __name__ == "__main__":
    try_every_mutation(sys.argv[1:] or SUBJECTS)
