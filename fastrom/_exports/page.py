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
from .description import describe, n_outputs
from .initialisers import Struct
from .ranges import time_span

TEMPLATES = Path(__file__).with_name("web")
# Each drawn value costs one weight for each of the decoder's modes, so both are limited.
MOST_WEIGHTS = 200_000
MOST_VALUES = 20_000
NETWORK_MODES = 64  # assumed for a decoder that is not affine
LARGEST_PAGE = 25e6  # in bytes
# The functions of fastrom.h that the page's script calls.
CALLED = ("create", "set_parameters", "step", "outputs", "probes", "message", "error_estimate")
WASM_FLAGS = ("-target", "wasm32-wasi", "-mexec-model=reactor", "-std=c99", "-O2", "-s")


class Picture(NamedTuple):
    """The unknowns of one field that are drawn, as a curve, an image or points."""

    name: str
    rows: np.ndarray  # (point,), or (y, x) for an image
    note: str  # for the caption: what was left out
    points: list[list[float]] | None = None  # (point, 2): their places on a mesh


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
    compiler = zig("export_html")
    title = as_path(path).stem if name is None else str(name)
    pictures = _pictures(require_reduced(rom))
    probes = np.concatenate([picture.rows.ravel() for picture in pictures])
    model = describe(rom, dt, scheme, probes)
    code = _webassembly(model, compiler)
    page = _filled_template(title, _about(rom, model, pictures) | {"code": code})
    with replacing(path) as temporary:
        temporary.write_text(page, "utf-8", newline="\n")


def _webassembly(model: Struct, compiler: list[str]) -> str:
    """A described model and the runtime, compiled, gzipped and in base64."""
    files = sources(model, "rom")
    functions = ["malloc", "rom_model", *(f"fastrom_{function}" for function in CALLED)]
    exports = [f"-Wl,--export={function}" for function in functions]
    c_files = [file for file in files if file.endswith(".c")]
    module = built(files, [*compiler, *WASM_FLAGS, *exports, *c_files])
    code = base64.b64encode(gzip.compress(module, mtime=0)).decode()
    if len(code) > LARGEST_PAGE:
        raise InputError(
            f"the page would take {len(code) / 1e6:.0f} MB; reduce to a looser tolerance, or give "
            "the model outputs that read fewer unknowns"
        )
    return code


def _filled_template(title: str, about: dict[str, Any]) -> str:
    """web/page.html, with each @@KEY@@ replaced."""
    replacements = {
        "TITLE": html.escape(title),
        # In JSON, an escaped "<" cannot end the script that holds it.
        "ABOUT": json.dumps(about).replace("<", "\\u003c"),
        "SCRIPT": (TEMPLATES / "page.js").read_text("utf-8"),
    }
    pieces = (TEMPLATES / "page.html").read_text("utf-8").split("@@")
    pieces[1::2] = [replacements[key] for key in pieces[1::2]]
    return "".join(pieces)


def _about(rom: ReducedModel, model: Struct, pictures: list[Picture]) -> dict[str, Any]:
    """What the page's script knows of the model, as its `about`."""
    coverage = rom.manifold.coverage
    assert coverage is not None and coverage.parameter_box is not None
    input_box = coverage.input_box
    if input_box is None:
        input_box = np.outer([-1, 1], np.ones(model["n_inputs"]))
    names = rom.model.names
    span = time_span(rom)
    fields = [
        picture._asdict() | {"rows": picture.rows.size, "shape": picture.rows.shape}
        for picture in pictures
    ]
    return {
        "parameters": _sliders(names.parameters, "mu", coverage.parameter_box),
        "inputs": _sliders(names.inputs, "u", input_box),
        "outputs": names.of_outputs(n_outputs(model)),
        "fields": fields,
        "span": [0, 100 * model["dt"]] if span is None else span.tolist(),
        "dt": model["dt"],
        "checked": _checked_error(rom),
    }


def _checked_error(rom: ReducedModel) -> str:
    """The page's statement of the model's error."""
    if rom.report is not None:
        errors = ", ".join(f"{name} {error:.1e}" for name, error in rom.report.errors.items())
        statement = f"Largest field errors on unseen runs: {errors}."
        return statement if rom.report.met else f"{statement} The tolerance was missed."
    if rom.calibration is not None:
        return f"Largest error in validation: {rom.calibration.validation_error:.1e}."
    return "The error of this model has not been checked."


def _sliders(names: tuple[str, ...], prefix: str, box: np.ndarray) -> list[dict[str, Any]]:
    """A slider for each variable of a box, (2, variable). Without names, they are numbered."""
    return [
        {"name": names[i] if names else f"{prefix}_{i}", "low": low, "high": high}
        for i, (low, high) in enumerate(box.T.tolist())
    ]


def _pictures(rom: ReducedModel) -> list[Picture]:
    """A picture of each field, with an equal share of the values that the page can afford."""
    layout = rom.layout
    n_modes = rom.manifold.dim if rom.manifold.decoder.is_affine else NETWORK_MODES
    n_values = min(MOST_WEIGHTS // n_modes, MOST_VALUES)
    most_points = max(n_values // layout.n_quantities, 2)
    return [_picture(layout, name, most_points) for name in layout.quantity_names]


def _picture(layout: Layout, name: str, most_points: int) -> Picture:
    """One field, sliced to two dimensions at most, and thinned to about `most_points`."""
    rows, shape = layout.rows_and_grid_shape(name)
    rows = np.atleast_1d(rows.reshape(shape).squeeze())
    notes = []
    if rows.ndim > 2:
        notes.append("the middle slice")
    while rows.ndim > 2:
        shortest_axis = int(np.argmin(rows.shape))
        rows = rows.take(rows.shape[shortest_axis] // 2, shortest_axis)

    stride = math.ceil((rows.size / most_points) ** (1 / rows.ndim))
    if stride > 1:
        thinning = f"one point in {stride}"
        notes.append(f"{thinning} each way" if rows.ndim > 1 else thinning)
    points = None
    mesh = layout.mesh
    if rows.ndim == 1 and mesh is not None and rows.size == len(mesh.points):
        points = _in_plane(mesh.points, stride)
    thinned = rows[(slice(None, None, stride),) * rows.ndim]
    return Picture(name, thinned, ", ".join(notes), points)


def _in_plane(points: np.ndarray, stride: int) -> list[list[float]] | None:
    """Every `stride`-th of a mesh's points on its two widest axes, or None if one has no width."""
    widest_axes = np.sort(np.argsort(np.ptp(points, axis=0))[1:])
    flat = points[::stride, widest_axes]
    return flat.tolist() if np.ptp(flat, axis=0).all() else None
