"""The graphs of a decoder g(z) = basis @ network(z), in which either factor may be absent."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import onnx

from fastrom._models.sample import Part
from fastrom._onnx.flops import LayerCost, layer_costs, recorded_costs
from fastrom._onnx.forward_mode import differentiate
from fastrom._onnx.graph import Graph, Shape, network_dtype, network_opset, network_widths


@dataclass(frozen=True)
class Decoder:
    """Its graphs take and return float64, or with `native` the type that they compute in."""

    network: onnx.ModelProto | None
    basis: np.ndarray | None
    native: bool = False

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

    def on_part(self, part: Part) -> "Decoder":
        assert self.basis is not None
        return replace(self, basis=part.of(self.basis))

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

    def value_graph(self) -> onnx.ModelProto:
        graph, _, features = self._start()
        return self._finish(graph, value=(self._lift(graph, features), ["batch", self.shape[0]]))

    def jet_graph(self) -> onnx.ModelProto:
        """One output, (1 + dim, batch, outputs): the value, then each partial derivative."""
        graph, latent, features = self._start()
        # Stacking first reads the basis once. An affine decoder's Jacobian is a constant instead.
        stack_first = self.network is not None
        value = features if stack_first else self._lift(graph, features)
        tangent = differentiate(graph, latent, self.shape[1], value)
        jet = graph.op("Concat", graph.op("Unsqueeze", value, graph.integers([0])), tangent, axis=0)
        jet = self._lift(graph, jet) if stack_first else jet
        return self._finish(graph, jet=(jet, [1 + self.shape[1], "batch", self.shape[0]]))

    def jacobian_graph(self) -> onnx.ModelProto:
        """Outputs `value`, (batch, outputs), and `jacobian`, (batch, outputs, dim)."""
        graph, latent, features = self._start()
        value = self._lift(graph, features)
        tangent = differentiate(graph, latent, self.shape[1], value)
        jacobian = graph.op("Transpose", tangent, perm=[1, 2, 0])
        return self._finish(
            graph,
            value=(value, ["batch", self.shape[0]]),
            jacobian=(jacobian, ["batch", *self.shape]),
        )

    @property
    def _outer_dtype(self) -> np.dtype:
        return self.dtype if self.native else np.dtype(float)

    def _start(self) -> tuple[Graph, str, str]:
        if self.network is None:
            return Graph(self.dtype), "latent", "latent"
        graph = Graph(self.dtype, network_opset(self.network))
        latent = graph.cast("latent", self._outer_dtype, self.dtype)
        return graph, latent, graph.inline(self.network, latent)

    def _lift(self, graph: Graph, features: str) -> str:
        if self.basis is None:
            return features
        return graph.op("MatMul", features, graph.constant(self.basis.T))

    def _finish(self, graph: Graph, **outputs: tuple[str, Shape]) -> onnx.ModelProto:
        widened = {
            name: (graph.cast(source, self.dtype, self._outer_dtype), shape)
            for name, (source, shape) in outputs.items()
        }
        return graph.model({"latent": ["batch", self.shape[1]]}, widened, self._outer_dtype)
