import io

import h5py
import numpy as np
import pytest
import scipy.io

import fastrom
from fastrom import FastromError, read_snapshots

CLEAN = np.arange(7 * 24).reshape(7, 24) ** 2 % 101 / 4
TIMES = np.array([0, 0.1, 0.3, 0.4, 0.8, 1.0, 1.5])
IMAGES = CLEAN.reshape(7, 3, 4, 2)
LAYOUT = {"grid": (3, 4), "n_channels": 2}
ARRAYS = {
    "rows": (CLEAN, {"n_dofs": 24}),
    "columns": (CLEAN.T, {"n_dofs": 24}),
    "named columns": (CLEAN.T, {"snapshots_in": "columns"}),
    "times as a row": (CLEAN.T, {"times": TIMES[None]}),
    "times as a column": (CLEAN, {"times": TIMES[:, None]}),
    "fortran": (np.asfortranarray(CLEAN), {"n_dofs": 24}),
    "stray axes": (CLEAN.T[None, :, None, :, None], {"n_dofs": 24}),
    "float32": (CLEAN.astype(">f4"), {"n_dofs": 24}),
    "complex": (CLEAN + 1e-15j, {"n_dofs": 24}),
    "channels last": (IMAGES, LAYOUT),
    "channels first": (IMAGES.transpose(0, 3, 1, 2), LAYOUT),
    "time last": (IMAGES.transpose(3, 1, 2, 0), LAYOUT),
    "fortran images": (np.asfortranarray(IMAGES), {"n_dofs": 24, "n_channels": 2}),
    "flat channels first": (
        IMAGES.transpose(0, 3, 1, 2).reshape(7, 24),
        LAYOUT | {"channels_first": True},
    ),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_read_as_the_clean_one_and_are_not_shared(name):
    array, options = ARRAYS[name]
    array = array.view()
    array.flags.writeable = False
    snapshots = read_snapshots(array, **options)
    np.testing.assert_array_equal(snapshots.states, CLEAN)
    assert not np.shares_memory(snapshots.states, array)


def test_trajectories_may_be_stacked_or_unequal():
    stacked = read_snapshots(
        np.array([CLEAN, CLEAN + 1]).astype(int), n_dofs=24, times=TIMES, parameters=[1, 2]
    )
    assert (stacked.lengths.tolist(), stacked.parameters.tolist()) == ([7, 7], [[1], [2]])
    unequal = read_snapshots([CLEAN, CLEAN[:3].T], times=[TIMES, TIMES[:3]])
    np.testing.assert_array_equal(unequal.trajectory(1), CLEAN[:3])
    np.testing.assert_array_equal(unequal.times, np.r_[TIMES, TIMES[:3]])


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (
            np.eye(4),
            {"n_dofs": 4},
            "ambiguous whether the snapshots are in its rows or in its columns",
        ),
        (CLEAN, {}, "ambiguous"),
        (np.ones((5, 2, 2)), {"grid": 2, "n_channels": 2}, "channels come first or last"),
        (CLEAN, {"n_dofs": 25}, r"shape \(7, 24\), which does not fit .*25"),
        (CLEAN + 1j, {"n_dofs": 24}, "is complex"),
        (
            np.where(CLEAN[0, 5] == CLEAN, np.nan, CLEAN).T,
            {"n_dofs": 24},
            "NaN in trajectory 0, snapshot 0, unknown 5",
        ),
        (CLEAN, {"times": TIMES[::-1]}, "must increase"),
        (CLEAN, {"n_dofs": 24, "parameters": np.ones((7, 2))}, "steady=True"),
        (np.ma.masked_less(CLEAN, 1), {"n_dofs": 24}, "masked"),
        (np.empty((0, 24)), {"n_dofs": 24}, "no snapshots"),
        ("nowhere.npy", {}, "nowhere.npy does not exist"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(array, options, message):
    with pytest.raises(FastromError, match=message):
        read_snapshots(array, **options)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/u"], file["run/time"], file["note"] = CLEAN, TIMES, "text"


def write_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["u"] = np.rec.fromarrays([CLEAN, 0 * CLEAN], names="real,imag")
        file["t"] = TIMES[None]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npy": lambda path: np.save(path, CLEAN.T),
    "a.npz": lambda path: np.savez_compressed(path, u=CLEAN, t=TIMES),
    "a.mat": lambda path: scipy.io.savemat(path, {"u": CLEAN.T, "t": TIMES, "note": "text"}),
    "v73.mat": write_matlab_73,
    "a.h5": write_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_read_whole_and_fail_clearly_when_cut(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    snapshots = read_snapshots(path, n_dofs=24)
    np.testing.assert_array_equal(snapshots.states, CLEAN)
    np.testing.assert_array_equal(snapshots.times, None if name == "a.npy" else TIMES)
    with pytest.raises(
        FastromError, match="limit of 100; if you trust the file, pass a larger max_bytes"
    ):
        read_snapshots(path, n_dofs=24, max_bytes=100)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(FastromError, match="truncated, corrupted"):
        read_snapshots(path, n_dofs=24)


def test_matlab_axes_and_cells(tmp_path):
    write_matlab_73(tmp_path / "new.mat")
    np.testing.assert_array_equal(
        read_snapshots(tmp_path / "new.mat", snapshots_in="columns").states, CLEAN
    )
    cells = np.empty(2, dtype=object)
    cells[:] = [CLEAN, CLEAN[:4]]
    scipy.io.savemat(tmp_path / "cells.mat", {"runs": cells, "mu": [[1, 2], [3, 4]]})
    snapshots = read_snapshots(tmp_path / "cells.mat", "runs", 24, parameters="mu")
    assert (snapshots.lengths.tolist(), snapshots.parameters.tolist()) == ([7, 4], [[1, 2], [3, 4]])
    with pytest.raises(FastromError, match="no variable 'u'; choose from runs"):
        read_snapshots(tmp_path / "cells.mat", "u")


def test_pickles_absurd_sizes_and_other_files_are_refused(tmp_path):
    np.save(tmp_path / "pickle.npy", np.array([{}], dtype=object))
    with open(tmp_path / "huge.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**9)}
        )
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("u", (10**9, 10**9), "f8", chunks=(8, 8))
    with h5py.File(tmp_path / "outside.h5", "w") as file:
        file.create_dataset("u", (4, 3), "u1", external=[(str(tmp_path / "huge.npy"), 0, 12)])
    for name, message in [
        ("pickle.npy", "pickled"),
        ("huge.npy", "max_bytes"),
        ("huge.h5", "max_bytes"),
        ("outside.h5", "other files"),
    ]:
        with pytest.raises(FastromError, match=message):
            read_snapshots(tmp_path / name, n_dofs=3)


def table(values=CLEAN, delimiter=",", **options):
    text = io.StringIO()
    np.savetxt(text, values, "%.2f", delimiter, **options)
    return text.getvalue()


NAMES = ",".join(f'"u, cell {i}"' for i in range(24))
GERMAN = table(delimiter=";").replace(".", ",")
TEXTS = {
    "plain": table().encode(),
    "columns": table(CLEAN.T).encode(),
    "bom": table().encode("utf-8-sig"),
    "utf-16": table(delimiter="\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "decimal commas": GERMAN.encode(),
    "quoted decimal commas": "\n".join(
        '"' + row.replace(";", '","') + '"' for row in GERMAN.split()
    ).encode(),
    "title": f"Lauf 3; Größe 0,5\n\n{GERMAN}".encode("cp1252"),
    "quoted header": f"Run 3\n{NAMES}\n{table()}".encode(),
    "blank lines": ("\r\n" + table(newline=",\r\n\r\n") + ",,,\r\n").encode(),
    "spaces": table(delimiter="  ", header="made by 2 runs").encode(),
    "index": "\n".join(
        [f",{NAMES}", *(f"{i},{row}" for i, row in enumerate(table().split()))]
    ).encode(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_csv_as_people_save_it(name, tmp_path):
    (tmp_path / "a.csv").write_bytes(TEXTS[name])
    np.testing.assert_array_equal(read_snapshots(tmp_path / "a.csv", n_dofs=24).states, CLEAN)


def test_a_time_column_or_row_is_recognised(tmp_path):
    timed = np.c_[TIMES, CLEAN]
    labelled = [
        f"{name},{row}" for name, row in zip(["t", *"u" * 24], table(timed.T).split(), strict=True)
    ]
    for text in f"Time (s),{NAMES}\n{table(timed)}", "\n".join(labelled):
        (tmp_path / "a.csv").write_text(text)
        snapshots = read_snapshots(tmp_path / "a.csv")
        np.testing.assert_array_equal(np.c_[snapshots.times, snapshots.states], timed)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n6,7,8", "line 2 has 2 values"),
        ("1,2,3\n4,,6", "line 2, column 2: ''"),
        ("n/a,2,3\n4,5,6", "line 1, column 1: 'n/a'"),
        (",2.5,3.5\n4,5,6\n7,8,9", "line 1, column 1: ''"),
        ("1,2,3\n4,nan,6", "line 2, column 2: 'nan'"),
        ("1,234;2;3\n4;5;6", "'1,234' is ambiguous"),
        ("1,5;2,5;1.234,5\n4;5;6", "'1.234,5' is not a finite number"),
        ("0,1,2\n4.5,5.5,6.5", "header=True"),
        ("T,a,b\n1,2,3\n4,5,6", "'T' is ambiguous"),
        ("t,a,b,c\n1,2,3,\n4,5,6,", "names 4 columns, but the lines below have 3"),
        ("\n\n", "is empty"),
    ],
)
def test_bad_csv_names_the_place(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(FastromError, match=message):
        read_snapshots(tmp_path / "a.csv", n_dofs=3)


@pytest.mark.parametrize(
    ("name", "count"), [("burgers_shock.mat", 100), ("burgers_complex.mat", 101)]
)
@pytest.mark.parametrize("architecture", ["conv", "factored"])
def test_outside_trajectories_load_and_train(reference, name, count, architecture):
    from fastrom_training import train

    snapshots = read_snapshots(reference / name, variable="usol", n_dofs=256)
    np.testing.assert_array_equal(
        snapshots.states, scipy.io.loadmat(reference / name)["usol"].real.T
    )
    assert snapshots.times.shape == (count,)
    manifold = train(snapshots, 2, architecture, steps=400, batch_size=16, progress=False)
    centred = snapshots.states - snapshots.states[0]
    assert fastrom.relative_error(manifold.decode(manifold.encode(centred)), centred) < 0.15


def test_outside_steady_solutions_load_and_train(reference):
    from fastrom_training import train

    path, mus = reference / "steady_snapshots.npy", np.load(reference / "steady_mu.npy")
    snapshots = read_snapshots(path, parameters=mus, steady=True)
    np.testing.assert_array_equal(snapshots.states, np.load(path))
    manifold = train(snapshots, 2, "factored", steps=300, validation_fraction=0, progress=False)
    assert (
        fastrom.relative_error(manifold.decode(manifold.encode(snapshots.states)), snapshots.states)
        < 0.02
    )
