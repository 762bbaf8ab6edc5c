"""A simulator's state, as it holds it and as one flat vector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrom._support.errors import InputError


@dataclass(frozen=True)
class Structure:
    """An array, or a tuple, list or dict of arrays. A complex entry is two unknowns."""

    container: type | None
    keys: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @staticmethod
    def of(state: Any) -> "Structure":
        container, keys = None, tuple[Any, ...]((None,))
        if isinstance(state, Mapping):
            container, keys = dict, tuple(state)
        elif isinstance(state, tuple) or (isinstance(state, list) and any(map(np.ndim, state))):
            container, keys = type(state), tuple(range(len(state)))  # type: ignore[assignment]
        parts = [_numbers(state if container is None else state[key], key) for key in keys]
        if not parts or not all(part.size for part in parts):
            raise InputError(f"the state {state!r:.80} has an empty part; leave that out")
        # Whole numbers in a starting state are seldom meant to stay whole.
        dtypes = (p.dtype if p.dtype.kind in "fc" else np.dtype(float) for p in parts)
        return Structure(container, keys, tuple(part.shape for part in parts), tuple(dtypes))

    @property
    def real_shapes(self) -> tuple[tuple[int, ...], ...]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return tuple((*shape, 2) if dtype.kind == "c" else shape for shape, dtype in pairs)

    @property
    def places(self) -> list[slice]:
        ends = np.cumsum([0, *map(math.prod, self.real_shapes)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def fields(self) -> dict[str, slice]:
        """Empty for a bare array."""
        numbered = [f"part {key}" for key in self.keys]
        names = (
            map(str, self.keys)
            if self.container is dict
            else getattr(self.container, "_fields", numbered)
        )
        return {} if self.container is None else dict(zip(names, self.places, strict=True))

    def unpacked(self, flat: np.ndarray) -> Any:
        """Fresh arrays, which the simulator may overwrite."""
        parts = []
        for place, shape, dtype in zip(self.places, self.shapes, self.dtypes, strict=True):
            values = flat[place][::2] + 1j * flat[place][1::2] if dtype.kind == "c" else flat[place]
            parts.append(values.astype(dtype).reshape(shape)[()])
        return self.arranged(parts)

    def arranged(self, parts: list[Any]) -> Any:
        if self.container is None:
            return parts[0]
        if self.container is dict:
            return dict(zip(self.keys, parts, strict=True))
        return (
            self.container(*parts) if hasattr(self.container, "_fields") else self.container(parts)
        )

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
        flat = []
        for key, part, shape, dtype in zip(
            self.keys, self.parts(state), self.shapes, self.dtypes, strict=True
        ):
            values = _numbers(part, key)
            if values.shape != shape or (values.dtype.kind == "c" and dtype.kind != "c"):
                raise InputError(
                    f"{_named(key)} has shape {values.shape} and type {values.dtype}, but began "
                    f"with {shape} and {dtype}; keep it as initial_state returns it"
                )
            flat.append(
                values.astype(complex).ravel().view(float) if dtype.kind == "c" else values.ravel()
            )
        return np.concatenate(flat, dtype=float)


def _named(key: Any) -> str:
    return "the state" if key is None else f"the state's part {key!r}"


def _numbers(part: Any, key: Any) -> np.ndarray:
    try:
        values = np.asarray(part)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "fciub":
        raise InputError(
            f"{_named(key)} is {part!r:.60}, not an array of numbers; keep constants and objects "
            "outside the state"
        )
    return values
