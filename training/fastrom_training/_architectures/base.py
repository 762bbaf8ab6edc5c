"""What training needs from an architecture."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom_training._networks import Autoencoder
from fastrom_training._recipe import Recipe


class Architecture(ABC):
    """An autoencoder with its data and scaling."""

    network: Autoencoder

    @abstractmethod
    def __init__(self, snapshots: Snapshots, dim: int, recipe: Recipe) -> None: ...

    @staticmethod
    @abstractmethod
    def defaults(recipe: Recipe, n_axes: int) -> dict[str, Any]:
        """Values for the fields that `recipe` may leave as None."""

    @abstractmethod
    def errors(self, rows: np.ndarray) -> Tensor:
        """Scaled reconstruction errors of the snapshots at rising row numbers."""

    @abstractmethod
    def export(self) -> Manifold:
        """The network in ONNX, scaling included."""

    @abstractmethod
    def decode(self, z: Tensor) -> Tensor:
        """What the exported decoder's network should compute, from the torch layers."""

    @abstractmethod
    def encode(self, rows: np.ndarray) -> Tensor:
        """The latent states of the snapshots at rising row numbers."""

    def polish(self, training_rows: np.ndarray, validation_rows: np.ndarray) -> None:  # noqa: B027
        """Improve the trained weights by means other than gradient steps."""

    def tensor(self, array: np.ndarray) -> Tensor:
        weight = next(self.network.parameters())
        return torch.as_tensor(array, dtype=weight.dtype, device=weight.device)
