"""The export-time comparison of ONNX with torch."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fastrom._manifolds.decoders import Decoder
from fastrom._onnx.runtime import Session
from fastrom._support.errors import NumericalError

from ._export import as_array

TOLERANCE = 1e-3  # relative, in the Frobenius norm


def require_agreement(what: str, exported: np.ndarray, expected: np.ndarray) -> None:
    """Raise NumericalError unless an export's result is close to torch's, and finite."""
    gap = np.linalg.norm(exported - expected)
    size = np.linalg.norm(expected)
    if not gap <= TOLERANCE * size:
        raise NumericalError(
            f"the exported {what} differs from torch's by {gap:.3g}, at a size of {size:.3g}; "
            "check that the network is deterministic and its weights are finite"
        )


def verify_decoder(decoder: Decoder, decode: Callable[[Tensor], Tensor], z: Tensor) -> None:
    """Compare the value and Jacobian of the decoder's network with torch's own, at a batch `z`."""
    session = Session(replace(decoder, basis=None).jet_graph())
    jet = session(as_array(z))
    tangents = []
    for direction in torch.eye(z.shape[1], dtype=z.dtype, device=z.device):
        value, tangent = torch.autograd.functional.jvp(decode, z, direction.expand_as(z))
        tangents.append(as_array(tangent))
    require_agreement("decoder", jet[0], as_array(value))
    require_agreement("Jacobian", jet[1:], np.array(tangents))
