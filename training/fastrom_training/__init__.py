"""Training of nonlinear manifolds for fastrom. The only part that needs PyTorch."""

from importlib.util import find_spec

from fastrom._support.errors import DependencyError

if find_spec("torch") is None:
    raise DependencyError(
        "training needs PyTorch; install fastrom with its training extra, "
        "as in: pip install '.[training]'"
    )

from ._recipe import Recipe
from ._torch_module import manifold_from_torch
from ._train import distill, train

__all__ = ["Recipe", "distill", "manifold_from_torch", "train"]
