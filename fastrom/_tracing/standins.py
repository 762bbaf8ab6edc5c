"""The arrays that a function sees while it is traced."""

import math
import struct
from typing import Any

import numpy as np

from . import journal, ufuncs
from .handlers import RefusalError
from .places import UNKNOWN_SIZE, with_masks
from .scalars import AS_INDEX, HOOKS, Scalar, as_python
from .tape import BOX, boxed, is_traced, tape

KINDS = "bifc"  # What a stand-in stands for: truth values, integers, real or complex numbers.
DTYPES = {"b": np.bool_, "i": np.int64, "f": np.float64, "c": np.complex128}


class Array(np.ndarray):
    """An array whose entries may be traced. With none, it behaves as a plain one."""

    stands_for = "f"  # Traced truth values and integers are stored as floats.
    # For x[mask]: this array has the shape of x, and only the entries under the mask count.
    selection: np.ndarray | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.stands_for = getattr(source, "stands_for", "f")
        self.selection = getattr(source, "selection", None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return HOOKS["ufunc"](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return HOOKS["call"](function, arguments, options)

    def __getitem__(self, index: Any) -> Any:
        if self.selection is None and (  # as in a loop
            (type(index) is int and self.ndim == 1)
            or (type(index) is tuple and len(index) == self.ndim and set(map(type, index)) == {int})
        ):
            return _number(np.ndarray.__getitem__(self, index), self.stands_for)
        data = self._whole()
        if type(index) is not int and (found := _traced_mask(index, data)):
            selected = np.array(data[found[0]], np.result_type(data, float)).view(Array)
            selected.stands_for, selected.selection = stored(kind_of(self)), found[1]
            return selected
        return like(wrap(data[concrete(index)], self.stands_for), self)

    def __setitem__(self, index: Any, value: Any) -> None:
        if (
            type(value) is Scalar
            and type(index) is int
            and self.selection is None
            and self.dtype.char == "d"
            and self.stands_for == "f"
        ):
            journal.note_entries(self.view(np.ndarray), index)
            return np.ndarray.__setitem__(self, index, float(value))
        data = self._whole()
        found, selection = _traced_mask(index, data), getattr(value, "selection", None)
        value = cast(plain(value, selected=True), kind_of(value), kind_of(self))
        journal.note_entries(data, found[0] if found else concrete(index))
        if (found or holds_trace(value)) and data.dtype not in (np.float64, np.complex128):
            raise RefusalError(
                f"a traced value is stored in an array of {data.dtype}; make that array float"
            )
        if found is None and selection is None:
            data[concrete(index)] = value
        elif found and (
            same_mask(selection, found[1]) if selection is not None else np.size(value) == 1
        ):
            data[found[0]] = ufuncs.where(found[1], value, data[found[0]])
        else:
            raise RefusalError(UNKNOWN_SIZE)

    def __len__(self) -> int:
        return len(self._whole())

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        if self.size > 1 and holds_trace(self):  # It may stand for one entry, under np.vectorize.
            tape().met_branch = True
        return bool(self.item()) if self.size == 1 else bool(self._whole())

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    __str__ = __repr__

    def __int__(self) -> int:
        return int(self.item())

    def item(self, *index: Any) -> Any:
        number = wrap(self._whole().item(*index), self.stands_for)
        return number.item() if isinstance(number, np.generic) else as_python(number)

    def fill(self, value: Any) -> None:
        self[...] = value

    def conj(self) -> Any:
        return np.conjugate(self) if kind_of(self) == "c" else self

    conjugate = conj

    def tolist(self) -> Any:
        return [each.tolist() for each in self] if self.ndim else self.item()

    def astype(
        self,
        dtype: Any,
        order: Any = "K",
        casting: Any = "unsafe",
        subok: bool = True,
        copy: Any = True,
    ) -> Any:
        kind = np.dtype(dtype).kind
        if not holds_trace(self):
            return wrap(concrete(self).astype(dtype, order, casting, copy=copy))
        own = kind_of(self)
        if kind not in KINDS or (kind == "i" and own not in "bi"):
            raise RefusalError(
                f"with dtype={np.dtype(dtype)}, {AS_INDEX}"
                if kind in "iu" and own not in "bi"
                else f"values of dtype={np.dtype(dtype)} cannot be traced; use int or float"
            )
        if kind == own:
            return self.copy(order) if copy or order != "K" else self
        result = np.array(
            cast(plain(self, True), own, kind), complex if kind == "c" else float, order=order
        ).view(Array)
        result.stands_for, result.selection = stored(kind), self.selection
        return result

    def _whole(self) -> np.ndarray:
        if self.selection is not None:
            raise RefusalError(UNKNOWN_SIZE)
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
    array.stands_for = number.stands_for
    return array


HOOKS["array"] = _as_array


def wrap(value: Any, kind: str = "f") -> Any:
    """A result of NumPy's as a stand-in, so that whatever follows is seen too."""
    if isinstance(value, np.ndarray):
        if value.ndim == 0 and value.dtype == np.float64 and is_traced(value):
            return Scalar(value.view(np.int64).item() & 0xFFFFFFFF, stored(kind))
        if type(value) is not np.ndarray and not isinstance(value, np.matrix):
            return value
        widest = DTYPES[value.dtype.kind] if value.dtype.kind in "fc" else value.dtype
        array = (value if value.dtype == np.longdouble else value.astype(widest, copy=False)).view(
            Array
        )
        array.stands_for = stored(kind) if array.dtype == np.float64 else "f"
        return array
    if type(value) in (list, tuple):
        return type(value)(wrap(each, kind) for each in value)
    return _number(value, stored(kind))


def _number(value: Any, kind: str) -> Any:
    if isinstance(value, float):
        if math.isnan(value):
            node, upper = struct.unpack("<II", struct.pack("<d", value))
            return Scalar(node, kind) if upper == BOX else value
        return value if kind == "f" else DTYPES[kind](value)
    return (
        np.array(value).view(Array) if isinstance(value, complex) and holds_trace(value) else value
    )


def like(result: Any, source: Any) -> Any:
    """A result in the user's own subclass of ndarray, as NumPy would give it."""
    if type(source) is Array or type(result) is not Array:
        return result
    own = result.view(type(source))
    own.__array_finalize__(source)
    own.stands_for, own.selection = result.stands_for, result.selection
    return own


def stored(kind: str) -> str:
    """Complex numbers show in the dtype."""
    return "f" if kind == "c" else kind


def kind_of(value: Any) -> str:
    """One of KINDS. That of a sequence holds all its entries."""
    if isinstance(value, list | tuple):
        return max(map(kind_of, value), key=KINDS.index, default="f")
    if isinstance(value, Scalar) or (isinstance(value, Array) and value.dtype == np.float64):
        return value.stands_for
    found = np.asarray(value).dtype.kind.replace("u", "i")
    return found if found in KINDS else "f"


def cast(values: Any, kind: str, wanted: str) -> Any:
    """Plain data, as storing it in an array of another kind leaves it."""
    if KINDS.index(kind) <= KINDS.index(wanted):
        return values
    if kind == "c" and wanted == "b":
        return ufuncs.RULES["logical_or"](np.real(values), np.imag(values))
    values = np.asarray(values).real
    if not is_traced(values):
        return values.astype(DTYPES[wanted])
    return (
        values
        if wanted == "f"
        else ufuncs.RULES["not_equal"](values, 0.0)
        if wanted == "b"
        else ufuncs.RULES["trunc"](values)
    )


def concrete(value: Any) -> Any:
    """As `plain`, but truth values and integers with nothing traced get their own dtype."""
    if type(value) in (list, tuple):
        return type(value)(map(concrete, value))
    if (
        isinstance(value, Array)
        and value.stands_for != "f"
        and value.dtype == np.float64
        and not holds_trace(value)
    ):
        return plain(value).astype(DTYPES[value.stands_for])
    return plain(value)


def plain(value: Any, selected: bool = False) -> Any:
    """The same data in NumPy's own types, with traced entries as their boxes."""
    if isinstance(value, Array):
        if value.selection is not None and not selected:
            raise RefusalError(UNKNOWN_SIZE)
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
    return isinstance(value, Scalar) or (
        isinstance(value, float | complex) and value != value and is_traced(np.array(value))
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
    if kind_of(mask) != "b":
        raise RefusalError(AS_INDEX)
    if not all(isinstance(part, int | np.integer | slice) or part is ... for part in others):
        raise RefusalError(UNKNOWN_SIZE)
    before, after = parts[: traced[0]], parts[traced[0] + 1 :]
    rest = (*before, *[slice(None)] * mask.ndim, *after)
    if any(part is ... for part in before):
        behind = sum(isinstance(part, slice) for part in after)
    else:
        behind = data[rest].ndim - mask.ndim - sum(isinstance(part, slice) for part in before)
    return rest, np.array(plain(mask)).reshape(*mask.shape, *[1] * behind)
