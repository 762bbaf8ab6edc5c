"""The paper's deep convolutional autoencoder.

    encoder    z = dense(convolutions(S(R(x))))
    decoder    g(z) = P(S^-1(transposed convolutions(dense(z))))

x is a snapshot minus the initial state of its run. The restriction R reshapes it into an image,
(channel, *grid), and the prolongation P undoes that. The scaling S takes each channel to [0, 1]:

    S(x) = (x - min) / (max - min),    over all snapshots and cells

Only the layers are trained, and the loss compares the scaled images.

Source: Lee and Carlberg, sections 4.2 and 5.2.
"""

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

LARGEST_CACHE_BYTES = 2**30  # Beyond this, each batch's images are made when it needs them.
# By the number of the grid's axes:
KERNEL_SIZES = {1: 25, 2: 5, 3: 3}
CONVOLUTIONS: dict[int, Any] = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
TRANSPOSED: dict[int, Any] = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}


class Convolutional(Architecture):
    """The convolutional autoencoder, with its restriction and scaling."""

    def __init__(self, snapshots: Snapshots, dim: int, recipe: Recipe) -> None:
        self.snapshots = snapshots
        self.dim = dim
        self.recipe = recipe
        self.layout = snapshots.layout
        self.grid = self.layout.grid or (self.layout.n_cells,)

        # The scaling of each channel. A constant one goes to 0, and comes back exactly.
        statistics = snapshots.statistics
        self.low = statistics.low
        self.span = (statistics.high - statistics.low) * statistics.varies
        self.per_span = np.divide(1, self.span, out=np.zeros_like(self.span), where=self.span > 0)

        require_rank(dim, _rank_up_to(dim, snapshots))
        self.network = conv_autoencoder(self.grid, self.layout.n_channels, dim, recipe)
        self._cache = None
        if 4 * snapshots.n_snapshots * snapshots.n_dofs <= LARGEST_CACHE_BYTES:
            images = [self._scale(self._restrict(chunk)) for _, chunk in snapshots.chunks()]
            self._cache = np.concatenate(images)

    @staticmethod
    def defaults(recipe: Recipe, n_axes: int) -> dict[str, Any]:
        """The paper's activation, kernels and strides."""
        later_stride = 4 if n_axes == 1 else 2
        return {
            "learning_rate": 3e-3,
            "batch_size": 32,
            "activation": "elu",
            "hidden": (),
            "kernel_size": KERNEL_SIZES[n_axes],
            "strides": (2,) + (later_stride,) * (len(recipe.encoder_filters) - 1),
        }

    def errors(self, rows: np.ndarray) -> Tensor:
        images = self._scaled_images(rows)
        return self.network(images) - images

    def encode(self, rows: np.ndarray) -> Tensor:
        return self.network.encoder(self._scaled_images(rows))

    def decode(self, z: Tensor) -> Tensor:
        return self._prolong(self._unscale(self.network.decoder(z)))

    def export(self) -> Manifold:
        return Manifold(
            "conv",
            decoder=Product(self._decoder_graph()),
            layout=self.layout,
            initial_latent=np.zeros(self.dim),
            encoder=self._encoder_graph(),
            channel_scale=self.snapshots.statistics.scale,
        )

    def _scaled_images(self, rows: np.ndarray) -> Tensor:
        """S(R(x)) for some snapshots."""
        if self._cache is None:
            return self.tensor(self._scale(self._restrict(self.snapshots.centred(rows))))
        return self.tensor(self._cache[rows])

    def _restrict(self, states: np.ndarray) -> np.ndarray:
        """R: from states, (batch, unknown), to images, (batch, channel, *grid)."""
        by_channel = self.layout.by_cell(states).swapaxes(1, 2)
        return by_channel.reshape(len(states), -1, *self.grid)

    def _scale(self, images: np.ndarray) -> np.ndarray:
        """S, with its result in single precision."""
        scaled = (images - self._per_channel(self.low)) * self._per_channel(self.per_span)
        return scaled.astype(np.float32)

    def _unscale(self, images: Tensor) -> Tensor:
        """The inverse of S."""
        span = self.tensor(self._per_channel(self.span))
        low = self.tensor(self._per_channel(self.low))
        return images * span + low

    def _prolong(self, images: Tensor) -> Tensor:
        """P: from images back to states."""
        by_channel = images.flatten(2)
        in_order = by_channel if self.layout.channels_first else by_channel.transpose(1, 2)
        return torch.flatten(in_order, 1)

    def _per_channel(self, values: np.ndarray) -> np.ndarray:
        """A value for each channel, shaped to broadcast over an image."""
        return values.reshape(-1, *[1] * len(self.grid))

    def _decoder_graph(self) -> onnx.ModelProto:
        """The decoder in ONNX. The inverse of S is folded into its last layer."""
        layout = self.layout
        graph = Graph(self.recipe.dtype)
        x, places, costs = add_decoder(
            graph, self.network.decoder, "latent", scale=self.span, shift=self.low
        )
        assert places is not None and self.recipe.strides is not None

        # The prolongation. On one axis that the last stride divides, the cells are in order.
        x = graph.op("Reshape", x, graph.integers([0, -1, layout.n_channels]))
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
        """The encoder in ONNX."""
        layout = self.layout
        graph = Graph(np.float32)

        # The restriction.
        x = "state"
        if not layout.channels_first:
            x = graph.op("Reshape", x, graph.integers([0, -1, layout.n_channels]))
            x = graph.op("Transpose", x, perm=[0, 2, 1])
        x = graph.op("Reshape", x, graph.integers([0, layout.n_channels, *self.grid]))
        # The scaling.
        x = graph.op("Sub", x, graph.constant(self._per_channel(self.low)))
        x = graph.op("Mul", x, graph.constant(self._per_channel(self.per_span)))

        x = add_encoder(graph, self.network.encoder, x)
        return graph.model(
            {"state": ["batch", layout.n_dofs]}, {"latent": (x, ["batch", self.dim])}
        )


def _rank_up_to(dim: int, snapshots: Snapshots) -> int:
    """The rank of the scaled snapshots, or `dim` if that is lower, from a random sketch."""
    scale = snapshots.layout.spread(snapshots.statistics.scale)
    directions = np.random.default_rng(0).standard_normal((snapshots.n_dofs, dim)) / scale[:, None]
    sketch = np.concatenate([chunk @ directions for _, chunk in snapshots.chunks()])
    return int(np.linalg.matrix_rank(sketch, rtol=RANK_TOLERANCE))


def conv_autoencoder(
    grid: tuple[int, ...], n_channels: int, dim: int, recipe: Recipe
) -> Autoencoder:
    """The paper's layers, on images (batch, channel, *grid) of any size."""
    assert recipe.strides
    grids = [grid]  # and then the coarser one after each convolution
    for stride in recipe.strides:
        grids.append(tuple(math.ceil(n / stride) for n in grids[-1]))
    encoder = _encoder_layers(grids, n_channels, dim, recipe)
    decoder = _decoder_layers(grids, n_channels, dim, recipe)
    return Autoencoder(encoder, decoder)


def _encoder_layers(
    grids: list[tuple[int, ...]], n_channels: int, dim: int, recipe: Recipe
) -> list[nn.Module]:
    """Strided convolutions with half padding, and then a dense layer."""
    assert recipe.strides and recipe.kernel_size
    convolution = CONVOLUTIONS[len(grids[0])]
    activation = ACTIVATIONS[recipe.activation]
    size = recipe.kernel_size
    layers: list[nn.Module] = []
    filters = pairwise([n_channels, *recipe.encoder_filters])
    for (n_in, n_out), stride in zip(filters, recipe.strides, strict=True):
        layers.append(convolution(n_in, n_out, size, stride=stride, padding=size // 2))
        layers.append(activation())
    layers.append(nn.Flatten())
    layers.append(nn.Linear(recipe.encoder_filters[-1] * math.prod(grids[-1]), dim))
    if not recipe.linear_latent:
        layers.append(activation())
    return layers


def _decoder_layers(
    grids: list[tuple[int, ...]], n_channels: int, dim: int, recipe: Recipe
) -> list[nn.Module]:
    """Dense layers, and then transposed convolutions. The last has no activation."""
    assert recipe.strides and recipe.kernel_size
    transposed = TRANSPOSED[len(grids[0])]
    activation = ACTIVATIONS[recipe.activation]
    size = recipe.kernel_size
    coarsest_image = (recipe.encoder_filters[-1], *grids[-1])
    layers = dense_layers([dim, *(recipe.hidden or ()), math.prod(coarsest_image)], recipe)
    layers.append(nn.Unflatten(1, coarsest_image))

    filters = pairwise([recipe.encoder_filters[-1], *recipe.decoder_filters, n_channels])
    levels = zip(filters, reversed(recipe.strides), reversed(grids[:-1]), strict=True)
    for (n_in, n_out), stride, finer_grid in levels:
        extra = tuple((n - 1) % stride for n in finer_grid)  # to reach that grid's size exactly
        layers.append(activation())
        layers.append(
            transposed(n_in, n_out, size, stride=stride, padding=size // 2, output_padding=extra)
        )
    return layers
