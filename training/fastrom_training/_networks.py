"""The torch modules that the architectures share. They work on scaled data.

An export adds the scaling.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from fastrom._support.memory import require_memory

from ._recipe import Recipe

ACTIVATIONS: dict[str | None, Any] = {"elu": nn.ELU, "tanh": nn.Tanh, "silu": nn.SiLU}
BYTES_PER_WEIGHT = 32  # with its gradient, its copies and the optimiser's state


class Network(nn.Module):
    """A module that `Trainer` can train."""

    def initialise(self, init: str, generator: torch.Generator) -> None:
        """Set the biases to zero, and draw the weights by Xavier's rule or He's."""
        for name, parameter in self.named_parameters():
            if name.endswith("bias"):
                nn.init.zeros_(parameter)
            elif init == "xavier":
                nn.init.xavier_uniform_(parameter, generator=generator)
            else:
                nn.init.kaiming_normal_(parameter, generator=generator)

    def regularise(self, learning_rate: float) -> None:
        """Adjust the weights after each step of the optimiser. By default it does nothing."""


class Autoencoder(Network):
    """x -> decoder(encoder(x)), as in section 4.1 of Lee and Carlberg."""

    def __init__(self, encoder: list[nn.Module], decoder: list[nn.Module]) -> None:
        super().__init__()
        self.encoder = nn.Sequential(*encoder)
        self.decoder = nn.Sequential(*decoder)

    def forward(self, x: Tensor) -> Tensor:
        return self.decoder(self.encoder(x))


def dense_layers(widths: Sequence[int], recipe: Recipe) -> list[nn.Module]:
    """Dense layers with an activation between each two."""
    n_weights = sum(n_in * n_out for n_in, n_out in pairwise(widths))
    purpose = f"training layers of widths {list(widths)}"
    require_memory(BYTES_PER_WEIGHT * n_weights, purpose, "lower hidden")
    layers: list[nn.Module] = []
    for n_in, n_out in pairwise(widths):
        if layers:
            layers.append(ACTIVATIONS[recipe.activation]())
        layers.append(nn.Linear(n_in, n_out))
    return layers
