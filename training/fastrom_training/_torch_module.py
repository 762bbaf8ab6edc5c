"""A manifold from a user's own torch decoder."""

import copy
import io
import warnings

import onnx
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from fastrom import _checks
from fastrom._data.snapshots import Snapshots
from fastrom._errors import InputError
from fastrom._manifolds.custom import manifold_from_onnx
from fastrom._manifolds.manifold import Manifold
from fastrom._onnx.graph import OPSET

from ._verify import verify_decoder


def manifold_from_torch(
    decoder: nn.Module,
    dim: int,
    encoder: nn.Module | None = None,
    *,
    initial_latent: ArrayLike | None = None,
    snapshots: Snapshots | None = None,
) -> Manifold:
    """Export `decoder`, from (batch, dim) to (batch, ...), and check its Jacobian against torch.

    `encoder` takes what the decoder returns. The rest is as in `fastrom.manifold_from_onnx`.
    """
    decoder = _for_inference(decoder, "decoder")
    dtype = next((weight.dtype for weight in decoder.parameters()), torch.float32)
    z = torch.zeros(2, _checks.integer(dim, "dim"), dtype=dtype)
    graphs = [_to_onnx(decoder, z, "decoder")]
    if encoder is not None:
        graphs.append(_to_onnx(_for_inference(encoder, "encoder"), decoder(z).detach(), "encoder"))
    manifold = manifold_from_onnx(*graphs, initial_latent=initial_latent, snapshots=snapshots)
    nearby = 0.05 * torch.randn(3, dim, dtype=dtype, generator=torch.Generator().manual_seed(0))
    start = torch.tensor(manifold._initial_latent, dtype=dtype)
    verify_decoder(manifold, lambda z: decoder(z).flatten(1), start + nearby)
    return manifold


def _for_inference(module: nn.Module, role: str) -> nn.Module:
    if not isinstance(module, nn.Module):
        raise InputError(f"the {role} must be a torch.nn.Module, got {module!r:.80}")
    return copy.deepcopy(module).cpu().eval()


def _to_onnx(module: nn.Module, example: Tensor, role: str) -> onnx.ModelProto:
    buffer = io.BytesIO()
    try:
        # The tracing exporter is deprecated, but unlike its successor needs no other package.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.filterwarnings("ignore", "Constant folding")
            torch.onnx.export(
                module,
                (example,),
                buffer,  # type: ignore[arg-type]
                input_names=["input"],
                dynamic_axes={"input": {0: "batch"}},
                opset_version=OPSET,
                dynamo=False,
            )
    except Exception as error:
        raise InputError(
            f"torch cannot export the {role} for an input of shape {tuple(example.shape)} "
            f"({error!s:.300}); check dim, or export it yourself for fastrom.manifold_from_onnx"
        ) from error
    return onnx.load_model_from_string(buffer.getvalue())
