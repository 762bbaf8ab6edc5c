"""The autoencoders. They work on scaled data; export adds the scaling."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from fastrom._support.memory import require_memory

from ._recipe import Recipe

ACTIVATIONS: dict[str | None, Any] = {"elu": nn.ELU, "tanh": nn.Tanh, "silu": nn.SiLU}


class Network(nn.Module):
    def initialise(self, init: str, generator: torch.Generator) -> None:
        for name, parameter in self.named_parameters():
            if name.endswith("bias"):
                nn.init.zeros_(parameter)
            elif init == "xavier":
                nn.init.xavier_uniform_(parameter, generator=generator)
            else:
                nn.init.kaiming_normal_(parameter, generator=generator)

    def regularise(self, learning_rate: float) -> None:
        """Called after each step of the optimiser."""


class Autoencoder(Network):
    def __init__(self, encoder: list[nn.Module], decoder: list[nn.Module]) -> None:
        super().__init__()
        self.encoder, self.decoder = nn.Sequential(*encoder), nn.Sequential(*decoder)

    def forward(self, x: Tensor) -> Tensor:
        return self.decoder(self.encoder(x))


def dense_layers(widths: Sequence[int], recipe: Recipe) -> list[nn.Module]:
    """Dense layers with an activation between each two."""
    weights = sum(inputs * outputs for inputs, outputs in pairwise(widths))
    require_memory(32 * weights, f"training layers of widths {list(widths)}", "lower hidden")
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), ACTIVATIONS[recipe.activation]()]
    return layers[:-1]
