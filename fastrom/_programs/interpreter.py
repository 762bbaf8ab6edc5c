"""Running a program: first values and each node's partial derivatives, then tangents.

Once the partial derivatives stand beside the linear nodes' weights, every node is linear in its
operands' tangents, and one loop serves for them all.
"""

import math
from typing import Any

import numpy as np

from fastrom._support.batch import Batch, Operation
from fastrom._support.errors import InputError
from fastrom._support.jit import bind, exact, fill, inlined, kernel, separate, set_scaled

from .arithmetic import apply
from .native import ADDRESS, DIRECTIONS, NEVER, RUNS, Native, call_native
from .opcodes import DIV, LINEAR, MUL, SQRT, WHERE
from .program import Code, Program

LANES = 4  # tangents carried at a time


def prepare(program: Program, batch: Batch) -> np.ndarray:
    """Each member's slots, with all that depends on mu alone filled in."""
    values = np.zeros((len(batch.mus), program.n_slots))
    fix = bind(_fix, program.code, program.weights, values)

    def renew() -> None:
        values[:, 0], values[:, 2 : 2 + program.n_parameters] = 1.0, batch.mus
        fix()

    renew()
    batch.renewals.append(renew)
    return values


def evaluate(
    program: Program, mu: np.ndarray, x: Any = 0.0, t: float = 0.0, u: Any = 0.0
) -> np.ndarray:
    values, n = np.zeros(program.n_slots), program.n_parameters
    values[0], values[1], values[2 : 2 + n], values[2 + n : program.first_state] = 1.0, t, mu, u
    values[program.first_state : program.first_node] = x
    bind(run, program.code, program.weights, values, 0, program.ops.size, False)()
    return values[program.outputs]


def bind_jets(
    program: Program,
    batch: Batch,
    states: np.ndarray,
    out: np.ndarray,
    by_mu: bool = False,
    native: Native | None = None,
) -> Operation:
    """As `Sample.bind`. With `by_mu`, the last directions also move one parameter each."""
    needs_slopes = len(states) > 1
    if batch.mus.shape[1] != program.n_parameters or batch.inputs.shape[1] != program.n_inputs:
        raise InputError(
            f"the traced model takes {program.n_parameters} parameters and {program.n_inputs} "
            "inputs"
        )
    weights = program.weights.copy() if needs_slopes else program.weights
    is_native = native and not by_mu and states.flags.c_contiguous and out.flags.c_contiguous
    switch = native.switch(len(states) - 1, batch) if native and is_native else NEVER
    tangents = np.zeros(program.n_slots * max(LANES, switch[DIRECTIONS]) * needs_slopes)
    arrays = weights, prepare(program, batch), tangents, batch.active, batch.times, batch.inputs
    return bind(_jets, program.code, *arrays, states, out, program.n_parameters * by_mu, switch)


@kernel
def _fix(code: Code, weights: np.ndarray, values: np.ndarray) -> None:
    for b in range(len(values)):
        run(code, weights, values[b], 0, code.n_fixed, False)


@exact
def _finite(slope: float) -> float:
    """A branch that is not taken may be undefined, and |v| has no slope at rest."""
    return slope if math.isfinite(slope) else 0.0


@separate
def run(
    code: Code, weights: np.ndarray, values: np.ndarray, begin: int, end: int, with_slopes: bool
) -> None:
    ops, indptr, operands, results = code.ops, code.indptr, code.operands, values[code.first_node :]
    one = np.uint32(1)
    for node in range(np.uint32(begin), np.uint32(end)):
        op, first, after = np.int64(ops[node]), indptr[node], indptr[node + one]
        if op == LINEAR:
            total = 0.0
            for k in range(first, after):
                total += weights[k] * values[operands[k]]
            results[node] = total
            continue
        last = np.uint32(after - one)
        a, b = values[operands[first]], values[operands[last]]
        if op == MUL:  # The commonest skip the jump table.
            v, by_a, by_b = apply(MUL, a, b, code.tables, with_slopes)
        elif op == DIV:
            v, by_a, by_b = apply(DIV, a, b, code.tables, with_slopes)
        elif op == SQRT:
            v, by_a, by_b = apply(SQRT, a, b, code.tables, with_slopes)
        elif op == WHERE:
            v, by_a, by_b = (
                values[operands[first + one]] if a != 0 else b,
                0.0,
                0.0 if a != 0 else 1.0,
            )
            if with_slopes:
                weights[first + one] = 1.0 - by_b
        else:
            v, by_a, by_b = apply(op, a, b, code.tables, with_slopes)
        results[node] = v
        if with_slopes:
            weights[last] = _finite(by_b)
            weights[first] = _finite(by_a)  # With one operand, this is the same place.


@kernel
def push_tangents(code: Code, weights: np.ndarray, flat: np.ndarray, begin: int) -> None:
    """`flat` has `LANES` tangents for each slot."""
    indptr, operands = code.indptr, code.operands
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(LANES)
    for node in range(np.uint64(begin), np.uint64(code.ops.size)):
        s0 = s1 = s2 = s3 = 0.0
        for k in range(indptr[node], indptr[node + one]):
            weight, at = weights[k], four * operands[k]
            s0 += weight * flat[at]
            s1 += weight * flat[at + one]
            s2 += weight * flat[at + two]
            s3 += weight * flat[at + three]
        at = four * (np.uint64(code.first_node) + node)
        flat[at], flat[at + one], flat[at + two], flat[at + three] = s0, s1, s2, s3


@inlined
def load(code: Code, values: np.ndarray, t: float, inputs: np.ndarray, x: np.ndarray) -> None:
    values[1] = t
    for i in range(inputs.size):
        values[code.first_state - inputs.size + i] = inputs[i]
    states = values[code.first_state :]
    for i in range(x.size):
        states[i] = x[i]


@kernel
def _jets(
    code: Code,
    weights: np.ndarray,
    values: np.ndarray,
    tangents: np.ndarray,
    active: np.ndarray,
    times: np.ndarray,
    inputs: np.ndarray,
    states: np.ndarray,
    out: np.ndarray,
    moving: int,
    switch: np.ndarray,
) -> None:
    count, begin, outputs = len(states) - 1, 0 if moving else code.n_fixed, code.outputs
    for b in range(active.size):
        if not active[b]:
            continue
        load(code, values[b], times[b], inputs[b], states[0, b])
        if switch[ADDRESS]:
            each, strides = switch[DIRECTIONS], (states[0].size, out[0].size)
            has_run = False
            for first in range(0, max(count, 1), max(each, 1)):
                j = min(1 + min(first, count - each), count)  # The last pass may overlap.
                arrays = values[b], tangents, states[0, b], states[j, b], out[0, b], out[j, b]
                has_run = call_native(switch[ADDRESS], arrays + strides)
            if has_run:
                continue
        switch[RUNS] += max(count // LANES, 1)
        run(code, weights, values[b], begin, code.ops.size, count > 0)
        own, result, seeds = values[b], out[0, b], tangents[LANES * code.first_state :]
        for i in range(outputs.size):
            result[i] = own[outputs[i]]
        for first in range(0, count, LANES):
            for lane in range(min(LANES, count - first)):
                direction = states[1 + first + lane, b]
                for i in range(direction.size):
                    seeds[np.uint64(LANES * i + lane)] = direction[i]
                for i in range(moving):
                    tangents[LANES * (2 + i) + lane] = (
                        1.0 if first + lane == count - moving + i else 0.0
                    )
            push_tangents(code, weights, tangents, begin)
            for lane in range(min(LANES, count - first)):
                result = out[1 + first + lane, b]
                for i in range(outputs.size):
                    result[i] = tangents[np.uint64(LANES * outputs[i] + lane)]


@kernel
def values_and_derivatives(
    code: Code,
    weights: np.ndarray,
    values: np.ndarray,
    active: np.ndarray,
    times: np.ndarray,
    inputs: np.ndarray,
    states: np.ndarray,
    out: np.ndarray,
    switch: np.ndarray,
) -> None:
    """Each member keeps its partial derivatives in its row of `weights`."""
    for b in range(active.size):
        if not active[b]:
            continue
        load(code, values[b], times[b], inputs[b], states[b])
        if switch[ADDRESS]:
            x, f = states[b], out[b]
            if call_native(switch[ADDRESS], (values[b], weights[b], x, x, f, f, x.size, f.size)):
                continue
        switch[RUNS] += 1
        run(code, weights[b], values[b], code.n_fixed, code.ops.size, True)
        for i in range(code.outputs.size):
            out[b, i] = values[b, code.outputs[i]]


@kernel
def pull_back(
    code: Code,
    weights: np.ndarray,
    shares: np.ndarray,
    active: np.ndarray,
    left: np.ndarray,
    products: np.ndarray,
) -> None:
    """Reverse mode: `products` is the transposed Jacobian times `left`."""
    for b in range(active.size):
        if not active[b]:
            continue
        fill(0.0, shares)
        for i in range(code.outputs.size):
            shares[code.outputs[i]] += left[b, i]
        derivatives = weights[b]
        for node in range(code.ops.size - 1, code.n_fixed - 1, -1):
            share = shares[code.first_node + node]
            for k in range(code.indptr[node], code.indptr[node + 1]):
                shares[code.operands[k]] += share * derivatives[k]
        set_scaled(1.0, shares[code.first_state :], products[b])
