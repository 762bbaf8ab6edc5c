"""A reduced model on its sample: the decoder, the model and the projection, ready to be bound.

The *rows* are the equations that the sample keeps. The *part* is what of the state they read: the
rows' own unknowns, their neighbours, and any sums over the mesh. A *jet* stacks a value with its
derivatives by the p latent coordinates.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.decoders import Decoder
from fastrom._models.sample import Case, Sample, Start
from fastrom._onnx.runtime import Session
from fastrom._support.batch import Batch, Operation
from fastrom._support.jit import bind, csr_arrays, kernel, multiply_sparse
from fastrom._support.layout import Layout
from fastrom._support.memory import require_memory

from .projections.base import Jets, Projection
from .projections.norms import ConvergenceWeights, Metric

# An average over more unknowns than this could hide the error of one of them.
MOST_AVERAGED = 100
SMALLEST_SQUARE = 1e-280  # Below it, an unknown is taken not to vary.
BYTES_PER_JET_ENTRY = 32  # in the three jets and the decoder's own buffer


class LinearBasis(NamedTuple):
    """What is constant on an affine manifold."""

    tangents: np.ndarray  # (p, 1, part)
    mass_tangents: np.ndarray  # (p, 1, row); the tangents themselves without a mass matrix
    precomputed: Any  # what the projection makes of them


@dataclass(frozen=True)
class SampledSystem:
    """What every solve of a reduced model shares. With a sample, nothing here has size N."""

    projection: Projection
    decoder: Decoder  # on the part, in its own precision
    device: str
    sample: Sample
    start: Start | None  # the initial state on the part; None if g gives whole states
    initial_latent: np.ndarray  # (p,)
    n_free: int  # The projection moves so many latent coordinates, and any others stay.
    latent_widths: np.ndarray  # (p,): the range of each coordinate in training
    mass: sp.csr_matrix | None  # (row, part)
    layout: Layout
    scales: np.ndarray  # (part,): how far each entry varies over the manifold
    model_precision: float
    is_steady: bool

    @property
    def precision(self) -> float:
        """The relative round-off of the decoder or of the model, whichever is larger."""
        noise = self.decoder.round_offs * float(np.finfo(self.decoder.dtype).eps)
        return max(noise, self.model_precision)

    @cached_property
    def session(self) -> Session:
        """The onnxruntime session for g and its Jacobian, as one jet."""
        return Session(self.decoder.jet_graph(), self.device)

    @cached_property
    def value_session(self) -> Session:
        """The session for g alone."""
        return Session(self.decoder.value_graph(), self.device)

    @cached_property
    def origin(self) -> np.ndarray:
        """g(z0) on the part."""
        if self.decoder.is_affine:
            return self.decoder.basis @ self.initial_latent
        jet = self.session(self.initial_latent[None].astype(self.decoder.dtype))
        return jet[0, 0].astype(float)

    def references(self, cases: list[Case]) -> np.ndarray:
        """x_ref = x0(mu) - g(z0), (case, part), so that each solve starts exactly at x0."""
        if self.start is None:
            return np.zeros((len(cases), self.sample.part.width))
        return np.array([self.start.value(case) for case in cases]) - self.origin

    @cached_property
    def linear_basis(self) -> LinearBasis:
        assert self.decoder.basis is not None
        tangents = np.array(self.decoder.basis.T[:, None], dtype=float, order="C")
        mass_tangents = tangents
        if self.mass is not None:
            mass_tangents = np.ascontiguousarray((self.mass @ tangents[:, 0].T).T[:, None])
        precomputed = self.projection.on_constant_tangents(tangents, mass_tangents)
        return LinearBasis(tangents, mass_tangents, precomputed)

    def with_metric(self, metric: Metric) -> "SampledSystem":
        """A copy with another W. It shares the sessions, which are slow to build."""
        changed = replace(self, projection=replace(self.projection, metric=metric))
        for name, value in vars(self).items():
            if isinstance(value, Session):
                vars(changed)[name] = value
        return changed

    def convergence_weights(self, floor: np.ndarray | None) -> ConvergenceWeights:
        """Weights that make a change relative to how far each row's unknown varies.

        `floor`, (unknown,), is atol / tolerance. Without it, a declared channel shares one scale.
        """
        rows = self.sample.rows
        scales = self.scales[: rows.size]
        if floor is None and self.layout.is_declared:
            channels = self.layout.quantity_of(rows)
            squares = np.bincount(channels, scales**2)[channels] * self.layout.n_quantities
        else:
            floors = 0 if floor is None else floor[rows]
            squares = (scales + floors) ** 2 * min(rows.size, MOST_AVERAGED)
        weights = np.divide(1, squares, out=np.zeros(rows.size), where=squares > SMALLEST_SQUARE)
        if self.mass is None:
            return ConvergenceWeights(states=weights, residuals=weights)
        masses = self.mass.diagonal() ** 2
        per_mass = np.divide(weights, masses, out=np.zeros(rows.size), where=masses > 0)
        return ConvergenceWeights(states=weights, residuals=per_mass)

    @cached_property
    def default_convergence_weights(self) -> ConvergenceWeights:
        return self.convergence_weights(None)

    def new_jets(self, count: int) -> Jets:
        """Blank jets for `count` members."""
        depth = 1 + self.initial_latent.size
        width = self.sample.part.width
        require_memory(
            BYTES_PER_JET_ENTRY * depth * count * width,
            f"a batch of {count:,} solves",
            "lower batch_size",
        )
        states = np.zeros((depth, count, width))
        velocities = np.zeros((depth, count, self.sample.rows.size))
        mass_states = states if self.mass is None else np.zeros_like(velocities)
        return Jets(states, mass_states, velocities)

    def bind_decoder(
        self,
        latents: np.ndarray,
        references: np.ndarray,
        states: np.ndarray,
        session: Session | None = None,
    ) -> list[Operation]:
        """Operations that set `states` to x_ref + g(z) and J, at `latents`, (member, p).

        `references` is (member, part). With `value_session`, `states` has that shape too.
        """
        # Casting in a kernel is cheaper than in the graph.
        inputs = np.zeros(latents.shape, self.decoder.dtype)
        decoded = np.zeros(states.shape, self.decoder.dtype)
        return [
            bind(_cast_and_add, latents.reshape(-1), np.empty(0), inputs.reshape(-1)),
            (session or self.session).bind(inputs, decoded),
            bind(_cast_and_add, decoded.reshape(-1), references.reshape(-1), states.reshape(-1)),
        ]

    def bind_model(self, batch: Batch, jets: Jets) -> list[Operation]:
        """Operations that fill the jets of f and of M x from the jet of x."""
        operations = self.sample.bind(batch, jets.states, jets.velocities, self.scales)
        return operations + self.bind_mass(jets.states, jets.mass_states)

    def bind_mass(self, states: np.ndarray, out: np.ndarray) -> list[Operation]:
        """Operations that multiply a jet by M. Without one, `out` is `states` itself."""
        if self.mass is None:
            return []
        return [bind(_apply_mass, *csr_arrays(self.mass), states, out)]

    def bind_jets(
        self, batch: Batch, latents: np.ndarray, references: np.ndarray
    ) -> tuple[list[Operation], Jets]:
        """Operations that evaluate the decoder and the model at `latents`, and their jets."""
        jets = self.new_jets(len(latents))
        decode = self.bind_decoder(latents, references, jets.states)
        return [*decode, *self.bind_model(batch, jets)], jets


@kernel
def _cast_and_add(source: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """Copy a flattened jet, and add `offsets` to its first entries, which are its values."""
    for i in range(out.size):
        out[i] = source[i]
    for i in range(offsets.size):
        out[i] += offsets[i]


@kernel
def _apply_mass(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, jet: np.ndarray, out: np.ndarray
) -> None:
    for j in range(out.shape[0]):
        for member in range(out.shape[1]):
            multiply_sparse(indptr, indices, values, jet[j, member], out[j, member])
