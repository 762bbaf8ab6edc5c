"""The trial manifold, on which a reduced model's states lie.

    x = x_ref + g(z),    with    x_ref = x^0 - g(z^0)

so that every initial state x^0 is met exactly. Here g is `decoder`, z^0 is `initial_latent`, and
g(z^0) is `origin`. A manifold that `is_absolute` has no x_ref, and x = g(z).

A solve does not call `decode` or `jacobian`, which are for users. It cuts the decoder down to its
sample, and runs that decoder's `jet_graph` itself.

Source: Lee and Carlberg, sections 3.1 and 4.3.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike

from fastrom._models.sample import Part
from fastrom._onnx.flops import LayerCost
from fastrom._onnx.graph import network_dtype
from fastrom._onnx.runtime import Session
from fastrom._programs.folding import FactoredSums
from fastrom._support.layout import Layout
from fastrom._support.paths import PathLike, replacing

from .coverage import Coverage
from .decoders import Decoder
from .nearest import nearest_latents, search_latents
from .sessions import DecoderSessions
from .snapshots import Snapshots
from .stacks import checked_stack, map_in_blocks
from .time_parameter_coordinates import TimeParameterCoordinates
from .view import View, checked_out, lift

VARIATION_POINTS = 8  # the random latent states that `variation` is estimated from


@dataclass(frozen=True, eq=False, repr=False)
class Manifold:
    """A decoder g from latent coordinates to a state's offset from the initial state.

    `pod`, `fastrom_training.train` and `manifold_from_onnx` make one. Trained on steady solutions,
    or with the architecture "coordinate", it decodes to the states themselves.

    Attributes
    ----------
    architecture : str
        Such as "pod", "factored" or "conv".
    training : dict
        A report of how it was fitted.
    """

    architecture: str
    decoder: Decoder
    layout: Layout
    initial_latent: np.ndarray  # (dim,)
    encoder: onnx.ModelProto | None = None  # With a basis, it takes the coefficients in that.
    channel_scale: np.ndarray | None = None  # basis / scale has orthonormal columns
    steady: bool = False  # whether it was trained on steady solutions
    coverage: Coverage | None = None
    training: dict[str, Any] = field(default_factory=dict)
    time_parameter_coordinates: TimeParameterCoordinates | None = None  # if z is t and mu

    @cached_property
    def dim(self) -> int:
        """The number of latent coordinates."""
        return self.decoder.shape[1]

    @property
    def n_dofs(self) -> int:
        """The unknowns in a state."""
        return self.layout.n_dofs

    def decode(
        self, z: ArrayLike, *, dtype: DTypeLike | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Evaluate g.

        Parameters
        ----------
        z : array_like
            A latent state, or a stack of them.
        dtype : dtype, optional
            "float64", the default, or "float32", which is faster.
        out : ndarray, optional
            A C-contiguous array to fill, which spares allocating one.

        Returns
        -------
        ndarray
            (..., n_dofs)

        Raises
        ------
        InputError
            If the last axis has another length.
        """
        latents = checked_stack(z, "z", self.dim)
        out = checked_out(out, dtype, (*latents.shape[:-1], self.n_dofs))
        basis = self.decoder.basis
        if basis is None:
            out[...] = self._whole_states(latents)
        else:
            features = self._sessions.features(latents.reshape(-1, self.dim))
            lift(features, basis, reference=0.0, out=out.reshape(len(features), self.n_dofs))
        return out

    def jacobian(self, z: ArrayLike) -> np.ndarray:
        """Evaluate dg/dz.

        Parameters
        ----------
        z : array_like
            A latent state, or a stack of them.

        Returns
        -------
        ndarray
            (..., n_dofs, dim)

        Raises
        ------
        InputError
            If the last axis has another length.
        """

        def jacobians(latents: np.ndarray) -> np.ndarray:
            tangents = self.jets(latents)[1:]
            return tangents.transpose(1, 2, 0)

        stack = checked_stack(z, "z", self.dim)
        return map_in_blocks(jacobians, stack, (self.n_dofs, self.dim), self.n_dofs)

    def encode(self, x: ArrayLike) -> np.ndarray:
        """Find latent coordinates.

        Parameters
        ----------
        x : array_like
            A state as `decode` gives it, or a stack of them.

        Returns
        -------
        ndarray
            (..., dim)

        Raises
        ------
        InputError
            If the last axis has another length.
        """
        stack = checked_stack(x, "x", self.n_dofs)
        return map_in_blocks(self._encode_block, stack, (self.dim,), self.n_dofs)

    def export_onnx(self, path: PathLike) -> None:
        """Write one standard graph from `latent` to `value` and `jacobian`.

        Parameters
        ----------
        path : path-like
            The file.

        Raises
        ------
        FastromError
            If the file cannot be written. An older file is then left intact.
        """
        with replacing(path) as temporary:
            temporary.write_bytes(self.decoder.jacobian_graph().SerializeToString())

    def flops(self) -> list[LayerCost]:
        """Count the floating-point operations in one value of g.

        Returns
        -------
        list of tuple
            `(layer, outputs, flops)` for each layer.
        """
        return self.decoder.costs()

    def __repr__(self) -> str:
        return f"<Manifold: {self.architecture}, dim {self.dim}, {self.n_dofs} unknowns>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves out the cached sessions, which do not pickle.
        return Manifold, tuple(getattr(self, entry.name) for entry in fields(self))

    # The rest is not public. First, where a solve starts and may go.

    @property
    def is_absolute(self) -> bool:
        """Whether g gives whole states, rather than offsets from the initial one."""
        return self.steady or self.time_parameter_coordinates is not None

    @cached_property
    def origin(self) -> np.ndarray:
        """What is subtracted from g so that the initial condition holds exactly, (unknown,)."""
        return np.zeros(self.n_dofs) if self.is_absolute else self.decode(self.initial_latent)

    def starts(self, mus: np.ndarray) -> np.ndarray:
        """The first latent states, (member, dim), of solves at `mus`, (member, parameter)."""
        if self.time_parameter_coordinates is not None:
            return self.time_parameter_coordinates.starts(mus)
        if self.steady and self.coverage is not None:
            return np.array([self.coverage.steady_guess(mu) for mu in mus])
        return np.tile(self.initial_latent, (len(mus), 1))

    @property
    def n_free(self) -> int:
        """The number of leading latent coordinates that a projection moves.

        Where they are the time and the parameters, only the time moves. A later time and a faster
        front look alike, so with both free the iteration would wander.
        """
        if self.time_parameter_coordinates is not None and not self.steady:
            return 1
        return self.dim

    @property
    def latent_box(self) -> np.ndarray:
        """The trained range of each latent coordinate, (2, dim), or a guess at it."""
        if self.coverage is None:
            return self.initial_latent + np.array([[-1.0], [1.0]])
        return self.coverage.latent_box

    def variation(self, part: Part) -> np.ndarray:
        """About how far each entry of `part` gets from its start, within the trained range."""
        low, high = self.latent_box
        shares = np.random.default_rng(0).random((VARIATION_POINTS, self.dim))
        offsets = np.nan_to_num(self.offsets(low + (high - low) * shares, part))
        if self.time_parameter_coordinates is None or self.channel_scale is None:
            return np.sqrt(np.mean(offsets**2, axis=0))
        # A front may reach an entry in none of these states, and then move it by a whole jump.
        spread = offsets.std(axis=0)
        floor = self.channel_scale[self.layout.quantity_of(part.stencil)]
        spread[: floor.size] = np.maximum(spread[: floor.size], floor)
        return spread

    def covering(self, snapshots: Snapshots, latents: np.ndarray | None = None) -> "Manifold":
        """This manifold, with the trained ranges and the initial latent state of `snapshots`.

        `latents`, (snapshot, dim), spares encoding them. Offsets start at the encoding of zero.
        """
        if latents is None:
            latents = self.latents_of(snapshots)
        coverage = Coverage.of(snapshots, latents)
        if snapshots.steady or self.time_parameter_coordinates is not None:
            start = latents.mean(axis=0)
        else:
            start = self.encode(np.zeros(self.n_dofs))
        return replace(
            self, initial_latent=start.astype(float), steady=snapshots.steady, coverage=coverage
        )

    # Decoding.

    @cached_property
    def digest(self) -> bytes:
        """A hash that is equal only for equal decoders."""
        return self.decoder.digest

    @cached_property
    def leverage(self) -> np.ndarray:
        """The squared length of each row of the basis, (unknown,). Without a basis, ones."""
        basis = self.decoder.basis
        return np.ones(self.n_dofs) if basis is None else np.einsum("ij,ij->i", basis, basis)

    @cached_property
    def jets(self) -> Session:
        """The function from latent states, (batch, dim), to g's jet, (1 + dim, batch, unknown)."""
        return self._sessions.jets

    def offsets(self, latents: np.ndarray, part: Part | None = None) -> np.ndarray:
        """g(z) - origin, (batch, part), from latent states, (batch, dim)."""
        return self.on(part).states(latents, reference=0.0)

    def on(self, part: Part | None) -> View:
        """A view that decodes `part`, or with None all unknowns.

        A decoder that can be sampled computes only the part.
        """
        basis = self.decoder.basis
        if basis is not None:
            on_part = basis if part is None else part.of(basis)
            return View(self._centred_features, self._sessions.feature_jets, basis=on_part)
        reads_whole_mesh = part is not None and isinstance(part.sums, FactoredSums)
        if self.decoder.is_pointwise and not reads_whole_mesh:
            return self._pointwise_view(part)
        return View(lambda z: self._whole_states(z) - self.origin, self.jets, part=part)

    def _pointwise_view(self, part: Part | None) -> View:
        @cache
        def jet_session() -> Session:  # Most views are never asked for derivatives.
            if part is None:
                return self.jets
            return Session(self.decoder.on_part(part).jet_graph())

        return View(partial(self.decoder.values, part=part), lambda z: jet_session()(z))

    @cached_property
    def _sessions(self) -> DecoderSessions:
        return DecoderSessions(self.decoder)

    def _whole_states(self, z: ArrayLike) -> np.ndarray:
        """g, (..., unknown), from the decoder's own graph."""
        stack = checked_stack(z, "z", self.dim)
        return map_in_blocks(self._sessions.values, stack, (self.n_dofs,), self.n_dofs)

    def _centred_features(self, latents: np.ndarray) -> np.ndarray:
        """The features whose product with the basis is g(z) - origin, (batch, feature)."""
        return self._sessions.features(latents) - self._feature_origin

    @cached_property
    def _feature_origin(self) -> np.ndarray | float:
        return 0.0 if self.steady else self._sessions.features(self.initial_latent[None])[0]

    # Encoding.

    def latents_of(self, snapshots: Snapshots, rows: np.ndarray | None = None) -> np.ndarray:
        """The latent states, (row, dim), of the snapshots at rising row numbers, or of all."""
        chosen = np.arange(snapshots.n_snapshots) if rows is None else rows
        if self.time_parameter_coordinates is not None:
            TimeParameterCoordinates.of(snapshots)  # They must have times and parameters.
            return self.time_parameter_coordinates.latents(snapshots, chosen)
        latents = []
        for span in snapshots.spans(0, chosen.size):
            states = snapshots.centred(span if rows is None else rows[span])
            latents.append(self.encode(states))
        return np.concatenate(latents)

    @property
    def encoding_matrix(self) -> np.ndarray:
        """What `encode` multiplies by on a linear basis, (dim, unknown)."""
        assert self.decoder.basis is not None
        squares = 1.0 if self.channel_scale is None else self.layout.spread(self.channel_scale**2)
        return self.decoder.basis.T / squares

    def _encode_block(self, x: np.ndarray) -> np.ndarray:
        """(batch, dim) from (batch, unknown), by the basis and the encoder, or else by a search."""
        basis = self.decoder.basis
        if basis is None and self.encoder is None:
            return self._nearest_latents(x)
        if basis is not None:
            if self.channel_scale is not None:
                x = x / self.layout.spread(self.channel_scale**2)
            x = x.astype(basis.dtype, copy=False) @ basis
        if self.encoder is None:
            return x
        return self._encoder_session(x.astype(network_dtype(self.encoder), copy=False))

    def _nearest_latents(self, x: np.ndarray) -> np.ndarray:
        if self.decoder.is_pointwise:
            return search_latents(self.on, x, self.latent_box)
        guesses = np.tile(self.initial_latent, (len(x), 1))
        return nearest_latents(self.jets, x + self.origin, guesses)

    @cached_property
    def _encoder_session(self) -> Session:
        assert self.encoder is not None
        return Session(self.encoder)
