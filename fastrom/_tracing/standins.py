"""The arrays and numbers that a function sees while it is traced."""

import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from fastrom._programs import opcodes as op
from fastrom._support.errors import TraceError

from . import ufuncs
from .places import UNKNOWN_SIZE, with_masks
from .tape import BOX, boxed, is_traced, tape

# Set by `library` and `dispatch`, which are written in terms of these classes.
HOOKS: dict[str, Callable[..., Any]] = {}
AS_INDEX = (
    "an index or an integer depends on x, t or mu; use np.where to choose between values, or "
    "np.interp to look one up"
)


def _binary(code: int, ufunc: np.ufunc, flipped: bool = False, is_mask: bool = False) -> Any:
    def method(self: "Scalar", other: Any) -> Any:
        record = tape()
        if type(other) is Scalar and not (self.is_mask and other.is_mask):
            node = other.node
        elif isinstance(other, float | int) and other == other:
            node = record.constant(float(other))
        elif isinstance(other, np.ndarray | np.generic | Scalar | list | tuple | float | complex):
            return HOOKS["ufunc"](
                ufunc, "__call__", (other, self) if flipped else (self, other), {}
            )
        else:
            return NotImplemented
        pair = (node, self.node) if flipped else (self.node, node)
        return Scalar(record.apply_to_one(code, *pair), is_mask)

    return method


class Scalar(np.lib.mixins.NDArrayOperatorsMixin):
    """One traced number. The common operators skip NumPy, since loops run them very often."""

    __slots__ = ("is_mask", "node")
    shape, ndim, size, dtype, imag = (), 0, 1, np.dtype(float), 0.0

    def __init__(self, node: int, is_mask: bool = False) -> None:
        self.node, self.is_mask = node, is_mask

    __add__ = __iadd__ = _binary(op.ADD, np.add)
    __sub__ = __isub__ = _binary(op.SUB, np.subtract)
    __mul__ = __imul__ = _binary(op.MUL, np.multiply)
    __truediv__ = __itruediv__ = _binary(op.DIV, np.divide)
    __radd__, __rsub__ = _binary(op.ADD, np.add, True), _binary(op.SUB, np.subtract, True)
    __rmul__, __rtruediv__ = _binary(op.MUL, np.multiply, True), _binary(op.DIV, np.divide, True)
    __lt__, __gt__ = (
        _binary(op.CODES["LESS"], np.less, flipped, True) for flipped in (False, True)
    )
    __le__, __ge__ = (
        _binary(op.CODES["AT_MOST"], np.less_equal, flipped, True) for flipped in (False, True)
    )

    def __neg__(self) -> Any:
        return self * -1.0

    def __pow__(self, other: Any) -> Any:
        return self * self if type(other) in (int, float) and other == 2 else np.power(self, other)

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
        if record.nodes.kinds[self.node] == op.STATE:
            raise TraceError(
                "a Python branch depends on the state, so one run cannot see both sides; use "
                "np.where, np.maximum or np.minimum"
            )
        return record.decide(self.node)

    def __index__(self) -> int:
        raise TraceError(AS_INDEX)

    def __hash__(self) -> int:
        raise TraceError(
            "a traced value is used as a key, as by a cache; compute the result each time"
        )

    def __round__(self, digits: int | None = None) -> Any:
        return np.round(self, digits or 0)

    def __format__(self, _: str) -> str:
        return "<traced>"

    def __getitem__(self, index: Any) -> Any:
        return _as_array(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(_as_array(self), name)


class Array(np.ndarray):
    """An array whose entries may be traced. With none, it behaves as a plain one."""

    is_mask = False  # Traced truth values are stored as the numbers 0 and 1.
    # For x[mask]: this array has the shape of x, and only the entries under the mask count.
    selection: np.ndarray | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.is_mask = getattr(source, "is_mask", False)
        self.selection = getattr(source, "selection", None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return HOOKS["ufunc"](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return HOOKS["call"](function, arguments, options)

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and self.ndim == 1 and self.selection is None:  # as in a loop
            return _number(np.ndarray.__getitem__(self, index), self.is_mask)
        data = self._whole()
        if type(index) is not int and (found := _traced_mask(index, data)):
            selected = np.array(data[found[0]], dtype=float).view(Array)
            selected.is_mask, selected.selection = self.is_mask, found[1]
            return selected
        return wrap(data[index if type(index) is int else plain(index)], self.is_mask)

    def __setitem__(self, index: Any, value: Any) -> None:
        if (
            type(value) is Scalar
            and type(index) is int
            and self.selection is None
            and self.dtype.char == "d"
        ):
            return np.ndarray.__setitem__(self, index, float(value))
        data = self._whole()
        found, selection = _traced_mask(index, data), getattr(value, "selection", None)
        value = plain(value, selected=True)
        if (found or holds_trace(value)) and data.dtype != np.float64:
            raise TraceError(
                f"a traced value is stored in an array of {data.dtype}; make that array float"
            )
        if found is None and selection is None:
            data[plain(index)] = value
        elif found and (
            same_mask(selection, found[1]) if selection is not None else np.size(value) == 1
        ):
            data[found[0]] = ufuncs.where(found[1], value, data[found[0]])
        else:
            raise TraceError(UNKNOWN_SIZE)

    def __len__(self) -> int:
        return len(self._whole())

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.item()) if self.size == 1 or holds_trace(self) else bool(self._whole())

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    __str__ = __repr__

    def __int__(self) -> int:
        return int(self.item())

    def item(self, *index: Any) -> Any:
        return wrap(self._whole().item(*index), self.is_mask)

    def tolist(self) -> Any:
        return (
            [each.tolist() if isinstance(each, Array) else each for each in self]
            if self.ndim
            else self.item()
        )

    def astype(self, dtype: Any, *_: Any, copy: bool = True, **__: Any) -> Any:  # type: ignore[override]
        kind = np.dtype(dtype).kind
        if not holds_trace(self):
            return wrap(self._whole().astype(dtype, copy=copy))
        if kind == "b":
            return self != 0
        if kind != "f" and not (kind in "iu" and self.is_mask):
            raise TraceError(
                AS_INDEX
                if kind in "iu"
                else f"{np.dtype(dtype)} values cannot be traced; use real ones"
            )
        result = self.copy() if copy or self.is_mask else self
        result.is_mask = False
        return result

    def _whole(self) -> np.ndarray:
        if self.selection is not None:
            raise TraceError(UNKNOWN_SIZE)
        return self.view(np.ndarray)


def _as_method(function: Any) -> Any:
    return lambda self, *arguments, **options: HOOKS["call"](function, (self, *arguments), options)


# These methods would read the entries without going through a ufunc.
for _name in (
    "dot", "mean", "var", "std", "round", "trace", "argmax", "argmin", "argsort", "argpartition",
    "nonzero", "searchsorted", "take", "choose",
):  # fmt: skip
    setattr(Array, _name, _as_method(getattr(np, _name)))
for _name in "sort", "partition":
    setattr(
        Array,
        _name,
        lambda self, *a, name=_name, **k: self.__setitem__(..., getattr(np, name)(self, *a, **k)),
    )
Array.compress = lambda self, condition, *a, **k: np.compress(condition, self, *a, **k)  # type: ignore[assignment, method-assign]


def _as_array(number: Scalar) -> Array:
    array = boxed(number.node).view(Array)
    array.is_mask = number.is_mask
    return array


def wrap(value: Any, is_mask: bool = False) -> Any:
    """A result of NumPy's as a stand-in, so that whatever follows is seen too."""
    if isinstance(value, np.ndarray):
        if value.ndim == 0 and is_traced(value):
            return Scalar(value.view(np.int64).item() & 0xFFFFFFFF, is_mask)
        if type(value) is not np.ndarray and not isinstance(value, np.matrix):
            return value
        array = (
            value.astype(float) if value.dtype.kind == "f" and value.itemsize < 8 else value
        ).view(Array)
        array.is_mask = is_mask
        return array
    if type(value) in (list, tuple):
        return type(value)(wrap(each, is_mask) for each in value)
    return _number(value, is_mask)


def _number(value: Any, is_mask: bool) -> Any:
    if isinstance(value, float) and math.isnan(value):
        node, upper = struct.unpack("<II", struct.pack("<d", value))
        return Scalar(node, is_mask) if upper == BOX else value
    return value


def plain(value: Any, selected: bool = False) -> Any:
    """The same data in NumPy's own types, with traced entries as their boxes."""
    if isinstance(value, Array):
        if value.selection is not None and not selected:
            raise TraceError(UNKNOWN_SIZE)
        return value.view(np.ndarray)
    if isinstance(value, Scalar):
        return boxed(value.node)
    if type(value) in (list, tuple):
        return type(value)(plain(each) for each in value)
    return value


def holds_trace(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return getattr(value, "selection", None) is not None or is_traced(value.view(np.ndarray))
    if isinstance(value, list | tuple):
        return any(map(holds_trace, value))
    return isinstance(value, Scalar) or (isinstance(value, float) and is_traced(np.array(value)))


def is_truth(value: Any) -> bool:
    return (
        bool(getattr(value, "is_mask", False))
        or isinstance(value, bool)
        or getattr(value, "dtype", None) == np.bool_
    )


def same_mask(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.array_equal(a.view(np.int64), b.view(np.int64))


def _traced_mask(index: Any, data: np.ndarray) -> tuple[tuple[Any, ...], np.ndarray] | None:
    """For an index with a traced mask: that index without it, and the mask shaped to broadcast."""
    parts = index if isinstance(index, tuple) else (index,)
    if all(type(part) in (int, slice) for part in parts):
        return None
    parts = with_masks(parts)
    traced = [i for i, part in enumerate(parts) if holds_trace(part)]
    if not traced:
        return None
    mask, others = parts[traced[0]], parts[: traced[0]] + parts[traced[0] + 1 :]
    if not getattr(mask, "is_mask", False):
        raise TraceError(AS_INDEX)
    if not all(isinstance(part, int | np.integer | slice) or part is ... for part in others):
        raise TraceError(UNKNOWN_SIZE)
    before, after = parts[: traced[0]], parts[traced[0] + 1 :]
    rest = (*before, *[slice(None)] * mask.ndim, *after)
    if any(part is ... for part in before):
        behind = sum(isinstance(part, slice) for part in after)
    else:
        behind = data[rest].ndim - mask.ndim - sum(isinstance(part, slice) for part in before)
    return rest, np.array(plain(mask)).reshape(*mask.shape, *[1] * behind)
