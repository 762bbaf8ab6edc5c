"""The trial manifold."""

from collections.abc import Callable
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
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.paths import PathLike, replacing

from .coverage import Coverage
from .decoders import Decoder
from .nearest import nearest_latents
from .snapshots import Snapshots
from .time_parameter_coordinates import TimeParameterCoordinates
from .view import View, checked_out, lift

VALUES_PER_CALL = 2**20
SEARCHED_ROWS, SEARCHED_POINTS = 4096, 400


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
    initial_latent: np.ndarray
    encoder: onnx.ModelProto | None = None
    channel_scale: np.ndarray | None = None  # basis / scale has orthonormal columns
    steady: bool = False
    coverage: Coverage | None = None
    training: dict[str, Any] = field(default_factory=dict)
    time_parameter_coordinates: TimeParameterCoordinates | None = None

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
        latents = _stack(z, "z", self.dim)
        out = checked_out(out, dtype, (*latents.shape[:-1], self.n_dofs))
        rows, basis = latents.reshape(-1, self.dim), self.decoder.basis
        if basis is None:
            out[...] = self._map(self._values, latents, "z", self.dim, self.n_dofs)
        else:
            features = rows if self.decoder.is_affine else self._features(rows)
            lift(features, basis, 0.0, out.reshape(len(rows), self.n_dofs))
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

        def evaluate(batch: np.ndarray) -> np.ndarray:
            return self.jets(batch)[1:].transpose(1, 2, 0)

        return self._map(evaluate, z, "z", self.dim, self.n_dofs, self.dim)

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
        return self._map(self._encode, x, "x", self.n_dofs, self.dim)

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

    @property
    def encoding_matrix(self) -> np.ndarray:
        """What `encode` multiplies by, on a linear basis."""
        assert self.decoder.basis is not None
        squares = 1.0 if self.channel_scale is None else self.layout.spread(self.channel_scale**2)
        return self.decoder.basis.T / squares

    @cached_property
    def leverage(self) -> np.ndarray:
        """The squared length of each row of the basis."""
        basis = self.decoder.basis
        return np.ones(self.n_dofs) if basis is None else np.einsum("ij,ij->i", basis, basis)

    @cached_property
    def digest(self) -> bytes:
        """Equal only for equal decoders."""
        return self.decoder.digest

    @cached_property
    def _values(self) -> Callable[[np.ndarray], np.ndarray]:
        if self._is_pointwise:
            return partial(self.decoder.values, part=None)
        return Session(self.decoder.value_graph())

    @cached_property
    def jets(self) -> Session:
        return Session(self.decoder.jet_graph())

    @cached_property
    def _encoder_session(self) -> Session:
        assert self.encoder is not None
        return Session(self.encoder)

    @cached_property
    def origin(self) -> np.ndarray:
        """What is subtracted from g so that the initial condition holds exactly."""
        return np.zeros(self.n_dofs) if self.is_absolute else self.decode(self.initial_latent)

    @cached_property
    def _features(self) -> Session:
        return Session(replace(self.decoder, basis=None).value_graph())

    @cached_property
    def _feature_origin(self) -> np.ndarray | float:
        return 0.0 if self.steady else self._features(self.initial_latent[None])

    def offsets(self, latents: np.ndarray, part: Part | None = None) -> np.ndarray:
        """g - origin for a stack of latent states."""
        return self.on(part).states(latents, 0.0)

    def on(self, part: Part | None) -> View:
        """With a basis, only the part is ever computed."""
        basis = self.decoder.basis
        if self._is_pointwise and not isinstance(part and part.sums, FactoredSums):
            jets = cache(
                lambda: Session(self.decoder.on_part(part).jet_graph()) if part else self.jets
            )
            return View(partial(self.decoder.values, part=part), lambda z: jets()(z), None, None)
        if basis is None:
            return View(
                lambda z: self._map(self._values, z, "z", self.dim, self.n_dofs) - self.origin,
                self.jets,
                None,
                part,
            )
        return View(
            self._centred_features,
            self._feature_jets,
            basis if part is None else part.of(basis),
            None,
        )

    def _centred_features(self, latents: np.ndarray) -> np.ndarray:
        if self.decoder.is_affine:
            return latents - (0.0 if self.steady else self.initial_latent)
        return self._features(latents) - self._feature_origin

    def _feature_jets(self, latents: np.ndarray) -> np.ndarray:
        if self.decoder.is_affine:
            return np.concatenate(
                [latents[None], np.tile(np.eye(self.dim)[:, None], (1, len(latents), 1))]
            )
        return self._feature_jet_session(latents)

    @cached_property
    def _feature_jet_session(self) -> Session:
        return Session(replace(self.decoder, basis=None).jet_graph())

    @property
    def latent_box(self) -> np.ndarray:
        """The trained range of each latent coordinate, or a guess at it."""
        if self.coverage is None:
            return self.initial_latent + np.array([[-1.0], [1.0]])
        return self.coverage.latent_box

    def variation(self, part: Part) -> np.ndarray:
        """About how far each entry of `part` gets from its start, within the trained range."""
        low, high = self.latent_box
        points = low + (high - low) * np.random.default_rng(0).random((8, self.dim))
        moves = np.nan_to_num(self.offsets(points, part))
        if self.time_parameter_coordinates is None or self.channel_scale is None:
            return np.sqrt(np.mean(moves**2, axis=0))
        # A front may reach an entry in none of these states, and then move it by a whole jump.
        spread, floor = moves.std(axis=0), self.channel_scale[self.layout.quantity_of(part.stencil)]
        spread[: floor.size] = np.maximum(spread[: floor.size], floor)
        return spread

    def _encode(self, x: np.ndarray) -> np.ndarray:
        basis = self.decoder.basis
        if basis is not None:
            if self.channel_scale is not None:
                x = x / self.layout.spread(self.channel_scale**2)
            x = x.astype(basis.dtype, copy=False) @ basis
        if self.encoder is not None:
            return self._encoder_session(x.astype(network_dtype(self.encoder), copy=False))
        if basis is not None:
            return x
        if self._is_pointwise:
            return self._search(x)
        guesses = np.tile(self.initial_latent, (len(x), 1))
        return nearest_latents(self.jets, x + self.origin, guesses)

    def _search(self, x: np.ndarray) -> np.ndarray:
        """From the nearest of many points of the manifold, on a spread of the unknowns."""
        rng, (low, high) = np.random.default_rng(0), self.latent_box
        part = Part(np.sort(rng.permutation(self.n_dofs)[:SEARCHED_ROWS]))
        view, tried = self.on(part), low + (high - low) * rng.random((SEARCHED_POINTS, self.dim))
        from scipy.spatial.distance import cdist  # slow to import

        nearest = cdist(x[:, part.stencil], view.features(tried)).argmin(axis=1)
        return nearest_latents(view.feature_jets, x[:, part.stencil], tried[nearest])

    def latents_of(self, snapshots: Snapshots, rows: np.ndarray | None = None) -> np.ndarray:
        """Of the snapshots at rising row numbers, or of all."""
        chosen = np.arange(snapshots.n_snapshots) if rows is None else rows
        if self.time_parameter_coordinates is not None:
            TimeParameterCoordinates.of(snapshots)  # They must have times and parameters.
            return self.time_parameter_coordinates.latents(snapshots, chosen)
        return np.concatenate(
            [
                self.encode(snapshots.centred(span if rows is None else rows[span]))
                for span in snapshots.spans(0, chosen.size)
            ]
        )

    def starts(self, mus: np.ndarray) -> np.ndarray:
        """Where the solves at these parameters begin."""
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
    def is_absolute(self) -> bool:
        """Whether g gives whole states, rather than offsets from the initial one."""
        return self.steady or self.time_parameter_coordinates is not None

    @property
    def _is_pointwise(self) -> bool:
        return self.decoder.basis is None and self.decoder.can_sample

    def _map(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        value: ArrayLike,
        name: str,
        width: int,
        *result: int,
    ) -> np.ndarray:
        array = _stack(value, name, width)
        rows = array.reshape(-1, width)
        out = np.empty((len(rows), *result))
        step = int(np.clip(VALUES_PER_CALL // self.n_dofs, 32, 256))
        for first in range(0, len(rows), step):
            out[first : first + step] = function(rows[first : first + step])
        return out.reshape(*array.shape[:-1], *result)

    def covering(self, snapshots: Snapshots, latents: np.ndarray | None = None) -> "Manifold":
        """This manifold, anchored at the encoding of zero and knowing what it was fitted to."""
        if latents is None:
            latents = self.latents_of(snapshots)
        times, steady = snapshots.times, snapshots.steady
        coverage = Coverage(
            np.array([latents.min(axis=0), latents.max(axis=0)], dtype=float),
            None if times is None or steady else np.array([times.min(), times.max()]),
            snapshots.parameters,
            latents.astype(float) if steady else None,
            snapshots.input_box,
        )
        start = (
            latents.mean(axis=0)
            if steady or self.time_parameter_coordinates
            else self.encode(np.zeros(self.n_dofs))
        )
        return replace(self, initial_latent=start.astype(float), steady=steady, coverage=coverage)


def _stack(value: ArrayLike, name: str, width: int) -> np.ndarray:
    array = checks.finite_array(value, name)
    if array.ndim == 0 or array.shape[-1] != width:
        raise InputError(f"{name} has shape {array.shape}; its last axis must have {width}")
    return array
