"""What is asked of a decoder g, and the graphs that follow from it."""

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
    """A new one writes `emit`, its sizes and its saved form. Its Jacobian is derived."""

    kind: ClassVar[str]  # its name in DECODERS
    round_offs: ClassVar[float] = 1.0  # the noise in its values, in units of its type's last digit
    # A fixed basis that multiplies what `emit` gives, if there is one.
    basis: np.ndarray | None = field(default=None, kw_only=True)
    # Whether its graphs take and return the type that they compute in, rather than float64.
    native: bool = field(default=False, kw_only=True)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(outputs, inputs)"""

    @abstractmethod
    def emit(self, graph: Graph, latent: str) -> str:
        """Add the map from `latent` to what the basis multiplies, and name its result."""

    @abstractmethod
    def saved(self) -> dict[str, Any]:
        """Arrays, and ONNX graphs as bytes."""

    @staticmethod
    @abstractmethod
    def restored(members: dict[str, Any], n_dofs: int, parse: Callable[[bytes], Any]) -> "Decoder":
        """From `saved`. Raises ValueError on members that disagree."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64)

    @property
    def opset(self) -> int:
        return OPSET

    @property
    def is_affine(self) -> bool:
        """Whether it is its basis and nothing more."""
        return False

    @property
    def can_sample(self) -> bool:
        """Whether `on_part` costs nothing that grows with the mesh."""
        return self.basis is not None

    @property
    def n_weights(self) -> int:
        """A measure of the cost of one value."""
        return sum(each.flops for each in self.costs()) // 2

    @property
    def digest(self) -> bytes:
        """Equal only for equal decoders."""
        return hashlib.sha256(self.value_graph().SerializeToString()).digest()

    def on_part(self, part: Part) -> "Decoder":
        assert self.basis is not None
        return replace(self, basis=part.of(self.basis))

    def values(self, latents: np.ndarray, part: Part | None) -> np.ndarray:
        """For one that can be sampled, but has no basis: g on the part, or on all unknowns."""
        raise NotImplementedError

    def up_to_a_constant(self) -> "Decoder":
        """One that may be cheaper, for a caller that subtracts a value of its own."""
        return self

    def costs(self) -> list[LayerCost]:
        return layer_costs(self.value_graph())

    def inner_graph(self) -> onnx.ModelProto | None:
        """What the basis multiplies, in its own type. None if that is the latent state itself."""
        return None if self.is_affine else replace(self, basis=None, native=True).value_graph()

    def value_graph(self) -> onnx.ModelProto:
        graph, _, features = self._start()
        return self._finish(graph, value=(self._lift(graph, features), ["batch", self.shape[0]]))

    def jet_graph(self) -> onnx.ModelProto:
        """One output, (1 + dim, batch, outputs): the value, then each partial derivative."""
        graph, latent, features = self._start()
        # Stacking first reads the basis once. An affine decoder's Jacobian is a constant instead.
        stack_first = not self.is_affine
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
        graph = Graph(self.dtype, self.opset)
        latent = graph.cast("latent", self._outer_dtype, self.dtype)
        return graph, latent, self.emit(graph, latent)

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
