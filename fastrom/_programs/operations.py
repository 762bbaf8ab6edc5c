"""Every operation of a program, defined once. The interpreter, machine code and C follow from it.

An expression is Python in the operands `a` and `b`, and a derivative may use the value `v`.
Functions have their names in C. `table_value` and `table_slope` interpolate at `a` in the
program's table that starts at `b`. The numbers are saved in files: give a new operation the next.
"""

from typing import NamedTuple


class Definition(NamedTuple):
    """One operation, with its value and its derivatives as expressions."""

    number: int
    ufunc: str  # the name that NumPy or SciPy gives it, if any
    value: str
    derivatives: tuple[str, ...]  # by each operand; at a kink, the mean of both sides


def _define(number: int, ufunc: str, value: str, *derivatives: str) -> Definition:
    return Definition(number, ufunc, value, derivatives)


# The derivatives of a maximum or a minimum: 1 by the operand that it picks.
_PICKED = ("0.5 if a == b else 1 if v == a else 0", "0.5 if a == b else 0 if v == a else 1")
_GAUSS = "1.1283791670955126 * exp(-a * a)"  # The factor is 2 / sqrt(pi).

OPERATIONS = {
    "ADD": _define(2, "add", "a + b", "1", "1"),
    "SUB": _define(3, "subtract", "a - b", "1", "-1"),
    "MUL": _define(4, "multiply", "a * b", "b", "a"),
    "DIV": _define(5, "divide", "a / b", "1 / b", "-v * (1 / b)"),
    "POW": _define(6, "", "pow(a, b)", "b * (v / a if a != 0 else pow(a, b - 1))", "v * log(a)"),
    "MAX": _define(7, "maximum", "a if a >= b or a != a else b", *_PICKED),
    "MIN": _define(8, "minimum", "a if a <= b or a != a else b", *_PICKED),
    "LESS": _define(9, "less", "1 if a < b else 0", "0", "0"),
    "AT_MOST": _define(10, "less_equal", "1 if a <= b else 0", "0", "0"),
    "EQUAL": _define(11, "equal", "1 if a == b else 0", "0", "0"),
    "ATAN2": _define(12, "arctan2", "atan2(a, b)", "b / (a * a + b * b)", "-a / (a * a + b * b)"),
    "HYPOT": _define(13, "hypot", "hypot(a, b)", "a / v", "b / v"),
    "MOD": _define(
        14,
        "remainder",
        "fmod(a, b) + (b if fmod(a, b) * copysign(1, b) < 0 else 0)",
        "1",
        "-floor(a / b)",
    ),
    "INTERP": _define(15, "", "table_value(a, b)", "table_slope(a, b)", "0"),
    "ABS": _define(16, "absolute", "fabs(a)", "1 if a > 0 else -1 if a < 0 else a"),
    "SIGN": _define(17, "sign", "1 if a > 0 else -1 if a < 0 else a", "0"),
    "SQRT": _define(18, "sqrt", "sqrt(a)", "0.5 / v"),
    "CBRT": _define(19, "cbrt", "cbrt(a)", "v / (3 * a)"),
    "EXP": _define(20, "exp", "exp(a)", "v"),
    "EXPM1": _define(21, "expm1", "expm1(a)", "v + 1"),
    "LOG": _define(22, "log", "log(a)", "1 / a"),
    "LOG1P": _define(23, "log1p", "log1p(a)", "1 / (1 + a)"),
    "SIN": _define(24, "sin", "sin(a)", "cos(a)"),
    "COS": _define(25, "cos", "cos(a)", "-sin(a)"),
    "TAN": _define(26, "tan", "tan(a)", "1 + v * v"),
    "ASIN": _define(27, "arcsin", "asin(a)", "1 / sqrt(1 - a * a)"),
    "ACOS": _define(28, "arccos", "acos(a)", "-1 / sqrt(1 - a * a)"),
    "ATAN": _define(29, "arctan", "atan(a)", "1 / (1 + a * a)"),
    "SINH": _define(30, "sinh", "sinh(a)", "cosh(a)"),
    "COSH": _define(31, "cosh", "cosh(a)", "sinh(a)"),
    "TANH": _define(32, "tanh", "tanh(a)", "1 - v * v"),
    "ASINH": _define(33, "arcsinh", "asinh(a)", "1 / sqrt(a * a + 1)"),
    "ACOSH": _define(34, "arccosh", "acosh(a)", "1 / sqrt(a * a - 1)"),
    "ATANH": _define(35, "arctanh", "atanh(a)", "1 / (1 - a * a)"),
    "FLOOR": _define(36, "floor", "floor(a)", "0"),
    "RINT": _define(37, "rint", "rint(a)", "0"),
    "ERF": _define(38, "erf", "erf(a)", _GAUSS),
    "ERFC": _define(39, "erfc", "erfc(a)", "-" + _GAUSS),
    "COPYSIGN": _define(40, "copysign", "copysign(a, b)", "v / a if a != 0 else 0", "0"),
    "XLOGY": _define(
        41, "xlogy", "0 if a == 0 and b == b else a * log(b)", "log(b)", "0 if a == 0 else a / b"
    ),
    # As multiples of log(a) these two would miss the whole numbers at powers of their bases.
    "LOG2": _define(42, "log2", "log2(a)", "1.4426950408889634 / a"),
    "LOG10": _define(43, "log10", "log10(a)", "0.4342944819032518 / a"),
}
BY_NUMBER = {operation.number: operation for operation in OPERATIONS.values()}
