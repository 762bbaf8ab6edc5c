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
from fastrom._models.without_velocity import MissingSimulator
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

from . import interpolant_file, manifold_members, traced_members
from .archive import MODEL_FORMAT, MODEL_VERSION, read_archive, write_archive
from .validation import required, restoring, saved_layout

WHAT = "a saved reduced model"  # in errors
LARGEST_LOGARITHM = np.log(np.finfo(float).max)  # The exponential of more overflows.
SHIPPED = Path(__file__).parents[1] / "_shipped"
# A file can choose among these, and can name nothing else to import or run.
PROBLEMS = {name: getattr(problems, name) for name in problems.__all__}


def save(rom: ReducedModel, path: PathLike) -> None:
    """Write a reduced model. The order of the entries and the members fixes the file's bytes."""
    manifold_header, members = manifold_members.pack(rom.manifold)
    rule_header, rule_members = rom.rule.saved()
    header: dict[str, Any] = {
        "problem": None,
        "layout": rom.layout.as_json(),
        "rule": rom.rule.kind,
        "names": rom.model.names,
        "dt": rom.model.dt,
        "manifold": manifold_header,
    }
    _add_full_model(rom, header, members)
    if rom.layout.mesh is not None:
        members |= rom.layout.mesh.arrays()
    header |= rule_header
    members |= rule_members
    if rom.calibration is not None:
        _add_calibration(rom.calibration, header, members)
    if rom.report is not None:
        header["report"] = asdict(rom.report)
    if rom.remembered is not None:
        _add_remembered(rom.remembered, header, members)
    write_archive(path, MODEL_FORMAT, MODEL_VERSION, header, members)


def _add_full_model(rom: ReducedModel, header: dict[str, Any], members: dict[str, Any]) -> None:
    """Add what can be saved of the full model: its sizes, a built-in problem's name, or a trace.

    Of any other model nothing is saved, and the user passes it to `load`.
    """
    model = rom.model
    if not rom.rule.needs_model:
        assert rom.manifold.coverage is not None
        n_parameters = np.asarray(rom.manifold.coverage.parameter_box).shape[1]
        header["absent"] = [n_parameters, model.n_inputs]
    elif isinstance(model, CompiledModel) and type(model) in PROBLEMS.values():
        header["problem"] = {"name": type(model).__name__, "settings": model.settings()}
    elif isinstance(model, TracedModel):
        traced_header, programs = traced_members.pack(model)
        header["traced"] = traced_header
        members.update(programs)


def _add_calibration(
    calibration: Calibration, header: dict[str, Any], members: dict[str, Any]
) -> None:
    header["validation_error"] = calibration.validation_error
    members["calibration"] = np.array([calibration.log_residuals, calibration.log_errors])
    grid = calibration.grid
    if grid is not None:
        header["checked"] = {"scheme": grid.scheme, "steps": grid.steps, "span": grid.span}
        members["horizons"] = grid.horizons


def _add_remembered(
    remembered: Remembered, header: dict[str, Any], members: dict[str, Any]
) -> None:
    schemes = [scheme_to_json(remembered.asked.scheme), scheme_to_json(remembered.used.scheme)]
    header["remembered"] = {"schemes": schemes, "tolerance": remembered.tolerance}
    if not remembered.asked.steady:
        members["asked_times"] = remembered.asked.times
        members["used_times"] = remembered.used.times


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
        manifold = manifold_members.unpack(header["manifold"], members, max_bytes, path)
        if "interpolant" in header:
            if device == "cuda":
                raise _only_on_the_cpu("an interpolant", path)
            return interpolant_file.unpack(header["interpolant"], members, manifold)
        layout = saved_layout(header["layout"], members, manifold.n_dofs)
        rule_type = RULES.choose(header.get("rule", "projected"))
        stored = _stored_model(header, members, layout, manifold, model)
    with reading(path, WHAT):
        full_model = _model_to_use(stored, model, manifold, path)
    # With a model of the user's, it may be that model which does not fit.
    guard = restoring if model is None else reading
    with guard(path, WHAT):
        rule = rule_type.restored((header, members), full_model, manifold, layout, device)
        rom = ReducedModel.of(rule)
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
    user_model: Model | None,
) -> Model | None:
    """What the file holds of the full model. None if `user_model` has to stand for it."""
    names = Names.checked(*header.get("names", ()))
    dt = None if header.get("dt") is None else checks.positive(header["dt"], "its dt")
    if "absent" in header:  # A fitted rule needs only the model's sizes.
        n_parameters, n_inputs = header["absent"]
        box = None if manifold.coverage is None else manifold.coverage.parameter_box
        if box is None or box.shape[1] != n_parameters:
            raise ValueError("its number of parameters does not match its training data")
        return MissingSimulator(layout, names, n_parameters, n_inputs, dt)
    if "traced" in header:
        traced = traced_members.unpack(header["traced"], members, layout, user_model)
        if traced is not None:
            traced.declare(names, traced.n_parameters, traced.n_inputs)
            traced.dt = dt
        return traced
    if user_model is None and header["problem"] is not None:
        return PROBLEMS[header["problem"]["name"]](**header["problem"]["settings"])
    return None


def _model_to_use(
    stored: Model | None, user_model: Model | None, manifold: Manifold, path: PathLike
) -> Model:
    """The full model: the stored one or the user's, which must agree if there are both."""
    if user_model is None:
        if stored is None:
            raise InputError(
                f"{path} reduces a model of your own, and needs code of it that is never stored; "
                "pass it in, as in fastrom.load(path, model=my_model)"
            )
        return stored
    require_model(user_model)
    if stored is None:
        return user_model
    if isinstance(stored, TracedModel):
        traced_members.require_same(user_model, stored, manifold, path)
        return stored
    # A simulator that is passed in with a fitted model only serves to compare with.
    if user_model.n_inputs != stored.n_inputs or user_model.n_dofs not in (None, stored.n_dofs):
        raise InputError(
            f"{user_model!r} has other sizes than the model in {path}; leave out model="
        )
    return user_model


def _report(header: dict[str, Any]) -> Report | None:
    if "report" not in header:
        return None
    report = Report(**header["report"])
    report.summary()  # It uses every entry, so one of the wrong type fails here.
    return report


def _remembered(header: dict[str, Any], members: dict[str, Any]) -> Remembered | None:
    """The times that `reduce` was asked for and those that it used, if it made the model."""
    if "remembered" not in header:
        return None
    entry = header["remembered"]
    asked_scheme, used_scheme = map(scheme_from_json, entry["schemes"])
    if "asked_times" in members:
        asked = time_grid(scheme=asked_scheme, times=members["asked_times"])
        used_times = members["used_times"]
        t_eval = None if used_times.size == asked.times.size else asked.times
        used = time_grid(scheme=used_scheme, times=used_times, t_eval=t_eval)
    else:
        asked = time_grid(steady=True)
        used = asked
    return Remembered(asked, used, checks.positive(entry["tolerance"], "its tolerance"))


def _calibration(header: dict[str, Any], members: dict[str, Any]) -> Calibration | None:
    """The map from residuals to errors, if the model was calibrated."""
    if "calibration" not in members and "validation_error" not in header:
        return None
    log_residuals, log_errors = _logarithms(members, "calibration", n_rows=2)
    error = float(header["validation_error"])
    return Calibration(log_residuals, log_errors, error, _checked_grid(header, members))


def _logarithms(members: dict[str, Any], name: str, n_rows: int) -> np.ndarray:
    """A member whose rows hold logarithms."""
    table = required(members, name, n_rows, None)
    if table.size == 0 or table.max() > LARGEST_LOGARITHM:
        raise ValueError(f"its {name} is empty, or does not hold logarithms")
    return table


def _checked_grid(header: dict[str, Any], members: dict[str, Any]) -> CheckedGrid | None:
    """The scheme and the steps of the calibration. Version 1 and steady models have none."""
    if "checked" not in header:
        return None
    entry = header["checked"]
    horizons = _logarithms(members, "horizons", n_rows=3)
    shortest, longest = checks.vector(entry["steps"], "steps", 2).tolist()
    start, end = checks.vector(entry["span"], "span", 2).tolist()
    scheme = scheme_to_json(scheme_from_json(entry["scheme"]))  # Parsing checks it.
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
    name = checks.choice(name, "pretrained model", names)
    return load(SHIPPED / f"{name}.fastrom", device=device)
