"""Each way in which a saved file is refused, and the parts that few files have."""

import re
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import fastrom
from fastrom._formats import snapshot_file
from fastrom._online.reduced_model import Remembered
from fastrom._solvers.grid import time_grid
from tests.helpers import FIXTURES, affine_decoder, rod

from .damage import REMOVED, edited, read_hdf5, read_zip, write_hdf5, write_zip

pytestmark = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
HEADER = "header.json"
POINTS = np.linspace(0, 1, 12)
TIME = {"dt": 0.1, "n_steps": 4}


def reaction(rate=1.0, start=lambda mu: np.zeros(12), **options):
    return fastrom.FunctionModel(
        lambda x, t, mu: rate * mu[0] * (1 + POINTS) - x**3 - x, start, **options
    )


@pytest.fixture(scope="module")
def runs():
    return fastrom.collect(reaction(), [1.0, 1.5, 2.0], **TIME)


def refusal(path, message):
    """Each names the file."""
    return pytest.raises(fastrom.InputError, match=f"{re.escape(path.name)}.*{message}")


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("model-v3", [HEADER, "format"], "fastrom-part", "not a 'fastrom-model' file"),
        ("model-v3", [HEADER, "map", "last_knot"], 10**19, "spans 10+ steps"),
        ("model-v3", [HEADER, "layout", "n_dofs"], 10**9, "10+ unknowns, and its data 40"),
        ("model-v3", [HEADER, "manifold", "layout", "n_dofs"], 10**8, "basis has shape"),
        ("model-v3", [HEADER, "dt"], -1, "dt must be positive"),
        ("model-v3", [HEADER, "absent", 0], 3, "number of parameters"),
        ("model-v3", [HEADER, "report", "error"], "small", "TypeError"),
        ("model-v3", ["calibration.npy"], np.empty((2, 0)), "calibration is empty"),
        ("model-v3", ["calibration.npy"], REMOVED, "calibration is missing"),
        ("model-v3", ["horizons.npy"], np.full((3, 2), 1e300), "not hold logarithms"),
        ("model-v3", ["parameters.npy"], np.empty((0, 2)), "training parameters is empty"),
        ("model-v2", [HEADER, "traced", "programs", "outputs", 0], 2, "does not (match|exist)"),
        ("model-v2", ["initial_state/outputs.npy"], np.zeros(3, "u4"), "not match its layout"),
        ("model-v1", ["encoder.onnx"], REMOVED, "broadcast"),
        ("interpolant-v2", ["paths.npy"], REMOVED, "paths is missing"),
        ("interpolant-v2", [HEADER, "interpolant", "kernel"], "smooth", "smooth"),
    ],
)
def test_a_damaged_model_is_refused_on_loading(name, place, value, message, tmp_path):
    path = tmp_path / "damaged.fastrom"
    write_zip(path, edited(read_zip(FIXTURES / f"{name}.fastrom"), place, value))
    with refusal(path, message):
        fastrom.load(path)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (["states"], np.zeros((63, 40), complex), "not a table of real numbers"),
        (["states"], np.full((63, 40), np.nan), "is nan at index"),
        (["lengths"], np.array([21, 21, 20]), "add up to 63"),
        (["times"], np.full(63, np.nan), "times is not finite"),
        (["parameters"], np.full((3, 1), b"one"), "parameters is not finite and real"),
        (["inputs"], REMOVED, "inputs is missing"),
        (["header", "steady"], True, "steady is True"),
        (["header", "layout", "n_dofs"], 10**9, "10+ unknowns, and its data 40"),
        (["header", "collection"], {"list of parameters": [[1]]}, "list of parameters"),
        (
            ["header", "collection"],
            {"list of parameters": [[1], [2], [3]], "signatures": [[1]]},
            "signatures do not match",
        ),
        (["times"], h5py.SoftLink("/solver_times"), "is a link"),
    ],
)
def test_damaged_snapshots_are_refused_on_reading(place, value, message, tmp_path):
    path = tmp_path / "damaged.h5"
    write_hdf5(path, edited(read_hdf5(FIXTURES / "snapshots-v2.h5"), place, value))
    with refusal(path, message):
        fastrom.read_snapshots(path)


def test_a_lost_member_does_not_leave_another_model(tmp_path):
    path = tmp_path / "rom"
    fastrom.load(FIXTURES / "model-v3.fastrom").save(path)
    write_zip(path, edited(read_zip(path), ["opening/box.npy"], REMOVED))
    with refusal(path, r"opening/box\.npy is missing"):
        fastrom.load(path)


@pytest.mark.parametrize(
    ("offset", "message"),
    [(len("opening/box.np"), "File name in directory"), (-13, "directory is damaged")],
    ids=["the name's suffix", "the length of the comment"],
)
def test_a_damaged_zip_directory_hides_no_member(offset, message, tmp_path):
    data = bytearray((FIXTURES / "model-v3.fastrom").read_bytes())
    data[data.rindex(b"opening/box.npy") + offset] ^= 0x08
    (path := tmp_path / "rom").write_bytes(data)
    with refusal(path, message):
        fastrom.load(path)


def test_arrays_in_another_byte_order_or_precision_are_converted(tmp_path):
    original = FIXTURES / "model-v2.fastrom"
    parts = read_zip(original)
    for name, part in parts.items():
        if isinstance(part, np.ndarray):
            parts[name] = part.astype(part.dtype.newbyteorder(">"))
    parts["basis.npy"] = parts["basis.npy"].astype(np.longdouble)
    write_zip(tmp_path / "rom", parts)
    found, expected = (
        fastrom.solve(fastrom.load(path), [1.5], inputs=np.sin)
        for path in (tmp_path / "rom", original)
    )
    np.testing.assert_array_equal(found.states, expected.states)


def test_a_file_of_another_kind_is_not_called_damaged(tmp_path):
    path = tmp_path / "other"
    shutil.copy(FIXTURES / "snapshots-v3.h5", path)
    with refusal(path, "is an HDF5 file"):
        fastrom.load(path)
    path.write_bytes(b"1,2,3")
    with refusal(path, "in another format"):
        fastrom.load(path)
    with refusal(path, "not a fastrom snapshot file"):
        fastrom.collect(reaction(), [1.0], **TIME, path=path)
    zipfile.ZipFile(path, "w").close()
    with refusal(path, "another kind of zip archive"):
        fastrom.load(path)


def test_a_traced_model_with_a_mass_survives_and_knows_its_source(runs, tmp_path):
    options = {"mass": sp.diags([1 + POINTS, 0.1 * POINTS[1:]], [0, 1])}
    rom = fastrom.ReducedModel(fastrom.trace(reaction(**options), [1.5]), fastrom.pod(runs, 3))
    rom.save(path := tmp_path / "rom")
    expected = fastrom.solve(rom, [1.2], **TIME).states
    for model in None, reaction(**options):
        found = fastrom.solve(fastrom.load(path, model), [1.2], **TIME)
        np.testing.assert_array_equal(found.states, expected)
    with pytest.raises(fastrom.InputError, match="does not match the traced model"):
        fastrom.load(path, reaction(rate=2.0, **options))


def test_a_start_that_cannot_be_traced_is_asked_for(runs, tmp_path):
    model = reaction(start=lambda mu: np.full(12, 0.01 * len(str(float(mu[0])))))
    with pytest.warns(fastrom.FastromWarning, match="cannot trace initial_state"):
        rom = fastrom.ReducedModel(fastrom.trace(model, [1.5]), fastrom.pod(runs, 3))
    rom.save(path := tmp_path / "rom")
    with refusal(path, "model=my_model"):
        fastrom.load(path)
    found, expected = (fastrom.solve(r, [1.25], **TIME) for r in (fastrom.load(path, model), rom))
    np.testing.assert_array_equal(found.states, expected.states)


def test_a_manifold_without_training_data_is_saved(runs, tmp_path):
    basis = fastrom.pod(runs, 3).jacobian(np.zeros(3))
    manifold = fastrom.manifold_from_onnx(affine_decoder(basis), initial_latent=np.zeros(3))
    rom = fastrom.ReducedModel(fastrom.trace(reaction(), [1.5]), manifold)
    rom.save(tmp_path / "rom")
    found = fastrom.solve(fastrom.load(tmp_path / "rom", reaction()), [1.2], **TIME)
    np.testing.assert_array_equal(found.states, fastrom.solve(rom, [1.2], **TIME).states)


def test_a_steady_model_remembers_that_it_is(tmp_path):
    steady_runs = fastrom.collect(reaction(), [1.0, 1.5, 2.0], steady=True)
    rom = fastrom.ReducedModel(fastrom.trace(reaction(), [1.5]), fastrom.pod(steady_runs, 3))
    rom.remembered = Remembered(time_grid(steady=True), time_grid(steady=True), 1e-8)
    rom.save(tmp_path / "rom")
    solution = fastrom.solve(fastrom.load(tmp_path / "rom"), [1.5])
    np.testing.assert_allclose(solution.states, steady_runs.trajectory(1), rtol=1e-7)


def test_a_shipped_model_is_found_by_name():
    assert fastrom.pretrained("flame-factored").manifold.dim == 3
    with pytest.raises(fastrom.InputError, match="choose one of 'burgers1d-conv'"):
        fastrom.pretrained("flame")


def test_a_fitted_model_takes_only_a_simulator_of_its_size():
    simulator = rod()
    assert fastrom.load(FIXTURES / "model-v3.fastrom", simulator).model is simulator
    with pytest.raises(fastrom.InputError, match="has other sizes"):
        fastrom.load(FIXTURES / "model-v3.fastrom", rod(driven=True))


def test_a_collection_leaves_a_folder_of_other_files_alone(tmp_path):
    (tmp_path / "runs.h5.parts").mkdir()
    (tmp_path / "runs.h5.parts" / "notes").touch()
    with pytest.raises(fastrom.InputError, match="holds other files"):
        fastrom.collect(reaction(), [1.0], **TIME, path=tmp_path / "runs.h5")


def test_a_collection_with_inputs_is_not_resumed_with_others(tmp_path):
    model = fastrom.FunctionModel(lambda x, t, mu, u: u[0] - mu[0] * x, np.copy, n_inputs=1)
    fastrom.collect(model, [1.0], **TIME, inputs=np.sin, path=tmp_path / "runs.h5")
    with pytest.raises(fastrom.InputError, match="different set of inputs"):
        fastrom.collect(model, [1.0], **TIME, inputs=np.cos, path=tmp_path / "runs.h5")


def test_a_collection_with_a_damaged_fingerprint_is_not_resumed(tmp_path):
    path = tmp_path / "runs.h5"
    fastrom.collect(reaction(), [1.0], **TIME, path=path)
    write_hdf5(path, edited(read_hdf5(path), ["header", "collection", "model behaviour"], 7))
    with refusal(path, "different model behaviour"):
        fastrom.collect(reaction(), [1.0], **TIME, path=path)


def test_states_on_disk_notice_a_new_file(runs, monkeypatch, tmp_path):
    monkeypatch.setattr(snapshot_file, "LARGEST_IN_MEMORY", 0)
    runs.save(path := tmp_path / "runs.h5")
    opened = fastrom.read_snapshots(path)
    np.testing.assert_array_equal(opened.states, runs.states)
    shutil.copy(FIXTURES / "snapshots-v2.h5", path)
    with refusal(path, "has changed since it was opened"):
        opened.trajectory(0)


def test_a_limit_on_the_size_of_files_is_an_error_of_ours(runs, tmp_path):
    resource = pytest.importorskip("resource")
    runs.save(path := tmp_path / "runs.h5")
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for size in 100, len(before) - 100:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            with pytest.raises(fastrom.FastromError, match="File too large"):
                runs.save(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before


def test_a_damaged_or_closed_stepper_state_is_refused(tmp_path):
    stepper = fastrom.Stepper(fastrom.load(FIXTURES / "model-v3.fastrom"), (0.8, 1.7))
    saved = stepper.save()
    with pytest.raises(fastrom.InputError, match="'steps' does not fit"):
        stepper.restore(saved | {"steps": np.array([0.5, 0])})
    np.savez(path := tmp_path / "state.npz", **saved)
    path.write_bytes(path.read_bytes().replace(saved["mus"].tobytes(), bytes(32), 1))
    with np.load(path) as damaged, pytest.raises(fastrom.InputError, match=r"corrupted.*CRC"):
        stepper.restore(damaged)
    with pytest.raises(fastrom.InputError, match="closed"):
        stepper.restore(damaged)
