"""Export as one web page, which runs the exported C as WebAssembly."""

import base64
import gzip
import html
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastrom._online.reduced_model import ReducedModel, require_reduced
from fastrom._solvers.schemes import Multistep
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.paths import PathLike, as_path, replacing

from .c_sources import sources
from .compilers import built, zig
from .description import describe, time_span

TEMPLATES = Path(__file__).with_name("web")
# Each drawn value costs one weight of the decoder for each of its features.
MOST_WEIGHTS, MOST_VALUES, LARGEST_PAGE = 200_000, 20_000, 25e6
CALLED = ("create", "set_parameters", "step", "outputs", "probes", "message", "error_estimate")


class Picture(NamedTuple):
    """The unknowns of one field that are drawn, as a curve, an image or points."""

    name: str
    rows: np.ndarray
    note: str
    points: list[list[float]] | None = None


def export_html(
    rom: ReducedModel,
    path: PathLike,
    dt: float | None = None,
    scheme: str | Multistep | None = None,
    *,
    name: str | None = None,
) -> None:
    """Write one page that runs a reduced model offline, with a slider for each parameter and input.

    It draws each field as it evolves, more coarsely if the mesh is large, and plots the outputs.
    It needs the `cross` extra.

    Parameters
    ----------
    rom, dt, scheme
        As in `export_c`.
    path : path-like
        The .html file.
    name : str, optional
        The title; by default the file's name.

    Raises
    ------
    InputError
        If the model cannot be exported.
    FastromError
        If it cannot be compiled or written. An older file is then left intact.
    """
    compiler, title = zig("export_html"), as_path(path).stem if name is None else str(name)
    pictures = _pictures(require_reduced(rom))
    model = describe(rom, dt, scheme, np.concatenate([each.rows.ravel() for each in pictures]))
    files = sources(model, "rom")
    exported = ["malloc", "rom_model", *(f"fastrom_{each}" for each in CALLED)]
    command = [
        *compiler,
        *("-target", "wasm32-wasi", "-mexec-model=reactor", "-std=c99", "-O2", "-s"),
        *(f"-Wl,--export={each}" for each in exported),
        *(file for file in files if file.endswith(".c")),
    ]
    code = base64.b64encode(gzip.compress(built(files, command), mtime=0)).decode()
    if len(code) > LARGEST_PAGE:
        raise InputError(
            f"the page would take {len(code) / 1e6:.0f} MB; reduce to a looser tolerance, or give "
            "the model outputs that read fewer unknowns"
        )
    # In JSON, an escaped "<" cannot end the script that holds it.
    about = json.dumps(_about(rom, model, pictures) | {"code": code}).replace("<", "\\u003c")
    parts = {
        "TITLE": html.escape(title),
        "ABOUT": about,
        "SCRIPT": (TEMPLATES / "page.js").read_text("utf-8"),
    }
    pieces = (TEMPLATES / "page.html").read_text("utf-8").split("@@")
    pieces[1::2] = [parts[key] for key in pieces[1::2]]
    with replacing(path) as temporary:
        temporary.write_text("".join(pieces), "utf-8", newline="\n")


def _about(rom: ReducedModel, model: dict[str, Any], pictures: list[Picture]) -> dict[str, Any]:
    coverage, names, span = rom.manifold.coverage, rom.model.names, time_span(rom)
    assert coverage is not None and coverage.parameter_box is not None
    inputs = (
        np.outer([-1, 1], np.ones(model["n_inputs"]))
        if coverage.input_box is None
        else coverage.input_box
    )
    if rom.report is not None:
        errors = ", ".join(f"{key} {value:.1e}" for key, value in rom.report.errors.items())
        checked = f"Largest field errors on unseen runs: {errors}."
        checked += "" if rom.report.met else " The tolerance was missed."
    elif rom.calibration is not None:
        checked = f"Largest error in validation: {rom.calibration.validation_error:.1e}."
    else:
        checked = "The error of this model has not been checked."
    return {
        "parameters": _sliders(names.parameters, "mu", coverage.parameter_box),
        "inputs": _sliders(names.inputs, "u", inputs),
        "outputs": names.of_outputs(model["outputs"]["function"]["n_outputs"]),
        "fields": [
            each._asdict() | {"rows": each.rows.size, "shape": each.rows.shape} for each in pictures
        ],
        "span": [0, 100 * model["dt"]] if span is None else span.tolist(),
        "dt": model["dt"],
        "checked": checked,
    }


def _sliders(names: tuple[str, ...], prefix: str, box: np.ndarray) -> list[dict[str, Any]]:
    return [
        {"name": names[i] if names else f"{prefix}_{i}", "low": low, "high": high}
        for i, (low, high) in enumerate(box.T.tolist())
    ]


def _pictures(rom: ReducedModel) -> list[Picture]:
    layout, width = rom.layout, rom.manifold.dim if rom.manifold.decoder.is_affine else 64
    most = min(MOST_WEIGHTS // width, MOST_VALUES) // layout.n_quantities
    return [_picture(layout, name, max(most, 2)) for name in layout.quantity_names]


def _picture(layout: Layout, name: str, most: int) -> Picture:
    rows, shape = layout.placing_in_space(name)
    rows, notes = np.atleast_1d(rows.reshape(shape).squeeze()), []
    while rows.ndim > 2:
        rows, notes = (
            rows.take(min(rows.shape) // 2, int(np.argmin(rows.shape))),
            ["the middle slice"],
        )
    stride, mesh = math.ceil((rows.size / most) ** (1 / rows.ndim)), layout.mesh
    notes += [f"one point in {stride}" + " each way" * (rows.ndim > 1)] * (stride > 1)
    points = None
    if rows.ndim == 1 and mesh is not None and rows.size == len(mesh.points):
        axes = np.sort(np.argsort(np.ptp(mesh.points, axis=0))[1:])
        flat = mesh.points[::stride, axes]
        points = flat.tolist() if np.ptp(flat, axis=0).all() else None
    return Picture(name, rows[(slice(None, None, stride),) * rows.ndim], ", ".join(notes), points)
