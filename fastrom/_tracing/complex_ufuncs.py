"""Ufuncs on complex arrays, as operations on their real and imaginary parts."""

from typing import Any

import numpy as np

from . import ufuncs
from .handlers import RefusalError
from .tape import is_traced
from .ufuncs import RULES, add, divide, joined, multiply, subtract

LARGEST_POWER = 8  # A power is written as repeated products.


def _multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a * b, without the terms of a factor that is real, or constant and imaginary."""
    if not np.iscomplexobj(a):
        return joined(multiply(a, b.real), multiply(a, b.imag))
    if not np.iscomplexobj(b):
        return _multiply(b, a)
    for factor, other in (a, b), (b, a):
        if not is_traced(factor) and not factor.real.any():  # as a derivative's i k is
            return joined(multiply(other.imag, -factor.imag), multiply(other.real, factor.imag))
    return joined(
        subtract(multiply(a.real, b.real), multiply(a.imag, b.imag)),
        add(multiply(a.real, b.imag), multiply(a.imag, b.real)),
    )


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, which for a traced complex b is a * conj(b) / |b|^2."""
    if not np.iscomplexobj(b):
        return joined(divide(a.real, b), divide(a.imag, b))
    if not is_traced(b):
        with np.errstate(all="ignore"):
            return _multiply(a, 1 / b)
    size = RULES["hypot"](b.real, b.imag)  # Its square might overflow or underflow.
    return _divide(_multiply(a, _divide(_conjugate(b), size)), size)


def _conjugate(a: np.ndarray) -> np.ndarray:
    return joined(a.real, multiply(a.imag, -1.0))


def _power(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a ** b, for one small whole exponent."""
    if b.ndim or is_traced(b) or b not in range(1, LARGEST_POWER + 1):
        raise RefusalError(
            f"a complex power can be traced for the exponents 1 to {LARGEST_POWER}; write it with "
            "np.abs, np.angle and np.exp"
        )
    return a.copy() if b == 1 else _multiply(a, _power(a, np.asarray(b - 1)))


def _exp(a: np.ndarray) -> np.ndarray:
    return _multiply(RULES["exp"](a.real), joined(RULES["cos"](a.imag), RULES["sin"](a.imag)))


def _matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b, from the four products of their real (r) and imaginary (i) parts."""
    rr, ii, ri, ir = (
        ufuncs.matmul(np.array(x, float), np.array(y, float))
        for x, y in ((a.real, b.real), (a.imag, b.imag), (a.real, b.imag), (a.imag, b.real))
    )
    return joined(subtract(rr, ii), add(ri, ir))


def by_parts(rule: ufuncs.Rule) -> ufuncs.Rule:
    """A linear rule for real arrays, applied to the real and to the imaginary parts."""

    def on_complex(*operands: np.ndarray) -> np.ndarray:
        real = rule(*(z.real for z in operands))
        imaginary = rule(*(z.imag for z in operands))
        return joined(real, imaginary)

    return on_complex


COMPLEX_RULES: dict[str, Any] = {
    **{name: by_parts(RULES[name]) for name in ("add", "subtract", "negative", "positive")},
    "multiply": _multiply,
    "divide": _divide,
    "reciprocal": lambda a: _divide(np.array(1.0), a),
    "conjugate": _conjugate,
    "square": lambda a: _multiply(a, a),
    "power": _power,
    "exp": _exp,
    "matmul": _matmul,
    "absolute": lambda a: RULES["hypot"](a.real, a.imag),
    "isnan": lambda a: RULES["maximum"](RULES["isnan"](a.real), RULES["isnan"](a.imag)),
    "isfinite": lambda a: multiply(RULES["isfinite"](a.real), RULES["isfinite"](a.imag)),
}


def rule_of(name: str) -> ufuncs.Rule:
    """The rule for a ufunc on complex values. One that has none is refused."""
    if name not in COMPLEX_RULES:
        raise RefusalError(
            f"the ufunc {name} cannot be traced on complex values; write its real and imaginary "
            "parts separately"
        )
    return COMPLEX_RULES[name]
