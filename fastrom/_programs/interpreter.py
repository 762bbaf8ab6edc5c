"""Running a program: first the values and each node's partial derivatives, then the tangents.

The partial derivatives are written into a copy of the program's weights, beside those of the linear
nodes. Every node is then linear in its operands' tangents,

    tangent[node] = sum over its terms of weights[term] * tangent[operands[term]],

so one loop gives Jacobian-vector products, and the same loop backwards gives transposed ones.

The inner loops count with unsigned integers, which spares Numba's test for a negative index.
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
from .program import FIRST_PARAMETER_SLOT, ONE_SLOT, TIME_SLOT, Code, Program

LANES = 4  # tangents carried at a time
# The last argument of `evaluate_nodes`.
WITH_DERIVATIVES = True
VALUES_ONLY = False


def evaluate(
    program: Program, mu: np.ndarray, x: Any = 0.0, t: float = 0.0, u: Any = 0.0
) -> np.ndarray:
    """The outputs at one point, with the state x and the inputs u."""
    values = np.zeros(program.n_slots)
    values[ONE_SLOT] = 1.0
    values[TIME_SLOT] = t
    values[FIRST_PARAMETER_SLOT : program.first_input] = mu
    values[program.first_input : program.first_state] = u
    values[program.first_state : program.first_node] = x
    bind(evaluate_nodes, program.code, program.weights, values, 0, program.ops.size, VALUES_ONLY)()
    return values[program.outputs]


def member_slots(program: Program, batch: Batch) -> np.ndarray:
    """(member, slot): room for the values, with all that depends on mu alone kept filled in."""
    values = np.zeros((len(batch.mus), program.n_slots))
    evaluate_fixed_nodes = bind(_evaluate_fixed_nodes, program.code, program.weights, values)
    parameters = slice(FIRST_PARAMETER_SLOT, program.first_input)

    def renew() -> None:
        values[:, ONE_SLOT] = 1.0
        values[:, parameters] = batch.mus
        evaluate_fixed_nodes()

    renew()
    batch.renewals.append(renew)
    return values


def bind_jets(
    program: Program,
    batch: Batch,
    states: np.ndarray,
    out: np.ndarray,
    by_mu: bool = False,
    native: Native | None = None,
) -> Operation:
    """An operation that fills the jet of the outputs from that of the state, as `Sample.bind`.

    `states` is (1 + direction, member, state), and `out` is (1 + direction, member, output). With
    `by_mu`, the last directions also move one parameter each. With `native`, machine code takes
    over once that pays.
    """
    if batch.mus.shape[1] != program.n_parameters or batch.inputs.shape[1] != program.n_inputs:
        raise InputError(
            f"the traced model takes {program.n_parameters} parameters and {program.n_inputs} "
            "inputs"
        )
    n_directions = len(states) - 1
    switch = NEVER
    if native and not by_mu and states.flags.c_contiguous and out.flags.c_contiguous:
        switch = native.switch(n_directions, batch)
    if n_directions > 0:
        weights = program.weights.copy()
        tangents = np.zeros(program.n_slots * max(LANES, switch[DIRECTIONS]))
    else:
        weights = program.weights
        tangents = np.zeros(0)
    values = member_slots(program, batch)
    n_moved_parameters = program.n_parameters if by_mu else 0
    return bind(
        _jets,
        program.code,
        weights,
        values,
        tangents,
        batch.active,
        batch.times,
        batch.inputs,
        states,
        out,
        n_moved_parameters,
        switch,
    )


@exact
def _finite(derivative: float) -> float:
    """The derivative, or 0: a branch not taken may be undefined, and a norm has none at rest."""
    return derivative if math.isfinite(derivative) else 0.0


@separate
def evaluate_nodes(
    code: Code,
    weights: np.ndarray,
    values: np.ndarray,
    begin: int,
    end: int,
    with_derivatives: bool,
) -> None:
    """Fill the slots of the nodes from `begin` to `end`. `values` is (slot,).

    `with_derivatives`, each term of a nonlinear node gets its partial derivative in `weights`.
    """
    ops = code.ops
    indptr = code.indptr
    operands = code.operands
    results = values[code.first_node :]
    one = np.uint32(1)
    for node in range(np.uint32(begin), np.uint32(end)):
        op = np.int64(ops[node])
        first = indptr[node]
        after = indptr[node + one]
        if op == LINEAR:
            total = 0.0
            for term in range(first, after):
                total += weights[term] * values[operands[term]]
            results[node] = total
            continue

        last = np.uint32(after - one)
        a = values[operands[first]]
        b = values[operands[last]]
        if op == MUL:  # The commonest operations skip the jump table.
            v, by_a, by_b = apply(MUL, a, b, code.tables, with_derivatives)
        elif op == DIV:
            v, by_a, by_b = apply(DIV, a, b, code.tables, with_derivatives)
        elif op == SQRT:
            v, by_a, by_b = apply(SQRT, a, b, code.tables, with_derivatives)
        elif op == WHERE:  # The middle operand if a holds, and otherwise b.
            v = values[operands[first + one]] if a != 0 else b
            by_a = 0.0
            by_b = 0.0 if a != 0 else 1.0
            if with_derivatives:
                weights[first + one] = 1.0 - by_b
        else:
            v, by_a, by_b = apply(op, a, b, code.tables, with_derivatives)
        results[node] = v
        if with_derivatives:
            weights[last] = _finite(by_b)
            weights[first] = _finite(by_a)  # With one operand, this overwrites the line above.


@kernel
def push_tangents(code: Code, weights: np.ndarray, tangents: np.ndarray, begin: int) -> None:
    """Forward mode, for the nodes from `begin` on. `tangents` is (slot, LANES), flattened."""
    indptr = code.indptr
    operands = code.operands
    one = np.uint64(1)
    two = np.uint64(2)
    three = np.uint64(3)
    lanes = np.uint64(LANES)
    for node in range(np.uint64(begin), np.uint64(code.ops.size)):
        sum0 = 0.0
        sum1 = 0.0
        sum2 = 0.0
        sum3 = 0.0
        for term in range(indptr[node], indptr[node + one]):
            weight = weights[term]
            source = lanes * operands[term]
            sum0 += weight * tangents[source]
            sum1 += weight * tangents[source + one]
            sum2 += weight * tangents[source + two]
            sum3 += weight * tangents[source + three]
        target = lanes * (np.uint64(code.first_node) + node)
        tangents[target] = sum0
        tangents[target + one] = sum1
        tangents[target + two] = sum2
        tangents[target + three] = sum3


@kernel
def _evaluate_fixed_nodes(code: Code, weights: np.ndarray, values: np.ndarray) -> None:
    for member in range(len(values)):
        evaluate_nodes(code, weights, values[member], 0, code.n_fixed, VALUES_ONLY)


@inlined
def _set_leaves(
    code: Code, values: np.ndarray, t: float, inputs: np.ndarray, x: np.ndarray
) -> None:
    """Put the time, the inputs and the state into their slots."""
    values[TIME_SLOT] = t
    for i in range(inputs.size):
        values[code.first_state - inputs.size + i] = inputs[i]
    state = values[code.first_state :]
    for i in range(x.size):
        state[i] = x[i]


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
    n_moved_parameters: int,
    switch: np.ndarray,
) -> None:
    """The kernel of `bind_jets`. The members take turns with `weights` and `tangents`."""
    n_directions = len(states) - 1
    begin = 0 if n_moved_parameters else code.n_fixed
    outputs = code.outputs
    for member in range(active.size):
        if not active[member]:
            continue
        slots = values[member]
        _set_leaves(code, slots, times[member], inputs[member], states[0, member])
        if switch[ADDRESS] and _native_jet(switch, slots, tangents, states, out, member):
            continue

        switch[RUNS] += max(n_directions // LANES, 1)
        evaluate_nodes(code, weights, slots, begin, code.ops.size, n_directions > 0)
        result = out[0, member]
        for i in range(outputs.size):
            result[i] = slots[outputs[i]]
        for first in range(0, n_directions, LANES):
            _seed_tangents(code, tangents, states, member, first, n_moved_parameters)
            push_tangents(code, weights, tangents, begin)
            for lane in range(min(LANES, n_directions - first)):
                jvp = out[1 + first + lane, member]
                for i in range(outputs.size):
                    jvp[i] = tangents[np.uint64(LANES * outputs[i] + lane)]


@inlined
def _seed_tangents(
    code: Code,
    tangents: np.ndarray,
    states: np.ndarray,
    member: int,
    first: int,
    n_moved_parameters: int,
) -> None:
    """Give the leaves their tangents, with one of the directions from `first` on in each lane."""
    n_directions = len(states) - 1
    first_by_mu = n_directions - n_moved_parameters
    state_tangents = tangents[LANES * code.first_state :]
    for lane in range(min(LANES, n_directions - first)):
        direction = states[1 + first + lane, member]
        for i in range(direction.size):
            state_tangents[np.uint64(LANES * i + lane)] = direction[i]
        for i in range(n_moved_parameters):
            is_moved = first + lane == first_by_mu + i
            tangents[LANES * (FIRST_PARAMETER_SLOT + i) + lane] = 1.0 if is_moved else 0.0


@inlined
def _native_jet(
    switch: np.ndarray,
    slots: np.ndarray,
    tangents: np.ndarray,
    states: np.ndarray,
    out: np.ndarray,
    member: int,
) -> bool:
    """Fill one member's jet from machine code. Returns False if that cannot be called."""
    n_directions = len(states) - 1
    per_pass = switch[DIRECTIONS]
    x = states[0, member]
    f = out[0, member]
    has_run = False
    for first in range(0, max(n_directions, 1), max(per_pass, 1)):
        # The last pass may overlap the one before. Without directions, dx and df go unused.
        start = min(1 + min(first, n_directions - per_pass), n_directions)
        dx = states[start, member]
        df = out[start, member]
        arguments = (slots, tangents, x, dx, f, df, states[0].size, out[0].size)
        has_run = call_native(switch[ADDRESS], arguments)
    return has_run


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
    """Fill `out`, (member, output), and keep the partial derivatives for `pull_back`.

    They go into `weights`, (member, term). `values` is (member, slot), `states` (member, state).
    """
    for member in range(active.size):
        if not active[member]:
            continue
        slots = values[member]
        derivatives = weights[member]
        x = states[member]
        f = out[member]
        _set_leaves(code, slots, times[member], inputs[member], x)
        # This machine code has no directions, so x and f also stand in for dx and df.
        arguments = (slots, derivatives, x, x, f, f, x.size, f.size)
        if switch[ADDRESS] and call_native(switch[ADDRESS], arguments):
            continue
        switch[RUNS] += 1
        evaluate_nodes(code, derivatives, slots, code.n_fixed, code.ops.size, WITH_DERIVATIVES)
        for i in range(code.outputs.size):
            f[i] = slots[code.outputs[i]]


@kernel
def pull_back(
    code: Code,
    weights: np.ndarray,
    adjoints: np.ndarray,
    active: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Reverse mode: `out`, (member, state), is the transposed Jacobian times `vectors`.

    `vectors` is (member, output), `weights` is as `values_and_derivatives` left it, and
    `adjoints`, (slot,), is scratch space.
    """
    for member in range(active.size):
        if not active[member]:
            continue
        fill(0.0, adjoints)
        for i in range(code.outputs.size):
            adjoints[code.outputs[i]] += vectors[member, i]
        derivatives = weights[member]
        for node in range(code.ops.size - 1, code.n_fixed - 1, -1):
            adjoint = adjoints[code.first_node + node]
            for term in range(code.indptr[node], code.indptr[node + 1]):
                adjoints[code.operands[term]] += adjoint * derivatives[term]
        set_scaled(1.0, adjoints[code.first_state :], out[member])
