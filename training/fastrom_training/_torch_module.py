"""A manifold from a user's own torch decoder."""

import copy
import io
import warnings

import onnx
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from fastrom._manifolds.custom import manifold_from_onnx
from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom._onnx.graph import OPSET
from fastrom._support import checks
from fastrom._support.errors import InputError

from ._verify import verify_decoder


def manifold_from_torch(
    decoder: nn.Module,
    dim: int,
    encoder: nn.Module | None = None,
    *,
    initial_latent: ArrayLike | None = None,
    snapshots: Snapshots | None = None,
) -> Manifold:
    """A manifold from your own torch decoder. Its Jacobian is checked against torch's.

    Parameters
    ----------
    decoder : torch.nn.Module
        From (batch, dim) to (batch, ...).
    dim : int
        The number of latent coordinates.
    encoder : torch.nn.Module, optional
        It takes what the decoder returns.
    initial_latent, snapshots
        As in `fastrom.manifold_from_onnx`.

    Returns
    -------
    Manifold
        With the architecture "custom".

    Raises
    ------
    InputError
        If it cannot be exported or differentiated.
    """
    decoder = _for_inference(decoder, "decoder")
    dtype = next((weight.dtype for weight in decoder.parameters()), torch.float32)
    z = torch.zeros(2, checks.integer(dim, "dim"), dtype=dtype)
    decoder_graph = _to_onnx(decoder, z, "decoder")
    encoder_graph = None
    if encoder is not None:
        encoder = _for_inference(encoder, "encoder")
        encoder_graph = _to_onnx(encoder, decoder(z).detach(), "encoder")
    manifold = manifold_from_onnx(
        decoder_graph, encoder_graph, initial_latent=initial_latent, snapshots=snapshots
    )

    # The check is made at a few points near the initial latent state.
    generator = torch.Generator().manual_seed(0)
    offsets = 0.05 * torch.randn(3, dim, dtype=dtype, generator=generator)
    start = torch.tensor(manifold.initial_latent, dtype=dtype)
    verify_decoder(manifold.decoder, lambda z: decoder(z).flatten(1), start + offsets)
    return manifold


def _for_inference(module: nn.Module, role: str) -> nn.Module:
    """A copy of a user's module, on the CPU and in evaluation mode."""
    if not isinstance(module, nn.Module):
        raise InputError(f"the {role} must be a torch.nn.Module, got {module!r:.80}")
    return copy.deepcopy(module).cpu().eval()


def _to_onnx(module: nn.Module, example: Tensor, role: str) -> onnx.ModelProto:
    """Export `module` by tracing it on `example`. The first axis, the batch, may have any size."""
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
