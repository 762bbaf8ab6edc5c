"""What a model was trained and checked on, from which an export warns and estimates its error."""

import numpy as np

from fastrom._manifolds.coverage import DRIVEN_MARGIN, INPUT_MARGIN, LATENT_MARGIN
from fastrom._online.indicator import FLAG_FACTOR, STEP_MARGIN, CheckedGrid
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.trust import TIME_MARGIN
from fastrom._solvers.grid import TimeGrid, scheme_from_json
from fastrom._solvers.schemes import resolve
from fastrom._support.errors import InputError

from .initialisers import Struct

# Of its trained range: a parameter may be outside that only by round-off.
PARAMETER_MARGIN = 1e-9


def checked_grid(rom: ReducedModel) -> CheckedGrid | None:
    """The steps and the scheme that the error estimate was calibrated with, if it was."""
    return None if rom.calibration is None else rom.calibration.grid


def parameter_box(rom: ReducedModel) -> np.ndarray:
    """The lowest and the highest trained mu, (2, parameter)."""
    coverage = rom.manifold.coverage
    box = None if coverage is None else coverage.parameter_box
    if box is None or (rom.rule.needs_model and box.shape[1] != rom.model.n_parameters):
        raise InputError(
            "this model records no trained range of mu, which an export needs; train on "
            "snapshots with their parameters"
        )
    return box


def time_span(rom: ReducedModel) -> np.ndarray | None:
    """The first and the last time that a model was checked on, or else trained on."""
    checked = checked_grid(rom)
    if checked is not None:
        return np.array(checked.span)
    coverage = rom.manifold.coverage
    return None if coverage is None else coverage.time_span


def trust_fields(rom: ReducedModel, grid: TimeGrid) -> Struct:
    """The fields of `fastrom_model` that c/fastrom_trust.c reads, and the default mu and inputs."""
    fields = _range_fields(rom)
    calibration = rom.calibration
    if calibration is not None:
        fields["errors"] = _curve_struct(calibration.log_residuals, calibration.log_errors)
        fields["largest_error"] = FLAG_FACTOR * calibration.validation_error
    checked = checked_grid(rom)
    if checked is not None:
        fields["step_range"] = np.array(checked.steps) * [1 / STEP_MARGIN, STEP_MARGIN]
        fields["is_other_scheme"] = _is_other_scheme(rom, grid, checked)
        durations, residual_shifts, error_shifts = checked.horizons
        fields["residual_shifts"] = _curve_struct(durations, residual_shifts)
        fields["error_shifts"] = _curve_struct(durations, error_shifts)
    return fields


def _range_fields(rom: ReducedModel) -> Struct:
    """The trained ranges with their margins, and the middles of those of mu and the inputs."""
    mu_box = parameter_box(rom)
    coverage = rom.manifold.coverage
    assert coverage is not None
    if coverage.input_box is None:
        default_inputs = np.zeros(rom.model.n_inputs)
        latent_margin = LATENT_MARGIN
    else:
        default_inputs = coverage.input_box.mean(axis=0)
        latent_margin = DRIVEN_MARGIN
    return {
        "default_mu": mu_box.mean(axis=0),
        "default_inputs": default_inputs,
        "mu_range": _widened(mu_box, PARAMETER_MARGIN),
        "input_range": _widened(coverage.input_box, INPUT_MARGIN),
        "latent_range": _widened(coverage.latent_box, latent_margin),
        "time_range": _widened(time_span(rom), TIME_MARGIN),
    }


def _is_other_scheme(rom: ReducedModel, grid: TimeGrid, checked: CheckedGrid) -> bool:
    if rom.rule.takes_any_step:
        return False
    return resolve(grid.scheme) != resolve(scheme_from_json(checked.scheme))


def _widened(box: np.ndarray | None, margin: float) -> np.ndarray | None:
    """A box, (2, variable), with a share of its width added on each side, as (variable, 2)."""
    if box is None:
        return None
    low, high = box
    added = margin * (high - low)
    return np.array([low - added, high + added], dtype=float).T


def _curve_struct(x: np.ndarray, y: np.ndarray) -> Struct:
    return {"count": x.size, "x": x.astype(float), "y": y.astype(float)}
