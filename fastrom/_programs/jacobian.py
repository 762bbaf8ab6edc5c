"""A program's exact Jacobian, as a sparse matrix where that fits and as an operator where not.

The terms that are linear in the state give a constant part. The rest is found by colouring: one
Jacobian-vector product gives all the columns of one colour.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from fastrom._support.batch import Batch
from fastrom._support.colouring import colour_columns
from fastrom._support.jit import bind, kernel, unsigned

from .interpreter import (
    LANES,
    WITH_DERIVATIVES,
    bind_jets,
    evaluate_nodes,
    member_slots,
    push_tangents,
)
from .native import Native
from .opcodes import LINEAR
from .program import TIME_SLOT, Code, Program

# Beyond both of these, a global term has made the matrix dense, and only its action is kept.
ENTRIES_PER_ROW = 150
MOST_ENTRIES = 5_000_000
# The search for the pattern gives up after following so many terms for each entry that is allowed.
VISITS_PER_ENTRY = 100


class Colouring(NamedTuple):
    """How to assemble a sparse Jacobian from one Jacobian-vector product for each colour."""

    constant: sp.csr_matrix  # the constant part, with a stored zero wherever else an entry varies
    rest: Native  # the program without that part
    colours: np.ndarray  # (state,)
    entries: np.ndarray  # (varying entry,): its position in the matrix's data
    sources: np.ndarray  # (varying entry,): its position in the flattened jet of `rest`


def colouring_of(program: Program, cells: np.ndarray) -> Colouring | None:
    """The colouring of a program's Jacobian, or None if the matrix would be too large."""
    n = program.outputs.size
    constant, rest = _split_off_constant_part(program)
    most_entries = max(ENTRIES_PER_ROW * n, MOST_ENTRIES)
    if constant.nnz > most_entries:
        return None
    varying = _sparsity_pattern(rest, most_entries)
    if varying is None:
        return None
    has_dense_row = np.diff(varying.indptr).max() > max(n // 2, ENTRIES_PER_ROW)
    if has_dense_row and n * n > MOST_ENTRIES:
        return None
    colours = np.arange(n) if has_dense_row else colour_columns(varying)

    # Two matrices on the union of both patterns, whose data are therefore in the same order.
    rows, columns = varying.nonzero()
    fixed = constant.tocoo()
    positions = (np.r_[rows, fixed.row], np.r_[columns, fixed.col])
    padded_constant = sp.csr_matrix((np.r_[np.zeros(rows.size), fixed.data], positions), (n, n))
    is_varying = sp.csr_matrix((np.r_[varying.data, np.zeros(fixed.nnz)], positions), (n, n))

    jet_rows = 1 + colours[columns].astype(np.uint64)
    return Colouring(
        constant=padded_constant,
        rest=Native(rest, cells),
        colours=colours,
        entries=unsigned(is_varying.data.nonzero()[0]),
        sources=jet_rows * np.uint64(n) + rows.astype(np.uint64),
    )


def _split_off_constant_part(program: Program) -> tuple[sp.csr_matrix, Program]:
    """The terms by which outputs sum over the state, as a matrix, and the program without them.

    An output must be a linear node that nothing else reads, or its terms stay.
    """
    n = program.outputs.size
    nodes = slice(program.first_node, None)
    row_of_slot = np.full(program.n_slots, -1)
    row_of_slot[program.outputs] = np.arange(n)
    uses = np.bincount(np.r_[program.operands, program.outputs], minlength=program.n_slots)
    may_split = (uses[nodes] == 1) & (program.ops == LINEAR)
    row_of_node = np.where(may_split, row_of_slot[nodes], -1)
    row_of_term = np.repeat(row_of_node, np.diff(program.indptr))

    is_constant = (row_of_term >= 0) & program.is_state(program.operands)
    rows = row_of_term[is_constant]
    columns = program.operands[is_constant] - program.first_state
    constant = sp.csr_matrix((program.weights[is_constant], (rows, columns)), (n, n))
    return constant, program.without_terms(is_constant)


def _sparsity_pattern(program: Program, most_entries: int) -> sp.csr_matrix | None:
    """(output, state): 1 where the output depends on the state. None if that has too many."""
    n = program.outputs.size
    indptr = np.zeros(n + 1, np.int64)
    columns = np.zeros(most_entries + program.n_states, np.int32)  # One row may overshoot.
    seen_by = np.zeros(program.n_slots + 1, np.uint32)
    stack = np.zeros(program.n_slots + 1, np.uint32)
    if not _find_states_read(program.code, most_entries, seen_by, stack, indptr, columns):
        return None
    count = indptr[-1]
    pattern = sp.csr_matrix((np.ones(count), columns[:count].copy(), indptr), (n, n))
    pattern.sum_duplicates()  # It has none, but this sorts each row.
    return pattern


def bind_jacobian(
    program: Program, colouring: Colouring | None, batch: Batch, state: np.ndarray
) -> Callable[[], Any]:
    """A call that gives the Jacobian at the point which `state` then holds, for a batch of one.

    Each call refills the same matrix, or without a colouring the same `LinearOperator`.
    """
    if colouring is None:
        return _bind_operator(program, batch, state)
    constant, rest, colours, entries, sources = colouring
    n_colours = 1 + colours.max()
    state_jet = np.zeros((1 + n_colours, 1, state.size))
    state_jet[1 + colours, 0, np.arange(state.size)] = 1.0
    output_jet = np.zeros(state_jet.shape)
    matrix = constant.copy()
    find_jvps = bind_jets(rest.program, batch, state_jet, output_jet, native=rest)
    fill_matrix = bind(
        _fill_entries, constant.data[entries], output_jet.ravel(), sources, entries, matrix.data
    )

    def jacobian() -> Any:
        state_jet[0, 0] = state
        find_jvps()
        fill_matrix()
        return matrix

    return jacobian


def _bind_operator(program: Program, batch: Batch, state: np.ndarray) -> Callable[[], Any]:
    """As `bind_jacobian`. The call finds the partial derivatives, and each product uses them."""
    code = program.code
    weights = program.weights.copy()
    (values,) = member_slots(program, batch)
    tangents = np.zeros(LANES * program.n_slots)
    first_lane = tangents[::LANES]
    input_slots = slice(program.first_input, program.first_state)
    state_slots = slice(program.first_state, program.first_node)
    find_derivatives = bind(
        evaluate_nodes, code, weights, values, program.n_fixed, program.ops.size, WITH_DERIVATIVES
    )
    push = bind(push_tangents, code, weights, tangents, program.n_fixed)

    def jvp(vector: np.ndarray) -> np.ndarray:
        first_lane[state_slots] = vector.ravel()
        push()
        return first_lane[program.outputs]

    operator = LinearOperator((program.n_states, program.n_states), jvp, dtype=float)

    def jacobian() -> Any:
        values[TIME_SLOT] = batch.times[0]
        values[input_slots] = batch.inputs[0]
        values[state_slots] = state
        find_derivatives()
        return operator

    return jacobian


@kernel
def _find_states_read(
    code: Code,
    most_entries: int,
    seen_by: np.ndarray,
    stack: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
) -> bool:
    """List the states on which each output depends, in CSR form. False if they are too many.

    `seen_by` is (slot,): 1 + the last row that has reached it.
    """
    count = 0
    visits = 0
    for row in range(code.outputs.size):
        stack[0] = code.outputs[row]
        depth = 1
        while depth:
            depth -= 1
            slot = np.int64(stack[depth])
            node = slot - code.first_node
            if code.first_state <= slot < code.first_node:
                columns[count] = slot - code.first_state
                count += 1
            elif node >= code.n_fixed:
                for operand in code.operands[code.indptr[node] : code.indptr[node + 1]]:
                    visits += 1
                    if seen_by[operand] != row + 1:
                        seen_by[operand] = row + 1
                        stack[depth] = operand
                        depth += 1
        indptr[row + 1] = count
        if count > most_entries or visits > VISITS_PER_ENTRY * most_entries:
            return False
    return True


@kernel
def _fill_entries(
    constants: np.ndarray,
    jet: np.ndarray,
    sources: np.ndarray,
    entries: np.ndarray,
    data: np.ndarray,
) -> None:
    for k in range(entries.size):
        data[entries[k]] = constants[k] + jet[sources[k]]
