"""Mesh series written by VTK and meshio themselves, and results written back for VTK to read."""

import sys
from unittest.mock import Mock

import meshio
import numpy as np
import pytest
import pyvista as pv
from vtkmodules.vtkIOExodus import vtkExodusIIWriter

import fastrom
from fastrom import FastromError, read_snapshots

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0.5, 0]], dtype=float)
TRIANGLES = np.array([[4, 2, 1], [0, 1, 2], [0, 2, 3]])
TIMES = np.arange(11) / 4


def pressure(t, mu=1.0):
    return np.cos(mu * t + POINTS[:, 0] + 2 * POINTS[:, 1])


def grid_at(t, mu=1.0):
    grid = pv.UnstructuredGrid({pv.CellType.TRIANGLE: TRIANGLES}, POINTS.copy())
    grid.point_data["p ü"], grid.cell_data["U"] = (
        pressure(t, mu),
        mu * t + np.arange(9.0).reshape(3, 3),
    )
    return grid


def write_pvd(path, grids):
    for k, grid in enumerate(grids):
        grid.save(path.with_name(f"{path.stem}_{k}.vtu"))
    sets = "".join(
        f'<DataSet timestep="{t}" file="{path.stem}_{k}.vtu"/>'
        for k, t in enumerate(TIMES[: len(grids)])
    )
    path.write_text(f'<VTKFile type="Collection"><Collection>{sets}</Collection></VTKFile>')


RIGHT = np.array([np.r_[pressure(t), t + np.arange(9.0)] for t in TIMES])


def test_point_and_cell_data_become_fields_and_go_back_on_the_mesh(tmp_path):
    mus = np.linspace(1, 1.2, 6)
    for i, mu in enumerate(mus):
        write_pvd(tmp_path / f"run{i}.pvd", [grid_at(t, mu) for t in TIMES])
    read_snapshots(tmp_path, parameters=mus).save(tmp_path / "all.h5")
    found = read_snapshots(tmp_path / "all.h5")
    np.testing.assert_array_equal(np.c_[found.times[:11], found.trajectory(0)], np.c_[TIMES, RIGHT])
    fastrom.interpolate(fastrom.pod(found, 3), found).save(tmp_path / "a.fastrom")
    fastrom.export_paraview(
        fastrom.solve(fastrom.load(tmp_path / "a.fastrom"), [1.1]), tmp_path / "out.pvd"
    )
    reader = pv.get_reader(tmp_path / "out.pvd")
    reader.set_active_time_value(2.5)
    back, truth = reader.read()[0], grid_at(2.5, 1.1)
    np.testing.assert_array_equal(back.points, POINTS)
    np.testing.assert_array_equal(back.cells, truth.cells)
    np.testing.assert_allclose(back.point_data["p ü"], truth["p ü"], atol=1e-5)
    np.testing.assert_allclose(back.cell_data["U"], truth["U"], atol=1e-9)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_steps_written_by_meshio(suffix, tmp_path):
    for k, t in enumerate(TIMES):
        meshio.write_points_cells(
            tmp_path / f"s{k}{suffix}",
            POINTS,
            [("triangle", TRIANGLES)],
            {"p": pressure(t), "q": -pressure(t)},
        )
    found = read_snapshots(tmp_path, "p")
    np.testing.assert_array_equal(found.states, RIGHT[:, :5])
    assert (found.lengths.tolist(), found.left_out) == ([11], ["variables: q"])


def test_an_xdmf_series_written_by_meshio(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS, [("triangle", TRIANGLES)])
        for t in TIMES:
            writer.write_data(t, point_data={"p": pressure(t)})
    found = read_snapshots("a.xdmf")
    np.testing.assert_array_equal(np.c_[found.times, found.states], np.c_[TIMES, RIGHT[:, :5]])


def test_an_image_keeps_its_grid_and_times(tmp_path):
    for k in range(3):
        image = pv.ImageData(dimensions=(5, 4, 1))
        image.cell_data["h"], image.field_data["TimeValue"] = k + np.arange(12.0), [k / 2]
        image.save(tmp_path / f"h{k}.vti")
    found = read_snapshots(tmp_path / "h*.vti")
    assert (found.layout.grid, found.times.tolist(), found.states[2, 1]) == ((3, 4), [0, 0.5, 1], 3)


def test_exodus_keeps_the_order_of_its_nodes(tmp_path):
    grid = pv.UnstructuredGrid({pv.CellType.TRIANGLE: TRIANGLES}, POINTS)
    grid.point_data["p"] = pressure(0)
    writer = vtkExodusIIWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / "a.exo"))
    writer.Write()
    np.testing.assert_allclose(read_snapshots(tmp_path / "a.exo").states[0], pressure(0), atol=1e-7)


def test_ensight(tmp_path):
    def column(values, pattern="{:12.5e}"):
        return "".join(pattern.format(value) + "\n" for value in np.ravel(values))

    cells = "".join("{:10d}{:10d}{:10d}\n".format(*row) for row in TRIANGLES + 1)
    part = f"part\n{1:10d}\n"
    (tmp_path / "a.geo").write_text(
        "a\nb\nnode id off\nelement id "
        f"off\n{part}all\ncoordinates\n{5:10d}\n{column(POINTS.T)}tria3\n{3:10d}\n{cells}"
    )
    for k in range(3):
        (tmp_path / f"p{k}.scl").write_text(f"p\n{part}coordinates\n{column(pressure(TIMES[k]))}")
    (tmp_path / "a.case").write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: a.geo\nVARIABLE\nscalar per node: 1 p "
        "p*.scl\nTIME\ntime set: 1\nnumber of steps: 3\nfilename start number: 0\nfilename "
        "increment: 1\ntime values: 0 0.25 0.5\n"
    )
    found = read_snapshots(tmp_path)
    np.testing.assert_allclose(
        np.c_[found.times, found.states], np.c_[TIMES, RIGHT][:3, :6], atol=1e-5
    )


@pytest.mark.parametrize("may_link", [True, False])
def test_an_openfoam_case(may_link, tmp_path, monkeypatch):
    if not may_link:  # as on Windows
        monkeypatch.setattr("pathlib.Path.symlink_to", Mock(side_effect=OSError(1314, "privilege")))

    def write(name, kind, body):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{body}\n"
        )

    corners = " ".join(f"({x} {y} {z})" for z in (0, 1) for y in (0, 1) for x in (0, 1))
    write("constant/polyMesh/points", "vectorField", f"8({corners})")
    write(
        "constant/polyMesh/faces",
        "faceList",
        "6(4(0 2 3 1) 4(4 5 7 6) 4(0 1 5 4) 4(2 6 7 3) 4(0 4 6 2) 4(1 3 7 5))",
    )
    write("constant/polyMesh/owner", "labelList", "6(0 0 0 0 0 0)")
    write("constant/polyMesh/neighbour", "labelList", "0()")
    write(
        "constant/polyMesh/boundary",
        "polyBoundaryMesh",
        "1(walls { type wall; nFaces 6; startFace 0; })",
    )
    for t in 0, 2, 10:
        write(
            f"{t}/p",
            "volScalarField",
            f"dimensions [0 0 0 0 0 0 0]; internalField uniform {t + 0.5}; boundaryField "
            f"{{ walls {{ type zeroGradient; }} }}",
        )
    for _ in range(2):
        found = read_snapshots(tmp_path)
        assert np.c_[found.times, found.states].tolist() == [[0, 0.5], [2, 2.5], [10, 10.5]]
        write(
            "system/controlDict",
            "dictionary",
            "startTime 0; endTime 1; deltaT 1; writeControl timeStep; writeInterval 1;",
        )


def test_a_changing_mesh_a_cut_file_and_a_missing_extra_are_named(tmp_path, monkeypatch):
    grids = [grid_at(t) for t in TIMES[:3]]
    grids[2].points[0, 0] = -1
    write_pvd(tmp_path / "a.pvd", grids)
    with pytest.raises(FastromError, match=r"mesh changes between .* at time 0\.5"):
        read_snapshots(tmp_path / "a.pvd")
    (tmp_path / "a_1.vtu").write_bytes((tmp_path / "a_1.vtu").read_bytes()[:500])
    with pytest.raises(FastromError, match="VTK cannot read"):
        read_snapshots(tmp_path / "a.pvd")
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(FastromError, match=r"pip install 'fastrom\[mesh\]'"):
        read_snapshots(tmp_path / "a.pvd")


def polyhedron():
    faces = [4, 3, 0, 1, 2, 3, 0, 1, 3, 3, 0, 2, 3, 3, 1, 2, 3]
    return pv.UnstructuredGrid(
        [len(faces), *faces], [pv.CellType.POLYHEDRON], np.r_[np.zeros((1, 3)), np.eye(3)]
    )


@pytest.mark.parametrize(
    ("mesh", "size", "n_faces"), [((POINTS[:, :2], TRIANGLES), 5, 0), (polyhedron(), 4, 4)]
)
def test_a_function_models_mesh_is_saved_with_its_reduced_model(mesh, size, n_faces, tmp_path):
    rates = np.arange(1.0, size + 1)
    model = fastrom.FunctionModel(lambda x, t, mu: -mu[0] * rates * x, lambda mu: rates, mesh=mesh)
    snapshots = fastrom.collect(model, [[1.0], [2.0]], dt=0.1, n_steps=5)
    fastrom.ReducedModel(fastrom.trace(model, [1.0]), fastrom.pod(snapshots, 3)).save(
        tmp_path / "a"
    )
    solution = fastrom.solve(fastrom.load(tmp_path / "a"), [1.5], dt=0.1, n_steps=2)
    fastrom.export_paraview(solution, tmp_path / "a.pvd")
    back = pv.read(tmp_path / "a_steps" / "000002.vtu")
    np.testing.assert_array_equal(back.point_data["channel_0"], solution.decode(2))
    assert back.get_cell(0).n_faces == n_faces
