"""A reduced model as the `fastrom_model` struct of c/fastrom_data.h, which explains each field.

A field that is left out is zero in C. The export's stamp is a hash of the struct's text, so it
depends on the names of the fields and on their order.
"""

from typing import Any

import numpy as np

from fastrom._manifolds.decoders.coordinate import Coordinate
from fastrom._models.compiled import CompiledModel
from fastrom._models.program_sample import ProgramSample
from fastrom._models.traced import TracedModel
from fastrom._online.reduced_model import ReducedModel, require_reduced
from fastrom._online.rules.base import StepPrograms
from fastrom._online.rules.sampling import Sampling
from fastrom._solvers.schemes import Multistep
from fastrom._support.errors import InputError
from fastrom._tracing.record import record

from .coordinate import head_program, trunk_program
from .initialisers import Struct, Structs
from .layers import dense_layers
from .ranges import parameter_box, trust_fields
from .stepping import export_grid, scheme_fields
from .views import output_view, program_struct, sample_struct, selection


def describe(
    rom: ReducedModel, dt: float | None, scheme: str | Multistep | None, probes: Any
) -> Struct:
    """The struct for the arguments of `export_c`. Raises InputError if it cannot be exported."""
    fitted_step = require_reduced(rom).rule.step_programs()
    if fitted_step is None:
        rom = _with_sample(rom)
        _require_exportable(rom)
        grid = export_grid(rom, dt, scheme)
    else:
        grid = export_grid(rom, dt=None, scheme=None)  # A fitted rule has its own step.
    rows = probe_rows(rom, probes)
    outputs = _outputs_sample(rom)

    model: Struct = {
        "dim": rom.manifold.dim,
        "n_parameters": parameter_box(rom).shape[1],
        "n_inputs": rom.model.n_inputs,
        "initial_latent": rom.manifold.initial_latent.astype(float),
        "outputs": output_view(rom, outputs),
        "probes": output_view(rom, selection(rows)),
    }
    model |= _coordinate_fields(rom)
    if fitted_step is None:
        model |= _projection_fields(rom)
        model |= scheme_fields(rom, grid)
    else:
        model |= _fitted_fields(fitted_step)
    return model | trust_fields(rom, grid)


def probe_rows(rom: ReducedModel, probes: Any) -> np.ndarray:
    """The unknowns that the argument `probes` names."""
    if probes is None:
        return np.empty(0, dtype=int)
    return rom.layout.select(probes, "probes")


def n_outputs(model: Struct) -> int:
    """The number of a described model's own outputs."""
    return model["outputs"]["function"]["n_outputs"]


def n_probes(model: Struct) -> int:
    """The number of a described model's probes."""
    return model["probes"]["function"]["n_outputs"]


def _outputs_sample(rom: ReducedModel) -> ProgramSample:
    """The model's outputs as a program, which is empty if it has none."""
    outputs = rom.rule.outputs()
    if outputs is None:
        return selection(np.empty(0, dtype=int))
    if not isinstance(outputs, ProgramSample):
        raise InputError(
            "the model's outputs function was not traced, so it cannot be exported; make it "
            "traceable, or use a matrix"
        )
    return outputs


def _coordinate_fields(rom: ReducedModel) -> Struct:
    """The programs of a coordinate decoder, and none for any other."""
    decoder = rom.manifold.decoder
    coordinates = rom.manifold.time_parameter_coordinates
    if not isinstance(decoder, Coordinate) or coordinates is None:
        return {}
    sizes = (coordinates.box.low.size, 0, 0)  # of mu, the inputs and the state
    begin = record(
        lambda mu: coordinates.starts(mu[None]), "start", lambda x, t, mu, u: (mu,), sizes
    )
    return {
        "head": program_struct(head_program(decoder)),
        "trunk": program_struct(trunk_program(decoder)),
        "begin": program_struct(begin),
    }


def _fitted_fields(step: StepPrograms) -> Struct:
    return {
        "is_fitted": True,
        "dt": step.length,
        "last_knot": step.last_knot,
        "begin": program_struct(step.start),
        "advance": program_struct(step.advance),
    }


def _projection_fields(rom: ReducedModel) -> Struct:
    """The projection, the decoder's network, and the sample of each region."""
    assert rom.sampling is not None
    network = None
    if rom.manifold.time_parameter_coordinates is None:
        network = rom.projected.sampled_system.decoder.feature_graph()
    layers = [] if network is None else dense_layers(network)
    samples = [
        sample_struct(rom, rom.projected.sampled_system_in(region))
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


def _with_sample(rom: ReducedModel) -> ReducedModel:
    """The same model, with a sample of every cell if `reduce` found that sampling does not pay."""
    if rom.sampling is not None or rom.report is None or not rom.model.can_sample:
        return rom
    cells = np.arange(rom.layout.n_cells)
    weights = rom.projected.sampled_system.projection.metric.diagonal[rom.layout.rows_of(cells)]
    sampling = Sampling("all", cells[None], weights[None], error=0.0, tolerance=None)
    sampled = rom.with_sampling(sampling).with_calibration(rom.calibration)
    sampled.remembered = rom.remembered
    return sampled


def _require_exportable(rom: ReducedModel) -> None:
    """Raise InputError, with the remedy, unless the runtime can solve this projection."""
    model = rom.model
    if not rom.manifold.decoder.can_sample:
        cause = (
            f"its {rom.manifold.architecture!r} decoder needs the whole mesh; distill it into a "
            "factored manifold, then hyperreduce"
        )
    elif rom.manifold.steady:
        cause = "it is steady, and has nothing to step; reduce the transient problem instead"
    elif rom.sampling is None:
        cause = "it is not sampled; call fastrom.hyperreduce first"
        if rom.projected.subdomains is not None:
            cause += ", without conserve="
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
