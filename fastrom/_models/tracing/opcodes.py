"""The operations of a traced program, with their values and derivatives.

The numbers are saved in files: add new ones at the end, and never reorder them.
"""

import math

import numpy as np

from fastrom._support.jit import exact

# Any number of operands with constant weights; then three operands, two, and one.
LINEAR, WHERE = 0, 1
ADD, SUB, MUL, DIV, POW, MAX, MIN, LESS, AT_MOST, EQUAL, ATAN2, HYPOT, MOD, INTERP = range(2, 16)
ABS, SIGN, SQRT, CBRT, EXP, EXPM1, LOG, LOG1P, SIN, COS, TAN, ASIN, ACOS, ATAN = range(16, 30)
SINH, COSH, TANH, ASINH, ACOSH, ATANH, FLOOR, RINT, ERF, ERFC = range(30, 40)
COUNT = 40
OPERANDS = np.array([-1, 3] + [2] * (ABS - ADD) + [1] * (COUNT - ABS))
# On the tape only.
CONSTANT, LEAF = 254, 255

# What a node depends on, at the most.
NOTHING, PARAMETERS, TIME, STATE = range(4)


@exact
def _segment(x: float, offset: float, tables: np.ndarray) -> tuple[float, float]:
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


@exact
def value(op: int, a: float, b: float, tables: np.ndarray) -> float:
    if op == ADD:
        return a + b
    if op == SUB:
        return a - b
    if op == POW:
        return a**b
    if op == MAX:
        return a if a >= b or a != a else b
    if op == MIN:
        return a if a <= b or a != a else b
    if op == LESS:
        return 1.0 if a < b else 0.0
    if op == AT_MOST:
        return 1.0 if a <= b else 0.0
    if op == EQUAL:
        return 1.0 if a == b else 0.0
    if op == ATAN2:
        return math.atan2(a, b)
    if op == HYPOT:
        return math.hypot(a, b)
    if op == MOD:
        return a % b
    if op == INTERP:
        return _segment(a, b, tables)[0]
    if op == ABS:
        return abs(a)
    if op == SIGN:
        return np.sign(a)
    if op == SQRT:
        return math.sqrt(a)
    if op == CBRT:
        return np.cbrt(a)
    if op == EXP:
        return math.exp(a)
    if op == EXPM1:
        return math.expm1(a)
    if op == LOG:
        return math.log(a)
    if op == LOG1P:
        return math.log1p(a)
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == TAN:
        return math.tan(a)
    if op == ASIN:
        return math.asin(a)
    if op == ACOS:
        return math.acos(a)
    if op == ATAN:
        return math.atan(a)
    if op == SINH:
        return math.sinh(a)
    if op == COSH:
        return math.cosh(a)
    if op == TANH:
        return math.tanh(a)
    if op == ASINH:
        return math.asinh(a)
    if op == ACOSH:
        return math.acosh(a)
    if op == ATANH:
        return math.atanh(a)
    if op == ERF:
        return math.erf(a)
    if op == ERFC:
        return math.erfc(a)
    if op == FLOOR:
        return np.floor(a)
    if op == RINT:
        return np.rint(a)
    return math.nan


@exact
def slopes(op: int, a: float, b: float, v: float, tables: np.ndarray) -> tuple[float, float]:
    """The derivatives of the value `v` by `a` and by `b`. At a kink, the mean of both sides."""
    if op in (MAX, MIN):
        share = 0.5 if a == b else 1.0 if v == a else 0.0
        return share, 1.0 - share
    if op == ADD:
        return 1.0, 1.0
    if op == SUB:
        return 1.0, -1.0
    if op == POW:
        return b * (v / a if a != 0 else a ** (b - 1)), v * math.log(a)
    if op == ATAN2:
        return b / (a * a + b * b), -a / (a * a + b * b)
    if op == HYPOT:
        return a / v, b / v
    if op == MOD:
        return 1.0, -np.floor(a / b)
    if op == INTERP:
        return _segment(a, b, tables)[1], 0.0
    if op == ABS:
        return np.sign(a), 0.0
    if op == SQRT:
        return 0.5 / v, 0.0
    if op == CBRT:
        return v / (3 * a), 0.0
    if op == EXP:
        return v, 0.0
    if op == EXPM1:
        return v + 1, 0.0
    if op == LOG:
        return 1 / a, 0.0
    if op == LOG1P:
        return 1 / (1 + a), 0.0
    if op == SIN:
        return math.cos(a), 0.0
    if op == COS:
        return -math.sin(a), 0.0
    if op == TAN:
        return 1 + v * v, 0.0
    if op == ASIN:
        return 1 / math.sqrt(1 - a * a), 0.0
    if op == ACOS:
        return -1 / math.sqrt(1 - a * a), 0.0
    if op == ATAN:
        return 1 / (1 + a * a), 0.0
    if op == SINH:
        return math.cosh(a), 0.0
    if op == COSH:
        return math.sinh(a), 0.0
    if op == TANH:
        return 1 - v * v, 0.0
    if op == ASINH:
        return 1 / math.sqrt(a * a + 1), 0.0
    if op == ACOSH:
        return 1 / math.sqrt(a * a - 1), 0.0
    if op == ATANH:
        return 1 / (1 - a * a), 0.0
    if op == ERF:
        return 2 / math.sqrt(math.pi) * math.exp(-a * a), 0.0
    if op == ERFC:
        return -2 / math.sqrt(math.pi) * math.exp(-a * a), 0.0
    return 0.0, 0.0
