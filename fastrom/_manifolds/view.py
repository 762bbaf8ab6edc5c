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
VALUES_PER_BLOCK = 2**17
NARROWEST_BLOCK = 256  # columns
JET_VALUES_PER_CALL = 2**24  # This bounds the memory that derivatives take.


@dataclass(frozen=True)
class View:
    """A manifold's g(z) - origin on one part of the state. `Manifold.on` makes it.

    It computes features from z, and then multiplies them by `basis`, or picks `part` from them.
    With neither, the features are the result.
    """

    features: Callable[[np.ndarray], np.ndarray]  # (time, feature) from (time, dim)
    feature_jets: Callable[[np.ndarray], np.ndarray]  # (1 + dim, time, feature)
    basis: np.ndarray | None = None  # (part, feature)
    part: Part | None = None  # where the features are whole states

    def states(
        self, latents: np.ndarray, reference: Any, dtype: Any = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """reference + g(z) - origin, (time, part), from latent states, (time, dim)."""
        features = self.features(latents)
        if self.basis is not None:
            out = checked_out(out, dtype, (len(latents), len(self.basis)))
            return lift(features, self.basis, reference, out)
        offsets = features if self.part is None else self.part.of(features.T).T
        return np.add(offsets, reference, out=checked_out(out, dtype, offsets.shape))

    def derivatives(self, latents: np.ndarray, latent_derivatives: np.ndarray) -> np.ndarray:
        """(dg/dz) dz/dmu, (parameter, time, part), from dz/dmu, (time, parameter, dim)."""
        n_times, dim = latents.shape
        n_features = self.features(latents[:1]).shape[1]
        n_calls = 1 + n_times * dim * n_features // JET_VALUES_PER_CALL
        pieces = []
        for steps in np.array_split(np.arange(n_times), n_calls):
            tangents = self.feature_jets(latents[steps])[1:].swapaxes(0, 1)  # (time, dim, feature)
            feature_derivatives = (latent_derivatives[steps] @ tangents).swapaxes(0, 1)
            pieces.append(self._on_part(feature_derivatives))
        return np.concatenate(pieces, axis=1)

    def _on_part(self, derivatives: np.ndarray) -> np.ndarray:
        """(parameter, time, part) from (parameter, time, feature)."""
        if self.basis is not None:
            return derivatives @ self.basis.T
        if self.part is None:
            return derivatives
        on_part = np.array([self.part.of(derivative.T).T for derivative in derivatives])
        return on_part.reshape(*derivatives.shape[:2], self.part.width)  # also without parameters


def checked_out(out: np.ndarray | None, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The array to decode into: a user's `out` once it is checked, or else a new one."""
    try:
        out_dtype = np.dtype(getattr(out, "dtype", float) if dtype is None else dtype)
    except TypeError:
        out_dtype = np.dtype(object)  # refused below
    if out_dtype not in (np.float32, np.float64):
        raise InputError(f"states are decoded to float64 or float32, not {dtype or out_dtype!r}")
    if out is None:
        n_bytes = out_dtype.itemsize * int(np.prod(shape))
        require_memory(n_bytes, f"decoding {shape} values", "decode some steps or rows at a time")
        return np.empty(shape, out_dtype)
    fits = isinstance(out, np.ndarray) and out.shape == shape and out.dtype == out_dtype
    if not (fits and out.flags.c_contiguous and out.flags.writeable):
        raise InputError(
            f"out must be a writable, C-contiguous array of shape {shape} and type {out_dtype}, "
            f"got {getattr(out, 'shape', out)!r:.60} of {getattr(out, 'dtype', None)}"
        )
    return out


def lift(features: np.ndarray, basis: np.ndarray, reference: Any, out: np.ndarray) -> np.ndarray:
    """Fill `out`, (time, row), with features @ basis.T + reference, a block of rows at a time."""
    features = features.astype(basis.dtype)
    reference = np.broadcast_to(reference, len(basis))
    width = max(NARROWEST_BLOCK, VALUES_PER_BLOCK // max(len(features), 1))
    if len(basis) <= width:
        return np.add(features @ basis.T, reference, out=out)

    block = np.empty((len(features), width), basis.dtype)
    offset = np.zeros(1, dtype=np.int64)  # an array, so that the bound kernel sees it change
    store = bind(_store_block, block, np.array(reference, dtype=float), offset, out)
    for first in range(0, len(basis), width):
        basis_rows = basis[first : first + width]
        np.matmul(features, basis_rows.T, out=block[:, : len(basis_rows)])
        offset[0] = first
        store()
    return out


@kernel
def _store_block(
    block: np.ndarray, reference: np.ndarray, offset: np.ndarray, out: np.ndarray
) -> None:
    """Write block + reference to the columns of `out` that start at offset[0]."""
    first = offset[0]
    shift = reference[first : first + block.shape[1]]
    for row in range(len(block)):
        source = block[row]
        target = out[row, first:]
        for i in range(shift.size):
            target[i] = source[i] + shift[i]
