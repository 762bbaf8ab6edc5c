"""The forms in which XDMF files list their times, share their meshes and keep their arrays."""

from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

import fastrom
from fastrom._readers.xdmf.xpath import Document

TIMES = [0.0, 0.5, 1.0]
STATES = np.outer([1, 2, 3], [1.0, 2, 4, 8])
POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
CELLS = np.array([[0, 1, 2], [0, 2, 3]])


def item(text, dimensions, more=""):
    return f'<DataItem Dimensions="{dimensions}" {more}>{text}</DataItem>'


def inline(values):
    values = np.asarray(values)
    kind = "Int" if values.dtype.kind == "i" else "Float"
    text = " ".join(map(str, values.ravel()))
    return item(text, " ".join(map(str, values.shape)), f'NumberType="{kind}"')


def hdf(name, dimensions, file="data.h5", kind="Float"):
    return item(f"{file}:/{name}", dimensions, f'Format="HDF" NumberType="{kind}" Precision="8"')


def mesh(cells=None, points=None):
    return (
        f'<Topology TopologyType="Triangle">{cells or inline(CELLS)}</Topology>'
        f"<Geometry>{points or inline(POINTS)}</Geometry>"
    )


MESH = mesh()
IMAGE = (
    '<Topology TopologyType="3DCoRectMesh" Dimensions="1 2 2"/><Geometry GeometryType='
    f'"ORIGIN_DXDYDZ">{inline(np.zeros(3))}{inline(np.ones(3))}</Geometry>'
)


def variable(data, name="u", more=""):
    return f'<Attribute Name="{name}" {more}>{data}</Attribute>'


def step(i, on=MESH, data=None, clock=None, name="u"):
    clock = f'<Time Value="{TIMES[i]}"/>' if clock is None else clock
    return f"<Grid>{on}{clock}{variable(data or inline(STATES[i]), name)}</Grid>"


def collection(*grids, kind="Temporal"):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def series(make, before=""):
    return collection(before, *map(make, range(3)))


def document(body):
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    return f'<Xdmf Version="3.0" {namespace}><Domain>{body}</Domain></Xdmf>'


def include(href=None, pointer=None):
    attributes = {"href": href, "xpointer": pointer}
    text = " ".join(f'{key}="{value}"' for key, value in attributes.items() if value)
    return f"<xi:include {text}/>"


def untimed(i):
    return step(i, clock="")


def listed(kind, data):
    return f'<Time TimeType="{kind}">{data}</Time>'


def hyperslab(row, source):
    return item(inline([[row, 0], [1, 1], [1, 4]]) + source, 4, 'ItemType="HyperSlab"')


def with_first(data=None, **options):
    return collection(step(0, data=data, **options), step(1), step(2))


GRIDS = "xpointer(//Xdmf/Domain/Grid)"
MESH_REFERENCES = (
    '<Topology Reference="/Xdmf/Domain/Topology[1]"/>'
    '<Geometry Reference="XML">/Xdmf/Domain/Geometry</Geometry>'
)
FIRST_MESH = include(None, "element(/1/1/1/1/1)") + include(None, "element(/1/1/1/1/2)")
FORMS = {
    "whole": series(step),
    "out of order": collection(step(2), step(0), step(1)),
    "a file for each step": series(lambda i: include(f"step{i}.xmf", GRIDS)),
    "files without pointers": series(lambda i: include(f"step{i}.xmf")),
    "files that are series": series(lambda i: include(f"series{i}.xmf", GRIDS)),
    "files in folders": series(lambda i: include(f"part%20{i}/step.xmf", GRIDS)),
    "folders as on Windows": series(lambda i: include(rf"part {i}\step.xmf", GRIDS)),
    "files with references": series(lambda i: include(f"references{i}.xmf", GRIDS)),
    "all grids of one file": collection(include("all.xmf", GRIDS)),
    "a fallback": collection(
        step(0),
        step(1),
        f'<xi:include href="no.xmf"><xi:fallback>{step(2)}</xi:fallback></xi:include>',
    ),
    "element pointers": series(lambda i: step(i, FIRST_MESH if i else MESH)),
    "the first step's mesh": series(
        lambda i: step(
            i,
            include(None, "xpointer(//Grid/Grid[1]/*[self::Topology or self::Geometry])")
            if i
            else MESH,
        )
    ),
    "references": MESH + series(lambda i: step(i, MESH_REFERENCES)),
    "references to an included mesh": include("mesh.xmf", "xpointer(/Xdmf/Domain/*)")
    + series(lambda i: step(i, MESH_REFERENCES)),
    "a list of times": series(untimed, listed("List", inline(TIMES))),
    "times in HDF5": series(untimed, listed("List", hdf("t", 3))),
    "a start and a stride": series(untimed, listed("HyperSlab", inline([0, 0.5, 3]))),
    "times as items": series(lambda i: step(i, clock=f"<Time>{inline([TIMES[i]])}</Time>")),
    "no collection": step(0) + step(1) + step(2),
    "a series in a block": collection(series(step), kind="Spatial"),
    "blocks in a series": series(lambda i: collection(step(i), kind="Spatial")),
    "slices of one dataset": series(lambda i: step(i, data=hyperslab(i, hdf("u", "3 4")))),
    "raw binary": series(
        lambda i: step(i, data=item("u.bin", 4, f'Format="Binary" Precision="8" Seek="{32 * i}"'))
    ),
    "included text": with_first(item('<xi:include href="u.txt" parse="text"/>', 4)),
    "Fortran's exponents": with_first(item("1.0D0 0.2D+01 4d0 80.D-1", 4)),
    "big-endian binary": with_first(item("big.bin", 4, 'Format="Binary" Endian="Big"')),
    "a slice of text": with_first(hyperslab(0, inline(STATES))),
    "a function": with_first(
        item(inline(STATES[0] / 2) * 2, 4, 'ItemType="Function" Function="$0 + $1"')
    ),
    "a note on the grid": with_first(
        on=MESH + variable(item("first", 1, 'NumberType="String"'), "note", 'Center="Grid"')
    ),
    "no dimensions": with_first("<DataItem>1 2 4 8</DataItem>"),
}
REFUSED = {
    "'step9.xmf', which does not exist": collection(include("step9.xmf", GRIDS)),
    "'no.txt', which does not exist": with_first(
        item('<xi:include href="no.txt" parse="text"/>', 4)
    ),
    "reads only files": collection(include("file:///step0.xmf", GRIDS)),
    r"not in .*step0\.xmf": collection(include("step0.xmf", "xpointer(//Set)")),
    "Topology.*, which is not in it": series(lambda i: step(i, MESH_REFERENCES)),
    "leads back to itself": collection(include("run.xdmf", GRIDS)),
    "cannot follow the pointer": collection(include("all.xmf", "xpointer(//Grid[position()>1])")),
    r"u\.txt is not well-formed XML": collection(include("u.txt")),
    "two steps at the time 0.5": series(untimed, listed("List", inline([0, 0.5, 0.5]))),
    r"\[0.0, 0.5\] for 3 steps": series(untimed, listed("List", inline(TIMES[:2]))),
    "Range of times": series(untimed, listed("Range", inline([0.0, 1]))),
    "only some steps": with_first(clock=""),
    "text among its numbers.*'0,5'": with_first(clock='<Time Value="0,5"/>'),
    "text among its numbers.*'1,'": with_first(item("1, 2, 4, 8", 4)),
    "declares 4 values where '1 2 4' has 3": with_first(item("1 2 4", 4)),
    "declares 4 values where 'u.bin' has 1": with_first(
        item("u.bin", 4, 'Format="Binary" Precision="8" Seek="88"')
    ),
    "the dataset '/v', which is not in": with_first(hdf("v", 4)),
    "in the format 'tiff'": with_first(item("u.bin", 4, 'Format="TIFF"')),
    "Dimensions='4,1'": with_first(item("1 2 4 8", "4,1")),
    "two different variables named 'u'": step(0) + step(1, clock='<Time Value="0"/>'),
    "declares 4 values where 'data.h5:/u' has 12": with_first(hdf("u", 4)),
    "reaches outside 'data.h5:/u'": with_first(hyperslab(3, hdf("u", "3 4"))),
    "nan": with_first(item("1 nan 4 8", 4)),
    "no data for the variable 'u'": with_first(" "),
    "3 values of 'u' for 4 points": series(lambda i: step(i, data=inline(TIMES))),
    "3 values of 'u' for 4 nodes": step(0, IMAGE, inline(TIMES)),
    "Geometry without all": with_first(on=mesh(points=" ")),
    "cells of the type 'blob'": with_first(on=MESH.replace("Triangle", "Blob")),
    "6 point numbers for 3 cells": with_first(
        on=MESH.replace("<Topology", '<Topology Dimensions="3"')
    ),
    "checkpoint of finite element": step(0).replace(
        "Name=", 'ItemType="FiniteElementFunction" Name='
    ),
    "lacks its mesh": with_first(on=""),
    "series without steps": collection(),
    "has no Grid": "",
}


@pytest.fixture
def folder(tmp_path):
    """With everything that the files above include."""
    folder = tmp_path / "run é at 12:30"
    files = {"mesh.xmf": MESH, "all.xmf": step(0) + step(1) + step(2)}
    for i in range(3):
        files[f"step{i}.xmf"] = step(i)
        files[f"series{i}.xmf"] = collection(step(i))
        files[f"references{i}.xmf"] = MESH + step(i, MESH_REFERENCES)
        files[f"part {i}/step.xmf"] = step(i, data=hdf("u", 4, "own.h5"))
        (folder / f"part {i}").mkdir(parents=True)
        with h5py.File(folder / f"part {i}" / "own.h5", "w") as file:
            file["u"] = STATES[i]
    for name, body in files.items():
        (folder / name).write_text(document(body), "utf-8")
    with h5py.File(folder / "data.h5", "w") as file:
        file.update(t=TIMES, u=STATES, x=POINTS, x_again=POINTS, cells=CELLS)
    STATES.tofile(folder / "u.bin")
    STATES.astype(">f4").tofile(folder / "big.bin")
    (folder / "u.txt").write_text("1 2\n4 8\n", "utf-8")
    return folder


def read(folder, body, **options):
    (folder / "run.xdmf").write_text(document(body), "utf-8")
    return fastrom.read_snapshots(folder / "run.xdmf", **options)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_series(form, folder):
    runs = read(folder, FORMS[form])
    np.testing.assert_array_equal(runs.states, STATES)
    np.testing.assert_array_equal(runs.times, TIMES)
    np.testing.assert_array_equal(runs.layout.mesh.points, POINTS)
    np.testing.assert_array_equal(runs.layout.mesh.connectivity, CELLS.ravel())


@pytest.mark.filterwarnings("ignore:.*mesh is not valid")
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_named(message, folder):
    with pytest.raises(fastrom.InputError, match=message):
        read(folder, REFUSED[message])


def test_a_series_without_times_keeps_its_order(folder):
    runs = read(folder, series(untimed))
    np.testing.assert_array_equal(runs.states, STATES)
    assert runs.times is None


def test_variables_with_their_own_copies_of_the_mesh_are_joined(folder):
    first, second = (mesh(points=hdf(name, "4 3")) for name in ("x", "x_again"))
    u = series(lambda i: step(i, first))
    v = series(lambda i: step(i, second, inline(-STATES[i]), name="v"))
    np.testing.assert_array_equal(read(folder, u + v).states, np.c_[STATES, -STATES])


def test_an_image(folder):
    runs = read(folder, series(lambda i: step(i, IMAGE, inline(STATES[i].reshape(1, 2, 2)))))
    np.testing.assert_array_equal(runs.states, STATES)
    assert runs.layout.grid == (2, 2)


def test_doubles_keep_their_digits_where_no_precision_is_stated(folder):
    with h5py.File(folder / "data.h5", "r+") as file:
        file["thirds"] = STATES[0] / 3
    runs = read(folder, with_first(item("data.h5:/thirds", 4, 'Format="HDF"')))
    np.testing.assert_array_equal(runs.states[0], STATES[0] / 3)


def test_includes_of_includes_cannot_fill_the_memory(folder):
    for level in range(12):
        (folder / f"{level}.xmf").write_text(document(include(f"{level + 1}.xmf") * 10), "utf-8")
    (folder / "12.xmf").write_text(document(step(0)), "utf-8")
    with pytest.raises(fastrom.InputError, match="max_bytes"):
        read(folder, include("0.xmf"), max_bytes=10**6)


@pytest.mark.parametrize(
    "path",
    [
        "/*[1]/*[1]/*[2]",
        "//Grid[1]",
        "//Grid//Grid[last()]/Time",
        "/Xdmf/Domain/Grid[@CollectionType='Spatial'][1]/Grid",
        '//*[self::Time or self::Attribute and @Name = "u"]',
        "//Attribute[@Name='a]/b' or @Name='v']/DataItem",
        "//Grid[0]",
    ],
)
def test_paths_agree_with_libxml2(path):
    from lxml import etree

    blocks = collection(step(0, name="a]/b"), series(step), step(1, name="v"), kind="Spatial")
    text = document(series(step) + blocks + blocks)
    theirs, ours = etree.fromstring(text), ElementTree.fromstring(text)
    expected = [list(theirs.iter()).index(each) for each in theirs.xpath(path)]
    assert [list(ours.iter()).index(each) for each in Document(ours).select(path)] == expected
