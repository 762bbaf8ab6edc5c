"""The stand-in for one traced number, which behaves as Python's, NumPy's or Numba's would.

The three differ in truth values, in powers of integers, in rounding, and in whether a division by
zero raises.
"""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from fastrom._programs import opcodes as op

from .handlers import DIVISION_ERRORS, RefusalError, refuse_if_caught
from .tape import BOX, active_tape, boxed
from .ufuncs import round_in_decimal

# Functions of the modules that are written in terms of stand-ins, and so cannot be imported here.
# `dispatch` sets "ufunc", `library` sets "call" and "special", and `standins` sets "array".
HOOKS: dict[str, Callable[..., Any]] = {}
AS_INDEX = (
    "an index or an integer depends on x, t or mu; use np.where to choose between values, or "
    "np.interp to look one up"
)


def _is_python(value: Any) -> bool:
    """Whether a value is one of Python's own numbers, or stands for one."""
    return type(value) in (bool, int, float) or (type(value) is Scalar and value.is_python)


def _operator(opcode: int, ufunc: np.ufunc, *, flipped: bool = False, is_test: bool = False) -> Any:
    """The method of `Scalar` for a binary operator.

    It records `opcode` directly on two real numbers, and leaves all else to `ufunc`. `flipped`
    exchanges the operands, and `is_test` says that the result is a truth value.
    """

    def by_ufunc(self: "Scalar", other: Any) -> Any:
        return HOOKS["ufunc"](ufunc, "__call__", (other, self) if flipped else (self, other), {})

    def method(self: "Scalar", other: Any) -> Any:
        tape = active_tape()
        if type(other) is Scalar:
            node = other.node
            kind = other.stands_for
            is_python = other.is_python
        elif isinstance(other, float | int | np.bool_) and other == other:  # A NaN may be boxed.
            node = tape.constant(float(other))
            is_python = _is_python(other)
            if isinstance(other, float):
                kind = "f"
            elif type(other) is int:
                kind = "i"
            else:
                kind = "b"
        elif isinstance(other, np.ndarray | np.generic | list | tuple | float | complex):
            return by_ufunc(self, other)
        else:
            return NotImplemented
        is_python &= self.is_python

        # Python and Numba count truth values. NumPy adds them as `or`.
        follows_python = is_python or tape.numba_depth
        if kind == self.stands_for == "b" and not follows_python:
            return by_ufunc(self, other)
        if opcode == op.DIV and follows_python and (flipped or type(other) is Scalar):
            refuse_if_caught(DIVISION_ERRORS, "a division of Python numbers")

        if flipped:
            result = tape.apply_to_one(opcode, node, self.node)
        else:
            result = tape.apply_to_one(opcode, self.node, node)
        if is_test:
            return Scalar(result, "b", is_python)
        is_real = opcode == op.DIV or kind == "f" or self.stands_for == "f"
        return Scalar(result, "f" if is_real else "i", is_python)

    return method


class Scalar(np.lib.mixins.NDArrayOperatorsMixin):
    """One traced number. The common operators skip NumPy, since loops run them very often.

    `node` is its number on the tape. `stands_for` is "b", "i" or "f", for a truth value, an integer
    or a real number. `is_python` says that the real run has a Python number here, not a NumPy one.
    """

    __slots__ = ("is_python", "node", "stands_for")
    shape = ()
    ndim = 0
    size = 1
    dtype = np.dtype(float)
    imag = 0.0

    def __init__(self, node: int, stands_for: str = "f", is_python: bool = False) -> None:
        self.node = node
        self.stands_for = stands_for
        self.is_python = is_python

    __add__ = __iadd__ = _operator(op.ADD, np.add)
    __sub__ = __isub__ = _operator(op.SUB, np.subtract)
    __mul__ = __imul__ = _operator(op.MUL, np.multiply)
    __truediv__ = __itruediv__ = _operator(op.DIV, np.divide)
    __radd__ = _operator(op.ADD, np.add, flipped=True)
    __rsub__ = _operator(op.SUB, np.subtract, flipped=True)
    __rmul__ = _operator(op.MUL, np.multiply, flipped=True)
    __rtruediv__ = _operator(op.DIV, np.divide, flipped=True)
    __lt__ = _operator(op.CODES["LESS"], np.less, is_test=True)
    __gt__ = _operator(op.CODES["LESS"], np.less, flipped=True, is_test=True)
    __le__ = _operator(op.CODES["AT_MOST"], np.less_equal, is_test=True)
    __ge__ = _operator(op.CODES["AT_MOST"], np.less_equal, flipped=True, is_test=True)

    def __neg__(self) -> Any:
        return self * -1

    def __abs__(self) -> Any:
        kind = "i" if self.is_python and self.stands_for == "b" else self.stands_for
        node = active_tape().apply_to_one(op.CODES["ABS"], self.node, self.node)
        return Scalar(node, kind, self.is_python)

    def __invert__(self) -> Any:
        is_truth = self.stands_for == "b" and (not self.is_python or active_tape().numba_depth)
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
        """The side that this run takes of a branch on the number."""
        tape = active_tape()
        if tape.nodes.kinds[self.node] < op.STATE:
            return tape.decide(self.node)
        if tape.open_blocks:
            return tape.open_blocks[-1].decide(self.node)
        tape.met_state_branch = True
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
        is_python_float = self.is_python and self.stands_for == "f"
        if is_python_float and digits > 0 and not active_tape().numba_depth:
            rounded = round_in_decimal(boxed(self.node), digits)
            return Scalar(int(active_tape().numbers(rounded)), "f", is_python=True)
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
    """The result, marked as a Python number if all its operands are such."""
    if type(result) is Scalar and all(map(_is_python, operands)):
        return Scalar(result.node, result.stands_for, is_python=True)
    return result


def _power(base: Any, exponent: Any) -> Any:
    """`base ** exponent`. Python gives a fraction for an integer to a negative power."""
    is_natural = type(exponent) is int and exponent >= 0
    if _is_python(base) and _is_python(exponent) and not is_natural:
        return as_python(np.float_power(base, exponent))
    return as_python(np.power(base, exponent), base, exponent)


def as_integer(whole: Any) -> Any:
    """A whole number as the Python `int` that `round` and `math.floor` give."""
    return Scalar(whole.node, "i", is_python=True) if type(whole) is Scalar else whole


def _keeping_python(inherited: Any) -> Any:
    """An operator of NumPy's mixin, made to give a Python number for Python numbers."""
    return lambda *operands: as_python(inherited(*operands), *operands)


for _name in (
    "eq", "ne", "pos", "and", "rand", "iand", "or", "ror", "ior", "xor", "rxor", "ixor",
    "mod", "rmod", "imod", "floordiv", "rfloordiv", "ifloordiv",
):  # fmt: skip
    setattr(Scalar, f"__{_name}__", _keeping_python(getattr(Scalar, f"__{_name}__")))
