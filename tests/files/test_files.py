import base64
import json
import os
import shutil
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

import fastrom
from fastrom import FastromError, ReducedModel
from tests.helpers import (
    BURGERS_MU,
    FIXTURES,
    FLAME_MU,
    HEAT_MUS,
    HEAT_TIME,
    SMALL_FLAME_TIME,
    Heat,
)


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(FIXTURES / "model-v1.fastrom", tmp_path))


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {entry: archive.read(entry) for entry in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for entry, data in members.items():
            archive.writestr(entry, data)


def test_files_of_format_version_1_open_whole():
    rom = fastrom.load(FIXTURES / "model-v1.fastrom")
    snapshots = fastrom.read_snapshots(FIXTURES / "snapshots-v1.h5")
    assert (rom.manifold.dim, rom.sampling.cells.size, rom.manifold.training["seed"]) == (2, 10, 0)
    assert snapshots.parameters.tolist() == [[4.5, 0.02], [5.0, 0.02], [5.5, 0.02]]
    assert snapshots.failures[0].mu == (4.5, 50.0)
    truth = fastrom.solve(rom.model, (5.0, 0.02), 0.5, 20, "bdf2")
    np.testing.assert_allclose(snapshots.trajectory(1), truth.states, rtol=1e-7)
    np.testing.assert_array_equal(snapshots.times[:21], truth.times)
    solution = fastrom.solve(rom, (5.0, 0.02), 0.5, 20, "bdf2")
    assert fastrom.relative_error(solution, truth) <= 1.01 * rom.sampling.error < 0.02
    assert 0 < solution.error_estimate < 0.05


@pytest.mark.parametrize("method", ["ecsw", "gappy"])
def test_a_sampled_model_survives_saving(flame, flame_factored, method, tmp_path):
    rom = fastrom.hyperreduce(
        ReducedModel(flame[0], flame_factored), flame[1], n_cells=60, method=method
    )
    rom.save(tmp_path / "rom")
    before, after = (
        fastrom.solve(r, FLAME_MU, **SMALL_FLAME_TIME)
        for r in (rom, fastrom.load(tmp_path / "rom"))
    )
    np.testing.assert_array_equal(before.states, after.states)
    assert before.error_estimate == after.error_estimate


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
def test_a_users_model_must_be_passed_back_in(tmp_path):
    heat, path = Heat(), tmp_path / "rom"
    manifold = fastrom.pod(fastrom.collect(heat.model(), HEAT_MUS, **HEAT_TIME), 5)
    rom = ReducedModel(heat.model(), manifold, weights=-heat.laplacian, conserve=1)
    rom.save(path)
    before, after = (
        fastrom.solve(r, 0.12, **HEAT_TIME) for r in (rom, fastrom.load(path, heat.model()))
    )
    np.testing.assert_array_equal(before.states, after.states)
    with pytest.raises(FastromError, match="model=my_model"):
        fastrom.load(path)
    with pytest.raises(FastromError, match="does not match"):
        fastrom.load(path, Heat(31).model())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "format version 4, newer than the 3 .* upgrade fastrom"),
        ({"problem": {"name": "os.system", "settings": {}}}, "not a saved reduced model"),
        ({"problem": {"name": "Burgers1D", "settings": {"n": 10**12}}}, "does not match"),
    ],
)
def test_a_header_cannot_run_code_or_mislead(saved, change, message):
    rewrite(saved, "header.json", lambda text: json.dumps(json.loads(text) | change))
    with pytest.raises(FastromError, match=message):
        fastrom.load(saved)


def test_cells_outside_the_mesh_never_reach_a_kernel(saved):
    rewrite(saved, "cells.npy", lambda data: data[:-8] + (10**6).to_bytes(8, "little"))
    with pytest.raises(FastromError, match="not cells of its mesh"):
        fastrom.load(saved)


@pytest.mark.parametrize(
    ("name", "read"),
    [("model-v1.fastrom", fastrom.load), ("snapshots-v1.h5", fastrom.read_snapshots)],
)
def test_damage_is_noticed(name, read, tmp_path):
    data, path = (FIXTURES / name).read_bytes(), tmp_path / name
    flipped = bytearray(data)
    flipped[-len(data) // 4] ^= 1
    for damaged in b"", data[: len(data) // 2], flipped:
        path.write_bytes(damaged)
        with pytest.raises(FastromError, match="truncated, corrupted"):
            read(path)
    with pytest.raises(FastromError, match="max_bytes"):
        read(FIXTURES / name, max_bytes=100)


def test_a_newer_snapshot_file_is_refused(tmp_path):
    path = shutil.copy(FIXTURES / "snapshots-v1.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 4
    with pytest.raises(FastromError, match="upgrade fastrom"):
        fastrom.read_snapshots(path)


def test_a_failed_save_leaves_the_old_file(saved, burgers, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    rom, before = fastrom.load(saved), saved.read_bytes()
    monkeypatch.setattr(os, "fsync", disk_full)
    for thing in rom, burgers[1]:
        with pytest.raises(FastromError, match="No space left on device"):
            thing.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_the_paraview_export_holds_the_states_and_keeps_names_as_text(tmp_path):
    solution = fastrom.solve(fastrom.problems.Burgers2D(5, 3), BURGERS_MU, 0.5, 4)
    fastrom.export_paraview(solution, tmp_path / "a&b.pvd", channel_names=['<u> "x"', "v"], every=2)
    entries = ElementTree.parse(tmp_path / "a&b.pvd").findall("Collection/DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == [0, 1, 2]
    image = ElementTree.parse(tmp_path / entries[-1].get("file")).find("ImageData")
    assert image.get("WholeExtent") == "0 5 0 3 0 0"
    array = image.find("Piece/CellData/DataArray")
    assert array.get("Name") == '<u> "x"'
    np.testing.assert_array_equal(
        np.frombuffer(base64.b64decode(array.text)[8:]), solution.states[-1, ::2]
    )
