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

from .arguments import locate, snapshots


def info(arguments: Namespace) -> None:
    path = locate(arguments.file[0])
    if len(arguments.file) > 1 or not path.is_file() or not _is_model_file(path):
        describe_snapshots(snapshots(arguments.file, arguments))
        return
    header, members = read_archive(path, MODEL_FORMAT, MODEL_VERSION, arguments.max_bytes)
    with reading(path, "a saved reduced model"):
        manifold = unpack(header["manifold"], members, arguments.max_bytes, path)
        if "interpolant" in header:
            print(f"interpolant, error on its runs {header['interpolant']['error']:.2e}")
        else:
            _describe_projection(header, members)
        print(f"manifold: {manifold.architecture}, dim {manifold.dim}, {manifold.n_dofs} unknowns")
        _describe_layout(manifold.layout)
        if manifold.coverage is not None:
            _describe_ranges(manifold.coverage.parameters, manifold.coverage.time_span)
        for layer in manifold.flops():
            print(f"  {layer.layer:16} {layer.outputs:8} outputs {layer.flops:12,} flops")
        if "report" in header:
            print(fastrom.Report(**header["report"]))


def _describe_projection(header: dict[str, Any], members: dict[str, Any]) -> None:
    own = "your own, traced" if "traced" in header else "your own, to be passed in"
    own = "not needed" if "absent" in header else own
    print(f"reduced model, format version {header['version']}")
    print(f"model: {header['problem'] or own}")
    print(f"projection: {header['projection']}")
    if sampling := header.get("sampling"):
        print(f"sample: {members['cells'].shape[-1]} cells, checked error {sampling['error']:.2e}")


def describe_snapshots(found: fastrom.Snapshots) -> None:
    print(repr(found).strip("<>"))
    _describe_layout(found.layout)
    _describe_ranges(found.parameters, None if found.steady else found.times)
    if found.times is None and not found.steady:
        print("times: none")
    for failure in found.failures:
        print(f"failed: {failure.message}")
    for note in found.left_out:
        print(f"left out, {note}")


def _describe_layout(layout: Layout) -> None:
    if layout.grid or layout.n_channels > 1:
        print(
            f"shape: {(*(layout.grid or [layout.n_cells]), layout.n_channels)}, as cells and "
            "channels"
        )
    if layout.fields:
        print(
            "fields:",
            ", ".join(f"{name} ({layout.select(name, name).size})" for name in layout.names),
        )
    if layout.mesh is not None:
        print(f"on {layout.mesh!r}")


def _describe_ranges(parameters: np.ndarray | None, times: np.ndarray | None) -> None:
    if parameters is not None:
        low, high = parameters.min(axis=0), parameters.max(axis=0)
        print(f"parameters: from {low.tolist()} to {high.tolist()}")
    if times is not None:
        print(f"times: from {times.min():g} to {times.max():g}")


def _is_model_file(path: Path) -> bool:
    with reading(path, "a saved model or snapshots"):
        if path.suffix == ".fastrom" or not zipfile.is_zipfile(path):
            return path.suffix == ".fastrom"
        with zipfile.ZipFile(path) as archive:
            return "header.json" in archive.namelist()
