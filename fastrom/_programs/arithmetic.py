"""The definitions of the operations as compiled functions, and as C."""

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


@exact
def segment(x: float, offset: float, tables: np.ndarray) -> tuple[float, float]:
    """The value and slope of the table (n, n knots, n values) at `offset`."""
    if not 0 <= offset < tables.size or math.isnan(x):
        return math.nan, 0.0
    first = int(offset) + 1
    if not 1 <= tables[first - 1] <= (tables.size - first) // 2:
        return math.nan, 0.0
    n = int(tables[first - 1])
    low, high = first, first + n - 1
    if x < tables[low] or x >= tables[high]:
        return tables[(low if x < tables[low] else high) + n], 0.0
    # Where the knots are 0, 1, 2, ..., as for a spline's coefficients, no search is needed.
    if 0 <= x < n - 1 and tables[first + int(x)] <= x < tables[first + int(x) + 1]:
        low = first + int(x)
        high = low + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if tables[middle] <= x else (low, middle)
    slope = (tables[high + n] - tables[low + n]) / (tables[high] - tables[low])
    return tables[low + n] + slope * (x - tables[low]), slope


_NAMES, INTERP = ("a", "b", "v", "table_value", "table_slope"), OPERATIONS["INTERP"].number
_FUNCTIONS = vars(math) | {name: getattr(np, name) for name in ("cbrt", "floor", "fmod", "rint")}
# Python's `math` raises outside a function's domain, where C and NumPy give NaN or infinity.
_NUMPY_FUNCTIONS = vars(math) | vars(np)
INSTRUCTIONS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_SYMBOLS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Lt: "<", ast.LtE: "<=",
    ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=", ast.Or: "||", ast.And: "&&",
}  # fmt: skip


def _both_slopes(operation: Definition) -> Sequence[str]:
    return (*operation.derivatives, "0")[:2]


def _compiled(node: ast.expr, names: dict[str, Any], context: Any, builder: Any) -> Any:
    """Numba would take seconds over the same expressions as Python code."""
    from numba.core import cgutils

    def of(part: ast.expr) -> Any:
        return _compiled(part, names, context, builder)

    match node:
        case ast.Name(name):
            return names[name]
        case ast.Constant(int() | float() as number):
            return context.get_constant(types.float64, number)
        case ast.UnaryOp(ast.USub(), operand):
            return builder.fneg(of(operand))
        case ast.BinOp(left, symbol, right):
            return getattr(builder, INSTRUCTIONS[type(symbol)])(of(left), of(right))
        case ast.Compare(left, [test], [right]):
            compare = (
                builder.fcmp_unordered if isinstance(test, ast.NotEq) else builder.fcmp_ordered
            )
            return compare(_SYMBOLS[type(test)], of(left), of(right))
        case ast.BoolOp(test, [left, right]):
            return (builder.or_ if isinstance(test, ast.Or) else builder.and_)(of(left), of(right))
        case ast.IfExp(condition, yes, no):
            result = cgutils.alloca_once(builder, context.get_value_type(types.float64))
            with builder.if_else(of(condition)) as branches:
                for branch, part in zip(branches, (yes, no), strict=True):
                    with branch:
                        builder.store(of(part), result)
            return builder.load(result)
        case ast.Call(ast.Name("table_value" | "table_slope" as name), _):
            return names[name]
        case ast.Call(ast.Name(name), arguments):
            signature = types.float64(*[types.float64] * len(arguments))
            function = context.get_function(_FUNCTIONS[name], signature)
            return function(builder, [of(each) for each in arguments])
    raise ValueError(f"{ast.unparse(node)!r} has no compiled form")


def _dispatching(parts: Callable[[Definition], Sequence[str]]) -> Any:
    """One function for all operations. A caller that names one gets only its code."""
    result = types.UniTuple(types.float64, len(parts(OPERATIONS["ADD"])))

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        from numba.core import cgutils

        names = dict(zip(_NAMES, cgutils.unpack_tuple(builder, given[1]), strict=True))
        found = cgutils.alloca_once_value(builder, context.get_constant_null(result))
        switch = builder.switch(given[0], end := builder.append_basic_block())
        for operation in OPERATIONS.values():
            switch.add_case(operation.number, case := builder.append_basic_block())
            builder.position_at_end(case)
            values = [_compiled(parsed(text), names, context, builder) for text in parts(operation)]
            builder.store(context.make_tuple(builder, result, values), found)
            builder.branch(end)
        builder.position_at_end(end)
        return builder.load(found)

    signature = result(types.int64, types.UniTuple(types.float64, len(_NAMES)))
    return intrinsic(lambda _, op, given: (signature, generate))


_value, _derivatives = _dispatching(lambda each: [each.value]), _dispatching(_both_slopes)


def _by_switch(
    op: int, a: float, b: float, table_value: float, table_slope: float, with_slopes: bool
) -> tuple[float, float, float]:
    (v,) = _value(op, (a, b, 0.0, table_value, table_slope))
    by_a, by_b = (
        _derivatives(op, (a, b, v, table_value, table_slope)) if with_slopes else (0.0, 0.0)
    )
    return v, by_a, by_b


def _written_in_python() -> Callable[..., tuple[float, float, float]]:
    """The same function as `_by_switch`, with an `if` for each operation."""
    lines = [
        "def by_tests(op, first, second, table_value, table_slope, with_slopes):",
        "    a, b = float64(first), float64(second)",
    ]
    for operation in OPERATIONS.values():
        value, by_a, by_b = (
            re.sub(r"(table_\w+)\(a, b\)", r"\1", f"float64({text})")
            for text in (operation.value, *_both_slopes(operation))
        )
        lines += [
            f"    if op == {operation.number}:",
            f"        v = {value}",
            f"        return (v, {by_a}, {by_b}) if with_slopes else (v, 0.0, 0.0)",
        ]
    lines.append("    return 0.0, 0.0, 0.0")
    names: dict[str, Any] = _NUMPY_FUNCTIONS | {"__name__": __name__}
    exec("\n".join(lines), names)
    function = names["by_tests"]
    return function if IS_COMPILED else np.errstate(all="ignore")(function)


_evaluate = with_fallback("a jump table of operations", _by_switch, _written_in_python())


@exact
def apply(
    op: int, a: float, b: float, tables: np.ndarray, with_slopes: bool
) -> tuple[float, float, float]:
    """The value, and if wanted its slopes by `a` and `b`."""
    read, slope = segment(a, b, tables) if op == INTERP else (0.0, 0.0)
    return _evaluate(op, a, b, read, slope, with_slopes)


@cache
def parsed(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def c_cases() -> str:
    """The cases of the runtime's switch over operations."""
    return "".join(
        f"case {operation.number}: /* {name} */ v = {_in_c(operation.value)}; "
        f"return of(v, {', '.join(map(_in_c, _both_slopes(operation)))});\n"
        for name, operation in OPERATIONS.items()
    )


def _in_c(expression: str | ast.expr) -> str:
    match parsed(expression) if isinstance(expression, str) else expression:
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
        case ast.IfExp(condition, yes, no):
            return f"({_in_c(condition)} ? {_in_c(yes)} : {_in_c(no)})"
        case ast.Call(ast.Name(name), arguments):
            program = ["p"] * name.startswith("table_")
            return f"{name}({', '.join([*program, *map(_in_c, arguments)])})"
    raise ValueError(f"{expression!r} has no form in C")
