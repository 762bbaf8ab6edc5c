"""The autoencoders. They work on scaled data; export adds the scaling."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ._recipe import Recipe

ACTIVATIONS: dict[str | None, Any] = {"elu": nn.ELU, "tanh": nn.Tanh, "silu": nn.SiLU}
CONVOLUTIONS: dict[int, Any] = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
TRANSPOSED: dict[int, Any] = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}


class Autoencoder(nn.Module):
    def __init__(self, encoder: list[nn.Module], decoder: list[nn.Module]) -> None:
        super().__init__()
        self.encoder, self.decoder = nn.Sequential(*encoder), nn.Sequential(*decoder)

    def initialise(self, init: str, generator: torch.Generator) -> None:
        for name, parameter in self.named_parameters():
            if name.endswith("bias"):
                nn.init.zeros_(parameter)
            elif init == "xavier":
                nn.init.xavier_uniform_(parameter, generator=generator)
            else:
                nn.init.kaiming_normal_(parameter, generator=generator)

    def forward(self, x: Tensor) -> Tensor:
        return self.decoder(self.encoder(x))


def _dense(widths: Sequence[int], recipe: Recipe) -> list[nn.Module]:
    """Dense layers with an activation between each two."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), ACTIVATIONS[recipe.activation]()]
    return layers[:-1]


def dense_autoencoder(width: int, dim: int, recipe: Recipe) -> Autoencoder:
    hidden = recipe.hidden
    if hidden is None:  # The last hidden layer bounds the rank of the decoder's outputs.
        hidden = (32, 64, 64) if width <= 64 else (64, 128, max(128, width))
    # Encoding is the easier map, and is not run online.
    narrow = [min(n, 64) for n in hidden[::-1][:2]]
    return Autoencoder(_dense([width, *narrow, dim], recipe), _dense([dim, *hidden, width], recipe))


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

    decoder = _dense([dim, *(recipe.hidden or ()), math.prod(coarsest)], recipe)
    decoder.append(nn.Unflatten(1, coarsest))
    filters = pairwise([coarsest[0], *recipe.decoder_filters, n_channels])
    levels = zip(filters, recipe.strides[::-1], grids[-2::-1], strict=True)
    for (inputs, outputs), stride, target in levels:
        extra = tuple((n - 1) % stride for n in target)
        layer = TRANSPOSED[len(grid)](inputs, outputs, size, stride, size // 2, extra)
        decoder += [activation(), layer]
    return Autoencoder(encoder, decoder)
