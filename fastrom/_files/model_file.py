"""The reduced-model file, described in docs/files.md, and the models that ship in it."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom import problems
from fastrom._models.base import Model
from fastrom._models.compiled import CompiledModel
from fastrom._models.tracing.model import TracedModel
from fastrom._online.indicator import Calibration, CheckedGrid
from fastrom._online.reduced_model import ReducedModel, Remembered, Sampling
from fastrom._online.report import Report
from fastrom._solvers.grid import scheme_from_json, scheme_to_json, time_grid
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike, reading

from . import interpolant_file, traced_members
from .archive import MODEL_FORMAT, MODEL_VERSION, read_archive, write_archive
from .manifold_members import member, pack, unpack

SHIPPED = Path(__file__).parents[1] / "_shipped"
# A file can choose among these, and can name nothing else to import or run.
PROBLEMS = {name: getattr(problems, name) for name in problems.__all__}


def save(rom: ReducedModel, path: PathLike) -> None:
    manifold, members = pack(rom.manifold)
    model, sampling, calibration = rom.model, rom.sampling, rom.calibration
    header: dict[str, Any] = {
        "problem": None,
        "layout": rom.layout.as_json(),
        "projection": rom.projection,
        "manifold": manifold,
    }
    if isinstance(model, CompiledModel) and type(model) in PROBLEMS.values():
        header["problem"] = {"name": type(model).__name__, "settings": model.settings()}
    if isinstance(model, TracedModel):
        header["traced"], programs = traced_members.pack(model)
        members |= programs
    members |= rom.layout.mesh.arrays() if rom.layout.mesh else {}
    members["subdomains"] = rom.subdomains
    if isinstance(rom.weights, np.ndarray):
        members["weights"] = rom.weights
    else:
        matrix = rom.weights.tocoo()
        members |= {"weights": matrix.data, "weight_positions": np.array([matrix.row, matrix.col])}
    if sampling is not None:
        header["sampling"] = {
            name: getattr(sampling, name) for name in ("method", "error", "tolerance")
        }
        members |= {"cells": sampling.local_cells, "cell_weights": sampling.weights}
        members["regions"] = sampling.regions if sampling.n_regions > 1 else None
    if calibration is not None:
        header["validation_error"] = calibration.validation_error
        members["calibration"] = np.array([calibration.log_residuals, calibration.log_errors])
        if grid := calibration.grid:
            header["checked"] = {"scheme": grid.scheme, "steps": grid.steps, "span": grid.span}
            members["horizons"] = grid.horizons
    if rom.report is not None:
        header["report"] = asdict(rom.report)
    if (kept := rom.remembered) is not None:
        schemes = [scheme_to_json(grid.scheme) for grid in (kept.asked, kept.used)]
        header["remembered"] = {"schemes": schemes, "tolerance": kept.tolerance}
        members |= (
            {}
            if kept.asked.steady
            else {"asked_times": kept.asked.times, "used_times": kept.used.times}
        )
    write_archive(path, MODEL_FORMAT, MODEL_VERSION, header, members)


def load(
    path: PathLike,
    model: Model | None = None,
    *,
    device: str = "auto",
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> Any:
    """Open a saved reduced model.

    Parameters
    ----------
    path : path-like
        A file from `ReducedModel.save`.
    model : Model, optional
        The full model, if it is your own and was not traced.
    device : str
        As in `ReducedModel`.
    max_bytes : int
        A file that declares more is refused.

    Returns
    -------
    ReducedModel or Interpolant
        As it was saved.

    Raises
    ------
    FastromError
        If the file is missing, damaged or too new, or does not fit `model`.
    """
    header, members = read_archive(path, MODEL_FORMAT, MODEL_VERSION, max_bytes)
    with reading(path, "a saved reduced model"):
        manifold = unpack(header["manifold"], members, max_bytes, path)
        if "interpolant" in header:
            return interpolant_file.unpack(header["interpolant"], members, manifold)
        layout = Layout.saved(header["layout"], members)
        if "traced" in header:
            model = traced_members.unpack(header["traced"], members, layout, model, manifold, path)
        if model is None:
            if header["problem"] is None:
                raise InputError(
                    f"{path} reduces a model of your own, whose code is never stored; "
                    "pass it in, as in fastrom.load(path, model=my_model)"
                )
            model = PROBLEMS[header["problem"]["name"]](**header["problem"]["settings"])
        weights: Any = member(members, "weights", None)
        if (positions := member(members, "weight_positions", 2, weights.size)) is not None:
            weights = sp.coo_matrix((weights, tuple(positions)), shape=(layout.n_dofs,) * 2)
        subdomains = member(members, "subdomains", layout.n_cells)
        rom = ReducedModel(
            model, manifold, header["projection"], device, weights=weights, conserve=subdomains
        )
        if rom.layout.conflicts_with(layout) or rom.layout.n_cells != layout.n_cells:
            raise InputError(
                f"the model has {rom.layout}, which does not match the {layout} of {path}; "
                "pass the model that it was saved with"
            )
        rom.layout = replace(rom.layout, mesh=layout.mesh or rom.layout.mesh)
        curve, calibration = member(members, "calibration", 2, None), None
        if curve is not None:
            calibration = Calibration(
                curve[0],
                curve[1],
                float(header["validation_error"]),
                _checked_grid(header, members),
            )
        rom = rom.with_sampling(_sampling(header, members, layout, manifold.dim), calibration)
        rom.report = Report(**header["report"]) if "report" in header else None
        rom.remembered = (
            _remembered(header["remembered"], members) if "remembered" in header else None
        )
        rom.online.origin  # noqa: B018  (a graph that cannot run should fail here, not in a solve)
        return rom


def _remembered(header: dict[str, Any], members: dict[str, Any]) -> Remembered:
    first, second = map(scheme_from_json, header["schemes"])
    asked = used = time_grid(steady=True)
    if "asked_times" in members:
        asked, steps = time_grid(scheme=first, times=members["asked_times"]), members["used_times"]
        used = time_grid(
            scheme=second,
            times=steps,
            t_eval=None if steps.size == asked.times.size else asked.times,
        )
    return Remembered(asked, used, checks.positive(header["tolerance"], "its tolerance"))


def _checked_grid(header: dict[str, Any], members: dict[str, Any]) -> CheckedGrid | None:
    if "checked" not in header:
        return None
    entry, horizons = header["checked"], member(members, "horizons", 3, None)
    (shortest, longest), (start, end) = (
        checks.vector(entry[k], k, 2).tolist() for k in ("steps", "span")
    )
    if horizons is None or horizons.size == 0:
        raise ValueError("its calibration is incomplete")
    scheme = scheme_to_json(scheme_from_json(entry["scheme"]))
    return CheckedGrid(scheme, (shortest, longest), (start, end), horizons)


def _sampling(
    header: dict[str, Any], members: dict[str, Any], layout: Layout, dim: int
) -> Sampling | None:
    if "sampling" not in header:
        return None
    if header["version"] == 1:  # It has one region, and no axis for it.
        members = members | {name: members[name][None] for name in ("cells", "cell_weights")}
    cells = members["cells"]
    count, rows = len(cells), cells.shape[-1] * layout.n_channels
    weights = member(
        members, "cell_weights", count, *[rows] * min(members["cell_weights"].ndim - 1, 2)
    )
    regions = member(members, "regions", count + 1, dim)
    ordered = cells.ndim == 2 and cells.dtype.kind == "i" and (np.diff(cells) > 0).all()
    if (
        weights is None
        or weights.ndim < 2
        or not ordered
        or cells.min() < 0
        or cells.max() >= layout.n_cells
    ):
        raise ValueError("its sampled cells are not cells of its mesh")
    if (regions is None) != (count == 1) or count > 2**16:
        raise ValueError("its regions do not match its samples")
    regions = np.empty((0, 0)) if regions is None else np.array(regions, dtype=float, order="C")
    return Sampling(local_cells=cells, weights=weights, regions=regions, **header["sampling"])


def pretrained(name: str, *, device: str = "auto") -> ReducedModel:
    """Open a shipped LSPG model.

    Parameters
    ----------
    name : str
        "burgers1d-conv", "burgers2d-factored", "flame-conv" or "flame-factored".
    device : str
        As in `ReducedModel`.

    Returns
    -------
    ReducedModel
        With an error estimate.

    Raises
    ------
    InputError
        If there is no such model.

    Examples
    --------
    >>> pretrained("flame-factored").manifold.dim
    3
    """
    names = sorted(path.stem for path in SHIPPED.glob("*.fastrom"))
    return load(
        SHIPPED / f"{checks.choice(name, 'pretrained model', names)}.fastrom", device=device
    )
