"""The table of operations, translated into a compiled function and into C.

`apply` is what the interpreter calls. Behind it is a jump table, emitted straight into LLVM's IR
because Numba would take seconds over the same expressions as Python code. That Python code is
written too, for a release of Numba in which the jump table does not compile.
"""

import ast
import math
import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastrom._support.jit import IS_COMPILED, exact, with_fallback

from .operations import OPERATIONS, Definition

INTERP = OPERATIONS["INTERP"].number
# What an expression may read. The last two are calls in the table, but are computed beforehand.
_VARIABLES = ("a", "b", "v", "table_value", "table_slope")
_COMPILED_FUNCTIONS = vars(math) | {
    name: getattr(np, name) for name in ("cbrt", "floor", "fmod", "rint")
}
# Python's `math` raises outside a function's domain, where C and NumPy give NaN or infinity.
_PYTHON_FUNCTIONS = vars(math) | vars(np)
INSTRUCTIONS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}  # LLVM's
_SYMBOLS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Lt: "<", ast.LtE: "<=",
    ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=", ast.Or: "||", ast.And: "&&",
}  # fmt: skip


@cache
def parsed(text: str) -> ast.expr:
    """The syntax tree of an expression in the table."""
    return ast.parse(text, mode="eval").body


def _both_derivatives(operation: Definition) -> Sequence[str]:
    """The derivatives by `a` and by `b`. The second is 0 for an operation with one operand."""
    return (*operation.derivatives, "0")[:2]


@exact
def interpolate(x: float, offset: float, tables: np.ndarray) -> tuple[float, float]:
    """The value and the slope at x of a piecewise linear function, which is flat beyond its ends.

    Its table starts at `offset` in `tables`, and holds n, then n knots, then n values. The value
    is NaN if no such table fits there.
    """
    if not 0 <= offset < tables.size or math.isnan(x):
        return math.nan, 0.0
    first = int(offset) + 1
    if not 1 <= tables[first - 1] <= (tables.size - first) // 2:
        return math.nan, 0.0
    n = int(tables[first - 1])
    low = first
    high = first + n - 1
    if x < tables[low]:
        return tables[low + n], 0.0
    if x >= tables[high]:
        return tables[high + n], 0.0

    # Where the knots are 0, 1, 2, ..., as for a spline's coefficients, no search is needed.
    if 0 <= x < n - 1 and tables[first + int(x)] <= x < tables[first + int(x) + 1]:
        low = first + int(x)
        high = low + 1
    while high - low > 1:
        middle = (low + high) // 2
        if tables[middle] <= x:
            low = middle
        else:
            high = middle
    slope = (tables[high + n] - tables[low + n]) / (tables[high] - tables[low])
    return tables[low + n] + slope * (x - tables[low]), slope


def _emit(node: ast.expr, variables: dict[str, Any], context: Any, builder: Any) -> Any:
    """Emit the instructions of an expression, and return the register of its value."""
    from numba.core import cgutils

    def emit(part: ast.expr) -> Any:
        return _emit(part, variables, context, builder)

    match node:
        case ast.Name(name) | ast.Call(ast.Name("table_value" | "table_slope" as name), _):
            return variables[name]
        case ast.Constant(int() | float() as number):
            return context.get_constant(types.float64, number)
        case ast.UnaryOp(ast.USub(), operand):
            return builder.fneg(emit(operand))
        case ast.BinOp(left, symbol, right):
            instruction = getattr(builder, INSTRUCTIONS[type(symbol)])
            return instruction(emit(left), emit(right))
        case ast.Compare(left, [test], [right]):
            holds_for_nan = isinstance(test, ast.NotEq)
            compare = builder.fcmp_unordered if holds_for_nan else builder.fcmp_ordered
            return compare(_SYMBOLS[type(test)], emit(left), emit(right))
        case ast.BoolOp(symbol, [left, right]):
            combine = builder.or_ if isinstance(symbol, ast.Or) else builder.and_
            return combine(emit(left), emit(right))
        case ast.IfExp(condition, if_true, if_false):
            result = cgutils.alloca_once(builder, context.get_value_type(types.float64))
            with builder.if_else(emit(condition)) as (then, otherwise):
                with then:
                    builder.store(emit(if_true), result)
                with otherwise:
                    builder.store(emit(if_false), result)
            return builder.load(result)
        case ast.Call(ast.Name(name), arguments):
            signature = types.float64(*[types.float64] * len(arguments))
            function = context.get_function(_COMPILED_FUNCTIONS[name], signature)
            return function(builder, [emit(argument) for argument in arguments])
    raise ValueError(f"{ast.unparse(node)!r} has no compiled form")


def _jump_table(expressions_of: Callable[[Definition], Sequence[str]]) -> Any:
    """An intrinsic `(op, variables)` that gives the values of that operation's expressions.

    A caller whose `op` is a constant gets only the code of that operation.
    """
    result_type = types.UniTuple(types.float64, len(expressions_of(OPERATIONS["ADD"])))

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        op, packed_variables = arguments
        registers = cgutils.unpack_tuple(builder, packed_variables)
        variables = dict(zip(_VARIABLES, registers, strict=True))
        result = cgutils.alloca_once_value(builder, context.get_constant_null(result_type))
        end = builder.append_basic_block()
        switch = builder.switch(op, end)
        for operation in OPERATIONS.values():
            block = builder.append_basic_block()
            switch.add_case(operation.number, block)
            builder.position_at_end(block)
            values = [
                _emit(parsed(text), variables, context, builder)
                for text in expressions_of(operation)
            ]
            builder.store(context.make_tuple(builder, result_type, values), result)
            builder.branch(end)
        builder.position_at_end(end)
        return builder.load(result)

    signature = result_type(types.int64, types.UniTuple(types.float64, len(_VARIABLES)))
    return intrinsic(lambda _, op, variables: (signature, generate))


_value = _jump_table(lambda operation: [operation.value])
_derivatives = _jump_table(_both_derivatives)


def _by_jump_table(
    op: int, a: float, b: float, table_value: float, table_slope: float, with_derivatives: bool
) -> tuple[float, float, float]:
    (v,) = _value(op, (a, b, 0.0, table_value, table_slope))
    if not with_derivatives:
        return v, 0.0, 0.0
    by_a, by_b = _derivatives(op, (a, b, v, table_value, table_slope))
    return v, by_a, by_b


def _written_in_python() -> Callable[..., tuple[float, float, float]]:
    """The same function as `_by_jump_table`, with an `if` for each operation."""
    lines = [
        "def by_tests(op, first, second, table_value, table_slope, with_derivatives):",
        "    a, b = float64(first), float64(second)",
    ]
    for operation in OPERATIONS.values():
        by_a, by_b = map(_in_python, _both_derivatives(operation))
        lines += [
            f"    if op == {operation.number}:",
            f"        v = {_in_python(operation.value)}",
            f"        return (v, {by_a}, {by_b}) if with_derivatives else (v, 0.0, 0.0)",
        ]
    lines.append("    return 0.0, 0.0, 0.0")
    namespace: dict[str, Any] = _PYTHON_FUNCTIONS | {"__name__": __name__}
    exec("\n".join(lines), namespace)
    function = namespace["by_tests"]
    return function if IS_COMPILED else np.errstate(all="ignore")(function)


def _in_python(expression: str) -> str:
    """An expression as a float, in which `table_value(a, b)` is the variable `table_value`."""
    return re.sub(r"(table_\w+)\(a, b\)", r"\1", f"float64({expression})")


_evaluate = with_fallback("a jump table of operations", _by_jump_table, _written_in_python())


@exact
def apply(
    op: int, a: float, b: float, tables: np.ndarray, with_derivatives: bool
) -> tuple[float, float, float]:
    """An operation's value, and its derivatives by `a` and `b`, which are 0 unless wanted."""
    table_value = 0.0
    table_slope = 0.0
    if op == INTERP:
        table_value, table_slope = interpolate(a, b, tables)
    return _evaluate(op, a, b, table_value, table_slope, with_derivatives)


def c_cases() -> str:
    """The cases of the C runtime's switch over operations."""
    cases = []
    for name, operation in OPERATIONS.items():
        value = _in_c(parsed(operation.value))
        by_a, by_b = (_in_c(parsed(text)) for text in _both_derivatives(operation))
        cases.append(
            f"case {operation.number}: /* {name} */ v = {value}; return of(v, {by_a}, {by_b});\n"
        )
    return "".join(cases)


def _in_c(node: ast.expr) -> str:
    """An expression in C, with brackets around each step."""
    match node:
        case ast.Name(name):
            return name
        case ast.Constant(int() | float() as number):
            return repr(float(number))
        case ast.UnaryOp(ast.USub(), operand):
            return f"(-{_in_c(operand)})"
        case ast.BinOp(left, symbol, right):
            return f"({_in_c(left)} {_SYMBOLS[type(symbol)]} {_in_c(right)})"
        case ast.Compare(left, [test], [right]) | ast.BoolOp(test, [left, right]):
            return f"({_in_c(left)} {_SYMBOLS[type(test)]} {_in_c(right)})"
        case ast.IfExp(condition, if_true, if_false):
            return f"({_in_c(condition)} ? {_in_c(if_true)} : {_in_c(if_false)})"
        case ast.Call(ast.Name(name), arguments):
            texts = [_in_c(argument) for argument in arguments]
            if name.startswith("table_"):
                texts.insert(0, "p")  # the program, which holds the tables
            return f"{name}({', '.join(texts)})"
    raise ValueError(f"{ast.unparse(node)!r} has no form in C")
