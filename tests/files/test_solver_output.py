"""Tables, netCDF, series and containers, as other programs write them."""

import io
import struct
import tracemalloc

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from fastrom import FastromError, read_snapshots
from fastrom._readers.side_tables import read_parameters, read_signal

STATES = np.arange(36).reshape(12, 3) ** 2 % 31 / 4 - 2.25
TIMES, X = np.arange(12) / 8, np.array([0.5, 1.5, 3.0])


def rows(values, pattern="%g", delimiter=" "):
    text = io.StringIO()
    np.savetxt(text, values, pattern, delimiter)
    return text.getvalue()


def read_text(folder, text, **options):
    (folder / "a.dat").write_text(text)
    return read_snapshots(folder / "a.dat", **options)


def zones(packing):
    blocks = (np.c_[X, u] if packing == "POINT" else np.r_[X, u].reshape(2, 3) for u in STATES)
    return 'TITLE = "a"\nVARIABLES = "X"\n"u"\n' + "".join(
        f'ZONE T="z", SOLUTIONTIME={t}\n I=3, DATAPACKING={packing}\n{rows(block)}'
        for t, block in zip(TIMES, blocks, strict=True)
    )


TIMED, BY_PLACE = np.c_[TIMES, STATES], np.c_[X, STATES.T]
PROBES = "# Probe 0 (0 0 0)\n"
WITH_TIMES = {
    "savetxt": "# run 3\n# t a b c\n" + rows(TIMED),
    "units": "Time (s)   a (m)   b (m)   c (m)\n" + rows(TIMED),
    "lorenz": "t,x,y,z\n" + rows(TIMED, delimiter=","),
    "comments": "t a b c\n# 1 2 3 4\n"
    + rows(TIMED[:5])
    + "% 9 9 9 9\n"
    + rows(TIMED[5:]).replace("\n", " # ok\n"),
    "touching": "t a b c\n" + rows(TIMED, "%11.4E", "").replace("E", "D"),
    "probes": PROBES + "#  Probe 0 1 2\n#  Time\n" + rows(TIMED),
    "vector probe": PROBES
    + "# Time 0\n"
    + "".join(f"{t}\t({a} {b} {c})\n" for t, a, b, c in TIMED),
    "fluent": '"p-rfile"\n"Time Step" "p etc.."\n("Time Step" "a" "b" "c" "flow-time")\n'
    + rows(np.c_[range(12), STATES, TIMES]),
    "tecplot": 'VARIABLES = "time", "a", "b", "c"\nZONE I=12, F=POINT\n' + rows(TIMED),
    "tecplot points": zones("POINT"),
    "tecplot blocks": zones("BLOCK"),
    "comsol": "% Model: a.mph\n% Nodes: 3\n% x     "
    + "  ".join(f"T (K) @ t={t:g}" for t in TIMES)
    + "\n"
    + rows(BY_PLACE),
    "comsol csv": "% Model,a.mph\n% X,"
    + ",".join(f"u @ t={t:g}" for t in TIMES)
    + "\n"
    + rows(BY_PLACE, delimiter=","),
    "long": "time,x,u\n"
    + rows(np.c_[np.repeat(TIMES, 3), np.tile(X, 12), STATES.ravel()], delimiter=","),
}


@pytest.mark.parametrize("name", WITH_TIMES)
def test_solvers_tables_give_states_and_times(name, tmp_path):
    found = read_text(tmp_path, WITH_TIMES[name])
    np.testing.assert_array_equal(np.c_[found.times, found.states], TIMED)


def test_coordinates_and_commented_rows_are_not_data(tmp_path):
    found = read_text(tmp_path, "x " + " ".join(f"u{k}" for k in range(12)) + "\n" + rows(BY_PLACE))
    np.testing.assert_array_equal(found.states, STATES)
    assert found.left_out == ["columns: x"]
    np.testing.assert_array_equal(
        read_text(tmp_path, "# 0.5 1 2\n" + rows(STATES), n_dofs=3).states, STATES
    )


def test_fortran_number_forms(tmp_path):
    found = read_text(tmp_path, " 0.1500-120-2.5D-01 2*1.5\n 1.0-2.0 3. 0.25+101\n", n_dofs=4)
    assert found.states.tolist() == [[0.15e-120, -0.25, 1.5, 1.5], [1, -2, 3, 0.25e101]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.0 2.0 3.0\n***** 2.0 3.0\n", r"line 2, column 1: '\*+'"),
        ("1.2.3 2 3\n1.2.4 5 6\n", "line 1, column 1"),
        ("1,2,3\n#N/A,5,6\n", "#N/A"),
        ("speed,load\n1.25,\n1.5,\n", "'load', which has no values"),
        ("1,5\n2,5\n3,5\n", "two numbers or one"),
        ("t,a\n0,1.5\n1,2\n1,3\n", "repeats the time 1"),
        ("t,time,a\n0,1,2\n1,2,3\n", "2 columns named like a time"),
        ('VARIABLES = "x", "u"\nZONE I=3\n1 2\n3 4\n', "4 values, not 3 for each"),
    ],
)
def test_doubts_about_a_table_are_named(text, message, tmp_path):
    with pytest.raises(FastromError, match=message):
        read_text(tmp_path, text, snapshots_in="rows")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.integers(0, 999),
    st.sampled_from(",;\t "),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from(["", "Größe\n\n", "# 1 2\n"]),
)
def test_any_spelling_of_a_table_reads_alike(tmp_path_factory, seed, delimiter, encoding, title):
    values = np.random.default_rng(seed).normal(size=(5 + 1500 * (seed % 2), 4)) * 10.0 ** (
        seed % 9 - 4
    )
    text = rows(values, "%.17g", delimiter)
    path = tmp_path_factory.mktemp("table") / "a.csv"
    path.write_text(
        title + (text.replace(".", ",") if delimiter != "," and seed % 3 else text), encoding
    )
    np.testing.assert_array_equal(read_snapshots(path, n_dofs=4).states, values)


def test_a_fault_deep_in_a_large_table_is_placed(tmp_path):
    with pytest.raises(FastromError, match="line 60001, column 2: 'oops'"):
        read_text(tmp_path, rows(STATES) * 5000 + "1 oops 3\n", n_dofs=3)


def peak_bytes(action):
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_large_text_takes_little_more_memory_than_its_array(tmp_path):
    (tmp_path / "a.csv").write_text(
        rows(np.random.default_rng(0).random((50, 200)), "%.9f", ",") * 100
    )
    assert peak_bytes(lambda: read_snapshots(tmp_path / "a.csv", n_dofs=200)) < 2.5 * 8e6


def test_parameters_and_signals_keep_their_columns(tmp_path):
    path = tmp_path / "a.csv"
    for text, right in [
        ("k,t (mm),x\n1.5,2,7\n", [[1.5, 2, 7]]),
        ("k\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]]),
    ]:
        path.write_text(text)
        assert read_parameters(path).tolist() == right
    path.write_text("file,k\nb.pvd,2\na.pvd,1\n")
    assert read_parameters(path, runs=["runs/a.pvd", "runs/b.pvd"]).tolist() == [[1], [2]]
    path.write_text("x;Time [s]\n0,5;0\n1,5;2\n")
    assert [part.tolist() for part in read_signal(path)] == [[0, 2], [[0.5], [1.5]]]
    found = read_snapshots([STATES], n_dofs=3, times=0.125, inputs=[path])
    np.testing.assert_allclose(found.inputs[0][1][:, 0], 0.5 + TIMES / 2)


STEP_WRITERS = {
    "u_{k}.npy": lambda path, k: np.save(path, STATES[k]),
    "u_{t}.txt": lambda path, k: np.savetxt(path, STATES[k]),
    "step0.{k}.csv": lambda path, k: path.write_text(
        '"u","Points:0","Points:1"\n' + rows(np.c_[STATES[k], X, X], delimiter=",")
    ),
    "{k}.nc": lambda path, k: xr.Dataset(
        {"u": (("time", "x"), STATES[[k]])}, {"time": TIMES[[k]]}
    ).to_netcdf(path),
}


@pytest.mark.parametrize("name", STEP_WRITERS)
def test_one_file_per_step_in_numeric_order(name, tmp_path):
    for run in "run2", "run10":
        (tmp_path / run).mkdir()
        (tmp_path / run / "notes.md").touch()
        for k, t in enumerate(TIMES):
            STEP_WRITERS[name](tmp_path / run / name.format(k=k, t=t), k)
    pattern = f"*{name[-4:].lstrip('}')}"
    for source in (
        tmp_path / "run2",
        tmp_path / "run2" / pattern,
        sorted((tmp_path / "run2").glob(pattern)),
    ):
        found = read_snapshots(source, times=0.125)
        np.testing.assert_array_equal(np.c_[found.times, found.states], TIMED)
    assert read_snapshots(tmp_path, parameters=[1, 2]).lengths.tolist() == [12, 12]


def test_one_dataset_per_step_beside_a_mesh(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Mesh/geometry"] = np.ones((3, 2))
        for k, state in enumerate(STATES):
            file[f"step_{k}/u"], file[f"step_{k}/v"] = state[:, None], -state
            file[f"step_{k}"].attrs["time"] = TIMES[k]
    found = read_snapshots(tmp_path / "a.h5", ["u", "v"])
    np.testing.assert_array_equal(np.c_[found.times, found.states], np.c_[TIMED, -STATES])
    with pytest.raises(FastromError, match=r"variable='step_\*/u'"):
        read_snapshots(tmp_path / "a.h5", n_dofs=3)


def test_a_long_series_goes_to_a_file_without_being_held(tmp_path):
    for k in range(100):
        np.save(tmp_path / f"u{k}.npy", np.full(40_000, k + 0.5))
    assert (
        peak_bytes(lambda: read_snapshots(tmp_path / "u*.npy").save(tmp_path / "a.h5")) < 32e6 / 4
    )
    np.testing.assert_array_equal(
        read_snapshots(tmp_path / "a.h5").states[:, -1], np.arange(100) + 0.5
    )


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_is_unpacked_by_its_named_axes(kind, tmp_path):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, values in ("x", X), ("time", TIMES):
            file.createDimension(name, values.size)
            file.createVariable(name, "f8", (name,))[:] = values
        packed = file.createVariable("T", "i2", ("x", "time"), fill_value=-999)
        packed.scale_factor, packed.add_offset = 0.25, 273.0
        packed[:] = 273 + STATES.T
    with xr.open_dataset(path, mask_and_scale=False) as undecoded:
        for source in path, undecoded, undecoded["T"]:
            found = read_snapshots(source)
            np.testing.assert_array_equal(np.c_[found.times, found.states - 273], TIMED)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:-20])
    with pytest.raises(FastromError, match="truncated"):
        read_snapshots(tmp_path / "cut.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["T"][1, 4] = np.ma.masked
    with pytest.raises(FastromError, match=r"fill value at \{'x': 1, 'time': 4\}"):
        read_snapshots(path)


def test_containers_are_taken_as_they_are():
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    frame = pd.DataFrame(TIMED, columns=["time", "a", "b", "c"])
    dated = frame[["a", "b", "c"]].set_index(pd.Timestamp("2020") + pd.to_timedelta(TIMES, "s"))
    for source in frame, frame.set_index("time"), dated:
        found = read_snapshots(source)
        np.testing.assert_array_equal(np.c_[found.times, found.states], TIMED)
    np.testing.assert_array_equal(
        read_snapshots(NumpyVectorSpace(3).from_numpy(STATES[:3].T)).states, STATES[:3]
    )
    both = xr.Dataset(
        {name: (("run", "x", "t"), [STATES.T, -STATES.T]) for name in "uv"}
        | {"k": ("run", [3.0, 4.0])},
        {"t": TIMES},
    )
    found = read_snapshots(both, parameters="k")
    assert (found.layout.names, found.parameters.tolist()) == (["u", "v"], [[3], [4]])
    np.testing.assert_array_equal(found.trajectory(1), -np.c_[STATES, STATES])


def test_a_step_gives_times_to_unequal_runs():
    found = read_snapshots([STATES, STATES[:4]], times=0.125, n_dofs=3)
    np.testing.assert_array_equal(found.times, np.r_[TIMES, TIMES[:4]])


def test_matlab_objects_beside_the_array_do_no_harm(tmp_path):
    def tagged(kind, data):
        return struct.pack("<II", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    scipy.io.savemat(tmp_path / "a.mat", {"u": STATES})
    opaque = tagged(6, struct.pack("<II", 17, 0)) + b"".join(
        tagged(1, word) for word in (b"when", b"MCOS", b"datetime")
    )
    with open(tmp_path / "a.mat", "ab") as file:
        file.write(tagged(14, opaque + tagged(14, b"")))
    np.testing.assert_array_equal(read_snapshots(tmp_path / "a.mat", n_dofs=3).states, STATES)
