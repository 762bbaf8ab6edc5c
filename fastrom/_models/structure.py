"""A simulator's state, as it holds it and as one flat vector."""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError

from .part_type import PartType, markers

Types = tuple[PartType, ...]  # one for each part

LARGEST_EXACT_INTEGER = 2**53  # in float64


@dataclass(frozen=True)
class Structure:
    """An array, or a tuple, list or dict of arrays. A complex entry is two unknowns."""

    container: type | None
    keys: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @staticmethod
    def of(state: Any) -> "Structure":
        container: type | None = None
        keys: tuple[Any, ...] = (None,)
        if isinstance(state, Mapping):
            container = dict
            keys = tuple(state)
        elif isinstance(state, tuple) or (isinstance(state, list) and any(map(np.ndim, state))):
            container = type(state)
            keys = tuple(range(len(state)))
        parts = [_numbers(state if container is None else state[key], key) for key in keys]
        if not parts or not all(part.size for part in parts):
            raise InputError(f"the state {state!r:.80} has an empty part; leave that out")
        shapes = tuple(part.shape for part in parts)
        return Structure(container, keys, shapes, tuple(map(np.iscomplexobj, parts)))

    @property
    def real_shapes(self) -> tuple[tuple[int, ...], ...]:
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return tuple((*shape, 2) if is_complex else shape for shape, is_complex in pairs)

    @cached_property
    def places(self) -> list[slice]:
        """Where each part is in the flat state."""
        ends = np.cumsum([0, *map(math.prod, self.real_shapes)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def fields(self) -> dict[str, slice]:
        """The place of each part by its name. Empty for a bare array."""
        numbered = [f"part {key}" for key in self.keys]
        names = (
            map(str, self.keys)
            if self.container is dict
            else getattr(self.container, "_fields", numbered)
        )
        return {} if self.container is None else dict(zip(names, self.places, strict=True))

    def types(self, state: Any) -> Types:
        return tuple(map(PartType.of, self.parts(state)))

    def holding(self, types: Types, flat: np.ndarray) -> Types:
        """`types` themselves, or a copy with double precision for the parts that they round."""
        if all(each.is_double for each in types):
            return types
        wider = tuple(map(PartType.holding, types, self._values(flat)))
        return types if all(map(operator.is_, wider, types)) else wider

    def unpacked(self, flat: np.ndarray, types: Types) -> Any:
        """The state in fresh arrays, which the simulator may overwrite."""
        return self.arranged(list(map(PartType.make, types, self._values(flat))))

    def arranged(self, parts: list[Any]) -> Any:
        """The parts in the simulator's container."""
        if self.container is None:
            return parts[0]
        if self.container is dict:
            return dict(zip(self.keys, parts, strict=True))
        if hasattr(self.container, "_fields"):
            return self.container(*parts)
        return self.container(parts)

    def parts(self, state: Any) -> list[Any]:
        if self.container is None:
            return [state]
        is_mapping = isinstance(state, Mapping)
        keys = state if is_mapping else range(len(state)) if isinstance(state, tuple | list) else ()
        if set(keys) != set(self.keys):
            raise InputError(
                f"the state has the parts {list(keys) or type(state).__name__}, but began with "
                f"{list(self.keys)}; return the same parts as initial_state does"
            )
        return [state[key] for key in self.keys]

    def packed(self, state: Any) -> np.ndarray:
        """The state as one float64 vector."""
        flat = []
        for key, part, shape, is_complex in zip(
            self.keys, self.parts(state), self.shapes, self.is_complex, strict=True
        ):
            values = _numbers(part, key)
            if values.shape != shape or (values.dtype.kind == "c" and not is_complex):
                raise InputError(
                    f"{_named(key)} has shape {values.shape} and type {values.dtype}, but began "
                    f"as a {'complex' if is_complex else 'real'} array of shape {shape}; keep it "
                    "as initial_state returns it"
                )
            if is_complex:
                flat.append(values.astype(complex).ravel().view(float))
            else:
                flat.append(values.ravel())
        return np.concatenate(flat, dtype=float)

    def add_fractions(self, out: np.ndarray, flat: np.ndarray, before: Types, after: Types) -> None:
        """Add to `out` what rounding takes from `flat`, in parts of integers that stay integers."""
        for place, old, new in zip(self.places, before, after, strict=True):
            if old.dtype.kind in "iu" and new.dtype.kind in "iu":
                out[place] += flat[place] - np.rint(flat[place])

    def require_finite(self, flat: np.ndarray) -> None:
        for key, values in zip(self.keys, self._values(flat), strict=True):
            checks.finite_array(np.abs(values), _named(key))

    def require_same_masks(self, before: Types, after: Types) -> None:
        """A flat state has no room for a mask that a step changes."""
        for key, old, new in zip(self.keys, before, after, strict=True):
            if new.masked is not None and not np.array_equal(old.mask, new.mask):  # type: ignore[arg-type]
                raise InputError(
                    f"the step changed the mask of {_named(key)}; keep the mask as initial_state "
                    "returns it, or hold it in a boolean part of its own"
                )

    def _values(self, flat: np.ndarray) -> list[np.ndarray]:
        """Each part in its own shape, as float64 or complex128."""
        found = []
        for place, shape, is_complex in zip(self.places, self.shapes, self.is_complex, strict=True):
            values = flat[place]
            if is_complex:
                values = np.ascontiguousarray(values, float).view(complex)
            found.append(values.reshape(shape))
        return found


def _named(key: Any) -> str:
    return "the state" if key is None else f"the state's part {key!r}"


def _numbers(part: Any, key: Any) -> np.ndarray:
    """The part as a plain array, if float64 can hold it exactly."""
    try:
        values = np.asarray(part)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "fciub":
        raise InputError(
            f"{_named(key)} is {part!r:.60}, not an array of numbers; keep constants and objects "
            "outside the state"
        )
    if isinstance(part, np.matrix):
        raise InputError(f"{_named(key)} is a numpy.matrix; use a plain array, and @ for products")
    if _exceeds_double(values):
        raise InputError(
            f"{_named(key)} has {values.dtype} values that float64 cannot hold exactly; use "
            "float64, or split large integers into two smaller ones"
        )
    if isinstance(part, np.ma.MaskedArray):
        return np.where(markers(part), values.dtype.type(0), values)
    return values


def _exceeds_double(values: np.ndarray) -> bool:
    if values.dtype.kind in "iu":
        largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
        return largest > LARGEST_EXACT_INTEGER
    if values.dtype.char in "gG":
        return np.finfo(values.dtype).eps < np.finfo(float).eps
    return False
