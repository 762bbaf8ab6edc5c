"""What every solve of a reduced model shares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
from .projections.dense import Gauge, Metric

# An average over more unknowns than this could hide the error of one of them.
MOST_AVERAGED = 100


@dataclass(frozen=True)
class SampledSystem:
    """With a sample, nothing here has size N."""

    projection: Projection
    decoder: Decoder  # on the sample's part of the state, in its own type
    device: str
    sample: Sample
    start: Start | None  # None leaves g as it is
    initial_latent: np.ndarray
    latent_widths: np.ndarray
    mass: sp.csr_matrix | None  # (row, part)
    layout: Layout
    scales: np.ndarray  # how far each entry of the part varies over the manifold
    model_precision: float
    is_steady: bool

    @property
    def precision(self) -> float:
        noise = self.decoder.round_offs * float(np.finfo(self.decoder.dtype).eps)
        return max(noise, self.model_precision)

    @cached_property
    def session(self) -> Session:
        """The decoder's jet."""
        return Session(self.decoder.jet_graph(), self.device)

    @cached_property
    def value_session(self) -> Session:
        return Session(self.decoder.value_graph(), self.device)

    @cached_property
    def origin(self) -> np.ndarray:
        if self.decoder.is_affine:
            return self.decoder.basis @ self.initial_latent
        return self.session(self.initial_latent[None].astype(self.decoder.dtype))[0, 0].astype(
            float
        )

    @cached_property
    def constants(self) -> tuple[np.ndarray, np.ndarray, Any]:
        """On a linear basis: its tangents, M times them, and what the projection makes of them."""
        assert self.decoder.basis is not None
        tangents = masses = np.array(self.decoder.basis.T[:, None], dtype=float, order="C")
        if self.mass is not None:
            masses = np.ascontiguousarray((self.mass @ tangents[:, 0].T).T[:, None])
        return tangents, masses, self.projection.on_constant_tangents(tangents, masses)

    def with_metric(self, metric: Metric) -> "SampledSystem":
        """It shares the decoder's sessions, which are slow to build, and nothing else derived."""
        changed = replace(self, projection=replace(self.projection, metric=metric))
        vars(changed).update({k: v for k, v in vars(self).items() if isinstance(v, Session)})
        return changed

    def references(self, cases: list[Case]) -> np.ndarray:
        """x_ref on the part, for each solve."""
        if self.start is None:
            return np.zeros((len(cases), self.sample.part.width))
        return np.array([self.start.value(case) for case in cases]) - self.origin

    def gauge(self, floor: np.ndarray | None) -> Gauge:
        """`floor` is atol / tolerance. Without it, a declared channel shares one scale."""
        rows = self.sample.rows
        squares = (self.scales[: rows.size] + (0 if floor is None else floor[rows])) ** 2
        if floor is None and self.layout.is_declared:
            channels = self.layout.quantity_of(rows)
            squares = np.bincount(channels, squares)[channels] * self.layout.n_quantities
        else:
            squares *= min(rows.size, MOST_AVERAGED)
        weights = np.divide(1, squares, out=np.zeros(rows.size), where=squares > 1e-280)
        if self.mass is None:
            return Gauge(weights, weights)
        masses = self.mass.diagonal() ** 2
        return Gauge(weights, np.divide(weights, masses, out=np.zeros(rows.size), where=masses > 0))

    @cached_property
    def default_gauge(self) -> Gauge:
        return self.gauge(None)

    def new_jets(self, count: int) -> Jets:
        shape, width = (1 + self.initial_latent.size, count), self.sample.part.width
        require_memory(
            32 * shape[0] * count * width, f"a batch of {count:,} solves", "lower batch_size"
        )
        states, velocities = np.zeros((*shape, width)), np.zeros((*shape, self.sample.rows.size))
        return Jets(states, states if self.mass is None else np.zeros_like(velocities), velocities)

    def bind_decoder(
        self, latents: np.ndarray, references: np.ndarray, states: np.ndarray, session: Any = None
    ) -> list[Operation]:
        # Casting in a kernel is cheaper than in the graph.
        inputs, jet = (np.zeros(array.shape, self.decoder.dtype) for array in (latents, states))
        return [
            bind(_add_reference, latents.reshape(-1), np.empty(0), inputs.reshape(-1)),
            (session or self.session).bind(inputs, jet),
            bind(_add_reference, jet.reshape(-1), references.reshape(-1), states.reshape(-1)),
        ]

    def bind_model(self, batch: Batch, jets: Jets) -> list[Operation]:
        operations = self.sample.bind(batch, jets.states, jets.velocities, self.scales)
        return operations + self.bind_mass(jets.states, jets.mass_states)

    def bind_mass(self, states: np.ndarray, out: np.ndarray) -> list[Operation]:
        return [] if self.mass is None else [bind(_apply_mass, *csr_arrays(self.mass), states, out)]

    def bind_jets(
        self, batch: Batch, latents: np.ndarray, references: np.ndarray
    ) -> tuple[list[Operation], Jets]:
        """Operations that evaluate `latents`, and the jets that they fill."""
        jets = self.new_jets(len(latents))
        return [
            *self.bind_decoder(latents, references, jets.states),
            *self.bind_model(batch, jets),
        ], jets


@kernel
def _add_reference(jet: np.ndarray, references: np.ndarray, states: np.ndarray) -> None:
    """On flattened jets, which start with their values."""
    for i in range(states.size):
        states[i] = jet[i]
    for i in range(references.size):
        states[i] += references[i]


@kernel
def _apply_mass(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, jet: np.ndarray, out: np.ndarray
) -> None:
    for j in range(out.shape[0]):
        for b in range(out.shape[1]):
            multiply_sparse(indptr, indices, values, jet[j, b], out[j, b])
