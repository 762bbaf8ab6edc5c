"""One traced number, which behaves as Python's, NumPy's or Numba's would."""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from fastrom._programs import opcodes as op

from .handlers import DIVISION_ERRORS, RefusalError, refuse_if_caught
from .tape import BOX, boxed, tape
from .ufuncs import round_in_decimal

# Set by `library`, `dispatch` and `standins`, which are written in terms of this class.
HOOKS: dict[str, Callable[..., Any]] = {}
AS_INDEX = (
    "an index or an integer depends on x, t or mu; use np.where to choose between values, or "
    "np.interp to look one up"
)


def _is_python(value: Any) -> bool:
    return type(value) in (bool, int, float) or (type(value) is Scalar and value.is_python)


def _binary(code: int, ufunc: np.ufunc, flipped: bool = False, is_test: bool = False) -> Any:
    def method(self: "Scalar", other: Any) -> Any:
        record, kind = tape(), "f"
        if type(other) is Scalar:
            node, kind, is_python = other.node, other.stands_for, other.is_python
        elif isinstance(other, float | int | np.bool_) and other == other:
            node, is_python = record.constant(float(other)), _is_python(other)
            kind = "f" if isinstance(other, float) else "i" if type(other) is int else "b"
        elif isinstance(other, np.ndarray | np.generic | list | tuple | float | complex):
            node, is_python = None, False
        else:
            return NotImplemented
        is_python &= self.is_python
        # Python and Numba count truth values. NumPy adds them as `or`.
        if node is None or (
            kind == self.stands_for == "b" and not (is_python or record.numba_depth)
        ):
            return HOOKS["ufunc"](
                ufunc, "__call__", (other, self) if flipped else (self, other), {}
            )
        if (
            code == op.DIV
            and (is_python or record.numba_depth)
            and (flipped or type(other) is Scalar)
        ):
            refuse_if_caught(DIVISION_ERRORS, "a division of Python numbers")
        pair = (node, self.node) if flipped else (self.node, node)
        is_real = code == op.DIV or kind == "f" or self.stands_for == "f"
        return Scalar(
            record.apply_to_one(code, *pair), "b" if is_test else "f" if is_real else "i", is_python
        )

    return method


class Scalar(np.lib.mixins.NDArrayOperatorsMixin):
    """One traced number. The common operators skip NumPy, since loops run them very often."""

    __slots__ = ("is_python", "node", "stands_for")
    shape, ndim, size, dtype, imag = (), 0, 1, np.dtype(float), 0.0

    def __init__(self, node: int, stands_for: str = "f", is_python: bool = False) -> None:
        self.node, self.stands_for, self.is_python = node, stands_for, is_python

    __add__ = __iadd__ = _binary(op.ADD, np.add)
    __sub__ = __isub__ = _binary(op.SUB, np.subtract)
    __mul__ = __imul__ = _binary(op.MUL, np.multiply)
    __truediv__ = __itruediv__ = _binary(op.DIV, np.divide)
    __radd__, __rsub__ = _binary(op.ADD, np.add, True), _binary(op.SUB, np.subtract, True)
    __rmul__, __rtruediv__ = _binary(op.MUL, np.multiply, True), _binary(op.DIV, np.divide, True)
    __lt__ = _binary(op.CODES["LESS"], np.less, False, True)
    __gt__ = _binary(op.CODES["LESS"], np.less, True, True)
    __le__ = _binary(op.CODES["AT_MOST"], np.less_equal, False, True)
    __ge__ = _binary(op.CODES["AT_MOST"], np.less_equal, True, True)

    def __neg__(self) -> Any:
        return self * -1

    def __abs__(self) -> Any:
        kind = "i" if self.is_python and self.stands_for == "b" else self.stands_for
        return Scalar(
            tape().apply_to_one(op.CODES["ABS"], self.node, self.node), kind, self.is_python
        )

    def __invert__(self) -> Any:
        is_truth = self.stands_for == "b" and (not self.is_python or tape().numba_depth)
        return np.logical_not(self) if is_truth else -1 - self

    def __pow__(self, other: Any) -> Any:
        if type(other) is int and other == 2:
            return self * self
        return _power(self, other)

    def __rpow__(self, other: Any) -> Any:
        return _power(other, self)

    __ipow__ = __pow__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if isinstance(options.get("out", [None])[0], Scalar):  # A number is never changed in place.
            del options["out"]
        return HOOKS["ufunc"](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return HOOKS["call"](function, arguments, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return boxed(self.node)

    def __float__(self) -> float:
        return struct.unpack("<d", struct.pack("<II", self.node, BOX))[0]

    def __bool__(self) -> bool:
        record = tape()
        if record.nodes.kinds[self.node] < op.STATE:
            return record.decide(self.node)
        if record.regions:
            return record.regions[-1].decide(self.node)
        record.met_branch = True
        raise RefusalError("a Python branch depends on the state; use np.where")

    def __index__(self) -> int:
        raise RefusalError(AS_INDEX)

    def __hash__(self) -> int:
        raise RefusalError(
            "a traced value is used as a key, as by a cache; compute the result each time"
        )

    def __round__(self, digits: int | None = None) -> Any:
        if digits is None:
            return as_integer(np.rint(self))
        if self.is_python and self.stands_for == "f" and digits > 0 and not tape().numba_depth:
            return Scalar(
                int(tape().numbers(round_in_decimal(boxed(self.node), digits))), "f", True
            )
        return as_python(np.round(self, digits), self)

    def __format__(self, _: str) -> str:
        return "<traced>"

    def __getitem__(self, index: Any) -> Any:
        return HOOKS["array"](self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(HOOKS["array"](self), name)


def as_python(result: Any, *operands: Any) -> Any:
    """What Python makes of its own numbers is one of them."""
    if type(result) is Scalar and all(map(_is_python, operands)):
        return Scalar(result.node, result.stands_for, True)
    return result


def _power(base: Any, exponent: Any) -> Any:
    """Python gives a fraction for an integer to a power that may be negative."""
    is_natural = type(exponent) is int and exponent >= 0
    if _is_python(base) and _is_python(exponent) and not is_natural:
        return as_python(np.float_power(base, exponent))
    return as_python(np.power(base, exponent), base, exponent)


def as_integer(whole: Any) -> Any:
    """A whole number as the Python `int` that `round` and `math.floor` give."""
    return Scalar(whole.node, "i", True) if type(whole) is Scalar else whole


def _keeping_python(inherited: Any) -> Any:
    return lambda *operands: as_python(inherited(*operands), *operands)


for _name in (
    "eq", "ne", "pos", "and", "rand", "iand", "or", "ror", "ior", "xor", "rxor", "ixor",
    "mod", "rmod", "imod", "floordiv", "rfloordiv", "ifloordiv",
):  # fmt: skip
    setattr(Scalar, f"__{_name}__", _keeping_python(getattr(Scalar, f"__{_name}__")))
