"""The factored decoder: a small network on POD coefficients, whose cost does not depend on N.

    g(z) = B h(z),    h(z) = mean + unit * output_scale * decoder(z)

B holds the leading POD modes. The autoencoder sees (coefficients - mean) / unit. All modes share
that unit, so the loss is in proportion to the error in the channel-scaled state.
"""

import copy
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor

from fastrom._manifolds.decoders.product import Product
from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.pod import Modes, leading_modes, require_rank
from fastrom._manifolds.snapshots import Snapshots
from fastrom._onnx.flops import record_costs
from fastrom._onnx.graph import Graph
from fastrom._support.errors import InputError
from fastrom_training._export import add_decoder, add_encoder, as_array
from fastrom_training._fit import validation_loss
from fastrom_training._networks import Autoencoder, dense_layers
from fastrom_training._recipe import Recipe

from .base import Architecture

# Where the recipe does not give the number of modes:
MOST_MODES = 128
SMALLEST_MODE = 1e-5  # of the first singular value

ENCODER_ERROR_WEIGHT = 0.1  # in the loss, where the latent states are given


class Factored(Architecture):
    """A dense autoencoder on the snapshots' POD coefficients.

    With `latents`, (snapshot, dim), each snapshot's latent state is given instead of learnt.
    `modes` are those of the snapshots, if the caller has them already.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        dim: int,
        recipe: Recipe,
        latents: np.ndarray | None = None,
        modes: Modes | None = None,
    ) -> None:
        if recipe.modes is not None and recipe.modes < dim:
            raise InputError(f"modes={recipe.modes} is below dim={dim}; raise modes")
        self.snapshots = snapshots
        self.dim = dim
        self.recipe = recipe
        self.given_latents = latents

        most_modes = recipe.modes or max(MOST_MODES, dim)
        if modes is None:
            modes = leading_modes(snapshots, most_modes, snapshots.statistics.scale)
        modes = modes.leading(most_modes)
        require_rank(dim, modes.values.size)
        n_significant = int(np.sum(modes.values > SMALLEST_MODE * modes.values[0]))
        n_modes = recipe.modes or max(dim, n_significant)
        self.basis = np.ascontiguousarray(modes.basis[:, :n_modes], dtype=recipe.dtype)
        self.channel_scale = modes.scale

        coefficients = modes.coefficients[:, :n_modes]
        spread = coefficients.std(axis=0)
        self.mean = coefficients.mean(axis=0)
        self.unit = float(spread.max()) or 1.0
        # Outputs start between their own size and the largest, which trains fastest.
        self.output_scale = np.sqrt(np.maximum(spread / self.unit, 1e-8))
        self.scaled_coefficients = (coefficients - self.mean) / self.unit
        self.network = dense_autoencoder(self.mean.size, dim, recipe)

    @staticmethod
    def defaults(recipe: Recipe, n_axes: int) -> dict[str, Any]:
        return {"learning_rate": 8e-3, "batch_size": 256, "activation": "tanh"}

    def errors(self, rows: np.ndarray) -> Tensor:
        """The errors of the scaled coefficients, and then any of the given latent states."""
        x = self.tensor(self.scaled_coefficients[rows])
        encoded = self.network.encoder(x)
        z = encoded if self.given_latents is None else self.tensor(self.given_latents[rows])
        errors = self.network.decoder(z) * self.tensor(self.output_scale) - x
        if self.given_latents is None:
            return errors
        return torch.cat([errors, ENCODER_ERROR_WEIGHT * (encoded - z)], dim=1)

    def encode(self, rows: np.ndarray) -> Tensor:
        return self.network.encoder(self.tensor(self.scaled_coefficients[rows]))

    def decode(self, z: Tensor) -> Tensor:
        scale = self.tensor(self.output_scale * self.unit)
        return self.network.decoder(z) * scale + self.tensor(self.mean)

    @torch.no_grad()
    def polish(self, training_rows: np.ndarray, validation_rows: np.ndarray) -> None:
        """Refit the last layer by least squares, and keep it if validation agrees."""
        loss_before = validation_loss(self.errors, validation_rows)
        weights_before = copy.deepcopy(self.network.state_dict())
        if self.given_latents is None:
            z = self.encode(training_rows)
        else:
            z = self.tensor(self.given_latents[training_rows])

        decoder = self.network.decoder
        features = np.c_[as_array(decoder[:-1](z)), np.ones(len(z))]
        misfit = self.scaled_coefficients[training_rows] / self.output_scale - as_array(decoder(z))
        # The cut-off keeps the weights small enough for single precision.
        change = np.linalg.lstsq(features, misfit, rcond=1e-5)[0]
        last_layer = decoder[-1]
        last_layer.weight += self.tensor(change[:-1].T)
        last_layer.bias += self.tensor(change[-1])
        if not validation_loss(self.errors, validation_rows) < loss_before:
            self.network.load_state_dict(weights_before)

    def export(self) -> Manifold:
        return Manifold(
            "factored",
            decoder=Product(self._decoder_graph(), basis=self.basis),
            layout=self.snapshots.layout,
            initial_latent=np.zeros(self.dim),
            encoder=self._encoder_graph(),
            channel_scale=self.channel_scale,
        )

    def _decoder_graph(self) -> onnx.ModelProto:
        """h in ONNX."""
        graph = Graph(self.recipe.dtype)
        scale = self.output_scale * self.unit
        x, _, costs = add_decoder(
            graph, self.network.decoder, "latent", scale=scale, shift=self.mean
        )
        model = graph.model(
            {"latent": ["batch", self.dim]}, {"value": (x, ["batch", self.mean.size])}
        )
        record_costs(model, costs)
        return model

    def _encoder_graph(self) -> onnx.ModelProto:
        """The encoder in ONNX. Its input is the POD coefficients."""
        graph = Graph(self.recipe.dtype)
        x = graph.op("Sub", "state", graph.constant(self.mean))
        x = graph.op("Div", x, self.unit)
        x = add_encoder(graph, self.network.encoder, x)
        return graph.model(
            {"state": ["batch", self.mean.size]}, {"latent": (x, ["batch", self.dim])}
        )


def dense_autoencoder(n_modes: int, dim: int, recipe: Recipe) -> Autoencoder:
    """Dense layers from `n_modes` coefficients to `dim` latent coordinates, and back."""
    hidden = recipe.hidden
    if hidden is None:  # The last hidden layer bounds the rank of the decoder's outputs.
        hidden = (32, 64, 64) if n_modes <= 64 else (64, 128, max(128, n_modes))
    # Encoding is the easier map, and is not run online.
    encoder_hidden = [min(width, 64) for width in reversed(hidden[-2:])]
    encoder = dense_layers([n_modes, *encoder_hidden, dim], recipe)
    decoder = dense_layers([dim, *hidden, n_modes], recipe)
    return Autoencoder(encoder, decoder)
