"""Decoding a part of the state, at the cost of one matrix product."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrom._models.sample import Part
from fastrom._support.errors import InputError
from fastrom._support.jit import bind, kernel
from fastrom._support.memory import require_memory

# Each block of the product is still in the cache when the reference is added to it.
VALUES_PER_BLOCK, JET_VALUES = 2**17, 2**24


@dataclass(frozen=True)
class View:
    features: Callable[[np.ndarray], np.ndarray]
    feature_jets: Callable[[np.ndarray], np.ndarray]
    basis: np.ndarray | None  # on the part; without one, the features are whole states
    part: Part | None

    def states(
        self, latents: np.ndarray, reference: Any, dtype: Any = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        features = self.features(latents)
        if self.basis is not None:
            return lift(
                features,
                self.basis,
                reference,
                checked_out(out, dtype, (len(latents), len(self.basis))),
            )
        states = features if self.part is None else self.part.of(features.T).T
        return np.add(states, reference, out=checked_out(out, dtype, states.shape))

    def derivatives(self, latents: np.ndarray, latent_derivatives: np.ndarray) -> np.ndarray:
        """(parameter, time, part) from (time, parameter, dim)."""
        found, size = [], latents.shape[1] * (self.features(latents[:1]).shape[1])
        for run in np.array_split(np.arange(len(latents)), 1 + len(latents) * size // JET_VALUES):
            moves = (
                latent_derivatives[run] @ self.feature_jets(latents[run])[1:].swapaxes(0, 1)
            ).swapaxes(0, 1)
            if self.basis is not None:
                moves = moves @ self.basis.T
            elif self.part is not None:
                moves = np.array([self.part.of(move.T).T for move in moves]).reshape(
                    *moves.shape[:2], self.part.width
                )
            found.append(moves)
        return np.concatenate(found, axis=1)


def checked_out(out: np.ndarray | None, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        kind = np.dtype(getattr(out, "dtype", float) if dtype is None else dtype)
    except TypeError:
        kind = np.dtype(object)
    if kind not in (np.float32, np.float64):
        raise InputError(f"states are decoded to float64 or float32, not {dtype or kind!r}")
    if out is None:
        require_memory(
            kind.itemsize * int(np.prod(shape)),
            f"decoding {shape} values",
            "decode some steps or rows at a time",
        )
        return np.empty(shape, kind)
    if (
        not isinstance(out, np.ndarray)
        or (out.shape, out.dtype) != (shape, kind)
        or not (out.flags.c_contiguous and out.flags.writeable)
    ):
        raise InputError(
            f"out must be a writable, C-contiguous array of shape {shape} and type {kind}, got "
            f"{getattr(out, 'shape', out)!r:.60} of {getattr(out, 'dtype', None)}"
        )
    return out


def lift(features: np.ndarray, basis: np.ndarray, reference: Any, out: np.ndarray) -> np.ndarray:
    """Fill `out` with features @ basis.T + reference."""
    features, reference = features.astype(basis.dtype), np.broadcast_to(reference, len(basis))
    width = max(256, VALUES_PER_BLOCK // max(len(features), 1))
    if len(basis) <= width:
        return np.add(features @ basis.T, reference, out=out)
    block, reference = (
        np.empty((len(features), width), basis.dtype),
        np.array(reference, dtype=float),
    )
    first = np.zeros(1, dtype=np.int64)
    store = bind(_store, block, reference, first, out)
    for first[0] in range(0, len(basis), width):
        columns = basis[first[0] : first[0] + width]
        np.matmul(features, columns.T, out=block[:, : len(columns)])
        store()
    return out


@kernel
def _store(block: np.ndarray, reference: np.ndarray, first: np.ndarray, out: np.ndarray) -> None:
    shift = reference[first[0] : first[0] + block.shape[1]]
    for row in range(len(block)):
        source, target = block[row], out[row, first[0] :]
        for i in range(shift.size):
            target[i] = source[i] + shift[i]
