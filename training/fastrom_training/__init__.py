"""Training of nonlinear manifolds for fastrom. The only part that needs PyTorch.

`_train` leads from snapshots to a manifold, as in sections 4 and 5 of Lee and Carlberg:

    _recipe          fills in the settings
    _architectures   scales the snapshots and builds a network, on the classes in `_networks`
    _fit             minimises the loss, with Adam or `_soap`, and keeps a `_checkpoint`
    _export          writes the layers as ONNX, with `_polyphase`; `_symbols` does so for a module
    _verify          compares that export with torch
    _linear_part     adds linear modes to the result, if they were asked for

`_torch_module` makes a manifold from a user's own torch decoder instead.
"""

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
