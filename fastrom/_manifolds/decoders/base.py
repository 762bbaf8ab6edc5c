"""The interface of a decoder g, and the ONNX graphs of g and of its Jacobian J = dg/dz.

    g(z) = basis @ features(z),    or without a basis    g(z) = features(z)

A subclass writes only the features into a graph. Forward-mode differentiation of that graph gives
the tangents, which are the columns of J.

Source: Lee and Carlberg, section 3.1.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import onnx

from fastrom._models.sample import Part
from fastrom._onnx.flops import LayerCost, layer_costs
from fastrom._onnx.forward_mode import differentiate
from fastrom._onnx.graph import OPSET, Graph, Shape


@dataclass(frozen=True)
class Decoder(ABC):
    """A map g from latent states, (batch, dim), to states or parts of them, (batch, output).

    A new one writes the four abstract members: its shape, its graph and its saved form. The rest
    have defaults.
    """

    kind: ClassVar[str]  # its name in DECODERS
    round_offs: ClassVar[float] = 1.0  # the noise in its values, in units of its type's last digit
    # A fixed basis, (output, feature), that multiplies what `emit` gives, if there is one.
    basis: np.ndarray | None = field(default=None, kw_only=True)
    # Whether its graphs take and return the type that they compute in, rather than float64.
    keeps_dtype: bool = field(default=False, kw_only=True)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The shape of its Jacobian, (outputs, dim)."""

    @abstractmethod
    def emit(self, graph: Graph, latent: str) -> str:
        """Add the nodes that map the tensor `latent` to the features, and return their name."""

    @abstractmethod
    def saved(self) -> dict[str, Any]:
        """Its members in a file: arrays, and ONNX graphs as bytes."""

    @staticmethod
    @abstractmethod
    def restored(members: dict[str, Any], n_dofs: int, parse: Callable[[bytes], Any]) -> "Decoder":
        """The decoder that `saved` wrote. `parse` reads a graph.

        It raises ValueError on members that disagree.
        """

    @property
    def dtype(self) -> np.dtype:
        """The type that it computes in."""
        return np.dtype(np.float64)

    @property
    def opset(self) -> int:
        """The version of ONNX's operators that its graphs use."""
        return OPSET

    @property
    def is_affine(self) -> bool:
        """Whether it is its basis and nothing more."""
        return False

    @property
    def digest(self) -> bytes:
        """A hash that is equal only for equal decoders. Files hold it, so it must not change."""
        return hashlib.sha256(self.value_graph().SerializeToString()).digest()

    # Cutting it down, for hyper-reduction.

    @property
    def can_sample(self) -> bool:
        """Whether `on_part` gives a decoder whose cost does not grow with the mesh."""
        return self.basis is not None

    @property
    def is_pointwise(self) -> bool:
        """Whether it can be sampled without a basis, since it computes each output on its own."""
        return self.basis is None and self.can_sample

    def on_part(self, part: Part) -> "Decoder":
        """The decoder whose outputs are only `part` of the state."""
        assert self.basis is not None
        return replace(self, basis=part.of(self.basis))

    def values(self, latents: np.ndarray, part: Part | None) -> np.ndarray:
        """g on the part or on all unknowns, (batch, output). Only a pointwise decoder needs it."""
        raise NotImplementedError

    def up_to_a_constant(self) -> "Decoder":
        """g plus any constant, which may be cheaper, for a caller that subtracts a value of it."""
        return self

    # Its cost.

    def costs(self) -> list[LayerCost]:
        """The floating-point operations of each layer, in one value of g."""
        return layer_costs(self.value_graph())

    @property
    def n_weights(self) -> int:
        """A measure of the cost of one value: about the number of its multiplications."""
        return sum(cost.flops for cost in self.costs()) // 2

    # Its graphs. Each has the one input `latent`, (batch, dim).

    def value_graph(self) -> onnx.ModelProto:
        """The graph of g. Its output is `value`, (batch, output)."""
        n_outputs, _ = self.shape
        graph, _, features = self._begin_graph()
        value = self._times_basis(graph, features)
        return self._finish_graph(graph, value=(value, ["batch", n_outputs]))

    def jet_graph(self) -> onnx.ModelProto:
        """The graph that solves run. Its output is `jet`, (1 + dim, batch, output).

        That is g, and then its derivative by each latent coordinate.
        """
        n_outputs, dim = self.shape
        graph, latent, features = self._begin_graph()
        if self.is_affine:  # Its Jacobian is a constant, so only the value needs the product.
            value = self._times_basis(graph, features)
            jet = _stack_with_tangents(graph, latent, dim, value)
        else:  # Stacking first reads the basis once, for the value and all tangents.
            feature_jet = _stack_with_tangents(graph, latent, dim, features)
            jet = self._times_basis(graph, feature_jet)
        return self._finish_graph(graph, jet=(jet, [1 + dim, "batch", n_outputs]))

    def jacobian_graph(self) -> onnx.ModelProto:
        """The graph to export: `value`, (batch, output), and `jacobian`, (batch, output, dim)."""
        n_outputs, dim = self.shape
        graph, latent, features = self._begin_graph()
        value = self._times_basis(graph, features)
        tangents = differentiate(graph, latent, dim, value)
        jacobian = graph.op("Transpose", tangents, perm=[1, 2, 0])
        return self._finish_graph(
            graph,
            value=(value, ["batch", n_outputs]),
            jacobian=(jacobian, ["batch", n_outputs, dim]),
        )

    def feature_graph(self) -> onnx.ModelProto | None:
        """The graph of the features, in their own type. None if they are the latent state."""
        if self.is_affine:
            return None
        return replace(self, basis=None, keeps_dtype=True).value_graph()

    @property
    def _interface_dtype(self) -> np.dtype:
        """The type of its graphs' inputs and outputs."""
        return self.dtype if self.keeps_dtype else np.dtype(float)

    def _begin_graph(self) -> tuple[Graph, str, str]:
        """A new graph of the features, and the names in it of z and of the features."""
        graph = Graph(self.dtype, self.opset)
        latent = graph.cast("latent", self._interface_dtype, self.dtype)
        features = self.emit(graph, latent)
        return graph, latent, features

    def _times_basis(self, graph: Graph, features: str) -> str:
        if self.basis is None:
            return features
        return graph.op("MatMul", features, graph.constant(self.basis.T))

    def _finish_graph(self, graph: Graph, **outputs: tuple[str, Shape]) -> onnx.ModelProto:
        """The ONNX model. Each keyword names an output, and gives its tensor and its shape."""
        _, dim = self.shape
        cast_outputs = {
            name: (graph.cast(tensor, self.dtype, self._interface_dtype), shape)
            for name, (tensor, shape) in outputs.items()
        }
        return graph.model({"latent": ["batch", dim]}, cast_outputs, self._interface_dtype)


def _stack_with_tangents(graph: Graph, latent: str, dim: int, value: str) -> str:
    """Add the nodes for the jet of `value`, (1 + dim, batch, width), and return its name."""
    tangents = differentiate(graph, latent, dim, value)
    value_on_top = graph.op("Unsqueeze", value, graph.integers([0]))
    return graph.op("Concat", value_on_top, tangents, axis=0)
