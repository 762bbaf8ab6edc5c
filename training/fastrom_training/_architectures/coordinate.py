"""g(z) as a function of position, with the time and the parameters for z."""

import math
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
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
from .front_network import Freedom, FrontNetwork

POINTS_PER_SNAPSHOT = 48  # in each batch
POOLED, POOL_SIZES = 3_000_000, (240, 4800)  # points that are kept of all snapshots, and of each
STATES_SEEN, POINTS_VERIFIED = 24, 500
HIGHEST_DEGREE, MONOMIALS_PER_RUN, MOST_MONOMIALS = 4, 0.7, 21
SPARE_VALUES = 4
WIDTHS = {1: (24, 24), 2: (32, 32, 32), 3: (32, 32, 32)}
FRONTS = {1: 8, 2: 12, 3: 12}


class Pointwise(Architecture):
    """`scale` says for each quantity what counts as a large error, if the caller knows."""

    network: FrontNetwork
    is_centred = False

    def __init__(
        self, snapshots: Snapshots, dim: int, recipe: Recipe, scale: np.ndarray | None = None
    ) -> None:
        self.snapshots, self.time_parameter_coordinates, layout = (
            snapshots,
            TimeParameterCoordinates.of(snapshots),
            snapshots.layout,
        )
        if dim != self.time_parameter_coordinates.dim:
            raise InputError(
                f"dim={dim} does not suit a coordinate decoder, whose latent coordinates are the "
                f"time and the parameters that vary; pass dim={self.time_parameter_coordinates.dim}"
            )
        seen = snapshots.read(
            np.unique(np.linspace(0, snapshots.n_snapshots - 1, STATES_SEEN).astype(int))
        )
        self.points, self.rows, periodic = positions_of(layout, seen)
        channels = [seen[:, rows[rows >= 0]] for rows in self.rows.T]
        owners, spreads = layout.quantity_of(self.rows.max(axis=0)), layout.gather(seen.T, np.std)
        self.scale = (
            np.where(
                spreads > 0,
                np.minimum(spreads, snapshots.statistics.scale),
                snapshots.statistics.scale,
            )
            if scale is None
            else scale
        )
        self.mean, self.unit = (
            np.array([each.mean() for each in channels]),
            np.array([each.std() for each in channels]),
        )
        self.latents = self.time_parameter_coordinates.latents(
            snapshots, np.arange(snapshots.n_snapshots)
        )
        self.pool = self._pooled(self.scale[owners])

        n_axes, has_time = len(periodic), self.time_parameter_coordinates.span is not None
        self.recipe = replace(
            recipe, hidden=recipe.hidden or WIDTHS[n_axes], fronts=recipe.fronts or FRONTS[n_axes]
        )
        mus = self.latents[snapshots.offsets[:-1], int(has_time) :]
        degree = _degree(mus, MOST_MONOMIALS * (1 if has_time else 4))
        # A bend has two weights. Values too few to fix them would leave it free in between.
        may_bend = [np.unique(each).size > degree + SPARE_VALUES for each in mus.T]
        freedom = Freedom(has_time, degree, [False] * has_time + may_bend)
        self.network = FrontNetwork(freedom, periodic, len(channels), self.recipe)

    @staticmethod
    def defaults(recipe: Recipe, n_axes: int) -> dict[str, Any]:
        return {"learning_rate": 2e-2, "batch_size": 48, "activation": "silu"}

    def _pooled(self, scale: np.ndarray) -> np.ndarray:
        """(snapshot, point, position | values | weights). Half are drawn where the state bends."""
        snapshots, (n, d), rng = self.snapshots, self.points.shape, np.random.default_rng(0)
        size = int(np.clip(POOLED // snapshots.n_snapshots, *POOL_SIZES))
        is_there, unit = self.rows >= 0, np.where(self.unit > 0, self.unit, 1.0)
        neighbours = {}
        for own in is_there.T:
            if own.tobytes() not in neighbours:
                places = self.points[own] * 1.0
                near = KDTree(places).query(
                    places, list(range(2, 2 + min(2 * d, len(places) - 1))) or [1]
                )[1]
                neighbours[own.tobytes()] = np.flatnonzero(own)[near.T]
        pool = np.empty((snapshots.n_snapshots, size, d + 2 * len(scale)), np.float32)
        for span in snapshots.spans():
            for row, state in enumerate(snapshots.read(span), span.start):
                values, odds = state[self.rows.T], np.zeros(n)
                for channel, own, typical in zip(values, is_there.T, scale, strict=True):
                    near, bends = neighbours[own.tobytes()], np.zeros(n)
                    bends[own] = np.abs(channel[own] - channel[near].mean(axis=0)) / typical
                    odds[own] += bends[own] + bends[near].mean(axis=0)
                odds = odds ** (1.0 if d == 1 else 0.5) + 1e-300
                odds = 0.5 + 0.5 * odds / odds.mean()
                chosen = np.searchsorted(
                    np.cumsum(odds), (np.arange(size) + rng.random(size)) * n / size
                ).clip(0, n - 1)
                weights = is_there[chosen] * self.unit / scale / np.sqrt(odds[chosen, None])
                pool[row] = np.c_[
                    self.points[chosen], (values.T[chosen] - self.mean) / unit, weights
                ]
        return pool

    def errors(self, rows: np.ndarray) -> Tensor:
        size, d, count = self.pool.shape[1], self.points.shape[1], len(self.mean)
        draws = np.random.default_rng(rows).random((rows.size, POINTS_PER_SNAPSHOT))
        chosen = ((np.arange(POINTS_PER_SNAPSHOT) + draws) * (size / POINTS_PER_SNAPSHOT)).astype(
            int
        )
        x, values, weights = self.tensor(self.pool[rows[:, None], chosen]).split(
            [d, count, count], -1
        )
        return (self.network(self.encode(rows), x) - values) * weights

    def encode(self, rows: np.ndarray) -> Tensor:
        return self.tensor(self.latents[rows])

    def decode(self, z: Tensor) -> Tensor:
        """On the first points alone."""
        found = self.network(z, self.tensor(self.points[:POINTS_VERIFIED]))
        there = torch.as_tensor(self.rows[:POINTS_VERIFIED] >= 0)
        return (found * self.tensor(self.unit) + self.tensor(self.mean))[:, there]

    def verify(self, manifold: Manifold, rows: np.ndarray, latents: Tensor) -> None:
        first = self.rows[:POINTS_VERIFIED]
        verify_decoder(manifold.decoder.on_part(Part(first[first >= 0])), self.decode, latents)

    def export(self) -> Manifold:
        dtype, width, count = self.recipe.dtype, sum(self.network.sizes.values()), len(self.mean)
        graph = Graph(dtype)
        code = self.network.head(Symbol(graph, "latent"))
        head = graph.model(
            {"latent": ["batch", self.time_parameter_coordinates.dim]},
            {"code": (code.name, ["batch", width])},
        )
        graph = Graph(dtype)
        found = self.network.trunk(
            Transposed.of(graph, "code", 3), Transposed.of(graph, "position", 2)
        )
        found = (found * torch.tensor(self.unit) + torch.tensor(self.mean)).swapped(3)
        trunk = graph.model(
            {"code": ["batch", 1, width], "position": ["point", self.points.shape[1]]},
            {"value": (found.name, ["batch", "point", count])},
        )
        places = np.empty(self.snapshots.n_dofs, np.int64)
        places[self.rows[self.rows >= 0]] = np.flatnonzero(self.rows >= 0)
        decoder = Coordinate(head, trunk, self.points.astype(dtype), places)
        return Manifold(
            "coordinate",
            decoder,
            self.snapshots.layout,
            np.zeros(self.time_parameter_coordinates.dim),
            None,
            self.scale,
            time_parameter_coordinates=self.time_parameter_coordinates,
        )


def _degree(mus: np.ndarray, most: int) -> int:
    """The highest that the runs fix, with some to spare."""
    factors, k = np.c_[np.ones(len(mus)), mus], mus.shape[1]
    for degree in range(HIGHEST_DEGREE, 1, -1):
        if math.comb(k + degree, k) <= min(most, MONOMIALS_PER_RUN * len(mus) + 1):
            powers = combinations_with_replacement(range(1 + k), degree)
            values = np.linalg.svd(
                [factors[:, list(each)].prod(axis=1) for each in powers], compute_uv=False
            )
            if values[-1] > 1e-2 * values[0]:
                return degree
    return 1
