"""The coordinate decoder: a function of position, with the time and the parameters for z.

    g(z)_i = trunk(head(z), x_i),    z = (t, mu)

Each snapshot's z is known, so there is no encoder.
"""

import math
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor

from fastrom._manifolds.decoders.coordinate import Coordinate
from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.positions import positions_of
from fastrom._manifolds.snapshots import Snapshots
from fastrom._manifolds.time_parameter_coordinates import TimeParameterCoordinates
from fastrom._models.sample import Part
from fastrom._onnx.graph import Graph
from fastrom._support.errors import InputError
from fastrom_training._recipe import Recipe
from fastrom_training._symbols import Symbol, Transposed
from fastrom_training._verify import verify_decoder

from .base import Architecture
from .front_network import FrontNetwork, HeadBasis
from .point_pool import PointPool

PILOT_STATES = 24  # These show the positions and the size of each channel.
POINTS_VERIFIED = 500

# For the head's polynomial in mu:
HIGHEST_DEGREE = 4
MONOMIALS_PER_RUN = 0.7
MOST_MONOMIALS = 21
MOST_MONOMIALS_IF_STEADY = 84
SPARE_VALUES = 4  # A parameter is bent only if its distinct values exceed the degree by more.

# The defaults, by the number of axes:
WIDTHS = {1: (24, 24), 2: (32, 32, 32), 3: (32, 32, 32)}
FRONTS = {1: 8, 2: 12, 3: 12}


class Pointwise(Architecture):
    """The coordinate decoder, trained on a few points of each snapshot.

    `scale` says for each quantity what counts as a large error, if the caller knows.
    """

    network: FrontNetwork
    is_centred = False

    def __init__(
        self, snapshots: Snapshots, dim: int, recipe: Recipe, scale: np.ndarray | None = None
    ) -> None:
        self.snapshots = snapshots
        self.coordinates = TimeParameterCoordinates.of(snapshots)
        if dim != self.coordinates.dim:
            raise InputError(
                f"dim={dim} does not suit a coordinate decoder, whose latent coordinates are the "
                f"time and the parameters that vary; pass dim={self.coordinates.dim}"
            )
        self.latents = self.coordinates.latents(snapshots, np.arange(snapshots.n_snapshots))

        pilot_rows = np.unique(np.linspace(0, snapshots.n_snapshots - 1, PILOT_STATES).astype(int))
        pilot_states = snapshots.read(pilot_rows)
        # `points` is (point, axis). `unknowns` is (point, channel), and negative where a channel
        # has no value, as on a staggered grid.
        self.points, self.unknowns, periodic = positions_of(snapshots.layout, pilot_states)
        self.scale = _default_scale(snapshots, pilot_states) if scale is None else scale

        # The network gives (value - mean) / unit for each channel.
        channels = [pilot_states[:, unknowns[unknowns >= 0]] for unknowns in self.unknowns.T]
        self.mean = np.array([values.mean() for values in channels])
        self.unit = np.array([values.std() for values in channels])
        quantities = snapshots.layout.quantity_of(self.unknowns.max(axis=0))
        self.pool = PointPool(
            snapshots,
            self.points,
            self.unknowns,
            mean=self.mean,
            unit=self.unit,
            error_scale=self.scale[quantities],
        )

        n_axes = len(periodic)
        hidden = recipe.hidden or WIDTHS[n_axes]
        fronts = recipe.fronts or FRONTS[n_axes]
        self.recipe = replace(recipe, hidden=hidden, fronts=fronts)
        has_time = self.coordinates.span is not None
        basis = _head_basis(self.latents[snapshots.offsets[:-1]], has_time)
        self.network = FrontNetwork(basis, periodic, len(channels), self.recipe)

    @staticmethod
    def defaults(recipe: Recipe, n_axes: int) -> dict[str, Any]:
        return {"learning_rate": 2e-2, "batch_size": 48, "activation": "silu"}

    def errors(self, rows: np.ndarray) -> Tensor:
        batch = self.tensor(self.pool.batch(rows))
        positions, values, weights = batch.split(self.pool.widths, -1)
        return (self.network(self.encode(rows), positions) - values) * weights

    def encode(self, rows: np.ndarray) -> Tensor:
        return self.tensor(self.latents[rows])

    def decode(self, z: Tensor) -> Tensor:
        """The state on the first POINTS_VERIFIED points alone."""
        scaled = self.network(z, self.tensor(self.points[:POINTS_VERIFIED]))
        values = scaled * self.tensor(self.unit) + self.tensor(self.mean)
        return values[:, torch.as_tensor(self.unknowns[:POINTS_VERIFIED] >= 0)]

    def verify(self, manifold: Manifold, rows: np.ndarray, latents: Tensor) -> None:
        unknowns = self.unknowns[:POINTS_VERIFIED]
        decoder = manifold.decoder.on_part(Part(unknowns[unknowns >= 0]))
        verify_decoder(decoder, self.decode, latents)

    def export(self) -> Manifold:
        """The head and the trunk as two graphs, so that the trunk can run on any points."""
        # Each unknown's place among the trunk's flattened outputs.
        has_value = self.unknowns >= 0
        places = np.empty(self.snapshots.n_dofs, np.int64)
        places[self.unknowns[has_value]] = np.flatnonzero(has_value)
        points = self.points.astype(self.recipe.dtype)
        return Manifold(
            "coordinate",
            decoder=Coordinate(self._head_graph(), self._trunk_graph(), points, places),
            layout=self.snapshots.layout,
            initial_latent=np.zeros(self.coordinates.dim),
            channel_scale=self.scale,
            time_parameter_coordinates=self.coordinates,
        )

    def _head_graph(self) -> onnx.ModelProto:
        graph = Graph(self.recipe.dtype)
        code = self.network.head(Symbol(graph, "latent"))
        return graph.model(
            {"latent": ["batch", self.coordinates.dim]},
            {"code": (code.name, ["batch", self.network.code_width])},
        )

    def _trunk_graph(self) -> onnx.ModelProto:
        """The trunk in ONNX, with the inverse of the channels' scaling."""
        graph = Graph(self.recipe.dtype)
        code = Transposed.of(graph, "code", rank=3)
        positions = Transposed.of(graph, "position", rank=2)
        scaled = self.network.trunk(code, positions)
        values = (scaled * torch.tensor(self.unit) + torch.tensor(self.mean)).swapped(rank=3)
        return graph.model(
            {
                "code": ["batch", 1, self.network.code_width],
                "position": ["point", self.points.shape[1]],
            },
            {"value": (values.name, ["batch", "point", len(self.mean)])},
        )


def _default_scale(snapshots: Snapshots, states: np.ndarray) -> np.ndarray:
    """For each quantity, the smaller of its usual scale and its spread in some `states`."""
    usual = snapshots.statistics.scale
    spreads = snapshots.layout.gather(states.T, np.std)
    return np.where(spreads > 0, np.minimum(spreads, usual), usual)


def _head_basis(run_latents: np.ndarray, has_time: bool) -> HeadBasis:
    """The richest head that the runs fix. `run_latents` is each one's first z, (run, dim)."""
    mus = run_latents[:, 1:] if has_time else run_latents
    degree = _degree(mus, MOST_MONOMIALS if has_time else MOST_MONOMIALS_IF_STEADY)
    # A bend has two weights. Values too few to fix them would leave it free in between.
    may_bend = [np.unique(values).size > degree + SPARE_VALUES for values in mus.T]
    if has_time:
        may_bend.insert(0, False)
    return HeadBasis(has_time, degree, may_bend)


def _degree(mus: np.ndarray, most_monomials: int) -> int:
    """The highest degree of a polynomial that the runs at `mus` fix, with some to spare."""
    n_runs, n_parameters = mus.shape
    factors = np.c_[np.ones(n_runs), mus]
    allowed = min(most_monomials, MONOMIALS_PER_RUN * n_runs + 1)
    for degree in range(HIGHEST_DEGREE, 1, -1):
        if math.comb(n_parameters + degree, n_parameters) > allowed:
            continue
        monomials = combinations_with_replacement(range(1 + n_parameters), degree)
        vandermonde = [factors[:, list(monomial)].prod(axis=1) for monomial in monomials]
        singular_values = np.linalg.svd(vandermonde, compute_uv=False)
        if singular_values[-1] > 1e-2 * singular_values[0]:
            return degree
    return 1
