"""LLVM's text for arithmetic on vectors, from the expressions that define the operations."""

import ast
import struct
from functools import cache
from itertools import count
from typing import Any

import numba
import numpy as np

from fastrom._support.llvm import c_function

from .arithmetic import INSTRUCTIONS, interpolate, parsed

Value = str | float  # a register, or the same number in each lane
_COMPARISONS = {
    ast.Lt: "olt", ast.LtE: "ole", ast.Gt: "ogt", ast.GtE: "oge", ast.Eq: "oeq", ast.NotEq: "une",
}  # fmt: skip
# LLVM has these functions for whole vectors. Any other is called once for each lane.
_INTRINSICS = {"sqrt", "fabs", "floor", "rint", "copysign", "fmuladd"}


class VectorWriter:
    """Collects the lines of one function. Most methods return the register of their result.

    An instruction that would be repeated is written once.
    """

    def __init__(self, tables: np.ndarray) -> None:
        self.tables = tables  # the program's, whose address goes into the text
        self.declarations: set[str] = set()
        self.lines = ["entry:"]
        self.block = "entry"  # the label of the block that is being written
        self.lanes = 1
        self.numbers = count()  # for fresh registers and labels
        self.registers: dict[str, str] = {}  # of the instructions whose results can be used again

    @property
    def vector_type(self) -> str:
        return f"<{self.lanes} x double>"

    def emit(self, instruction: str) -> str:
        if instruction not in self.registers:
            register = f"%v{next(self.numbers)}"
            self.registers[instruction] = register
            self.lines.append(f"{register} = {instruction}")
        return self.registers[instruction]

    def begin_block(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def text(self, value: Value) -> str:
        """A value as an operand. A number is written in hexadecimal, which is exact."""
        if isinstance(value, str):
            return value
        number = "double 0x" + struct.pack(">d", value).hex()
        return f"<{', '.join([number] * self.lanes)}>"

    def typed(self, value: Value) -> str:
        return f"{self.vector_type} {self.text(value)}"

    def binary(self, instruction: str, a: Value, b: Value) -> str:
        return self.emit(f"{instruction} {self.typed(a)}, {self.text(b)}")

    def times(self, factor: Value, value: Value) -> Value:
        return value if factor == 1 else self.binary("fmul", factor, value)

    def select(self, test: Value, if_true: Value, if_false: Value) -> str:
        choices = f"{self.typed(if_true)}, {self.typed(if_false)}"
        return self.emit(f"select <{self.lanes} x i1> {test}, {choices}")

    def vector_of(self, scalars: list[str]) -> str:
        vector = "undef"
        for lane, scalar in enumerate(scalars):
            vector = self.emit(f"insertelement {self.typed(vector)}, double {scalar}, i32 {lane}")
        return vector

    def lane_of(self, value: Value, lane: int) -> str:
        return self.emit(f"extractelement {self.typed(value)}, i32 {lane}")

    def call(self, name: str, *operands: Value) -> str:
        """Call a function of C's mathematical library, `table_value` or `table_slope`."""
        if name in _INTRINSICS:
            return self._call_intrinsic(name, operands)
        if name.startswith("table_"):
            part = 1 if name == "table_slope" else 0
            integers = [self.tables.ctypes.data, self.tables.size, part]
            return self._call_in_each_lane(_table_reader().address, operands, integers)
        return self._call_in_each_lane(c_function(name), operands, integers=[])

    def expression(self, text: str, **variables: Value) -> Value:
        """Write an expression of the table of operations, with these values for a, b and v."""
        return self._write(parsed(text), variables)

    def _write(self, node: ast.expr, variables: dict[str, Value]) -> Value:
        """Write a part of an expression."""

        def write(part: ast.expr) -> Value:
            return self._write(part, variables)

        match node:
            case ast.Name(name):
                return variables[name]
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.UnaryOp(ast.USub(), operand):
                value = write(operand)
                return self.emit(f"fneg {self.typed(value)}") if isinstance(value, str) else -value
            case ast.BinOp(left, symbol, right):
                return self.binary(INSTRUCTIONS[type(symbol)], write(left), write(right))
            case ast.Compare(left, [test], [right]):
                return self.binary(f"fcmp {_COMPARISONS[type(test)]}", write(left), write(right))
            case ast.BoolOp(symbol, [left, right]):
                instruction = "or" if isinstance(symbol, ast.Or) else "and"
                return self.emit(f"{instruction} <{self.lanes} x i1> {write(left)}, {write(right)}")
            case ast.IfExp(condition, if_true, ast.Call() as call):
                return self._select_or_call(write(condition), write(if_true), call, variables)
            case ast.IfExp(condition, if_true, if_false):
                return self.select(write(condition), write(if_true), write(if_false))
            case ast.Call(ast.Name(name), arguments):
                return self.call(name, *map(write, arguments))
        raise ValueError(f"{ast.unparse(node)!r} has no form in LLVM")

    def _select_or_call(
        self, test: Value, usual: Value, call: ast.expr, variables: dict[str, Value]
    ) -> str:
        """`usual if test else call`, where the call is made only if some lane fails the test."""
        bits = self.emit(f"bitcast <{self.lanes} x i1> {test} to i{self.lanes}")
        all_pass = self.emit(f"icmp eq i{self.lanes} {bits}, -1")
        number = next(self.numbers)
        self.lines.append(f"br i1 {all_pass}, label %after{number}, label %rare{number}")
        usual_block = self.block
        usual_registers = dict(self.registers)

        self.begin_block(f"rare{number}")
        selected = self.select(test, usual, self._write(call, variables))
        rare_block = self.block
        self.lines.append(f"br label %after{number}")

        self.begin_block(f"after{number}")
        self.registers = usual_registers  # Those of the rare block may not have been computed.
        incoming = f"[{self.text(usual)}, %{usual_block}], [{selected}, %{rare_block}]"
        return self.emit(f"phi {self.vector_type} {incoming}")

    def _call_intrinsic(self, name: str, operands: tuple[Value, ...]) -> str:
        function = f"{self.vector_type} @llvm.{name}.v{self.lanes}f64"
        types = ", ".join([self.vector_type] * len(operands))
        self.declarations.add(f"declare {function}({types})")
        return self.emit(f"call {function}({', '.join(map(self.typed, operands))})")

    def _call_in_each_lane(
        self, address: int, operands: tuple[Value, ...], integers: list[int]
    ) -> str:
        """Call the scalar function at `address` with each lane's operands, and then `integers`."""
        types = ", ".join(["double"] * len(operands) + ["i64"] * len(integers))
        function = self.emit(f"inttoptr i64 {address} to double ({types})*")
        calls = []
        for lane in range(self.lanes):
            arguments = [f"double {self.lane_of(operand, lane)}" for operand in operands]
            arguments += [f"i64 {integer}" for integer in integers]
            calls.append(f"call double {function}({', '.join(arguments)})")
        return self.vector_of([self.emit(call) for call in calls])


@cache
def _table_reader() -> Any:
    """`interpolate` as a C function, which gives the value for part 0 and the slope for part 1."""

    def read(x: float, offset: float, tables: Any, size: int, part: int) -> float:
        return interpolate(x, offset, numba.carray(tables, size))[part]

    signature = "float64(float64, float64, CPointer(float64), int64, int64)"
    return numba.cfunc(signature, error_model="numpy")(read)
