"""g(z) = basis @ network(z), in which either factor may be absent."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import onnx

from fastrom._onnx.flops import LayerCost, layer_costs, recorded_costs
from fastrom._onnx.graph import OPSET, Graph, Shape, network_dtype, network_opset, network_widths
from fastrom._support.checks import member

from .base import Decoder


@dataclass(frozen=True)
class Product(Decoder):
    kind = "product"
    network: onnx.ModelProto | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(outputs, inputs)"""
        if self.network is None:
            assert self.basis is not None
            return self.basis.shape
        dim, width = network_widths(self.network)
        return (width if self.basis is None else len(self.basis)), dim

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64) if self.network is None else network_dtype(self.network)

    @cached_property
    def n_weights(self) -> int:
        tensors = [] if self.network is None else self.network.graph.initializer
        # Without a basis, the network's own operators are what take the time.
        return sum(math.prod(t.dims) for t in tensors) + (
            10**9 if self.basis is None else self.basis.size
        )

    def up_to_a_constant(self) -> "Decoder":
        """The network's last layer merged into the basis, where that is cheaper, less its bias.

        A sampled decoder's time goes on the number of its operators, not on their arithmetic.
        """
        if self.network is None or self.basis is None:
            return self
        graph = Graph(self.dtype, network_opset(self.network))
        graph.inline(self.network, "latent")
        last = graph.nodes[-2]  # An Identity names the output.
        weights = {tensor.name: tensor for tensor in graph.initializers}
        if last.op_type != "Gemm" or last.attribute or last.input[1] not in weights:
            return self
        weight = onnx.numpy_helper.to_array(weights[last.input[1]])
        if len(weight) > 2 * weight.shape[1]:
            return self
        hidden: tuple[str, Shape] = last.input[0], ["batch", len(weight)]
        network = graph.model({"latent": ["batch", self.shape[1]]}, {"hidden": hidden})
        basis = (self.basis.astype(float) @ weight.T).astype(self.dtype)
        return replace(self, network=network, basis=basis)

    def costs(self) -> list[LayerCost]:
        network = self.network
        costs = [] if network is None else recorded_costs(network) or layer_costs(network)
        if self.basis is not None:
            costs.append(LayerCost("basis", len(self.basis), 2 * self.basis.size))
        return costs

    @property
    def opset(self) -> int:
        return OPSET if self.network is None else network_opset(self.network)

    @property
    def is_affine(self) -> bool:
        return self.network is None

    @property
    def digest(self) -> bytes:
        digest = hashlib.sha256(
            b"" if self.basis is None else np.ascontiguousarray(self.basis).data
        )
        for tensor in [] if self.network is None else self.network.graph.initializer:
            digest.update(onnx.numpy_helper.to_array(tensor).tobytes())
        return digest.digest()

    def emit(self, graph: Graph, latent: str) -> str:
        return latent if self.network is None else graph.inline(self.network, latent)

    def inner_graph(self) -> onnx.ModelProto | None:
        return self.network

    def saved(self) -> dict[str, Any]:
        return {"decoder": self.network and self.network.SerializeToString(), "basis": self.basis}

    @staticmethod
    def restored(members: dict[str, Any], n_dofs: int, parse: Callable[[bytes], Any]) -> Decoder:
        network = parse(members["decoder"]) if "decoder" in members else None
        modes = None if network is None else network_widths(network)[1]
        return Product(network, basis=member(members, "basis", n_dofs, modes))
