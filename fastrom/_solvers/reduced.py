"""A reduced model as a problem for the time loop: decode, evaluate the model, project.

    x = x_ref + g(z),    x_ref = x0(mu) - g(z0)

Source: Lee and Carlberg, sections 3.1 and 4.3.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._models.base import Batch, Model, Operation, Sample
from fastrom._onnx.runtime import Session
from fastrom._support import checks
from fastrom._support.jit import bind, csr_arrays, kernel, multiply_sparse, set_scaled
from fastrom._support.layout import Layout
from fastrom._support.memory import require_memory

from .projections.base import Jets, Projection
from .projections.dense import Gauge
from .state import FROM_PREVIOUS, PENALISED, UNDAMPED, Trial
from .time_loop import Problem

# An average over more unknowns than this could hide the error of one of them.
MOST_AVERAGED = 100


@dataclass(frozen=True)
class Online:
    """What every solve of a reduced model shares. With a sample, nothing here has size N."""

    projection: Projection
    session: Session  # the decoder's jet on the stencil
    dtype: np.dtype  # of the session; casting in a kernel is cheaper than in the graph
    sample: Sample
    origin: np.ndarray | None  # g of the initial latent state; None leaves g as it is
    mass: sp.csr_matrix | None  # (row, stencil)
    layout: Layout
    scales: np.ndarray  # how far each unknown of the stencil varies over the manifold
    precision: float  # the round-off of the decoder or of the model, whichever is larger
    is_affine: bool

    def gauge(self, floor: np.ndarray | None) -> Gauge:
        """`floor` is atol / tolerance. Without it, a declared channel shares one scale."""
        rows = self.sample.rows
        squares = (self.scales[: rows.size] + (0 if floor is None else floor[rows])) ** 2
        if floor is None and self.layout.is_declared:
            channels = self.layout.channel_of(rows)
            squares = np.bincount(channels, squares)[channels] * self.layout.n_channels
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

    def references(self, mus: np.ndarray) -> np.ndarray:
        """x_ref on the stencil, for each parameter."""
        if self.origin is None:
            return np.zeros((len(mus), self.sample.stencil.size))
        return np.array([self.sample.initial_state(mu) for mu in mus]) - self.origin

    def bind_jets(
        self, batch: Batch, latents: np.ndarray, references: np.ndarray
    ) -> tuple[list[Operation], Jets]:
        """Operations that evaluate `latents`, and the jets they fill: x, M x and f."""
        shape = (1 + latents.shape[1], len(latents))
        require_memory(
            32 * shape[0] * shape[1] * self.sample.stencil.size,
            f"a batch of {len(latents):,} solves",
            "lower batch_size",
        )
        states = mass_states = np.zeros((*shape, self.sample.stencil.size))
        velocities = np.zeros((*shape, self.sample.rows.size))
        inputs, jet = (np.zeros(array.shape, self.dtype) for array in (latents, states))
        operations: list[Operation] = [
            bind(set_scaled, 1.0, latents.reshape(-1), inputs.reshape(-1)),
            self.session.bind(inputs, jet),
            bind(_add_reference, jet.reshape(-1), references.reshape(-1), states.reshape(-1)),
            *self.sample.bind(batch, states, velocities, self.scales),
        ]
        if self.mass is not None:
            mass_states = np.zeros_like(velocities)
            operations.append(bind(_apply_mass, *csr_arrays(self.mass), states, mass_states))
        return operations, Jets(states, mass_states, velocities)


class ReducedProblem(Problem):
    default_tolerance = 1e-6

    def __init__(
        self, model: Model, online: Online, start: np.ndarray, references: np.ndarray
    ) -> None:
        self.model = model
        self.online, self.start, self.references = online, start, references
        self.precision = online.precision
        self.state_is_unknown = online.projection.steps_latent_state
        self.n_equations = start.shape[1] if self.state_is_unknown else online.sample.rows.size
        self.n_constraints = online.projection.constraints.shape[0]
        # Away from its data, a curved manifold has roots that mean nothing.
        free = UNDAMPED if online.is_affine else FROM_PREVIOUS
        self.last_attempt = PENALISED if self.n_constraints else free

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        gauge = self.online.default_gauge
        if atol is not None:
            gauge = self.online.gauge(
                checks.absolute_tolerances(atol, self.online.layout) / tolerance
            )
        operations, jets = self.online.bind_jets(batch, trial.point, self.references)
        return [*operations, self.online.projection.bind(trial, jets, gauge, self.precision)]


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
