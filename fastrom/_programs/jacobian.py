"""A program's exact Jacobian: one tangent for each colour of columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from fastrom._support.colouring import colour_columns
from fastrom._support.jit import bind, kernel, unsigned

from .interpreter import LANES, push_tangents, run
from .program import Code, Program

# Beyond these, a global term has made the matrix dense, and only its action is kept.
ENTRIES_PER_ROW, MOST_ENTRIES, VISITS_PER_ENTRY = 150, 5_000_000, 100


class Colouring(NamedTuple):
    """The pattern, and its entries grouped by the pass that computes them."""

    pattern: sp.csr_matrix
    colours: np.ndarray
    starts: np.ndarray
    entries: np.ndarray
    sources: np.ndarray  # each entry's place among the tangents


def colouring_of(program: Program) -> Colouring | None:
    n = program.outputs.size
    room = max(ENTRIES_PER_ROW * n, MOST_ENTRIES)
    indptr, columns = np.zeros(n + 1, np.int64), np.zeros(room + program.n_states, np.int32)
    seen, stack = np.zeros((2, program.n_slots + 1), np.uint32)
    if not _pattern(program.code, room, seen, stack, indptr, columns):
        return None
    pattern = sp.csr_matrix((np.ones(indptr[-1]), columns[: indptr[-1]].copy(), indptr), (n, n))
    pattern.sort_indices()
    is_dense = np.diff(indptr).max() > max(n // 2, ENTRIES_PER_ROW)
    if is_dense and n * n > MOST_ENTRIES:
        return None
    colours = np.arange(n) if is_dense else colour_columns(pattern)
    passes, lanes = np.divmod(colours[pattern.indices], LANES)
    entries = np.argsort(passes, kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(passes, minlength=colours.max() // LANES + 1))]
    sources = LANES * np.repeat(program.outputs.astype(np.uint64), np.diff(indptr)) + lanes.astype(
        np.uint64
    )
    return Colouring(pattern, colours, starts, unsigned(entries), sources[entries])


def bind_jacobian(
    program: Program, colouring: Colouring | None, values: np.ndarray
) -> Callable[[], Any]:
    """A call that gives the Jacobian at the point which `values` then holds."""
    code, weights, tangents = (
        program.code,
        program.weights.copy(),
        np.zeros(LANES * program.n_slots),
    )
    find_slopes = bind(run, code, weights, values, program.n_fixed, program.ops.size, True)
    if colouring is None:
        push = bind(push_tangents, code, weights, tangents, program.n_fixed)
        lane = tangents[::LANES]

        def act(v: np.ndarray) -> np.ndarray:
            lane[program.first_state : program.first_node] = v.ravel()
            push()
            return lane[program.outputs]

        result, fill = LinearOperator((program.n_states,) * 2, act, dtype=float), lambda: None
    else:
        result = colouring.pattern * 0.0
        fill = bind(_entries, code, weights, tangents, *colouring[1:], result.data)

    def jacobian() -> Any:
        find_slopes()
        fill()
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
    code: Code,
    weights: np.ndarray,
    tangents: np.ndarray,
    colours: np.ndarray,
    starts: np.ndarray,
    entries: np.ndarray,
    sources: np.ndarray,
    data: np.ndarray,
) -> None:
    seeds = tangents[LANES * code.first_state :]
    for turn in range(starts.size - 1):
        for i in range(colours.size):
            for lane in range(LANES):
                seeds[LANES * i + lane] = 1.0 if colours[i] == LANES * turn + lane else 0.0
        push_tangents(code, weights, tangents, code.n_fixed)
        for k in range(starts[turn], starts[turn + 1]):
            data[entries[k]] = tangents[sources[k]]
