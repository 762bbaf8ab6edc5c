"""The stand-ins for arrays, which a function sees while it is traced, and their conversions.

Data takes three forms:

- a stand-in, `Array` or `Scalar`, on which every operation is traced. `wrap` makes one.
- plain data: NumPy's own types, with traced entries boxed as `tape` describes. `plain` gives it.
- concrete data: the same, with untraced truth values and integers back in their own dtypes, as an
  index or a library needs them. `concrete` gives it.

A kind is one of NumPy's letters "b", "i", "f" and "c". A boxed entry needs a float, so a stand-in
keeps in `stands_for` the kind that the real run would have.
"""

import math
import struct
from typing import Any, NamedTuple, NoReturn

import numpy as np

from . import journal, ufuncs
from .handlers import RefusalError
from .mask_indices import UNKNOWN_SIZE, with_masks
from .scalars import AS_INDEX, HOOKS, Scalar, as_python
from .tape import BOX, active_tape, boxed, is_traced

KINDS = "bifc"  # truth values, integers, real and complex numbers; each holds those before it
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
        """Index as NumPy does. A traced mask keeps all entries, and becomes the `selection`."""
        is_one_entry = (type(index) is int and self.ndim == 1) or (
            type(index) is tuple and len(index) == self.ndim and set(map(type, index)) == {int}
        )
        if is_one_entry and self.selection is None:  # the quick path, for loops
            return _wrap_number(np.ndarray.__getitem__(self, index), self.stands_for)
        data = self._whole()
        masked = None if type(index) is int else _masked_index(index, data)
        if masked is None:
            return in_subclass_of(wrap(data[concrete(index)], self.stands_for), self)
        selected = np.array(data[masked.entries], np.result_type(data, float)).view(Array)
        selected.stands_for = stored_kind(kind_of(self))
        selected.selection = masked.mask
        return selected

    def __setitem__(self, index: Any, value: Any) -> None:
        """Assign as NumPy does. A traced mask takes one number, or values that it selected."""
        if (
            type(value) is Scalar
            and type(index) is int
            and self.selection is None
            and self.dtype.char == "d"
            and self.stands_for == "f"
        ):  # the quick path, for loops
            journal.before_array_write(self.view(np.ndarray), index)
            return np.ndarray.__setitem__(self, index, float(value))
        data = self._whole()
        masked = _masked_index(index, data)
        selection = getattr(value, "selection", None)
        value = cast(plain(value, selected=True), kind_of(value), kind_of(self))
        entries = masked.entries if masked else concrete(index)
        journal.before_array_write(data, entries)
        if (masked or holds_trace(value)) and data.dtype not in (np.float64, np.complex128):
            refuse_storing_in(data.dtype)
        if masked is None:
            if selection is not None:
                raise RefusalError(UNKNOWN_SIZE)
            data[entries] = value
            return
        fits = np.size(value) == 1 if selection is None else same_mask(selection, masked.mask)
        if not fits:
            raise RefusalError(UNKNOWN_SIZE)
        data[entries] = ufuncs.where(masked.mask, value, data[entries])

    def __len__(self) -> int:
        return len(self._whole())

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        if self.size > 1 and holds_trace(self):  # It may stand for one entry, under np.vectorize.
            active_tape().met_state_branch = True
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
        """Convert as NumPy does. Traced values stay in double precision."""
        kind = np.dtype(dtype).kind
        if not holds_trace(self):
            return wrap(concrete(self).astype(dtype, order, casting, copy=copy))
        old_kind = kind_of(self)
        if kind in "iu" and old_kind not in "bi":
            raise RefusalError(f"with dtype={np.dtype(dtype)}, {AS_INDEX}")
        if kind not in KINDS:
            raise RefusalError(
                f"values of dtype={np.dtype(dtype)} cannot be traced; use int or float"
            )
        if kind == old_kind:
            return self.copy(order) if copy or order != "K" else self
        data = cast(plain(self, selected=True), old_kind, kind)
        result = np.array(data, complex if kind == "c" else float, order=order).view(Array)
        result.stands_for = stored_kind(kind)
        result.selection = self.selection
        return result

    def _whole(self) -> np.ndarray:
        """The plain data. An array under a traced mask has no known size, and is refused."""
        if self.selection is not None:
            raise RefusalError(UNKNOWN_SIZE)
        return self.view(np.ndarray)


def _as_method(function: Any) -> Any:
    """A function of NumPy's as a method of `Array`."""
    return lambda self, *arguments, **options: HOOKS["call"](function, (self, *arguments), options)


def _as_in_place_method(function: Any) -> Any:
    """The same for a method that overwrites its array with the function's result."""

    def method(self: Array, *arguments: Any, **options: Any) -> None:
        self[...] = function(self, *arguments, **options)

    return method


def _compress(self: Array, condition: Any, *arguments: Any, **options: Any) -> Any:
    return np.compress(condition, self, *arguments, **options)


# These methods would read the entries without going through a ufunc.
for _name in (
    "dot", "mean", "var", "std", "round", "trace", "argmax", "argmin", "argsort", "argpartition",
    "nonzero", "searchsorted", "take", "choose",
):  # fmt: skip
    setattr(Array, _name, _as_method(getattr(np, _name)))
for _name in "sort", "partition":
    setattr(Array, _name, _as_in_place_method(getattr(np, _name)))
Array.compress = _compress  # type: ignore[assignment, method-assign]


def _as_array(number: Scalar) -> Array:
    """A traced number as an array without axes."""
    array = boxed(number.node).view(Array)
    array.stands_for = number.stands_for
    return array


HOOKS["array"] = _as_array


def wrap(value: Any, kind: str = "f") -> Any:
    """Plain data as a stand-in for values of this kind, so that whatever follows is seen too."""
    if isinstance(value, np.ndarray):
        if value.ndim == 0 and value.dtype == np.float64 and is_traced(value):
            return Scalar(value.view(np.int64).item() & 0xFFFFFFFF, stored_kind(kind))
        if type(value) is not np.ndarray and not isinstance(value, np.matrix):
            return value
        if value.dtype.kind in "fc" and value.dtype != np.longdouble:
            value = value.astype(DTYPES[value.dtype.kind], copy=False)  # Boxes need 64 bits.
        array = value.view(Array)
        array.stands_for = stored_kind(kind) if array.dtype == np.float64 else "f"
        return array
    if type(value) in (list, tuple):
        return type(value)(wrap(each, kind) for each in value)
    return _wrap_number(value, stored_kind(kind))


def _wrap_number(value: Any, kind: str) -> Any:
    """One entry as a stand-in if it is boxed, and otherwise as a number of its kind."""
    if isinstance(value, float):
        if math.isnan(value):
            node, upper = struct.unpack("<II", struct.pack("<d", value))
            return Scalar(node, kind) if upper == BOX else value
        return value if kind == "f" else DTYPES[kind](value)
    if isinstance(value, complex) and holds_trace(value):
        return np.array(value).view(Array)
    return value


def in_subclass_of(result: Any, source: Any) -> Any:
    """A result in the subclass of ndarray that `source` has, as NumPy would give it."""
    if type(source) is Array or type(result) is not Array:
        return result
    converted = result.view(type(source))
    converted.__array_finalize__(source)
    converted.stands_for = result.stands_for
    converted.selection = result.selection
    return converted


def stored_kind(kind: str) -> str:
    """The `stands_for` of values of this kind. Complex numbers show in the dtype instead."""
    return "f" if kind == "c" else kind


def kind_of(value: Any) -> str:
    """The kind that a value has in the real run. That of a sequence holds all its entries."""
    if isinstance(value, list | tuple):
        return max(map(kind_of, value), key=KINDS.index, default="f")
    if isinstance(value, Scalar) or (isinstance(value, Array) and value.dtype == np.float64):
        return value.stands_for
    kind = np.asarray(value).dtype.kind.replace("u", "i")
    return kind if kind in KINDS else "f"


def kind_of_dtype(dtype: Any) -> str:
    """The kind of the values in an array of this dtype."""
    return kind_of(np.zeros(0, dtype))


def cast(values: Any, kind: str, wanted: str) -> Any:
    """Plain data of one kind, as storing it in an array of the kind `wanted` leaves it."""
    if KINDS.index(kind) <= KINDS.index(wanted):
        return values
    if kind == "c" and wanted == "b":
        return ufuncs.RULES["logical_or"](np.real(values), np.imag(values))
    values = np.asarray(values).real
    if not is_traced(values):
        return values.astype(DTYPES[wanted])
    if wanted == "b":
        return ufuncs.RULES["not_equal"](values, 0.0)
    if wanted == "i":
        return ufuncs.RULES["trunc"](values)
    return values


def refuse_storing_in(dtype: np.dtype) -> NoReturn:
    """Refuse a write of traced values to an array whose dtype cannot hold a box."""
    raise RefusalError(f"a traced value is stored in an array of {dtype}; make that array float")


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
    """The same data in NumPy's own types, with traced entries as their boxes.

    An array under a traced mask is refused, unless `selected` says that the caller minds the mask.
    """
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
    """Whether a stand-in, plain data, or a list or tuple of them has anything traced in it."""
    if isinstance(value, np.ndarray):
        return getattr(value, "selection", None) is not None or is_traced(value.view(np.ndarray))
    if isinstance(value, list | tuple):
        return any(map(holds_trace, value))
    if isinstance(value, Scalar):
        return True
    return isinstance(value, float | complex) and value != value and is_traced(np.array(value))


def same_mask(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two plain masks hold the same nodes."""
    return a.shape == b.shape and np.array_equal(a.view(np.int64), b.view(np.int64))


class _MaskedIndex(NamedTuple):
    """An index with a traced mask in it, taken apart."""

    entries: tuple[Any, ...]  # the index, with whole slices in the place of the mask
    mask: np.ndarray  # plain, and shaped to broadcast against what `entries` selects


def _masked_index(index: Any, data: np.ndarray) -> _MaskedIndex | None:
    """The parts of an index into `data`, or None if nothing in it is traced."""
    parts = index if isinstance(index, tuple) else (index,)
    if all(type(part) in (int, slice) for part in parts):
        return None
    parts = with_masks(parts)
    traced = [i for i, part in enumerate(parts) if holds_trace(part)]
    if not traced:
        return None
    position = traced[0]
    before = parts[:position]
    mask = parts[position]
    after = parts[position + 1 :]
    if kind_of(mask) != "b":
        raise RefusalError(AS_INDEX)
    if not all(isinstance(p, int | np.integer | slice) or p is ... for p in before + after):
        raise RefusalError(UNKNOWN_SIZE)
    unmasked = (*before, *[slice(None)] * mask.ndim, *after)
    if any(part is ... for part in before):
        n_axes_after = sum(isinstance(part, slice) for part in after)
    else:
        n_axes_before = sum(isinstance(part, slice) for part in before)
        n_axes_after = data[unmasked].ndim - mask.ndim - n_axes_before
    return _MaskedIndex(unmasked, np.array(plain(mask)).reshape(*mask.shape, *[1] * n_axes_after))
