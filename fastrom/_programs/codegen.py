"""A program's loops as one function in LLVM's text, with several cells in the lanes of a vector.

It does the interpreter's operations in the interpreter's order, so both give the same numbers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastrom._support.llvm import MachineCode

from .loops import PRELOADED, STATE, Loop
from .opcodes import LINEAR, WHERE
from .operations import BY_NUMBER
from .program import ONE_SLOT, Program
from .vectors import Value, VectorWriter

LANES = 4  # iterations of a loop that run at a time
DERIVATIVES = -1  # in place of a number of directions: keep each node's partial derivatives
# The arguments of the function, and their types.
ARGUMENTS = {
    "slots": "double*",  # (slot,): the values, with the leaves and the fixed nodes filled in
    "scratch": "double*",  # (direction, slot): their tangents. For DERIVATIVES, the weights.
    "x": "double*",  # the state
    "dx": "double*",  # its first tangent
    "f": "double*",  # the outputs
    "df": "double*",  # their first tangent
    "x_stride": "i64",  # the distance from one tangent of x to the next
    "f_stride": "i64",
}


class _Jet(NamedTuple):
    """The registers of a value and of its tangent in each direction. None is a tangent of zero."""

    value: Value
    tangents: list[Value | None]


class _Array(NamedTuple):
    """An array of the generated code, which starts `offset` numbers after a pointer."""

    pointer: str
    offset: int = 0


_PARTIAL_DERIVATIVES = _Array("%scratch")
# It gives the array of some values for 0, and that of their tangents for each direction from 1.
_JetArrays = Callable[[int], _Array]


def compiled(program: Program, loops: list[Loop], directions: int) -> MachineCode:
    """A function of `ARGUMENTS` that runs the loops with so many tangents, or for DERIVATIVES."""
    writer = _LoopWriter(program, directions)
    for loop in loops:
        writer.write_loop(loop)
    arguments = ", ".join(f"{kind} %{name}" for name, kind in ARGUMENTS.items())
    header = f"define void @main({arguments}) {{"
    text = "\n".join([*writer.declarations, header, *writer.lines, "ret void }"])
    return MachineCode(text, program.tables, writer.lookup_tables)


class _LoopWriter(VectorWriter):
    """Writes loops one after another. `indices` is always (iteration,), a row of a `Loop`."""

    def __init__(self, program: Program, directions: int) -> None:
        super().__init__(program.tables)
        self.n_slots = program.n_slots
        self.n_directions = max(directions, 0)
        self.keeps_derivatives = directions == DERIVATIVES
        self.iteration = ""  # the register that holds the first lane's iteration
        # The arrays whose addresses are in the text, by their type and contents.
        self.lookup_tables: dict[tuple[str, bytes], np.ndarray] = {}

    def write_loop(self, loop: Loop) -> None:
        """Write one loop. Its last vector overlaps the one before, rather than being short."""
        n_iterations = loop.slots.shape[1]
        number = next(self.numbers)
        block_before = self.block
        self.lanes = min(n_iterations, LANES)
        self.registers = {}
        self.iteration = f"%iteration{number}"
        self.lines.append(f"br label %loop{number}")
        self.begin_block(f"loop{number}")
        first_line = len(self.lines)

        jets: list[_Jet] = []
        for node in range(loop.ops.size):
            jet = self._node(loop, node, jets)
            jets.append(jet)
            if loop.slots[node, 0] >= 0:
                self._store_jet(self._slot_array, loop.slots[node], jet)
            if loop.outputs[node, 0] >= 0:
                self._store_jet(self._output_array, loop.outputs[node], jet)

        last = n_iterations - self.lanes
        ahead = self.emit(f"add i64 {self.iteration}, {self.lanes}")
        is_inside = self.emit(f"icmp slt i64 {ahead}, {last}")
        derived_from_mus = self.emit(f"select i1 {is_inside}, i64 {ahead}, i64 {last}")
        goes_on = self.emit(f"icmp slt i64 {self.iteration}, {last}")
        self.lines.append(f"br i1 {goes_on}, label %loop{number}, label %done{number}")
        # The counter comes first in the loop, but names the block that ends it.
        incoming = f"[0, %{block_before}], [{derived_from_mus}, %{self.block}]"
        self.lines.insert(first_line, f"{self.iteration} = phi i64 {incoming}")
        self.begin_block(f"done{number}")

    def _node(self, loop: Loop, node: int, jets: list[_Jet]) -> _Jet:
        """Write one node of the body. `jets` are those of the nodes before it."""
        op = loop.ops[node]
        terms = range(loop.indptr[node], loop.indptr[node + 1])
        if loop.outputs[node, 0] >= 0:  # a mere copy
            return self._operand(loop, terms[0], jets)
        if op == LINEAR:
            return self._linear(loop, terms, jets)
        operands = [self._operand(loop, term, jets) for term in terms]
        if op == WHERE:
            return self._where(loop, terms, operands)
        return self._operation(op, loop, terms, operands)

    def _linear(self, loop: Loop, terms: range, jets: list[_Jet]) -> _Jet:
        """Write a weighted sum. A weight that is the same in every iteration is a constant."""
        total: Value = 0.0
        tangents = self._zero_tangents()
        for term in terms:
            operand = self._operand(loop, term, jets)
            weights = loop.weights[term]
            weight: Value = float(weights[0])
            if (weights != weight).any():
                weight = self._load_adjacent(self._lookup("double", weights))
            product = weight if operand.value == 1 else self.times(weight, operand.value)
            total = self.binary("fadd", total, product)
            self._add_tangents(weight, operand, tangents)
        return _Jet(self.text(total), tangents)

    def _where(self, loop: Loop, terms: range, operands: list[_Jet]) -> _Jet:
        """Write a choice between two operands."""
        condition, if_true, if_false = operands
        test = self.binary("fcmp une", condition.value, 0.0)
        if self.keeps_derivatives:
            derivatives: list[Value] = [
                0.0,
                self.select(test, 1.0, 0.0),
                self.select(test, 0.0, 1.0),
            ]
            for term, derivative in zip(terms, derivatives, strict=True):
                self._store(_PARTIAL_DERIVATIVES, loop.terms[term], derivative)
        value = self.select(test, if_true.value, if_false.value)
        tangents = self._zero_tangents()
        for j, (first, second) in enumerate(zip(if_true.tangents, if_false.tangents, strict=True)):
            if first is not None or second is not None:
                tangents[j] = self.select(test, first or 0.0, second or 0.0)
        return _Jet(value, tangents)

    def _operation(self, op: int, loop: Loop, terms: range, operands: list[_Jet]) -> _Jet:
        """Write an operation of the table, with those of its derivatives that are needed."""
        definition = BY_NUMBER[op]
        a = operands[0].value
        b = operands[-1].value
        value = self.expression(definition.value, a=a, b=b)
        tangents = self._zero_tangents()
        for term, operand, formula in zip(terms, operands, definition.derivatives, strict=True):
            is_kept = self.keeps_derivatives and loop.sources[term] != PRELOADED
            if is_kept or any(operand.tangents):
                derivative = self._finite(self.expression(formula, a=a, b=b, v=value))
                self._add_tangents(derivative, operand, tangents)
                if is_kept:
                    self._store(_PARTIAL_DERIVATIVES, loop.terms[term], derivative)
        return _Jet(value, tangents)

    def _zero_tangents(self) -> list[Value | None]:
        return [None] * self.n_directions

    def _add_tangents(self, factor: Value, operand: _Jet, totals: list[Value | None]) -> None:
        """totals += factor * operand.tangents"""
        if factor == 0:
            return
        for j, (tangent, total) in enumerate(zip(operand.tangents, totals, strict=True)):
            if tangent is None:
                continue
            if total is None:
                totals[j] = self.times(factor, tangent)
            else:
                totals[j] = self.call("fmuladd", factor, tangent, total)

    def _finite(self, derivative: Value) -> Value:
        """The derivative, or 0 where it is not finite, as in the interpreter."""
        if not isinstance(derivative, str):
            return derivative
        is_finite = self.binary("fcmp olt", self.call("fabs", derivative), math.inf)
        return self.select(is_finite, derivative, 0.0)

    def _operand(self, loop: Loop, term: int, jets: list[_Jet]) -> _Jet:
        """What a term reads: an earlier node of the body, or something that must be loaded."""
        source = loop.sources[term]
        indices = loop.operands[term]
        if source >= 0:
            return jets[source]
        if source == PRELOADED:
            is_one = (indices == ONE_SLOT).all()
            value = 1.0 if is_one else self._load(self._slot_array(0), indices)
            return _Jet(value, self._zero_tangents())
        return self._load_jet(self._state_array if source == STATE else self._slot_array, indices)

    def _slot_array(self, direction: int) -> _Array:
        if direction == 0:
            return _Array("%slots")
        return _Array("%scratch", (direction - 1) * self.n_slots)

    def _state_array(self, direction: int) -> _Array:
        return self._tangent_array("%dx", "%x_stride", direction) if direction else _Array("%x")

    def _output_array(self, direction: int) -> _Array:
        return self._tangent_array("%df", "%f_stride", direction) if direction else _Array("%f")

    def _tangent_array(self, first_tangent: str, stride: str, direction: int) -> _Array:
        distance = self.emit(f"mul i64 {stride}, {direction - 1}")
        return _Array(self._advanced(first_tangent, distance))

    def _load_jet(self, arrays: _JetArrays, indices: np.ndarray) -> _Jet:
        value = self._load(arrays(0), indices)
        return _Jet(value, [self._load(arrays(1 + j), indices) for j in range(self.n_directions)])

    def _store_jet(self, arrays: _JetArrays, indices: np.ndarray, jet: _Jet) -> None:
        self._store(arrays(0), indices, jet.value)
        for j, tangent in enumerate(jet.tangents):
            self._store(arrays(1 + j), indices, 0.0 if tangent is None else tangent)

    def _load(self, array: _Array, indices: np.ndarray) -> str:
        pointers = self._pointers(array, indices)
        if len(pointers) == 1:
            return self._load_adjacent(pointers[0])
        return self.vector_of([self.emit(f"load double, double* {each}") for each in pointers])

    def _store(self, array: _Array, indices: np.ndarray, value: Value) -> None:
        """array[indices] = value, for the iterations that are in the lanes."""
        pointers = self._pointers(array, indices)
        if len(pointers) == 1:
            target = self._as_vector_pointer(pointers[0])
            self.lines.append(f"store {self.typed(value)}, {target}")
            return
        for lane, pointer in enumerate(pointers):
            scalar = self.lane_of(value, lane)
            self.lines.append(f"store double {scalar}, double* {pointer}")

    def _load_adjacent(self, pointer: str) -> str:
        return self.emit(f"load {self.vector_type}, {self._as_vector_pointer(pointer)}")

    def _as_vector_pointer(self, pointer: str) -> str:
        """The operand with which a load or a store reaches a whole vector at `pointer`."""
        cast = self.emit(f"bitcast double* {pointer} to {self.vector_type}*")
        return f"{self.vector_type}* {cast}, align 8"

    def _pointers(self, array: _Array, indices: np.ndarray) -> list[str]:
        """A pointer to each lane's entry of an array, or to the first alone if they are adjacent.

        The first index is added last, so indices that move alike share their instructions.
        """
        first = array.offset + int(indices[0])
        steps = np.diff(indices)
        if (steps == steps[:1]).all():
            stride = int(steps[0]) if steps.size else 1
            distance = self.emit(f"mul i64 {self.iteration}, {stride}") if stride else 0
            base = self._advanced(array.pointer, distance)
            n_pointers = 1 if stride == 1 else self.lanes
            return [self._advanced(base, first + stride * lane) for lane in range(n_pointers)]

        table = self._lookup("i32", (indices - indices[0]).astype(np.int32))
        entries = [self._advanced(table, lane, "i32") for lane in range(self.lanes)]
        narrow = [self.emit(f"load i32, i32* {entry}") for entry in entries]
        distances = [self.emit(f"sext i32 {number} to i64") for number in narrow]
        return [self._advanced(self._advanced(array.pointer, each), first) for each in distances]

    def _lookup(self, kind: str, entries: np.ndarray) -> str:
        """A pointer to the first lane's entry in a table with one for each iteration."""
        key = (kind, entries.tobytes())
        table = self.lookup_tables.setdefault(key, np.ascontiguousarray(entries))
        start = self.emit(f"inttoptr i64 {table.ctypes.data} to {kind}*")
        return self._advanced(start, self.iteration, kind)

    def _advanced(self, pointer: str, distance: int | str, kind: str = "double") -> str:
        """pointer + distance, where the distance is a number or a register."""
        if distance == 0:
            return pointer
        return self.emit(f"getelementptr {kind}, {kind}* {pointer}, i64 {distance}")
