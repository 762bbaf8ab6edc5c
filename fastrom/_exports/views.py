"""The structs of c/fastrom_data.h that compute something on a few unknowns.

A view is a program that reads those unknowns, with the part of the decoder that gives them. The
outputs and the probes are each a view. So is the sampled velocity, which a sample adds norms to.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.decoders import Decoder
from fastrom._manifolds.decoders.coordinate import Coordinate
from fastrom._models.compiled import CellSample
from fastrom._models.outputs import matrix_program
from fastrom._models.program_sample import ProgramSample
from fastrom._models.sample import Case, Part
from fastrom._models.traced import TracedModel
from fastrom._online.reduced_model import ReducedModel
from fastrom._programs.program import Program
from fastrom._solvers.sampled_system import SampledSystem
from fastrom._support.jit import csr_arrays
from fastrom._tracing.record import record

from .coordinate import spread_matrix
from .initialisers import Struct
from .layers import layer_struct


def program_struct(program: Program) -> Struct:
    """A `fastrom_program`, which has a `Program`'s own fields and the sizes of its arrays."""
    sizes = {
        "n_nodes": program.ops.size,
        "n_outputs": program.outputs.size,
        "n_tables": program.tables.size,
    }
    return vars(program.validated()) | sizes


def selection(rows: np.ndarray) -> ProgramSample:
    """The function whose results are these unknowns themselves."""
    identity = matrix_program(sp.identity(rows.size, format="csr"), rows.size)
    return ProgramSample(np.arange(rows.size), Part(rows), identity)


def output_view(rom: ReducedModel, sample: ProgramSample) -> Struct:
    """The `fastrom_view` of the outputs or of the probes."""
    decoder = rom.manifold.decoder.on_part(sample.part).up_to_a_constant()
    return _view_struct(rom, sample, decoder)


def sample_struct(rom: ReducedModel, system: SampledSystem) -> Struct:
    """The `fastrom_sample` of one region's equations."""
    sample = system.sample
    if isinstance(sample, CellSample):
        program = _kernel_program(sample, rom.model.n_parameters or 0)
        sample = ProgramSample(sample.rows, sample.part, program)
    assert isinstance(sample, ProgramSample)
    metric = system.projection.metric
    is_diagonal = metric.values.size == 0
    return {
        "view": _view_struct(rom, sample, system.decoder),
        "metric": {"values": metric.diagonal} if is_diagonal else _matrix_struct(metric.matrix()),
        "mass": {"values": None} if system.mass is None else _matrix_struct(system.mass),
        "diagonal": metric.diagonal,
        "convergence_weights": system.default_convergence_weights.states,
    }


def _view_struct(rom: ReducedModel, sample: ProgramSample, decoder: Decoder) -> Struct:
    """A `fastrom_view`. `decoder` gives just the unknowns that the sample reads."""
    view: Struct = {"function": program_struct(sample.program)}
    if isinstance(decoder, Coordinate):
        view["spread"] = _matrix_struct(spread_matrix(decoder))
        view["n_points"] = len(decoder.points)
        view["points"] = decoder.points.astype(float)
        return view
    view["start"] = program_struct(_start_program(rom, sample.part))
    modes = np.asarray(decoder.basis).T  # (mode, unknown)
    if rom.manifold.decoder.is_affine:
        view["basis"] = modes.astype(float)
    else:
        view["lift"] = layer_struct(modes)
    return view


def _start_program(rom: ReducedModel, part: Part) -> Program:
    """The initial state on a part's unknowns. Only a traced model's can depend on mu."""
    no_parameters = np.empty(0)
    if not rom.rule.needs_model:
        start = rom.rule.start_on(part)
        if start is not None:
            return _constant_program(start.value(Case(no_parameters)))
    elif isinstance(rom.model, TracedModel):
        return rom.model.start_program(part)
    return _constant_program(rom.model.initial_rows(no_parameters, None, part.stencil))


def _constant_program(values: np.ndarray) -> Program:
    """A program that reads nothing, and whose results are `values`."""
    scaling = matrix_program(sp.csr_matrix(values[:, None]), 1)
    # Slot 0, which holds 1, replaces its one unknown. Without that, every node moves down a slot.
    return replace(
        scaling, operands=np.zeros_like(scaling.operands), n_states=0, outputs=scaling.outputs - 1
    )


def _kernel_program(sample: CellSample, n_parameters: int) -> Program:
    """A built-in model's sampled velocity, traced from its kernel's own source."""
    function, leading_arguments = sample.kernel
    n_rows = sample.rows.size
    n_entries = sample.cells.indices.size

    def velocity(x: np.ndarray, mu: np.ndarray) -> np.ndarray:
        out = np.zeros((1, n_rows))
        jacobian_entries = np.zeros((1, n_entries))
        function(*leading_arguments(mu[None]), x[None], out, jacobian_entries)
        return out[0]

    sizes = (n_parameters, 0, sample.part.width)  # of mu, the inputs and the state
    return record(velocity, "velocity", lambda x, t, mu, u: (x, mu), sizes).regrouped()


def _matrix_struct(matrix: sp.csr_matrix) -> Struct:
    indptr, indices, values = csr_arrays(matrix)
    return {"indptr": indptr, "indices": indices, "values": values}
