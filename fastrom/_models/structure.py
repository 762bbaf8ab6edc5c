"""Converting between a simulator's state, as it holds it, and one flat float64 vector."""

import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError

from .part_type import PartType, PartTypes, markers

LARGEST_EXACT_INTEGER = 2**53  # in float64


@dataclass(frozen=True)
class Structure:
    """The shapes of a simulator's state: an array, or a tuple, list or dict of arrays.

    Each array is a part. The flat state has the parts in order, and a complex entry is two
    unknowns.
    """

    container: type | None  # None for a bare array
    # The rest have one entry for each part.
    keys: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @staticmethod
    def of(state: Any) -> "Structure":
        """The structure of an initial state. A list of plain numbers is one array."""
        container: type | None = None
        keys: tuple[Any, ...] = (None,)
        if isinstance(state, Mapping):
            container = dict
            keys = tuple(state)
        elif isinstance(state, tuple) or (isinstance(state, list) and any(map(np.ndim, state))):
            container = type(state)
            keys = tuple(range(len(state)))
        parts = [_plain_array(state if container is None else state[key], key) for key in keys]
        if not parts or not all(part.size for part in parts):
            raise InputError(f"the state {state!r:.80} has an empty part; leave that out")
        shapes = tuple(part.shape for part in parts)
        is_complex = tuple(np.iscomplexobj(part) for part in parts)
        return Structure(container, keys, shapes, is_complex)

    @property
    def real_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The parts' shapes, with a last axis of 2 for each that is complex."""
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return tuple((*shape, 2) if is_complex else shape for shape, is_complex in pairs)

    @cached_property
    def places(self) -> list[slice]:
        """Where each part is in the flat state."""
        sizes = [math.prod(shape) for shape in self.real_shapes]
        offsets = np.cumsum([0, *sizes]).tolist()
        return [slice(start, stop) for start, stop in pairwise(offsets)]

    @property
    def fields(self) -> dict[str, slice]:
        """The place of each part by its name. Empty for a bare array."""
        if self.container is None:
            return {}
        if self.container is dict:
            names = [str(key) for key in self.keys]
        elif hasattr(self.container, "_fields"):  # a named tuple
            names = list(self.container._fields)
        else:
            names = [f"part {key}" for key in self.keys]
        return dict(zip(names, self.places, strict=True))

    def types(self, state: Any) -> PartTypes:
        """The type of each part of the simulator's `state`."""
        return tuple(map(PartType.of, self.parts(state)))

    def widened_for(self, types: PartTypes, flat: np.ndarray) -> PartTypes:
        """Types that hold `flat` exactly: `types` themselves, or a copy with some parts widened."""
        if all(part_type.is_double for part_type in types):
            return types
        widened = tuple(map(PartType.widened_for, types, self._split(flat)))
        is_unchanged = all(map(operator.is_, widened, types))
        return types if is_unchanged else widened

    def unpacked(self, flat: np.ndarray, types: PartTypes) -> Any:
        """The simulator's state in fresh arrays, which it may overwrite."""
        parts = list(map(PartType.make, types, self._split(flat)))
        return self.arranged(parts)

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
        """The parts of the simulator's `state`, in the order that they began in."""
        if self.container is None:
            return [state]
        keys: Iterable[Any] = ()
        if isinstance(state, Mapping):
            keys = state
        elif isinstance(state, tuple | list):
            keys = range(len(state))
        if set(keys) != set(self.keys):
            raise InputError(
                f"the state has the parts {list(keys) or type(state).__name__}, but began with "
                f"{list(self.keys)}; return the same parts as initial_state does"
            )
        return [state[key] for key in self.keys]

    def packed(self, state: Any) -> np.ndarray:
        """The simulator's state as one float64 vector."""
        pieces = []
        for key, part, shape, is_complex in zip(
            self.keys, self.parts(state), self.shapes, self.is_complex, strict=True
        ):
            values = _plain_array(part, key)
            if values.shape != shape or (values.dtype.kind == "c" and not is_complex):
                raise InputError(
                    f"{_described(key)} has shape {values.shape} and type {values.dtype}, but "
                    f"began as a {'complex' if is_complex else 'real'} array of shape {shape}; "
                    "keep it as initial_state returns it"
                )
            if is_complex:
                pieces.append(values.astype(complex).ravel().view(float))
            else:
                pieces.append(values.ravel())
        return np.concatenate(pieces, dtype=float)

    def add_fractions(
        self, out: np.ndarray, flat: np.ndarray, before: PartTypes, after: PartTypes
    ) -> None:
        """Add to `out` what rounding takes from `flat`, in parts of integers that stay integers."""
        for place, old, new in zip(self.places, before, after, strict=True):
            if old.dtype.kind in "iu" and new.dtype.kind in "iu":
                out[place] += flat[place] - np.rint(flat[place])

    def require_finite(self, flat: np.ndarray) -> None:
        for key, values in zip(self.keys, self._split(flat), strict=True):
            checks.finite_array(np.abs(values), _described(key))

    def require_same_masks(self, before: PartTypes, after: PartTypes) -> None:
        """Refuse a step that changes a mask, since a flat state has no room for one."""
        for key, old, new in zip(self.keys, before, after, strict=True):
            if new.masked is not None and not np.array_equal(old.mask, new.mask):  # type: ignore[arg-type]
                raise InputError(
                    f"the step changed the mask of {_described(key)}; keep the mask as "
                    "initial_state returns it, or hold it in a boolean part of its own"
                )

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        """Each part of a flat state in its own shape, as float64 or complex128."""
        parts = []
        for place, shape, is_complex in zip(self.places, self.shapes, self.is_complex, strict=True):
            values = flat[place]
            if is_complex:
                values = np.ascontiguousarray(values, float).view(complex)
            parts.append(values.reshape(shape))
        return parts


def _described(key: Any) -> str:
    """What an error calls the part with this key."""
    return "the state" if key is None else f"the state's part {key!r}"


def _plain_array(part: Any, key: Any) -> np.ndarray:
    """The part as a plain array of numbers, which float64 must be able to hold exactly."""
    try:
        values = np.asarray(part)
    except (TypeError, ValueError):
        values = np.asarray(None)  # refused below
    if values.dtype.kind not in "fciub":
        raise InputError(
            f"{_described(key)} is {part!r:.60}, not an array of numbers; keep constants and "
            "objects outside the state"
        )
    if isinstance(part, np.matrix):
        raise InputError(
            f"{_described(key)} is a numpy.matrix; use a plain array, and @ for products"
        )
    if _exceeds_double(values):
        raise InputError(
            f"{_described(key)} has {values.dtype} values that float64 cannot hold exactly; use "
            "float64, or split large integers into two smaller ones"
        )
    if isinstance(part, np.ma.MaskedArray):
        return np.where(markers(part), values.dtype.type(0), values)
    return values


def _exceeds_double(values: np.ndarray) -> bool:
    """Whether they are huge integers, or have more digits than float64."""
    if values.dtype.kind in "iu":
        largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
        return largest > LARGEST_EXACT_INTEGER
    if values.dtype.char in "gG":
        return np.finfo(values.dtype).eps < np.finfo(float).eps
    return False
