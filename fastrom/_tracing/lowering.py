"""From a tape to a program: unused nodes go, and each chain of linear ones becomes one node.

It takes three passes over the tape. `_count_uses` goes backwards from the outputs, `_choose_kept`
picks the nodes that the program keeps, and `_emit` writes each of them. A linear node that is not
kept is expanded into the terms of its users.
"""

from typing import NamedTuple

import numpy as np

from fastrom._programs.opcodes import (
    ADD,
    CONSTANT,
    DIV,
    LEAF,
    LINEAR,
    MUL,
    OPERANDS,
    PARAMETERS,
    STATE,
    SUB,
    TIME,
    WHERE,
)
from fastrom._programs.program import Program
from fastrom._support.jit import exact, inlined, kernel

from .tape import Nodes, Tape, constant_at

# The flags of a node's uses.
ONCE = 1
OFTEN = 2
KEPT = 4  # It is an output, or the operand of a nonlinear node, and so needs a slot.
# A program that changes its operation more often than this runs faster once it is regrouped.
SHORT_RUN = 16


class Terms(NamedTuple):
    """Operands with their weights, both (term,). Only linear nodes use the weights."""

    operands: np.ndarray
    weights: np.ndarray


def lower(tape: Tape, outputs: np.ndarray) -> Program:
    """The program that computes the nodes `outputs` of a tape."""
    terms = Terms(
        np.concatenate([np.zeros(0, np.int32), *(operands for operands, _ in tape.terms)]),
        np.concatenate([np.zeros(0), *(weights for _, weights in tape.terms)]),
    )
    order, n_fixed = _kept_in_order(tape, terms, outputs)
    n_slots = tape.n_leaves + order.size
    slots = np.full(tape.count, -1, np.int32)
    slots[: tape.n_leaves] = np.arange(tape.n_leaves)
    slots[order] = np.arange(tape.n_leaves, n_slots, dtype=np.int32)

    # Memory that is never written is never taken, so these bounds can be generous.
    room = 4 * tape.count + 2 * terms.weights.size
    result = Terms(np.zeros(room, np.uint32), np.zeros(room))
    stack = Terms(np.zeros(room, np.uint32), np.zeros(room))
    ops = np.zeros(order.size, np.uint8)
    indptr = np.zeros(order.size + 1, np.uint32)
    _emit(tape.nodes, terms, order, slots, stack, np.zeros(n_slots, np.uint32), ops, indptr, result)

    program = Program(
        *tape.sizes,
        n_fixed=n_fixed,
        ops=ops,
        indptr=indptr,
        operands=result.operands[: indptr[-1]],
        weights=result.weights[: indptr[-1]],
        tables=np.concatenate([np.zeros(0), *tape.tables]),
        outputs=slots[outputs].astype(np.uint32),
    )
    n_changes = np.count_nonzero(ops[1:] != ops[:-1])
    return program.regrouped() if n_changes * SHORT_RUN > ops.size else program


def _kept_in_order(tape: Tape, terms: Terms, outputs: np.ndarray) -> tuple[np.ndarray, int]:
    """The nodes that the program keeps, and how many of them depend on mu alone.

    Those come first, then the ones that depend on t or the inputs, and then those on the state.
    """
    uses = np.zeros(tape.count, np.uint8)
    uses[outputs] = KEPT | OFTEN
    _count_uses(tape.nodes, terms, uses)
    kept = np.zeros(tape.count, bool)
    _choose_kept(tape.nodes, uses, kept)
    del uses  # to keep the peak of memory low
    kinds = np.maximum(tape.nodes.kinds[: tape.count], PARAMETERS)
    groups = [
        np.flatnonzero(kept & (kinds == kind)).astype(np.int32)
        for kind in (PARAMETERS, TIME, STATE)
    ]
    return np.concatenate(groups), groups[0].size


@inlined
def _is_linear(nodes: Nodes, node: int) -> bool:
    """Whether a node is a weighted sum of its operands, which may be merged with others.

    Arithmetic on t and mu alone stays as written, since a branch may hang on its last bit.
    """
    op = nodes.ops[node]
    if op in (LINEAR, CONSTANT):
        return True
    if nodes.kinds[node] != STATE or op not in (ADD, SUB, MUL, DIV):
        return False
    a = nodes.first[node]
    b = nodes.second[node]
    return op in (ADD, SUB) or _is_factor(nodes, b) or (op == MUL and _is_factor(nodes, a))


@inlined
def _is_factor(nodes: Nodes, node: int) -> bool:
    """Whether a node is a constant that is moderate enough to be folded into weights."""
    if nodes.ops[node] != CONSTANT:
        return False
    return constant_at(nodes, node) == 0 or 1e-100 < abs(constant_at(nodes, node)) < 1e100


@inlined
def _use(uses: np.ndarray, node: int, flags: int) -> None:
    """Count one more use of a node."""
    uses[node] |= flags | (OFTEN if uses[node] else ONCE)


@kernel
def _count_uses(nodes: Nodes, terms: Terms, uses: np.ndarray) -> None:
    """Spread the flags in `uses`, (node,), from the outputs to all that they depend on."""
    for node in range(uses.size - 1, -1, -1):
        op = nodes.ops[node]
        if uses[node] == 0 or op in (LEAF, CONSTANT):
            continue
        flags = 0 if _is_linear(nodes, node) else KEPT
        if op in (LINEAR, WHERE):
            for k in range(nodes.first[node], nodes.second[node]):
                _use(uses, terms.operands[k], flags)
        else:
            _use(uses, nodes.first[node], flags)
            if OPERANDS[op] == 2:
                _use(uses, nodes.second[node], flags)


@kernel
def _choose_kept(nodes: Nodes, uses: np.ndarray, kept: np.ndarray) -> None:
    """Set `kept`, (node,), for the nodes that get a slot of their own."""
    for node in range(uses.size):
        op = nodes.ops[node]
        if uses[node] == 0 or op == LEAF:
            continue
        if op == CONSTANT:
            kept[node] = uses[node] & KEPT != 0
        elif (
            uses[node] & KEPT
            or not _is_linear(nodes, node)
            or nodes.kinds[node] != STATE
            or (uses[node] & OFTEN and op not in (MUL, DIV))
        ):
            kept[node] = True
        elif uses[node] & OFTEN:  # A mere multiple of a kept node is cheaper to repeat.
            a = nodes.first[node]
            b = nodes.second[node]
            source = a if _is_factor(nodes, b) else b
            kept[node] = not (kept[source] or nodes.ops[source] == LEAF)


@exact
def _push(stack: Terms, top: int, node: int, weight: float) -> int:
    """Write one term at `top`, and give the new top."""
    stack.operands[top] = node
    stack.weights[top] = weight
    return top + 1


@exact
def _expand(nodes: Nodes, terms: Terms, node: int, weight: float, stack: Terms, top: int) -> int:
    """Push a linear node's terms times `weight`, the last first, and give the new top."""
    op = nodes.ops[node]
    a = nodes.first[node]
    b = nodes.second[node]
    if op == CONSTANT:
        return _push(stack, top, 0, weight * constant_at(nodes, node))
    if op == LINEAR:
        for k in range(b - 1, a - 1, -1):
            top = _push(stack, top, terms.operands[k], weight * terms.weights[k])
        return top
    if op in (ADD, SUB):
        top = _push(stack, top, b, weight if op == ADD else -weight)
        return _push(stack, top, a, weight)
    if not _is_factor(nodes, b):
        a, b = b, a
    factor = constant_at(nodes, b)
    return _push(stack, top, a, weight * factor if op == MUL else weight / factor)


@kernel
def _emit(
    nodes: Nodes,
    terms: Terms,
    order: np.ndarray,
    slots: np.ndarray,
    stack: Terms,
    last_end: np.ndarray,
    ops: np.ndarray,
    indptr: np.ndarray,
    result: Terms,
) -> None:
    """Write the nodes in `order` as a program's `ops`, `indptr` and terms, `result`.

    `slots` has each node's slot, or -1 if it is not kept. `stack` and `last_end` are work space:
    `last_end[slot]` is one past where the slot last stood as a term, so that a repeat is added up.
    """
    end = 0
    for i in range(order.size):
        node = order[i]
        begin = end
        op = LINEAR if _is_linear(nodes, node) else nodes.ops[node]
        ops[i] = op
        top = 0
        if op == LINEAR:
            top = _expand(nodes, terms, node, 1.0, stack, 0)
        elif op == WHERE:
            for k in range(nodes.first[node], nodes.second[node]):
                end = _push(result, end, slots[terms.operands[k]], 0.0)
        else:
            end = _push(result, end, slots[nodes.first[node]], 0.0)
            if OPERANDS[op] == 2:
                end = _push(result, end, slots[nodes.second[node]], 0.0)
        while top:
            top -= 1
            term = np.int64(stack.operands[top])
            weight = stack.weights[top]
            if weight == 0:
                continue
            if slots[term] < 0 or nodes.ops[term] == CONSTANT:
                top = _expand(nodes, terms, term, weight, stack, top)
            elif last_end[slots[term]] > begin:
                result.weights[last_end[slots[term]] - 1] += weight
            else:
                end = _push(result, end, slots[term], weight)
                last_end[slots[term]] = end
        indptr[i + 1] = end
