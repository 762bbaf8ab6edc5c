"""From a tape to a program: unused nodes go, and each chain of linear ones becomes one node."""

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

# How often a node is used, and whether it must be a node of the program.
ONCE, OFTEN, KEPT = 1, 2, 4
# A program that changes its operation more often than this runs faster once it is regrouped.
SHORT_RUN = 16


class Terms(NamedTuple):
    operands: np.ndarray
    weights: np.ndarray


def lower(tape: Tape, outputs: np.ndarray) -> Program:
    nodes, count, leaves = tape.nodes, tape.count, tape.n_leaves
    empty = np.zeros(0, np.int32), np.zeros(0)
    terms = Terms(*(np.concatenate(part) for part in zip(empty, *tape.terms, strict=True)))
    uses = np.zeros(count, np.uint8)
    uses[outputs] = KEPT | OFTEN
    _count_uses(nodes, terms, uses)
    kept = np.zeros(count, bool)
    _choose(nodes, uses, kept)
    del uses
    kinds = np.maximum(nodes.kinds[:count], PARAMETERS)
    groups = [
        np.flatnonzero(kept & (kinds == kind)).astype(np.int32)
        for kind in (PARAMETERS, TIME, STATE)
    ]
    order, n_fixed = np.concatenate(groups), groups[0].size
    del groups, kinds, kept
    slots = np.full(count, -1, np.int32)
    slots[:leaves], slots[order] = (
        np.arange(leaves),
        np.arange(leaves, leaves + order.size, dtype=np.int32),
    )
    # Memory that is never written is never taken, so these bounds can be generous.
    room = 4 * count + 2 * terms.weights.size
    result, stack = (Terms(np.zeros(room, np.uint32), np.zeros(room)) for _ in range(2))
    ops, indptr = np.zeros(order.size, np.uint8), np.zeros(order.size + 1, np.uint32)
    _emit(
        nodes,
        terms,
        order,
        slots,
        stack,
        np.zeros(leaves + order.size, np.uint32),
        ops,
        indptr,
        result,
    )
    program = Program(
        *tape.sizes,
        n_fixed,
        ops,
        indptr,
        result.operands[: indptr[-1]],
        result.weights[: indptr[-1]],
        np.concatenate([np.zeros(0), *tape.tables]),
        slots[outputs].astype(np.uint32),
    )
    changes = np.count_nonzero(ops[1:] != ops[:-1])
    return program.regrouped() if changes * SHORT_RUN > ops.size else program


@inlined
def _is_linear(nodes: Nodes, node: int) -> bool:
    """Arithmetic on t and mu alone stays as written, since a branch may hang on its last bit."""
    op = nodes.ops[node]
    if op in (LINEAR, CONSTANT):
        return True
    if nodes.kinds[node] != STATE or op not in (ADD, SUB, MUL, DIV):
        return False
    a, b = nodes.first[node], nodes.second[node]
    return op in (ADD, SUB) or _is_factor(nodes, b) or (op == MUL and _is_factor(nodes, a))


@inlined
def _is_factor(nodes: Nodes, node: int) -> bool:
    if nodes.ops[node] != CONSTANT:
        return False
    return constant_at(nodes, node) == 0 or 1e-100 < abs(constant_at(nodes, node)) < 1e100


@inlined
def _use(uses: np.ndarray, node: int, flags: int) -> None:
    uses[node] |= flags | (OFTEN if uses[node] else ONCE)


@kernel
def _count_uses(nodes: Nodes, terms: Terms, uses: np.ndarray) -> None:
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
def _choose(nodes: Nodes, uses: np.ndarray, kept: np.ndarray) -> None:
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
            a, b = nodes.first[node], nodes.second[node]
            source = a if _is_factor(nodes, b) else b
            kept[node] = not (kept[source] or nodes.ops[source] == LEAF)


@exact
def _push(stack: Terms, top: int, node: int, weight: float) -> int:
    stack.operands[top], stack.weights[top] = node, weight
    return top + 1


@exact
def _expand(nodes: Nodes, terms: Terms, node: int, weight: float, stack: Terms, top: int) -> int:
    """Push a linear node's terms, the last first."""
    op, a, b = nodes.ops[node], nodes.first[node], nodes.second[node]
    if op == CONSTANT:
        return _push(stack, top, 0, weight * constant_at(nodes, node))
    if op == LINEAR:
        for k in range(b - 1, a - 1, -1):
            top = _push(stack, top, terms.operands[k], weight * terms.weights[k])
        return top
    if op in (ADD, SUB):
        return _push(stack, _push(stack, top, b, weight if op == ADD else -weight), a, weight)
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
    after: np.ndarray,
    ops: np.ndarray,
    indptr: np.ndarray,
    result: Terms,
) -> None:
    """`after[slot]` is one past where the slot last stood as a term."""
    end = 0
    for i in range(order.size):
        node, begin = order[i], end
        op = ops[i] = LINEAR if _is_linear(nodes, node) else nodes.ops[node]
        if op == WHERE:
            for k in range(nodes.first[node], nodes.second[node]):
                end = _push(result, end, slots[terms.operands[k]], 0.0)
        elif op != LINEAR:
            end = _push(result, end, slots[nodes.first[node]], 0.0)
            if OPERANDS[op] == 2:
                end = _push(result, end, slots[nodes.second[node]], 0.0)
        top = _expand(nodes, terms, node, 1.0, stack, 0) if op == LINEAR else 0
        while top:
            top -= 1
            term, weight = np.int64(stack.operands[top]), stack.weights[top]
            if weight == 0:
                continue
            if slots[term] < 0 or nodes.ops[term] == CONSTANT:
                top = _expand(nodes, terms, term, weight, stack, top)
            elif after[slots[term]] > begin:
                result.weights[after[slots[term]] - 1] += weight
            else:
                end = after[slots[term]] = _push(result, end, slots[term], weight)
        indptr[i + 1] = end
