"""The definitions of the operations as compiled functions, and as C."""

import ast
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastrom._support.jit import exact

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
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if tables[middle] <= x else (low, middle)
    slope = (tables[high + n] - tables[low + n]) / (tables[high] - tables[low])
    return tables[low + n] + slope * (x - tables[low]), slope


_FUNCTIONS = {
    **vars(math),
    **{name: getattr(np, name) for name in ("cbrt", "floor", "fmod", "rint")},
    "segment": segment,
    "__name__": __name__,
}
_SYMBOLS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Lt: "<", ast.LtE: "<=",
    ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=", ast.Or: "||", ast.And: "&&",
}  # fmt: skip


def _both_slopes(operation: Definition) -> Sequence[str]:
    return (*operation.slopes, "0")[:2]


def _dispatching(signature: str, parts: Callable[[Definition], Sequence[str]]) -> Any:
    """One function for all operations. A caller that names one gets only its code."""
    lines = [f"def dispatch({signature}):"]
    for operation in OPERATIONS.values():
        results = ", ".join(f"float({part})" for part in parts(operation))
        for place, name in enumerate(("table_value", "table_slope")):
            results = results.replace(f"{name}(a, b)", f"segment(a, b, tables)[{place}]")
        lines.append(f"    if op == {operation.number}: return {results}")
    lines.append("    return " + ", ".join("nan" for _ in parts(operation)))
    names = dict(_FUNCTIONS)
    exec("\n".join(lines), names)
    return exact(names["dispatch"])


value = _dispatching("op, a, b, tables", lambda operation: [operation.value])
slopes = _dispatching("op, a, b, v, tables", _both_slopes)


def c_cases() -> str:
    """The cases of the runtime's switch over operations."""
    return "".join(
        f"case {operation.number}: /* {name} */ v = {_in_c(operation.value)}; "
        f"return of(v, {', '.join(map(_in_c, _both_slopes(operation)))});\n"
        for name, operation in OPERATIONS.items()
    )


def _in_c(expression: str | ast.expr) -> str:
    match ast.parse(expression, mode="eval").body if isinstance(expression, str) else expression:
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
