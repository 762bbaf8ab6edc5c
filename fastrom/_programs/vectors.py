"""LLVM's text for arithmetic on vectors, from the expressions that define the operations."""

import ast
import struct
from functools import cache
from itertools import count
from typing import Any

import numba

from fastrom._support.llvm import c_function

from .arithmetic import INSTRUCTIONS, parsed, segment

Value = str | float  # a register, or the same number in each lane
_TESTS = {
    ast.Lt: "olt", ast.LtE: "ole", ast.Gt: "ogt", ast.GtE: "oge", ast.Eq: "oeq", ast.NotEq: "une",
}  # fmt: skip
_INTRINSICS = {"sqrt", "fabs", "floor", "rint", "copysign", "fmuladd"}


class Vectors:
    """The lines of one function. An instruction that would be repeated is written once."""

    def __init__(self, tables: Any) -> None:
        self.lines, self.declarations, self.tables = ["entry:"], set[str](), tables
        self.lanes, self.block, self.numbers = 1, "entry", count()
        self.known: dict[str, str] = {}

    @property
    def kind(self) -> str:
        return f"<{self.lanes} x double>"

    def emit(self, instruction: str) -> str:
        if instruction not in self.known:
            self.known[instruction] = f"%v{next(self.numbers)}"
            self.lines.append(f"{self.known[instruction]} = {instruction}")
        return self.known[instruction]

    def begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def name(self, value: Value) -> str:
        if isinstance(value, str):
            return value
        number = "double 0x" + struct.pack(">d", value).hex()
        return f"<{', '.join([number] * self.lanes)}>"

    def binary(self, instruction: str, a: Value, b: Value) -> Value:
        return self.emit(f"{instruction} {self.kind} {self.name(a)}, {self.name(b)}")

    def times(self, factor: Value, value: Value) -> Value:
        return value if factor == 1 else self.binary("fmul", factor, value)

    def select(self, test: Value, yes: Value, no: Value) -> Value:
        choices = f"{self.kind} {self.name(yes)}, {self.kind} {self.name(no)}"
        return self.emit(f"select <{self.lanes} x i1> {test}, {choices}")

    def joined(self, numbers: list[str]) -> str:
        vector = "undef"
        for lane, number in enumerate(numbers):
            vector = self.emit(f"insertelement {self.kind} {vector}, double {number}, i32 {lane}")
        return vector

    def lane(self, value: Value, lane: int) -> str:
        return self.emit(f"extractelement {self.kind} {self.name(value)}, i32 {lane}")

    def call(self, name: str, *operands: Value) -> Value:
        if name in _INTRINSICS:
            function = f"{self.kind} @llvm.{name}.v{self.lanes}f64"
            self.declarations.add(f"declare {function}({', '.join([self.kind] * len(operands))})")
            return self.emit(
                f"call {function}({', '.join(f'{self.kind} {self.name(a)}' for a in operands)})"
            )
        kinds, more = ["double"] * len(operands), list[str]()
        if name.startswith("table_"):
            address, kinds = _table_reader().address, [*kinds, "i64", "i64", "i64"]
            words = self.tables.ctypes.data, self.tables.size, int(name == "table_slope")
            more = [f"i64 {word}" for word in words]
        else:
            address = c_function(name)
        function = self.emit(f"inttoptr i64 {address} to double ({', '.join(kinds)})*")
        lists = [[f"double {self.lane(a, i)}" for a in operands] + more for i in range(self.lanes)]
        return self.joined([self.emit(f"call double {function}({', '.join(a)})") for a in lists])

    def expression(self, text: str | ast.expr, **names: Value) -> Value:
        def of(part: ast.expr) -> Value:
            return self.expression(part, **names)

        match parsed(text) if isinstance(text, str) else text:
            case ast.Name(name):
                return names[name]
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.UnaryOp(ast.USub(), operand):
                value = of(operand)
                return self.emit(f"fneg {self.kind} {value}") if isinstance(value, str) else -value
            case ast.BinOp(left, symbol, right):
                return self.binary(INSTRUCTIONS[type(symbol)], of(left), of(right))
            case ast.Compare(left, [test], [right]):
                return self.binary(f"fcmp {_TESTS[type(test)]}", of(left), of(right))
            case ast.BoolOp(symbol, [left, right]):
                instruction = "or" if isinstance(symbol, ast.Or) else "and"
                return self.emit(f"{instruction} <{self.lanes} x i1> {of(left)}, {of(right)}")
            case ast.IfExp(condition, yes, ast.Call() as rare):
                return self._seldom(of(condition), of(yes), rare, names)
            case ast.IfExp(condition, yes, no):
                return self.select(of(condition), of(yes), of(no))
            case ast.Call(ast.Name(name), arguments):
                return self.call(name, *map(of, arguments))
        raise ValueError(f"{text!r} has no form in LLVM")

    def _seldom(self, test: Value, usual: Value, rare: ast.expr, names: dict[str, Value]) -> Value:
        """A function that is called only if some lane fails the test."""
        bits = self.emit(f"bitcast <{self.lanes} x i1> {test} to i{self.lanes}")
        holds, number = self.emit(f"icmp eq i{self.lanes} {bits}, -1"), next(self.numbers)
        self.lines.append(f"br i1 {holds}, label %after{number}, label %rare{number}")
        before, known = self.block, dict(self.known)
        self.begin(f"rare{number}")
        mended, last = self.select(test, usual, self.expression(rare, **names)), self.block
        self.lines.append(f"br label %after{number}")
        self.begin(f"after{number}")
        self.known = known
        return self.emit(f"phi {self.kind} [{self.name(usual)}, %{before}], [{mended}, %{last}]")


@cache
def _table_reader() -> Any:
    def read(x: float, offset: float, tables: Any, size: int, part: int) -> float:
        return segment(x, offset, numba.carray(tables, size))[part]

    signature = "float64(float64, float64, CPointer(float64), int64, int64)"
    return numba.cfunc(signature, error_model="numpy")(read)
