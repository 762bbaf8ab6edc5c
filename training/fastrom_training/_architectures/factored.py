"""g(z) = B h(z): a small network on POD coefficients, whose cost does not depend on N."""

import copy
from typing import Any

import numpy as np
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

MOST_MODES, SMALLEST_MODE = 128, 1e-5


class Factored(Architecture):
    """With `codes`, each snapshot's latent state is given instead of learnt.

    `modes` are those of the snapshots, if the caller has them already.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        dim: int,
        recipe: Recipe,
        codes: np.ndarray | None = None,
        modes: Modes | None = None,
    ) -> None:
        if recipe.modes is not None and recipe.modes < dim:
            raise InputError(f"modes={recipe.modes} is below dim={dim}; raise modes")
        self.snapshots, self.dim, self.recipe, self.codes = snapshots, dim, recipe, codes
        count = recipe.modes or max(MOST_MODES, dim)
        modes = modes or leading_modes(snapshots, count, snapshots.statistics.scale)
        basis, values, coefficients, self.scale = modes.leading(count)
        require_rank(dim, values.size)
        width = recipe.modes or max(dim, int(np.sum(values > SMALLEST_MODE * values[0])))
        self.basis = np.ascontiguousarray(basis[:, :width], dtype=recipe.dtype)
        coefficients = coefficients[:, :width]
        self.mean, spread = coefficients.mean(axis=0), coefficients.std(axis=0)
        self.unit = float(spread.max()) or 1.0
        # Outputs start between their own size and the largest, which trains fastest.
        self.output_scale = np.sqrt(np.maximum(spread / self.unit, 1e-8))
        self.data = (coefficients - self.mean) / self.unit
        self.network = dense_autoencoder(self.mean.size, dim, recipe)

    @staticmethod
    def defaults(recipe: Recipe, n_axes: int) -> dict[str, Any]:
        return {"learning_rate": 8e-3, "batch_size": 256, "activation": "tanh"}

    def errors(self, rows: np.ndarray) -> Tensor:
        x = self.tensor(self.data[rows])
        encoded = self.network.encoder(x)
        z = encoded if self.codes is None else self.tensor(self.codes[rows])
        errors = self.network.decoder(z) * self.tensor(self.output_scale) - x
        return errors if self.codes is None else torch.cat([errors, 0.1 * (encoded - z)], dim=1)

    def encode(self, rows: np.ndarray) -> Tensor:
        return self.network.encoder(self.tensor(self.data[rows]))

    def decode(self, z: Tensor) -> Tensor:
        scale = self.tensor(self.output_scale * self.unit)
        return self.network.decoder(z) * scale + self.tensor(self.mean)

    @torch.no_grad()
    def polish(self, training_rows: np.ndarray, validation_rows: np.ndarray) -> None:
        """Refit the last layer by least squares, and keep it if validation agrees."""
        before = validation_loss(self.errors, validation_rows)
        weights = copy.deepcopy(self.network.state_dict())
        last: Any = self.network.decoder[-1]
        given = None if self.codes is None else self.tensor(self.codes[training_rows])
        z = self.encode(training_rows) if given is None else given
        features = np.c_[as_array(self.network.decoder[:-1](z)), np.ones(len(z))]
        misfit = self.data[training_rows] / self.output_scale - as_array(self.network.decoder(z))
        # The cut-off keeps the weights small enough for single precision.
        change = np.linalg.lstsq(features, misfit, rcond=1e-5)[0]
        last.weight += self.tensor(change[:-1].T)
        last.bias += self.tensor(change[-1])
        if not validation_loss(self.errors, validation_rows) < before:
            self.network.load_state_dict(weights)

    def export(self) -> Manifold:
        latent: list[int | str] = ["batch", self.dim]
        modes: list[int | str] = ["batch", self.mean.size]
        graph = Graph(self.recipe.dtype)
        scale = self.output_scale * self.unit
        x, _, costs = add_decoder(graph, self.network.decoder, "latent", scale, self.mean)
        network = graph.model({"latent": latent}, {"value": (x, modes)})
        record_costs(network, costs)

        graph = Graph(self.recipe.dtype)
        x = graph.op("Div", graph.op("Sub", "state", graph.constant(self.mean)), self.unit)
        x = add_encoder(graph, self.network.encoder, x)
        return Manifold(
            "factored",
            Product(network, basis=self.basis),
            self.snapshots.layout,
            np.zeros(self.dim),
            graph.model({"state": modes}, {"latent": (x, latent)}),
            self.scale,
        )


def dense_autoencoder(width: int, dim: int, recipe: Recipe) -> Autoencoder:
    hidden = recipe.hidden
    if hidden is None:  # The last hidden layer bounds the rank of the decoder's outputs.
        hidden = (32, 64, 64) if width <= 64 else (64, 128, max(128, width))
    # Encoding is the easier map, and is not run online.
    narrow = [min(n, 64) for n in hidden[::-1][:2]]
    return Autoencoder(
        dense_layers([width, *narrow, dim], recipe), dense_layers([dim, *hidden, width], recipe)
    )
