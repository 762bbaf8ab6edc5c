"""The reduced-model file, described in docs/files.md, and the models that ship in it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fastrom import problems
from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model, require_model
from fastrom._models.compiled import CompiledModel
from fastrom._models.names import Names
from fastrom._models.traced import TracedModel
from fastrom._models.without_velocity import Absent
from fastrom._online.indicator import Calibration, CheckedGrid
from fastrom._online.reduced_model import ReducedModel, Remembered
from fastrom._online.report import Report
from fastrom._online.rules import RULES
from fastrom._onnx.runtime import DEVICES
from fastrom._solvers.grid import scheme_from_json, scheme_to_json, time_grid
from fastrom._support import checks
from fastrom._support.errors import DeviceError, InputError
from fastrom._support.layout import Layout
from fastrom._support.paths import DEFAULT_MAX_BYTES, PathLike, reading

from . import interpolant_file, traced_members
from .archive import MODEL_FORMAT, MODEL_VERSION, read_archive, write_archive
from .manifold_members import pack, unpack
from .validation import required, restoring, saved_layout

WHAT = "a saved reduced model"
LARGEST_LOGARITHM = np.log(np.finfo(float).max)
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
        As in `ReducedModel`. Fitted models and interpolants run on the CPU, and refuse "cuda".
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
    checks.choice(device, "device", DEVICES)
    checks.integer(max_bytes, "max_bytes")
    header, members = read_archive(path, MODEL_FORMAT, MODEL_VERSION, max_bytes)
    with restoring(path, WHAT):
        manifold = unpack(header["manifold"], members, max_bytes, path)
        if "interpolant" in header:
            if device == "cuda":
                raise _only_on_the_cpu("an interpolant", path)
            return interpolant_file.unpack(header["interpolant"], members, manifold)
        layout = saved_layout(header["layout"], members, manifold.n_dofs)
        kind = RULES.choose(header.get("rule", "projected"))
        stored = _stored_model(header, members, layout, manifold, model)
    with reading(path, WHAT):
        full = _model_to_use(stored, model, manifold, path)
    # With a model of the user's, it may be that model which does not fit.
    with restoring(path, WHAT) if model is None else reading(path, WHAT):
        rom = ReducedModel.of(kind.restored((header, members), full, manifold, layout, device))
    if device == "cuda" and rom.device != "cuda":
        raise _only_on_the_cpu(f"a {rom.projection} model", path)
    with restoring(path, WHAT):
        rom.calibration = _calibration(header, members)
        rom.report = _report(header)
        rom.remembered = _remembered(header, members)
    return rom


def _only_on_the_cpu(what: str, path: PathLike) -> DeviceError:
    return DeviceError(
        f"device='cuda' does not apply to {path}, which holds {what} and runs only on the CPU; "
        "pass device='cpu' or device='auto'"
    )


def _stored_model(
    header: dict[str, Any],
    members: dict[str, Any],
    layout: Layout,
    manifold: Manifold,
    given: Model | None,
) -> Model | None:
    """What the file holds of the full model. None if `given` has to stand for it."""
    names = Names.checked(*header.get("names", ()))
    dt = None if header.get("dt") is None else checks.positive(header["dt"], "its dt")
    if "absent" in header:
        n_parameters, n_inputs = header["absent"]
        box = None if manifold.coverage is None else manifold.coverage.parameter_box
        if box is None or box.shape[1] != n_parameters:
            raise ValueError("its number of parameters does not match its training data")
        return Absent(layout, names, n_parameters, n_inputs, dt)
    if "traced" in header:
        traced = traced_members.unpack(header["traced"], members, layout, given)
        if traced is not None:
            traced.declare(names, traced.n_parameters, traced.n_inputs)
            traced.dt = dt
        return traced
    if given is None and header["problem"] is not None:
        return PROBLEMS[header["problem"]["name"]](**header["problem"]["settings"])
    return None


def _model_to_use(
    stored: Model | None, given: Model | None, manifold: Manifold, path: PathLike
) -> Model:
    if given is None:
        if stored is None:
            raise InputError(
                f"{path} reduces a model of your own, and needs code of it that is never stored; "
                "pass it in, as in fastrom.load(path, model=my_model)"
            )
        return stored
    require_model(given)
    if isinstance(stored, TracedModel):
        traced_members.require_same(given, stored, manifold, path)
        return stored
    # A simulator that is passed in with a fitted model only serves to compare with.
    if stored is not None and (
        given.n_inputs != stored.n_inputs or given.n_dofs not in (None, stored.n_dofs)
    ):
        raise InputError(f"{given!r} has other sizes than the model in {path}; leave out model=")
    return given


def _report(header: dict[str, Any]) -> Report | None:
    if "report" not in header:
        return None
    report = Report(**header["report"])
    report.summary()  # It uses every entry, so one of the wrong type fails here.
    return report


def _remembered(header: dict[str, Any], members: dict[str, Any]) -> Remembered | None:
    if "remembered" not in header:
        return None
    entry = header["remembered"]
    first, second = map(scheme_from_json, entry["schemes"])
    asked = used = time_grid(steady=True)
    if "asked_times" in members:
        asked, steps = time_grid(scheme=first, times=members["asked_times"]), members["used_times"]
        used = time_grid(
            scheme=second,
            times=steps,
            t_eval=None if steps.size == asked.times.size else asked.times,
        )
    return Remembered(asked, used, checks.positive(entry["tolerance"], "its tolerance"))


def _calibration(header: dict[str, Any], members: dict[str, Any]) -> Calibration | None:
    if "calibration" not in members and "validation_error" not in header:
        return None
    log_residuals, log_errors = _logarithms(members, "calibration", 2)
    error = float(header["validation_error"])
    return Calibration(log_residuals, log_errors, error, _checked_grid(header, members))


def _logarithms(members: dict[str, Any], name: str, n_rows: int) -> np.ndarray:
    table = required(members, name, n_rows, None)
    if table.size == 0 or table.max() > LARGEST_LOGARITHM:
        raise ValueError(f"its {name} is empty, or does not hold logarithms")
    return table


def _checked_grid(header: dict[str, Any], members: dict[str, Any]) -> CheckedGrid | None:
    if "checked" not in header:
        return None
    entry = header["checked"]
    horizons = _logarithms(members, "horizons", 3)
    (shortest, longest), (start, end) = (
        checks.vector(entry[k], k, 2).tolist() for k in ("steps", "span")
    )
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
