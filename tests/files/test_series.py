"""Series of steps that are easy to misread."""

import h5py
import netCDF4
import numpy as np
import pytest

import fastrom

POINTS, CELLS = (
    np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]),
    np.array([[0, 1, 2], [0, 2, 3]]),
)
TIMES = [0.0, 0.5, 2.0]
STATES = np.outer([1, 2, 3], [1.0, 2, 4, 8])


def test_named_columns_are_matched_by_name(tmp_path):
    for name, text in {
        "a": "t,p,q\n0,1,20\n1,2,30",
        "b": "Q,t,P\n20,0,1\n30,1,2",
        "c": "t,p,r\n0,1,2\n1,2,3",
    }.items():
        (tmp_path / f"{name}.csv").write_text(text)
    runs = fastrom.read_snapshots([tmp_path / "a.csv", tmp_path / "b.csv"])
    np.testing.assert_array_equal(runs.trajectory(1), [[1, 20], [2, 30]])
    with pytest.raises(fastrom.InputError, match="has the columns p, r"):
        fastrom.read_snapshots([tmp_path / "a.csv", tmp_path / "c.csv"])


def test_a_single_write_is_one_snapshot():
    assert fastrom.read_snapshots(STATES[None], times=[2.5]).states.shape == (1, 12)
    with pytest.raises(fastrom.InputError, match="one snapshot or several"):
        fastrom.read_snapshots(STATES[None], snapshots_in="rows")


def write_xdmf(folder, pointer):
    def item(name, shape, kind="Float"):
        form = f'Dimensions="{shape}" NumberType="{kind}" Precision="8" Format="HDF"'
        return f"<DataItem {form}>d.h5:/{name}</DataItem>"

    with h5py.File(folder / "d.h5", "w") as file:
        file.update(
            {
                "x": POINTS,
                "c": CELLS,
                **{
                    f"{k}{i}": sign * s
                    for k, sign in zip("uv", (1, -1), strict=True)
                    for i, s in enumerate(STATES)
                },
            }
        )
    series = "".join(
        '<Grid GridType="Collection" CollectionType="Temporal">'
        + "".join(
            f'<Grid><xi:include xpointer="xpointer({pointer}/*[self::Topology or '
            f'self::Geometry])"/><Time Value="{t}"/><Attribute Name="{name}" Center="Node">'
            f"{item(f'{name}{i}', 4)}</Attribute></Grid>"
            for i, t in enumerate(TIMES)
        )
        + "</Grid>"
        for name in "uv"
    )
    (folder / "d.xdmf").write_text(
        '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid Name="m" '
        f'GridType="Uniform"><Topology TopologyType="Triangle">{item("c", "2 3", "Int")}</Topology>'
        f'<Geometry GeometryType="XYZ">{item("x", "4 3")}</Geometry></Grid>{series}</Domain></Xdmf>'
    )
    return folder / "d.xdmf"


@pytest.mark.parametrize(
    "pointer", ["/Xdmf/Domain/Grid[@GridType='Uniform'][1]", "//Grid[@Name='m']"]
)
def test_xdmf_series_of_two_variables_on_an_included_mesh(pointer, tmp_path):
    runs = fastrom.read_snapshots(write_xdmf(tmp_path, pointer))
    np.testing.assert_array_equal(runs.states, np.c_[STATES, -STATES])
    np.testing.assert_array_equal(runs.times, TIMES)


def test_xdmf_that_points_to_nothing_is_refused(tmp_path):
    with pytest.raises(fastrom.InputError, match="which is not in it"):
        fastrom.read_snapshots(write_xdmf(tmp_path, "//Grid[@Name='other']"))
    path = write_xdmf(tmp_path, "//Grid[@Name='m']")
    (tmp_path / "d.h5").unlink()
    with pytest.raises(fastrom.InputError, match=r"d\.xdmf"):
        fastrom.read_snapshots(path)


def test_vtkhdf_with_steps_in_two_partitions(tmp_path):
    with h5py.File(tmp_path / "d.vtkhdf", "w") as file:
        root, zeros = file.create_group("VTKHDF"), np.zeros(3, int)
        root.attrs.update(Version=(2, 0), Type=np.bytes_("UnstructuredGrid"))
        root.update(NumberOfPoints=[3, 3], NumberOfCells=[1, 1], NumberOfConnectivityIds=[3, 3])
        root.update(Points=POINTS[CELLS.ravel()], Connectivity=[0, 1, 2] * 2, Offsets=[0, 3] * 2)
        root.update({"Types": np.uint8([5, 5]), "PointData/u": STATES[:, CELLS.ravel()].ravel()})
        steps = root.create_group("Steps")
        steps.attrs["NSteps"] = 3
        steps.update(Values=TIMES, PartOffsets=zeros, PointOffsets=zeros, NumberOfParts=zeros + 2)
        steps.update(CellOffsets=zeros[:, None], ConnectivityIdOffsets=zeros[:, None])
        steps["PointDataOffsets/u"] = [0, 6, 12]
    runs = fastrom.read_snapshots(tmp_path / "d.vtkhdf")
    np.testing.assert_array_equal(np.sort(runs.states), STATES)
    np.testing.assert_array_equal(runs.times, TIMES)


def test_an_exodus_variable_on_one_block_is_read_and_told_of(tmp_path):
    with netCDF4.Dataset(tmp_path / "d.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"api_version": np.float32(8), "version": np.float32(8), "title": "two"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"len_string": 33, "len_name": 33, "time_step": None, "num_dim": 2, "num_nodes": 4}
        sizes |= {"num_elem": 2, "num_el_blk": 2, "num_elem_var": 1}
        sizes |= {
            f"{name}{b}": n
            for b in (1, 2)
            for name, n in (("num_el_in_blk", 1), ("num_nod_per_el", 3))
        }
        for pair in sizes.items():
            file.createDimension(*pair)
        for name, axes, values in [
            ("time_whole", "time_step", np.array(TIMES)),
            *((f"coord{axis}", "num_nodes", POINTS[:, i]) for i, axis in enumerate("xy")),
            ("eb_status", "num_el_blk", np.int32([1, 1])),
            ("eb_prop1", "num_el_blk", np.int32([1, 2])),
            ("name_elem_var", "num_elem_var len_name", np.array(["wear"], "S33").view("S1")[None]),
            ("elem_var_tab", "num_el_blk num_elem_var", np.int32([[0], [1]])),
            *(
                (
                    f"connect{b}",
                    f"num_el_in_blk{b} num_nod_per_el{b}",
                    np.int32(CELLS[b - 1 : b] + 1),
                )
                for b in (1, 2)
            ),
            ("vals_elem_var1eb2", "time_step num_el_in_blk2", STATES[:, :1]),
        ]:
            file.createVariable(name, values.dtype, axes.split())[:] = values
        file["eb_prop1"].setncattr("name", "ID")
        file["connect1"].elem_type = file["connect2"].elem_type = "TRI3"
    runs = fastrom.read_snapshots(tmp_path / "d.e")
    np.testing.assert_array_equal(runs.states, STATES[:, :1] * [0, 1])
    assert any("'wear' on the blocks that lack it" in each for each in runs.left_out)
