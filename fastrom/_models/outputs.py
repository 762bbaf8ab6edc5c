"""A model's outputs, as one more function of the state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._programs.program import Program
from fastrom._support import checks
from fastrom._support.batch import Batch
from fastrom._support.errors import InputError
from fastrom._support.jit import csr_arrays, unsigned
from fastrom._support.layout import Layout

from .function_sample import FunctionSample
from .program_sample import ProgramSample
from .sample import Part, Sample
from .user_calls import Caller


def checked_outputs(outputs: Any) -> Any:
    if outputs is None or callable(outputs):
        return outputs
    matrix = (
        outputs if sp.issparse(outputs) else np.atleast_2d(checks.finite_array(outputs, "outputs"))
    )
    return checks.sparse_matrix(matrix, "outputs", matrix.shape[:2])


def matrix_program(matrix: sp.csr_matrix, n_dofs: int) -> Program:
    if matrix.shape[1] != n_dofs:
        raise InputError(
            f"outputs has shape {matrix.shape}; it needs one column for each of the {n_dofs} "
            "unknowns"
        )
    indptr, columns, weights = csr_arrays(matrix)
    ops, slots = (
        np.zeros(matrix.shape[0], np.uint8),
        unsigned(2 + n_dofs + np.arange(matrix.shape[0])),
    )
    return Program(
        0, 0, n_dofs, 0, ops, indptr, columns + np.uint32(2), weights, np.zeros(0), slots
    )


def outputs_sample(
    given: Any, layout: Layout, caller: Caller, precision: Callable[[], float]
) -> Sample | None:
    if not callable(given):
        return (
            None
            if given is None
            else ProgramSample.of_outputs(matrix_program(given, layout.n_dofs))
        )
    # The number of rows is known only once the function has been called.
    everything = Part(np.arange(layout.n_dofs))
    return FunctionSample(
        np.arange(0), everything, layout.quantities(), caller, given, None, precision, "outputs"
    )


def outputs_of(
    sample: Sample | None, mu: np.ndarray, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """(time, output) from whole states. Without outputs it has no columns."""
    if sample is None:
        return np.empty((len(states), 0))
    return evaluate_outputs(
        sample, mu, times, np.ascontiguousarray(sample.part.of(states.T).T)[None]
    )[0]


def evaluate_outputs(
    sample: Sample, mu: np.ndarray, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """(1 + k, time, output) from (1 + k, time, part), with k zero or the number of parameters."""
    batch, scales = Batch.of(mu, np.nan_to_num(times, posinf=0.0)), np.zeros(states.shape[2])
    if isinstance(sample, FunctionSample):
        first = sample.caller.array(sample.velocity, "outputs", states[0, 0], batch.times[0], mu)
        sample = replace(sample, rows=np.arange(first.size))
        if len(states) > 1:
            scales = _ranges(states[0], sample.channels)
    if len(states) > 1:
        out = sample.jets_by_mu(batch, states, scales, 2e-16)
    else:
        out = np.zeros((1, times.size, sample.rows.size))
        batch.run(sample.bind(batch, states, out, scales))
    return checks.finite_array(out, "the outputs, by (derivative, time, output),")


def _ranges(states: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """How far each unknown's channel moves in time, so that differences ignore its offset."""
    largest = np.zeros(channels.max() + 1)
    np.maximum.at(largest, channels, np.ptp(states, axis=0))
    return largest[channels]
