"""The decoder g(z) = basis @ network(z), in which either factor may be absent.

basis alone      POD
network alone    the paper's convolutional decoder, or a user's own; it cannot be sampled
both             a small network under a large basis, of which a sample needs only a few rows
"""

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

# Without a basis, the network's own operators are what take the time, however few its weights. So
# it counts as this many more.
WEIGHTS_WITHOUT_BASIS = 10**9
# Merging a layer into the basis may multiply the number of its columns by at most this.
LARGEST_BASIS_GROWTH = 2


@dataclass(frozen=True)
class Product(Decoder):
    """A decoder that is a basis, a network, or a basis times a network."""

    kind = "product"
    network: onnx.ModelProto | None = None  # from (batch, dim) to (batch, feature)

    @property
    def shape(self) -> tuple[int, int]:
        if self.network is None:
            assert self.basis is not None
            return self.basis.shape
        dim, n_features = network_widths(self.network)
        n_outputs = n_features if self.basis is None else len(self.basis)
        return n_outputs, dim

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64) if self.network is None else network_dtype(self.network)

    @property
    def opset(self) -> int:
        return OPSET if self.network is None else network_opset(self.network)

    @property
    def is_affine(self) -> bool:
        return self.network is None

    def emit(self, graph: Graph, latent: str) -> str:
        return latent if self.network is None else graph.inline(self.network, latent)

    def feature_graph(self) -> onnx.ModelProto | None:
        return self.network

    def up_to_a_constant(self) -> Decoder:
        """The network's last layer merged into the basis, without its bias, if that is cheaper.

            basis @ (W^T h + bias) = (basis @ W^T) h + a constant

        A sampled decoder's time goes on the number of its operators, not on their arithmetic.
        """
        if self.network is None or self.basis is None:
            return self
        graph = Graph(self.dtype, network_opset(self.network))
        graph.inline(self.network, "latent")
        last_layer = graph.nodes[-2]  # After it, an Identity names the output.
        constants = {tensor.name: tensor for tensor in graph.initializers}
        is_plain_gemm = last_layer.op_type == "Gemm" and not last_layer.attribute
        if not is_plain_gemm or last_layer.input[1] not in constants:
            return self
        weight = onnx.numpy_helper.to_array(constants[last_layer.input[1]])
        n_hidden, n_features = weight.shape
        if n_hidden > LARGEST_BASIS_GROWTH * n_features:
            return self

        _, dim = self.shape
        hidden: tuple[str, Shape] = (last_layer.input[0], ["batch", n_hidden])
        network = graph.model({"latent": ["batch", dim]}, {"hidden": hidden})
        basis = (self.basis.astype(float) @ weight.T).astype(self.dtype)
        return replace(self, network=network, basis=basis)

    def costs(self) -> list[LayerCost]:
        costs: list[LayerCost] = []
        if self.network is not None:
            costs = recorded_costs(self.network) or layer_costs(self.network)
        if self.basis is not None:
            costs.append(LayerCost("basis", len(self.basis), 2 * self.basis.size))
        return costs

    @cached_property
    def n_weights(self) -> int:
        in_network = sum(math.prod(tensor.dims) for tensor in self._network_weights())
        if self.basis is None:
            return in_network + WEIGHTS_WITHOUT_BASIS
        return in_network + self.basis.size

    @property
    def digest(self) -> bytes:
        """A hash of the basis and of the network's weights."""
        digest = hashlib.sha256()
        if self.basis is not None:
            digest.update(np.ascontiguousarray(self.basis).data)
        for tensor in self._network_weights():
            digest.update(onnx.numpy_helper.to_array(tensor).tobytes())
        return digest.digest()

    def saved(self) -> dict[str, Any]:
        network = None if self.network is None else self.network.SerializeToString()
        return {"decoder": network, "basis": self.basis}

    @staticmethod
    def restored(members: dict[str, Any], n_dofs: int, parse: Callable[[bytes], Any]) -> Decoder:
        network = None
        n_features = None  # any number
        if "decoder" in members:
            network = parse(members["decoder"])
            _, n_features = network_widths(network)
        return Product(network, basis=member(members, "basis", n_dofs, n_features))

    def _network_weights(self) -> list[onnx.TensorProto]:
        return [] if self.network is None else list(self.network.graph.initializer)
