"""`fastrom info`: what a file holds."""

import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import fastrom
from fastrom._formats.archive import MODEL_FORMAT, MODEL_VERSION, read_archive
from fastrom._formats.manifold_members import unpack
from fastrom._support.layout import Layout
from fastrom._support.paths import reading

from .arguments import model_path, read_runs


def info(arguments: Namespace) -> None:
    """Describe one saved model, or else the runs in the files."""
    path = model_path(arguments.file[0])
    if len(arguments.file) == 1 and path.is_file() and _is_model_file(path):
        _describe_model_file(path, arguments.max_bytes)
    else:
        describe_snapshots(read_runs(arguments.file, arguments))


def describe_snapshots(snapshots: fastrom.Snapshots) -> None:
    """Print the size, the layout and the ranges of some runs, and what is missing from them."""
    print(repr(snapshots).strip("<>"))
    _describe_layout(snapshots.layout)
    _describe_ranges(snapshots.parameters, None if snapshots.steady else snapshots.times)
    if snapshots.times is None and not snapshots.steady:
        print("times: none")
    for failure in snapshots.failures:
        print(f"failed: {failure.message}")
    for note in snapshots.left_out:
        print(f"left out, {note}")


def _is_model_file(path: Path) -> bool:
    """Whether a file has the suffix of a saved model, or is an archive with its header."""
    if path.suffix == ".fastrom":
        return True
    with reading(path, "a saved model or snapshots"):
        if not zipfile.is_zipfile(path):
            return False
        with zipfile.ZipFile(path) as archive:
            return "header.json" in archive.namelist()


def _describe_model_file(path: Path, max_bytes: int) -> None:
    """Print what a saved model holds. It is not loaded, so its full model is not needed."""
    header, members = read_archive(path, MODEL_FORMAT, MODEL_VERSION, max_bytes)
    with reading(path, "a saved reduced model"):
        manifold = unpack(header["manifold"], members, max_bytes, path)
        if "interpolant" in header:
            kind = "training" if manifold.time_parameter_coordinates else "cross-validated"
            print(f"interpolant, {kind} error {header['interpolant']['error']:.2e}")
        else:
            _describe_reduced_model(header, members)
        _describe_manifold(manifold)
        if "report" in header:
            print(fastrom.Report(**header["report"]))


def _describe_reduced_model(header: dict[str, Any], members: dict[str, Any]) -> None:
    print(f"reduced model, format version {header['version']}")
    print(f"model: {_full_model_of(header)}")
    print(f"projection: {header['projection']}")
    sampling = header.get("sampling")
    if sampling:
        print(f"sample: {members['cells'].shape[-1]} cells, checked error {sampling['error']:.2e}")


def _full_model_of(header: dict[str, Any]) -> Any:
    """The built-in problem of a saved model, or else how it gets the user's own."""
    if header["problem"]:
        return header["problem"]
    if "absent" in header:
        return "not needed"
    return "your own, traced" if "traced" in header else "your own, to be passed in"


def _describe_manifold(manifold: fastrom.Manifold) -> None:
    print(f"manifold: {manifold.architecture}, dim {manifold.dim}, {manifold.n_dofs} unknowns")
    _describe_layout(manifold.layout)
    if manifold.coverage is not None:
        _describe_ranges(manifold.coverage.parameters, manifold.coverage.time_span)
    for layer in manifold.flops():
        print(f"  {layer.layer:16} {layer.outputs:8} outputs {layer.flops:12,} flops")


def _describe_layout(layout: Layout) -> None:
    """Print the shape, the fields and the mesh of a state, where it has them."""
    if layout.grid or layout.n_channels > 1:
        cells = layout.grid or (layout.n_cells,)
        print(f"shape: {(*cells, layout.n_channels)}, as cells and channels")
    if layout.fields:
        sizes = [f"{name} ({layout.select(name, name).size})" for name in layout.names]
        print(f"fields: {', '.join(sizes)}")
    if layout.mesh is not None:
        print(f"on {layout.mesh!r}")


def _describe_ranges(parameters: np.ndarray | None, times: np.ndarray | None) -> None:
    """Print the ranges of `parameters`, (run, parameter), and of `times`."""
    if parameters is not None:
        low = parameters.min(axis=0)
        high = parameters.max(axis=0)
        print(f"parameters: from {low.tolist()} to {high.tolist()}")
    if times is not None:
        print(f"times: from {times.min():g} to {times.max():g}")
