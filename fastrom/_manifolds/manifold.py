"""The trial manifold."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike

from .. import _checks
from .._data.snapshots import Snapshots
from .._errors import InputError
from .._files import PathLike, replacing
from .._layout import Layout
from .._onnx.flops import LayerCost
from .._onnx.graph import network_dtype
from .._onnx.runtime import Session
from .coverage import Coverage
from .decoder import Decoder
from .nearest import nearest_latents

VALUES_PER_CALL = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Manifold:
    """A decoder g from `dim` latent coordinates to a state's offset from the initial state.

    `fastrom.pod`, `fastrom_training.train` and `fastrom.manifold_from_onnx` make one.
    """

    architecture: str
    _decoder: Decoder
    _layout: Layout
    _initial_latent: np.ndarray
    _encoder: onnx.ModelProto | None = None
    _channel_scale: np.ndarray | None = None  # basis / scale has orthonormal columns
    _steady: bool = False
    _coverage: Coverage | None = None
    training: dict[str, Any] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return self._decoder.shape[1]

    @property
    def n_dofs(self) -> int:
        return self._layout.n_dofs

    def decode(self, z: ArrayLike) -> np.ndarray:
        """g(z), for one latent state or a stack of them."""
        return self._map(self._values, z, "z", self.dim, self.n_dofs)

    def jacobian(self, z: ArrayLike) -> np.ndarray:
        """dg/dz, of shape (..., n_dofs, dim)."""

        def evaluate(batch: np.ndarray) -> np.ndarray:
            return self._jets(batch)[1:].transpose(1, 2, 0)

        return self._map(evaluate, z, "z", self.dim, self.n_dofs, self.dim)

    def encode(self, x: ArrayLike) -> np.ndarray:
        """The latent state of x, a state minus the initial state, or of a stack of them."""
        return self._map(self._encode, x, "x", self.n_dofs, self.dim)

    def export_onnx(self, path: PathLike) -> None:
        """Write one standard graph from `latent` to `value` and `jacobian`."""
        with replacing(path) as temporary:
            temporary.write_bytes(self._decoder.jacobian_graph().SerializeToString())

    def flops(self) -> list[LayerCost]:
        """Floating-point operations of each layer, for one value of g."""
        return self._decoder.costs()

    def __repr__(self) -> str:
        return f"<Manifold: {self.architecture}, dim {self.dim}, {self.n_dofs} unknowns>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves out the cached sessions, which do not pickle.
        return Manifold, tuple(getattr(self, entry.name) for entry in fields(self))

    @cached_property
    def _values(self) -> Session:
        return Session(self._decoder.value_graph())

    @cached_property
    def _jets(self) -> Session:
        return Session(self._decoder.jet_graph())

    @cached_property
    def _encoder_session(self) -> Session:
        assert self._encoder is not None
        return Session(self._encoder)

    @cached_property
    def _origin(self) -> np.ndarray:
        """What is subtracted from g so that the initial condition holds exactly."""
        return np.zeros(self.n_dofs) if self._steady else self.decode(self._initial_latent)

    @cached_property
    def _features(self) -> Session:
        return Session(replace(self._decoder, basis=None).value_graph())

    @cached_property
    def _feature_origin(self) -> np.ndarray | float:
        return 0.0 if self._steady else self._features(self._initial_latent[None])

    def _offsets(self, latents: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        """g - origin for a stack of latent states. With a basis, only `rows` are computed."""
        network, basis = self._decoder.network, self._decoder.basis
        wanted = slice(None) if rows is None else rows
        if basis is None:
            return self.decode(latents)[:, wanted] - self._origin[wanted]
        if network is None:
            features = latents - (0.0 if self._steady else self._initial_latent)
        else:
            features = self._features(latents) - self._feature_origin
        return (features.astype(basis.dtype) @ basis[wanted].T).astype(float, copy=False)

    def _encode(self, x: np.ndarray) -> np.ndarray:
        basis = self._decoder.basis
        if basis is not None:
            if self._channel_scale is not None:
                x = x / self._layout.spread(self._channel_scale**2)
            x = x.astype(basis.dtype, copy=False) @ basis
        if self._encoder is not None:
            return self._encoder_session(x.astype(network_dtype(self._encoder), copy=False))
        if basis is not None:
            return x
        guesses = np.tile(self._initial_latent, (len(x), 1))
        return nearest_latents(self._jets, x + self._origin, guesses)

    def _map(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        value: ArrayLike,
        name: str,
        width: int,
        *result: int,
    ) -> np.ndarray:
        array = _checks.finite_array(value, name)
        if array.ndim == 0 or array.shape[-1] != width:
            raise InputError(f"{name} has shape {array.shape}; its last axis must have {width}")
        rows = array.reshape(-1, width)
        out = np.empty((len(rows), *result))
        step = int(np.clip(VALUES_PER_CALL // self.n_dofs, 32, 256))
        for first in range(0, len(rows), step):
            out[first : first + step] = function(rows[first : first + step])
        return out.reshape(*array.shape[:-1], *result)

    def _covering(self, snapshots: Snapshots, latents: np.ndarray | None = None) -> "Manifold":
        """This manifold, anchored at the encoding of zero and knowing what it was fitted to."""
        if latents is None:
            latents = np.concatenate([self.encode(chunk) for _, chunk in snapshots._chunks()])
        times, steady = snapshots.times, snapshots.steady
        coverage = Coverage(
            np.array([latents.min(axis=0), latents.max(axis=0)], dtype=float),
            None if times is None or steady else np.array([times.min(), times.max()]),
            snapshots.parameters,
            latents.astype(float) if steady else None,
        )
        start = latents.mean(axis=0) if steady else self.encode(np.zeros(self.n_dofs))
        return replace(
            self, _initial_latent=start.astype(float), _steady=steady, _coverage=coverage
        )
