"""A program's loops as one function in LLVM's text, with several cells in the lanes of a vector.

It does the interpreter's operations in the interpreter's order, so both give the same numbers.
"""

import math
from collections.abc import Sequence

import numpy as np

from fastrom._support.llvm import MachineCode

from .loops import GIVEN, STATE, Loop
from .opcodes import LINEAR, WHERE
from .operations import BY_NUMBER
from .program import Program
from .vectors import Value, Vectors

LANES = 4
DERIVATIVES = -1  # in place of a number of directions: keep each node's partial derivatives
# The last two are the distances between one direction and the next.
ARGUMENTS = "slots", "scratch", "x", "moves", "f", "changes", "x_stride", "f_stride"

Jet = list[Value | None]  # a value, and then its tangents; None is zero


def compiled(program: Program, loops: list[Loop], directions: int) -> MachineCode:
    """`scratch` has the slots' tangents, or gets the partial derivatives beside the weights."""
    writer = _Writer(program, directions)
    for loop in loops:
        writer.write(loop)
    arguments = ", ".join(
        f"{'i64' if name.endswith('stride') else 'double*'} %{name}" for name in ARGUMENTS
    )
    lines = *writer.declarations, f"define void @main({arguments}) {{", *writer.lines, "ret void }"
    return MachineCode("\n".join(lines), program.tables, writer.columns)


class _Writer(Vectors):
    def __init__(self, program: Program, directions: int) -> None:
        super().__init__(program.tables)
        self.n_slots, self.count = program.n_slots, max(directions, 0)
        self.keeps_slopes, self.turn = directions == DERIVATIVES, ""
        self.columns: dict[tuple[str, bytes], np.ndarray] = {}

    def write(self, loop: Loop) -> None:
        """The last vector overlaps the one before, rather than being short."""
        turns, number, before = loop.places.shape[1], next(self.numbers), self.block
        self.lanes, self.known = min(turns, LANES), {}
        self.lines.append(f"br label %loop{number}")
        self.begin(f"loop{number}")
        self.turn, head = f"%turn{number}", len(self.lines)
        jets: list[Jet] = []
        for node in range(loop.ops.size):
            jets.append(self._node(loop, node, jets))
            for planes, column in (
                (self._stored, loop.places[node]),
                (self._out, loop.outputs[node]),
            ):
                for plane, value in enumerate(jets[node] if column[0] >= 0 else ()):
                    self._store(planes(plane), column, 0.0 if value is None else value)
        last, ahead = turns - self.lanes, self.emit(f"add i64 {self.turn}, {self.lanes}")
        is_inside = self.emit(f"icmp slt i64 {ahead}, {last}")
        following = self.emit(f"select i1 {is_inside}, i64 {ahead}, i64 {last}")
        goes_on = self.emit(f"icmp slt i64 {self.turn}, {last}")
        self.lines.append(f"br i1 {goes_on}, label %loop{number}, label %done{number}")
        self.lines.insert(
            head, f"{self.turn} = phi i64 [0, %{before}], [{following}, %{self.block}]"
        )
        self.begin(f"done{number}")

    def _node(self, loop: Loop, node: int, jets: list[Jet]) -> Jet:
        op, terms = loop.ops[node], range(*loop.indptr[node : node + 2])
        if loop.outputs[node, 0] >= 0:  # a mere copy
            return self._operand(loop, terms[0], jets)
        if op == LINEAR:
            return self._linear(loop, terms, jets)
        operands = [self._operand(loop, k, jets) for k in terms]
        a, b = (jet[0] or 0.0 for jet in (operands[0], operands[-1]))
        if op == WHERE:
            test, (_, yes, no) = self.binary("fcmp une", a, 0.0), operands
            if self.keeps_slopes:
                derivatives = 0.0, self.select(test, 1.0, 0.0), self.select(test, 0.0, 1.0)
                for k, slope in zip(terms, derivatives, strict=True):
                    self._store(("%scratch", 0), loop.terms[k], slope)
            return [
                None if pair == (None, None) else self.select(test, *(v or 0.0 for v in pair))
                for pair in zip(yes, no, strict=True)
            ]
        definition = BY_NUMBER[op]
        jet: Jet = [self.expression(definition.value, a=a, b=b), *[None] * self.count]
        for k, operand, text in zip(terms, operands, definition.derivatives, strict=True):
            is_kept = self.keeps_slopes and loop.sources[k] != GIVEN
            if is_kept or any(operand[1:]):
                slope = self._finite(self.expression(text, a=a, b=b, v=jet[0] or 0.0))
                self._add_tangents(slope, operand, jet)
                if is_kept:
                    self._store(("%scratch", 0), loop.terms[k], slope)
        return jet

    def _linear(self, loop: Loop, terms: range, jets: list[Jet]) -> Jet:
        total: Value = 0.0
        jet: Jet = [None] * (1 + self.count)
        for k in terms:
            operand, weights = self._operand(loop, k, jets), loop.weights[k]
            weight: Value = float(weights[0])
            if (weights != weight).any():
                weight = self._whole(self._entry("double", weights), "load")
            term = weight if operand[0] == 1 else self.times(weight, operand[0] or 0.0)
            total = self.binary("fadd", total, term)
            self._add_tangents(weight, operand, jet)
        return [self.name(total), *jet[1:]]

    def _add_tangents(self, slope: Value, operand: Jet, jet: Jet) -> None:
        for j, (move, total) in enumerate(zip(operand[1:], jet[1:], strict=True), 1):
            if move is not None and slope != 0:
                jet[j] = (
                    self.times(slope, move)
                    if total is None
                    else self.call("fmuladd", slope, move, total)
                )

    def _finite(self, slope: Value) -> Value:
        if not isinstance(slope, str):
            return slope
        return self.select(self.binary("fcmp olt", self.call("fabs", slope), math.inf), slope, 0.0)

    def _operand(self, loop: Loop, k: int, jets: list[Jet]) -> Jet:
        source, column = loop.sources[k], loop.operands[k]
        if source >= 0:
            return jets[source]
        if source == GIVEN:
            value = self._load(self._stored(0), column) if column.any() else 1.0
            return [value, *[None] * self.count]
        planes = self._state if source == STATE else self._stored
        return [self._load(planes(plane), column) for plane in range(1 + self.count)]

    def _stored(self, plane: int) -> tuple[str, int]:
        """An array, and an offset into it."""
        return ("%scratch", (plane - 1) * self.n_slots) if plane else ("%slots", 0)

    def _state(self, plane: int) -> tuple[str, int]:
        return self._strided("%moves", "%x_stride", plane - 1) if plane else ("%x", 0)

    def _out(self, plane: int) -> tuple[str, int]:
        return self._strided("%changes", "%f_stride", plane - 1) if plane else ("%f", 0)

    def _strided(self, array: str, stride: str, count: int) -> tuple[str, int]:
        return self._offset(array, self.emit(f"mul i64 {stride}, {count}")), 0

    def _offset(self, pointer: str, by: int | str, kind: str = "double") -> str:
        if by == 0:
            return pointer
        return self.emit(f"getelementptr {kind}, {kind}* {pointer}, i64 {by}")

    def _entry(self, kind: str, column: np.ndarray) -> str:
        """A pointer to this turn's entry in a table."""
        table = self.columns.setdefault((kind, column.tobytes()), np.ascontiguousarray(column))
        return self._offset(
            self.emit(f"inttoptr i64 {table.ctypes.data} to {kind}*"), self.turn, kind
        )

    def _pointers(self, plane: tuple[str, int], column: np.ndarray) -> Sequence[str]:
        """For each lane, or one to all in a row. Columns that move alike share their arithmetic."""
        array, first, steps = plane[0], plane[1] + int(column[0]), np.diff(column)
        if (steps == steps[:1]).all():
            stride = int(steps[0]) if steps.size else 1
            base = self._offset(array, stride and self.emit(f"mul i64 {self.turn}, {stride}"))
            lanes = range(1 if stride == 1 else self.lanes)
            return [self._offset(base, first + stride * lane) for lane in lanes]
        table = self._entry("i32", (column - column[0]).astype(np.int32))
        entries = [self._offset(table, lane, "i32") for lane in range(self.lanes)]
        numbers = [self.emit(f"load i32, i32* {entry}") for entry in entries]
        shifts = [self.emit(f"sext i32 {number} to i64") for number in numbers]
        return [self._offset(self._offset(array, shift), first) for shift in shifts]

    def _whole(self, pointer: str, action: str) -> str:
        vector = self.emit(f"bitcast double* {pointer} to {self.kind}*")
        place = f"{self.kind}* {vector}, align 8"
        return self.emit(f"load {self.kind}, {place}") if action == "load" else place

    def _load(self, plane: tuple[str, int], column: np.ndarray) -> str:
        pointers = self._pointers(plane, column)
        if len(pointers) == 1:
            return self._whole(pointers[0], "load")
        return self.joined([self.emit(f"load double, double* {each}") for each in pointers])

    def _store(self, plane: tuple[str, int], column: np.ndarray, value: Value) -> None:
        pointers = self._pointers(plane, column)
        if len(pointers) == 1:
            place = self._whole(pointers[0], "store")
            self.lines.append(f"store {self.kind} {self.name(value)}, {place}")
            return
        for lane, pointer in enumerate(pointers):
            number = self.lane(value, lane)
            self.lines.append(f"store double {number}, double* {pointer}")
