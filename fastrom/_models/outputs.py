"""A model's outputs. They are one more function of the state, so they are a `Sample` too."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._programs.opcodes import LINEAR
from fastrom._programs.program import Program
from fastrom._support import checks
from fastrom._support.batch import Batch
from fastrom._support.errors import InputError
from fastrom._support.jit import csr_arrays, unsigned
from fastrom._support.layout import Layout

from .differences import largest_in_quantity
from .function_sample import FunctionSample
from .program_sample import ProgramSample
from .sample import Part, Sample
from .user_calls import Caller

ROUND_OFF = 2e-16  # of the outputs, for their differences by mu


def matrix_program(matrix: sp.csr_matrix, n_dofs: int) -> Program:
    """The program that gives matrix @ x, with one linear node for each row."""
    if matrix.shape[1] != n_dofs:
        raise InputError(
            f"outputs has shape {matrix.shape}; it needs one column for each of the {n_dofs} "
            "unknowns"
        )
    n_outputs = matrix.shape[0]
    first_state = 2  # after the slots of the constant 1 and of t
    indptr, columns, weights = csr_arrays(matrix)
    return Program(
        n_parameters=0,
        n_inputs=0,
        n_states=n_dofs,
        n_fixed=0,
        ops=np.full(n_outputs, LINEAR, np.uint8),
        indptr=indptr,
        operands=columns + np.uint32(first_state),
        weights=weights,
        tables=np.zeros(0),
        outputs=unsigned(first_state + n_dofs + np.arange(n_outputs)),
    )


def outputs_sample(
    outputs: Any, layout: Layout, caller: Caller, precision: Callable[[], float]
) -> Sample | None:
    """The sample for a user's outputs: a function of the flat state, a CSR matrix or None."""
    if outputs is None:
        return None
    if not callable(outputs):
        return ProgramSample.of_outputs(matrix_program(outputs, layout.n_dofs))
    return FunctionSample(
        rows=np.arange(0),  # Their number is known only once the function has been called.
        part=Part(np.arange(layout.n_dofs)),
        quantities=layout.quantities(),
        caller=caller,
        function=outputs,
        jacobian=None,
        precision=precision,
        name="outputs",
    )


def outputs_of(
    sample: Sample | None, mu: np.ndarray, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """The outputs, (time, output), of whole states, (time, unknown). There may be no columns."""
    if sample is None:
        return np.empty((len(states), 0))
    on_part = np.ascontiguousarray(sample.part.of(states.T).T)
    return evaluate_outputs(sample, mu, times, on_part[None])[0]


def evaluate_outputs(
    sample: Sample, mu: np.ndarray, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """The outputs and their derivatives by mu, (1 + k, time, output), from those of the states.

    `states` is (1 + k, time, part), where k is zero or the number of parameters.
    """
    batch = Batch.of(mu, np.nan_to_num(times, posinf=0.0))  # A steady solution's time is infinite.
    has_derivatives = len(states) > 1
    scales = np.zeros(states.shape[2])
    if isinstance(sample, FunctionSample):
        first = sample.caller.array(sample.function, "outputs", states[0, 0], batch.times[0], mu)
        sample = replace(sample, rows=np.arange(first.size))
        if has_derivatives:
            # Differences scaled by how far each quantity moves in time ignore its offset.
            scales = largest_in_quantity(np.ptp(states[0], axis=0), sample.quantities)
    if has_derivatives:
        outputs = sample.jets_by_mu(batch, states, scales, ROUND_OFF)
    else:
        outputs = np.zeros((1, times.size, sample.rows.size))
        batch.run(sample.bind(batch, states, outputs, scales))
    return checks.finite_array(outputs, "the outputs, by (derivative, time, output),")
