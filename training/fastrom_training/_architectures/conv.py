"""The paper's convolutional autoencoder, with its restriction and scaling."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from fastrom._manifolds.decoders.product import Product
from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.pod import RANK_TOLERANCE, require_rank
from fastrom._manifolds.snapshots import Snapshots
from fastrom._onnx.flops import LayerCost, record_costs
from fastrom._onnx.graph import Graph
from fastrom_training._export import add_decoder, add_encoder
from fastrom_training._networks import ACTIVATIONS, Autoencoder, dense_layers
from fastrom_training._recipe import Recipe

from .base import Architecture

LARGEST_CACHE_BYTES = 2**30
CONVOLUTIONS: dict[int, Any] = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
TRANSPOSED: dict[int, Any] = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}


class Convolutional(Architecture):
    def __init__(self, snapshots: Snapshots, dim: int, recipe: Recipe) -> None:
        self.snapshots, self.dim, self.recipe = snapshots, dim, recipe
        self.layout = layout = snapshots.layout
        self.grid = layout.grid or (layout.n_cells,)
        statistics = snapshots.statistics
        # Each channel goes to [0, 1]. A constant one goes to 0, and comes back exactly.
        self.low = statistics.low
        self.span = (statistics.high - statistics.low) * statistics.varies
        self.per_span = np.divide(1, self.span, out=np.zeros_like(self.span), where=self.span > 0)
        require_rank(dim, _rank_up_to(dim, snapshots))
        self.network = conv_autoencoder(self.grid, layout.n_channels, dim, recipe)
        self._cache = None
        if 4 * snapshots.n_snapshots * snapshots.n_dofs <= LARGEST_CACHE_BYTES:
            self._cache = np.concatenate([self._restrict(c) for _, c in snapshots.chunks()])

    @staticmethod
    def defaults(recipe: Recipe, n_axes: int) -> dict[str, Any]:
        return {
            "learning_rate": 3e-3,
            "batch_size": 32,
            "activation": "elu",
            "hidden": (),
            "kernel_size": {1: 25, 2: 5, 3: 3}[n_axes],
            "strides": (2,) + (4 if n_axes == 1 else 2,) * (len(recipe.encoder_filters) - 1),
        }

    def _restrict(self, centred: np.ndarray) -> np.ndarray:
        scaled = (self.layout.by_cell(centred) - self.low) * self.per_span
        return scaled.swapaxes(1, 2).astype(np.float32).reshape(len(centred), -1, *self.grid)

    def _inputs(self, rows: np.ndarray) -> Tensor:
        if self._cache is None:
            return self.tensor(self._restrict(self.snapshots.centred(rows)))
        return self.tensor(self._cache[rows])

    def errors(self, rows: np.ndarray) -> Tensor:
        x = self._inputs(rows)
        return self.network(x) - x

    def encode(self, rows: np.ndarray) -> Tensor:
        return self.network.encoder(self._inputs(rows))

    def decode(self, z: Tensor) -> Tensor:
        by_cell = self.network.decoder(z).flatten(2).transpose(1, 2)
        by_cell = by_cell * self.tensor(self.span) + self.tensor(self.low)
        return torch.flatten(by_cell.transpose(1, 2) if self.layout.channels_first else by_cell, 1)

    def export(self) -> Manifold:
        return Manifold(
            "conv",
            Product(self._decoder_graph()),
            self.layout,
            np.zeros(self.dim),
            self._encoder_graph(),
            self.snapshots.statistics.scale,
        )

    def _decoder_graph(self) -> onnx.ModelProto:
        graph, layout = Graph(self.recipe.dtype), self.layout
        x, places, costs = add_decoder(graph, self.network.decoder, "latent", self.span, self.low)
        assert places is not None
        x = graph.op("Reshape", x, graph.integers([0, -1, layout.n_channels]))
        assert self.recipe.strides is not None
        if places.ndim > 1 or places.size % self.recipe.strides[0]:
            x = graph.op("Gather", x, graph.integers(places.ravel()), axis=1)
        if layout.channels_first:
            x = graph.op("Transpose", x, perm=[0, 2, 1])
        x = graph.op("Reshape", x, graph.integers([0, layout.n_dofs]))
        model = graph.model(
            {"latent": ["batch", self.dim]}, {"value": (x, ["batch", layout.n_dofs])}
        )
        record_costs(model, [*costs, LayerCost("scaling", layout.n_dofs, 2 * layout.n_dofs)])
        return model

    def _encoder_graph(self) -> onnx.ModelProto:
        graph, layout = Graph(np.float32), self.layout
        x = "state"
        if not layout.channels_first:
            x = graph.op("Reshape", x, graph.integers([0, -1, layout.n_channels]))
            x = graph.op("Transpose", x, perm=[0, 2, 1])
        x = graph.op("Reshape", x, graph.integers([0, layout.n_channels, *self.grid]))
        per_channel = (-1, *[1] * len(self.grid))
        x = graph.op("Sub", x, graph.constant(self.low.reshape(per_channel)))
        x = graph.op("Mul", x, graph.constant(self.per_span.reshape(per_channel)))
        x = add_encoder(graph, self.network.encoder, x)
        return graph.model(
            {"state": ["batch", layout.n_dofs]}, {"latent": (x, ["batch", self.dim])}
        )


def _rank_up_to(dim: int, snapshots: Snapshots) -> int:
    scale = snapshots.layout.spread(snapshots.statistics.scale)
    directions = np.random.default_rng(0).standard_normal((snapshots.n_dofs, dim)) / scale[:, None]
    sketch = np.concatenate([chunk @ directions for _, chunk in snapshots.chunks()])
    return int(np.linalg.matrix_rank(sketch, rtol=RANK_TOLERANCE))


def conv_autoencoder(
    grid: tuple[int, ...], n_channels: int, dim: int, recipe: Recipe
) -> Autoencoder:
    """The paper's network, on arrays (batch, channel, *grid) of any size."""
    assert recipe.strides and recipe.kernel_size
    activation, size = ACTIVATIONS[recipe.activation], recipe.kernel_size
    grids = [grid]
    encoder: list[nn.Module] = []
    filters = pairwise([n_channels, *recipe.encoder_filters])
    for (inputs, outputs), stride in zip(filters, recipe.strides, strict=True):
        encoder += [CONVOLUTIONS[len(grid)](inputs, outputs, size, stride, size // 2), activation()]
        grids.append(tuple(-(-n // stride) for n in grids[-1]))
    coarsest = (recipe.encoder_filters[-1], *grids[-1])
    encoder += [nn.Flatten(), nn.Linear(math.prod(coarsest), dim)]
    if not recipe.linear_latent:
        encoder.append(activation())

    decoder = dense_layers([dim, *(recipe.hidden or ()), math.prod(coarsest)], recipe)
    decoder.append(nn.Unflatten(1, coarsest))
    filters = pairwise([coarsest[0], *recipe.decoder_filters, n_channels])
    levels = zip(filters, recipe.strides[::-1], grids[-2::-1], strict=True)
    for (inputs, outputs), stride, target in levels:
        extra = tuple((n - 1) % stride for n in target)
        layer = TRANSPOSED[len(grid)](inputs, outputs, size, stride, size // 2, extra)
        decoder += [activation(), layer]
    return Autoencoder(encoder, decoder)
