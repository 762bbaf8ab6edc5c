"""A program's exact Jacobian: a constant part, and for the rest a tangent for each colour."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from fastrom._support.batch import Batch
from fastrom._support.colouring import colour_columns
from fastrom._support.jit import bind, kernel, unsigned

from .interpreter import LANES, bind_jets, prepare, push_tangents, run
from .native import Native
from .opcodes import LINEAR
from .program import Code, Program

# Beyond these, a global term has made the matrix dense, and only its action is kept.
ENTRIES_PER_ROW, MOST_ENTRIES, VISITS_PER_ENTRY = 150, 5_000_000, 100


class Colouring(NamedTuple):
    constant: sp.csr_matrix  # on the whole pattern
    rest: Native
    colours: np.ndarray
    entries: np.ndarray  # those that vary
    sources: np.ndarray  # each one's place in the jet of the rest


def colouring_of(program: Program, cells: np.ndarray) -> Colouring | None:
    n, (constant, rest) = program.outputs.size, _split(program)
    room = max(ENTRIES_PER_ROW * n, MOST_ENTRIES)
    indptr, columns = np.zeros(n + 1, np.int64), np.zeros(room + program.n_states, np.int32)
    seen, stack = np.zeros((2, rest.n_slots + 1), np.uint32)
    if constant.nnz > room or not _pattern(rest.code, room, seen, stack, indptr, columns):
        return None
    varying = sp.csr_matrix((np.ones(indptr[-1]), columns[: indptr[-1]].copy(), indptr), (n, n))
    varying.sum_duplicates()
    is_dense = np.diff(indptr).max() > max(n // 2, ENTRIES_PER_ROW)
    if is_dense and n * n > MOST_ENTRIES:
        return None
    colours = np.arange(n) if is_dense else colour_columns(varying)
    (rows, columns), fixed = varying.nonzero(), constant.tocoo()
    places = np.r_[rows, fixed.row], np.r_[columns, fixed.col]
    whole = sp.csr_matrix((np.r_[np.zeros(rows.size), fixed.data], places), (n, n))
    marks = sp.csr_matrix((np.r_[varying.data, np.zeros(fixed.nnz)], places), (n, n))
    sources = (1 + colours[columns].astype(np.uint64)) * np.uint64(n) + rows.astype(np.uint64)
    return Colouring(
        whole, Native(rest, cells), colours, unsigned(marks.data.nonzero()[0]), sources
    )


def _split(program: Program) -> tuple[sp.csr_matrix, Program]:
    """The state's own terms in outputs that are sums, and the program without them."""
    counts, first = np.diff(program.indptr), program.first_node
    rows = np.full(program.n_slots, -1)
    rows[program.outputs] = np.arange(program.outputs.size)
    uses = np.bincount(np.r_[program.operands, program.outputs], minlength=program.n_slots)
    rows = np.repeat(
        np.where((uses[first:] == 1) & (program.ops == LINEAR), rows[first:], -1), counts
    )
    moved = (rows >= 0) & (program.operands >= program.first_state) & (program.operands < first)
    places = rows[moved], program.operands[moved] - program.first_state
    constant = sp.csr_matrix((program.weights[moved], places), (program.outputs.size,) * 2)
    rest = replace(
        program,
        indptr=unsigned(np.r_[0, np.cumsum(~moved)][program.indptr]),
        operands=program.operands[~moved],
        weights=program.weights[~moved],
    )
    return constant, rest


def bind_jacobian(
    program: Program, colouring: Colouring | None, batch: Batch, state: np.ndarray
) -> Callable[[], Any]:
    """A call that gives the Jacobian at the point which `state` then holds."""
    if colouring is None:
        return _bind_action(program, batch, state)
    constant, rest, colours, entries, sources = colouring
    states, found = np.zeros((2, 2 + colours.max(), 1, state.size))
    states[1 + colours, 0, np.arange(state.size)], result = 1.0, constant.copy()
    jets = bind_jets(rest.program, batch, states, found, native=rest)
    fill = bind(_entries, constant.data[entries], found.ravel(), sources, entries, result.data)

    def jacobian() -> Any:
        states[0, 0] = state
        jets()
        fill()
        return result

    return jacobian


def _bind_action(program: Program, batch: Batch, state: np.ndarray) -> Callable[[], Any]:
    code, weights, (values,) = program.code, program.weights.copy(), prepare(program, batch)
    tangents, own = (
        np.zeros(LANES * program.n_slots),
        slice(program.first_state, program.first_node),
    )
    find_slopes = bind(run, code, weights, values, program.n_fixed, program.ops.size, True)
    push, lane = bind(push_tangents, code, weights, tangents, program.n_fixed), tangents[::LANES]

    def act(v: np.ndarray) -> np.ndarray:
        lane[own] = v.ravel()
        push()
        return lane[program.outputs]

    result = LinearOperator((program.n_states,) * 2, act, dtype=float)

    def jacobian() -> Any:
        values[1], values[own] = batch.times[0], state
        values[2 + program.n_parameters : program.first_state] = batch.inputs[0]
        find_slopes()
        return result

    return jacobian


@kernel
def _pattern(
    code: Code,
    room: int,
    seen: np.ndarray,
    stack: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
) -> bool:
    """The states that each output reaches. False if they are too many."""
    count = visits = 0
    for row in range(code.outputs.size):
        stack[0], top = code.outputs[row], 1
        while top:
            top -= 1
            slot = np.int64(stack[top])
            node = slot - code.first_node
            if node < 0 <= slot - code.first_state:
                columns[count] = slot - code.first_state
                count += 1
            elif node >= code.n_fixed:
                for operand in code.operands[code.indptr[node] : code.indptr[node + 1]]:
                    visits += 1
                    if seen[operand] != row + 1:
                        seen[operand], stack[top] = row + 1, operand
                        top += 1
        indptr[row + 1] = count
        if count > room or visits > VISITS_PER_ENTRY * room:
            return False
    return True


@kernel
def _entries(
    constants: np.ndarray,
    jet: np.ndarray,
    sources: np.ndarray,
    entries: np.ndarray,
    data: np.ndarray,
) -> None:
    for k in range(entries.size):
        data[entries[k]] = constants[k] + jet[sources[k]]
