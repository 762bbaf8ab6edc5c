"""The reduced-model file, described in docs/files.md, and the models that ship in it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fastrom import problems
from fastrom._models.base import Model, require_model
from fastrom._models.compiled import CompiledModel
from fastrom._models.names import Names
from fastrom._models.traced import TracedModel
from fastrom._models.without_velocity import Absent
from fastrom._online.indicator import Calibration, CheckedGrid
from fastrom._online.reduced_model import ReducedModel, Remembered
from fastrom._online.report import Report
from fastrom._online.rules import RULES
from fastrom._solvers.grid import scheme_from_json, scheme_to_json, time_grid
from fastrom._support import checks
from fastrom._support.checks import member
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike, reading

from . import interpolant_file, traced_members
from .archive import MODEL_FORMAT, MODEL_VERSION, read_archive, write_archive
from .manifold_members import pack, unpack

SHIPPED = Path(__file__).parents[1] / "_shipped"
# A file can choose among these, and can name nothing else to import or run.
PROBLEMS = {name: getattr(problems, name) for name in problems.__all__}


def save(rom: ReducedModel, path: PathLike) -> None:
    manifold, members = pack(rom.manifold)
    model, calibration, (of_rule, arrays) = rom.model, rom.calibration, rom.rule.saved()
    header: dict[str, Any] = {
        "problem": None,
        "layout": rom.layout.as_json(),
        "rule": rom.rule.kind,
        "names": model.names,
        "dt": model.dt,
        "manifold": manifold,
    }
    if not rom.rule.needs_model:
        assert rom.manifold.coverage is not None
        header["absent"] = [
            np.asarray(rom.manifold.coverage.parameter_box).shape[1],
            model.n_inputs,
        ]
    elif isinstance(model, CompiledModel) and type(model) in PROBLEMS.values():
        header["problem"] = {"name": type(model).__name__, "settings": model.settings()}
    elif isinstance(model, TracedModel):
        header["traced"], programs = traced_members.pack(model)
        members |= programs
    members |= rom.layout.mesh.arrays() if rom.layout.mesh else {}
    header, members = header | of_rule, members | arrays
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
        The full model, if it is your own and is projected without a trace.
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
        names, dt = Names.checked(*header.get("names", ())), header.get("dt")
        dt = None if dt is None else checks.positive(dt, "its dt")
        if "absent" in header:
            model = _beside(Absent(layout, names, *header["absent"], dt), model, path)  # type: ignore[call-arg]
        elif "traced" in header:
            model = traced_members.unpack(header["traced"], members, layout, model, manifold, path)
            model.declare(names, model.n_parameters, model.n_inputs)
            model.dt = dt
        if model is None:
            if header["problem"] is None:
                raise InputError(
                    f"{path} reduces a model of your own, whose code is never stored; "
                    "pass it in, as in fastrom.load(path, model=my_model)"
                )
            model = PROBLEMS[header["problem"]["name"]](**header["problem"]["settings"])
        kind = RULES.choose(header.get("rule", "projected"))
        rom = ReducedModel.of(kind.restored((header, members), model, manifold, layout, device))
        curve, calibration = member(members, "calibration", 2, None), None
        if curve is not None:
            calibration = Calibration(
                curve[0],
                curve[1],
                float(header["validation_error"]),
                _checked_grid(header, members),
            )
        rom.calibration = calibration
        rom.report = Report(**header["report"]) if "report" in header else None
        rom.remembered = (
            _remembered(header["remembered"], members) if "remembered" in header else None
        )
        return rom


def _beside(outline: Absent, given: Model | None, path: PathLike) -> Model:
    """A simulator that is passed in with a fitted model only serves to compare with."""
    if given is not None and (
        require_model(given).n_inputs != outline.n_inputs
        or given.n_dofs not in (None, outline.n_dofs)
    ):
        raise InputError(f"{given!r} has other sizes than the model in {path}; leave out model=")
    return given or outline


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
