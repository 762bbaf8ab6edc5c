"""What training needs from an architecture."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom_training._export import as_array
from fastrom_training._recipe import Recipe
from fastrom_training._verify import require_agreement, verify_decoder


class Architecture(ABC):
    """An autoencoder with its data and scaling.

    `rows` are always the rising numbers of some snapshots. A checkpoint records the name of the
    subclass.
    """

    network: Any
    snapshots: Snapshots
    is_centred: ClassVar[bool] = True  # Whether it learns each state minus its run's first.

    @abstractmethod
    def __init__(self, snapshots: Snapshots, dim: int, recipe: Recipe) -> None: ...

    @staticmethod
    @abstractmethod
    def defaults(recipe: Recipe, n_axes: int) -> dict[str, Any]:
        """Values for the fields that `recipe` may leave as None, on a grid of `n_axes` axes."""

    @abstractmethod
    def errors(self, rows: np.ndarray) -> Tensor:
        """The scaled reconstruction errors, (row, ...). The loss is their mean square."""

    @abstractmethod
    def export(self) -> Manifold:
        """The network in ONNX, scaling included."""

    @abstractmethod
    def decode(self, z: Tensor) -> Tensor:
        """What the exported decoder's network should compute, (batch, output), by torch."""

    @abstractmethod
    def encode(self, rows: np.ndarray) -> Tensor:
        """The latent states of some snapshots, (row, dim)."""

    def polish(self, training_rows: np.ndarray, validation_rows: np.ndarray) -> None:  # noqa: B027
        """Improve the trained weights by means other than gradient steps."""

    def verify(self, manifold: Manifold, rows: np.ndarray, latents: Tensor) -> None:
        """Compare the export with torch, at some snapshots and their `latents`."""
        verify_decoder(manifold.decoder, self.decode, latents)
        require_agreement("encoder", manifold.latents_of(self.snapshots, rows), as_array(latents))

    def tensor(self, array: np.ndarray) -> Tensor:
        """`array` in the network's precision, and on its device."""
        weight = next(self.network.parameters())
        return torch.as_tensor(array, dtype=weight.dtype, device=weight.device)
