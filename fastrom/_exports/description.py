"""A reduced model as the `fastrom_model` struct of c/fastrom_data.h."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.coverage import DRIVEN_MARGIN, INPUT_MARGIN, LATENT_MARGIN
from fastrom._manifolds.decoders import Decoder
from fastrom._manifolds.decoders.coordinate import Coordinate
from fastrom._models.compiled import CellSample, CompiledModel
from fastrom._models.outputs import matrix_program
from fastrom._models.program_sample import ProgramSample
from fastrom._models.sample import Case, Part
from fastrom._models.traced import TracedModel
from fastrom._online.indicator import FLAG_FACTOR, STEP_MARGIN
from fastrom._online.reduced_model import ReducedModel, require_reduced
from fastrom._online.rules.base import StepPrograms
from fastrom._online.rules.sampling import Sampling
from fastrom._online.trust import TIME_MARGIN
from fastrom._programs.program import Program
from fastrom._solvers.grid import TimeGrid, scheme_from_json, time_grid
from fastrom._solvers.plan import one_step_method, steps_used
from fastrom._solvers.projections import PROJECTIONS
from fastrom._solvers.reduced import default_tolerance
from fastrom._solvers.sampled_system import SampledSystem
from fastrom._solvers.schemes import SCHEMES, Multistep, RungeKutta, resolve
from fastrom._solvers.schemes.runge_kutta import Stage
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.jit import csr_arrays
from fastrom._tracing.record import record

from .initialisers import Structs
from .layers import dense_layers, layer
from .pointwise import programs_of, spreading

FAMILIES = {SCHEMES["bdf2"]: 1, SCHEMES["bdf3"]: 1, SCHEMES["adams_bashforth2"]: 2}


def describe(
    rom: ReducedModel, dt: float | None, scheme: str | Multistep | None, probes: Any
) -> dict[str, Any]:
    steps = require_reduced(rom).rule.step_programs()
    rom = rom if steps else _sampled(rom)
    grid = _grid(rom, None, None) if steps else _grid(rom, dt, scheme)
    rows = np.empty(0, dtype=int) if probes is None else rom.layout.select(probes, "probes")
    outputs = rom.rule.outputs()
    if not isinstance(outputs, ProgramSample | None):
        raise InputError(
            "the model's outputs function was not traced, so it cannot be exported; make it "
            "traceable, or use a matrix"
        )
    return {
        "dim": rom.manifold.dim,
        "n_parameters": _parameter_box(rom).shape[1],
        "n_inputs": rom.model.n_inputs,
        "initial_latent": rom.manifold.initial_latent.astype(float),
        "outputs": _reading(rom, outputs or _picking(rows[:0])),
        "probes": _reading(rom, _picking(rows)),
        **_pointwise(rom),
        **(_fitted(steps) if steps else _projected(rom) | _stepping(rom, grid)),
        **_trust(rom, grid),
    }


def _pointwise(rom: ReducedModel) -> dict[str, Any]:
    decoder, time_parameter_coordinates = (
        rom.manifold.decoder,
        rom.manifold.time_parameter_coordinates,
    )
    if not isinstance(decoder, Coordinate) or time_parameter_coordinates is None:
        return {}
    begin = record(
        lambda mu: time_parameter_coordinates.starts(mu[None]),
        "start",
        lambda x, t, mu, u: (mu,),
        (time_parameter_coordinates.box.low.size, 0, 0),
    )
    return dict(
        zip(("head", "trunk", "begin"), map(_program, (*programs_of(decoder), begin)), strict=True)
    )


def _fitted(steps: StepPrograms) -> dict[str, Any]:
    return {
        "is_fitted": True,
        "dt": steps.length,
        "last_knot": steps.last_knot,
        "begin": _program(steps.start),
        "advance": _program(steps.advance),
    }


def _projected(rom: ReducedModel) -> dict[str, Any]:
    assert rom.sampling is not None
    network = (
        None
        if rom.manifold.time_parameter_coordinates
        else rom.projected.sampled_system.decoder.inner_graph()
    )
    layers = [] if network is None else dense_layers(network)
    samples = [
        _sample(rom, rom.projected.sampled_system_in(region))
        for region in range(rom.sampling.n_regions)
    ]
    return {
        "is_lspg": rom.projected.sampled_system.projection.minimises,
        "n_free": rom.manifold.n_free,
        "round_offs": rom.manifold.decoder.round_offs,
        "n_layers": len(layers),
        "layers": Structs("fastrom_layer", layers),
        "n_regions": len(samples),
        "samples": Structs("fastrom_sample", samples),
        "regions": rom.sampling.regions,
    }


def _sampled(rom: ReducedModel) -> ReducedModel:
    """Where `reduce` found that sampling does not pay, the sample is every cell."""
    if rom.sampling is None and rom.report is not None and rom.model.can_sample:
        weights = rom.projected.sampled_system.projection.metric.diagonal
        cells = np.arange(rom.layout.n_cells)
        sampling = Sampling("all", cells[None], weights[rom.layout.rows_of(cells)][None], 0.0, None)
        whole = rom.with_sampling(sampling).with_calibration(rom.calibration)
        whole.remembered, rom = rom.remembered, whole
    _require_exportable(rom)
    return rom


def _require_exportable(rom: ReducedModel) -> None:
    model = rom.model
    if not rom.manifold.decoder.can_sample:
        cause = (
            f"its {rom.manifold.architecture!r} decoder needs the whole mesh; distill it into a "
            "factored manifold, then hyperreduce"
        )
    elif rom.manifold.steady:
        cause = "it is steady, and has nothing to step; reduce the transient problem instead"
    elif rom.sampling is None:
        cause = "it is not sampled; call fastrom.hyperreduce first" + ", without conserve=" * (
            rom.projected.subdomains is not None
        )
    elif not isinstance(model, CompiledModel | TracedModel):
        cause = (
            "its physics is Python code; leave out sampled=, or pass fastrom.trace(model, mu) to "
            "ReducedModel"
        )
    elif isinstance(model, TracedModel) and "initial_state" not in model.programs:
        cause = "its initial_state was not traced; write it as fastrom.trace asks"
    elif model.constraints is not None:
        cause = (
            "its mass matrix is singular, so its initial state needs a solve on the whole mesh; "
            "eliminate the algebraic unknowns, or use a Stepper"
        )
    else:
        return
    raise InputError(f"this model cannot be exported: {cause}")


def _picking(rows: np.ndarray) -> ProgramSample:
    return ProgramSample(
        np.arange(rows.size),
        Part(rows),
        matrix_program(sp.identity(rows.size, format="csr"), rows.size),
    )


def _program(program: Program) -> dict[str, Any]:
    sizes = {
        "n_nodes": program.ops.size,
        "n_outputs": program.outputs.size,
        "n_tables": program.tables.size,
    }
    return vars(program.validated()) | sizes


def _view(rom: ReducedModel, sample: ProgramSample, decoder: Decoder) -> dict[str, Any]:
    if isinstance(decoder, Coordinate):
        points = {"n_points": len(decoder.points), "points": decoder.points.astype(float)}
        return {
            "function": _program(sample.program),
            "spread": _matrix(spreading(decoder)),
            **points,
        }
    basis = np.asarray(decoder.basis)
    if isinstance(rom.model, TracedModel) and rom.rule.needs_model:
        start = rom.model.start_program(sample.part)
    else:
        origin = None if rom.rule.needs_model else rom.rule.start_on(sample.part)
        values = (
            origin.value(Case(np.empty(0)))
            if origin
            else rom.model.initial_rows(np.empty(0), None, sample.part.stencil)
        )
        start = matrix_program(sp.csr_matrix(values[:, None]), 1)
        start = replace(start, operands=0 * start.operands, n_states=0, outputs=start.outputs - 1)
    last = (
        {"basis": basis.T.astype(float)}
        if rom.manifold.decoder.is_affine
        else {"lift": layer(basis.T)}
    )
    return {"function": _program(sample.program), "start": _program(start), **last}


def _reading(rom: ReducedModel, sample: ProgramSample) -> dict[str, Any]:
    return _view(rom, sample, rom.manifold.decoder.on_part(sample.part).up_to_a_constant())


def _sample(rom: ReducedModel, sampled_system: SampledSystem) -> dict[str, Any]:
    sample, metric = sampled_system.sample, sampled_system.projection.metric
    if isinstance(sample, CellSample):
        sample = ProgramSample(
            sample.rows, sample.part, _traced(sample, rom.model.n_parameters or 0)
        )
    assert isinstance(sample, ProgramSample)
    return {
        "view": _view(rom, sample, sampled_system.decoder),
        "metric": _matrix(metric.matrix()) if metric.values.size else {"values": metric.diagonal},
        "mass": {"values": None} if sampled_system.mass is None else _matrix(sampled_system.mass),
        "diagonal": metric.diagonal,
        "convergence_weights": sampled_system.default_convergence_weights.states,
    }


def _traced(sample: CellSample, n_parameters: int) -> Program:
    """A kernel's own source as a program."""
    (function, arguments), sizes = sample.kernel, (sample.rows.size, sample.cells.indices.size)

    def velocity(x: np.ndarray, mu: np.ndarray) -> np.ndarray:
        out, entries = np.zeros((1, sizes[0])), np.zeros((1, sizes[1]))
        function(*arguments(mu[None]), x[None], out, entries)
        return out[0]

    return record(
        velocity, "velocity", lambda x, t, mu, u: (x, mu), (n_parameters, 0, sample.part.width)
    ).regrouped()


def _matrix(matrix: sp.csr_matrix) -> dict[str, Any]:
    return dict(zip(("indptr", "indices", "values"), csr_arrays(matrix), strict=True))


def _grid(rom: ReducedModel, dt: float | None, scheme: str | Multistep | None) -> TimeGrid:
    """As in `solve`, the time arguments of `reduce` stand for the steps that it chose."""
    kept, checked = rom.remembered, rom.calibration and rom.calibration.grid
    if kept is not None and dt is None:
        if scheme is None or resolve(scheme) in (
            resolve(kept.asked.scheme),
            resolve(kept.used.scheme),
        ):
            return kept.used
        dt = float(np.diff(kept.asked.times).min())
    if scheme is None:
        scheme = scheme_from_json(checked.scheme) if checked else "backward_euler"
    if dt is None and (not checked or checked.steps[1] > STEP_MARGIN * checked.steps[0]):
        raise InputError("this model remembers no time step; pass dt")
    return time_grid(
        checks.positive(checked.steps[1] if dt is None and checked else dt, "dt"), 1, scheme
    )


def _stepping(rom: ReducedModel, grid: TimeGrid) -> dict[str, Any]:
    PROJECTIONS[rom.projection].check(grid)
    scheme = resolve(grid.scheme)
    if steps_used(scheme) > 1 and scheme not in FAMILIES:
        raise InputError(
            f"the scheme {grid.scheme!r} cannot be exported; choose a named one, such as 'bdf2'"
        )
    tableaus = [one_step_method(scheme, restart) for restart in (False, True)]
    if isinstance(scheme, Multistep) and steps_used(scheme) == 1:
        tableaus = [
            RungeKutta((Stage(1.0, (1.0,), scheme.beta[1:], scheme.beta[0]),), scheme.order)
        ] * 2
    return {
        "family": FAMILIES.get(scheme, 0),
        "steps_used": steps_used(scheme),
        "uses_velocities": any(any(stage.velocities) for each in tableaus for stage in each.stages),
        "start": _tableau(tableaus[0]),
        "restart": _tableau(tableaus[1]),
        "dt": float(np.diff(grid.times)[-1]),
        "n_knots": grid.times.size * (grid.times.size > 2),
        "knots": grid.times if grid.times.size > 2 else None,
        "tolerance": rom.remembered.tolerance
        if rom.remembered
        else default_tolerance(rom.manifold.decoder),
    }


def _tableau(tableau: RungeKutta) -> dict[str, Any]:
    stages = [
        {
            "offset": float(stage.offset),
            "implicit": float(stage.implicit),
            "n_states": len(stage.states),
            "n_velocities": len(stage.velocities),
            "states": np.array(stage.states, dtype=float),
            "velocities": np.array(stage.velocities, dtype=float),
        }
        for stage in tableau.stages
    ]
    return {"n_stages": len(stages), "stages": Structs("fastrom_stage", stages)}


def _parameter_box(rom: ReducedModel) -> np.ndarray:
    coverage = rom.manifold.coverage
    mus = None if coverage is None else coverage.parameter_box
    if mus is None or (rom.rule.needs_model and mus.shape[1] != rom.model.n_parameters):
        raise InputError(
            "this model records no trained range of mu, which an export needs; train on "
            "snapshots with their parameters"
        )
    return mus


def _trust(rom: ReducedModel, grid: TimeGrid) -> dict[str, Any]:
    coverage, calibration, mus = rom.manifold.coverage, rom.calibration, _parameter_box(rom)
    assert coverage is not None
    checked, inputs = calibration and calibration.grid, coverage.input_box
    found = {
        "default_mu": mus.mean(axis=0),
        "default_inputs": np.zeros(rom.model.n_inputs) if inputs is None else inputs.mean(axis=0),
        "mu_range": _widened(mus, 1e-9),
        "input_range": _widened(inputs, INPUT_MARGIN),
        "latent_range": _widened(
            coverage.latent_box, LATENT_MARGIN if inputs is None else DRIVEN_MARGIN
        ),
        "time_range": _widened(time_span(rom), TIME_MARGIN),
    }
    if calibration is not None:
        found["errors"] = _curve(calibration.log_residuals, calibration.log_errors)
        found["largest_error"] = FLAG_FACTOR * calibration.validation_error
    if checked:
        found["step_range"] = np.array(checked.steps) * [1 / STEP_MARGIN, STEP_MARGIN]
        found["is_other_scheme"] = not rom.rule.takes_any_step and resolve(grid.scheme) != resolve(
            scheme_from_json(checked.scheme)
        )
        found["residual_shifts"], found["error_shifts"] = (
            _curve(checked.horizons[0], shifts) for shifts in checked.horizons[1:]
        )
    return found


def time_span(rom: ReducedModel) -> np.ndarray | None:
    """The times that it was checked on, or else trained on."""
    checked, coverage = rom.calibration and rom.calibration.grid, rom.manifold.coverage
    return np.array(checked.span) if checked else None if coverage is None else coverage.time_span


def _widened(box: np.ndarray | None, margin: float) -> Any:
    return (
        None
        if box is None
        else np.array(
            [box[0] - margin * (box[1] - box[0]), box[1] + margin * (box[1] - box[0])], dtype=float
        ).T
    )


def _curve(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    return {"count": x.size, "x": x.astype(float), "y": y.astype(float)}
