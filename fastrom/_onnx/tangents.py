"""The tangent of each tensor of a graph, with one more axis in front for the latent coordinates."""

import math
from functools import cached_property

import numpy as np
import onnx

from fastrom._support.errors import InputError

from .graph import Graph

Node = onnx.NodeProto


class Tangents:
    def __init__(self, graph: Graph, latent: str, dim: int) -> None:
        self.graph, self.op = graph, graph.op
        self.leading = graph.integers([dim])
        self.of = {latent: graph.constant(np.eye(dim)[:, None, :])}
        # Tangents that may still rely on broadcasting. The seed has no batch axis, which lets
        # onnxruntime fold the first layer's tangent into a constant.
        self.compact = {latent}
        self.loose: set[str] = set()  # those of them that may lack more than the batch axis
        self._latent, self._dim, self._nodes = latent, dim, list(graph.nodes)

    def varies(self, name: str) -> bool:
        return name in self.of

    def is_result(self, name: str, kind: str, *inputs: str) -> bool:
        return any(
            name in node.output and (node.op_type, *node.input) == (kind, *inputs)
            for node in self._nodes
        )

    def stacked(self, shape: str) -> str:
        return self.op("Concat", self.leading, shape, axis=0)

    def expand(self, tangent: str | float, like: str) -> str:
        return self.op("Expand", tangent, self.stacked(self.op("Shape", like)))

    def full(self, name: str) -> str:
        if not self.varies(name):
            return self.expand(0.0, name)
        return self.expand(self.of[name], name) if name in self.compact else self.of[name]

    def inherit_compactness(self, node: Node) -> None:
        if all(name in self.compact for name in node.input if self.varies(name)):
            self.compact.add(node.output[0])
            if self.loose.intersection(node.input):
                self.loose.add(node.output[0])

    def loosen(self, node: Node) -> None:
        self.compact.add(node.output[0])
        self.loose.add(node.output[0])

    def shifted(self, axes: str) -> str:
        """Axes of a tensor, as axes of its tangent."""
        if (known := self._constant(axes)) is not None:  # Old onnxruntimes misread computed ones.
            return self.graph.constant(known + (known >= 0), known.dtype)
        from_front = self.op("GreaterOrEqual", axes, self.op("Sub", axes, axes))
        return self.op("Add", axes, self.op("CastLike", from_front, axes))

    def _constant(self, name: str) -> np.ndarray | None:
        tensors = [each for each in self.graph.initializers if each.name == name] + [
            node.attribute[0].t
            for node in self._nodes
            if node.op_type == "Constant"
            and name in node.output
            and node.attribute[0].name == "value"
        ]
        return onnx.numpy_helper.to_array(tensors[0]) if tensors else None

    def first_input_only(self, node: Node) -> str:
        if any(map(self.varies, node.input[1:])):
            raise InputError(
                f"cannot differentiate the operator {node.op_type!r} with respect to its weights "
                "or settings; only its first input may depend on the latent state"
            )
        return node.input[0]

    def aligned(self, name: str, node: Node, whole: bool = False) -> str:
        """The tangent, with its leading axis ahead of any that `node` broadcasts `name` to."""
        tangent = self.full(name) if whole else self.of[name]
        others = [other for other in node.input if other and other != name]
        ranks = [self._ranks.get(each) for each in (name, *others)]
        if None not in ranks:
            missing = max(ranks) - ranks[0]  # type: ignore[type-var, operator]
            axes = self.graph.integers(np.arange(1, missing + 1))
            return self.op("Unsqueeze", tangent, axes) if missing else tangent
        own, *rest = (self.op("Shape", self.op("Shape", each)) for each in (name, *others))
        ones = self.op(
            "Expand", self.graph.integers([1]), self.op("Sub", self.op("Max", own, *rest), own)
        )
        shape = self.op("Concat", self.leading, ones, self.op("Shape", tangent, start=1), axis=0)
        return self.op("Reshape", tangent, shape)

    @cached_property
    def _ranks(self) -> dict[str, int]:
        """Where ONNX can infer them. Large weights are left out, since only their shapes count."""
        element = onnx.helper.np_dtype_to_tensor_dtype(self.graph.dtype)
        describe, weights = onnx.helper.make_tensor_value_info, self.graph.initializers
        inputs = [describe(t.name, t.data_type, t.dims) for t in weights if math.prod(t.dims) > 64]
        inputs.append(describe(self._latent, element, ["batch", self._dim]))
        nodes = [node for node in self._nodes if self._latent not in node.output]
        small = [tensor for tensor in weights if math.prod(tensor.dims) <= 64]
        outline = onnx.helper.make_model(
            onnx.helper.make_graph(nodes, "outline", inputs, [], small),
            opset_imports=[onnx.helper.make_opsetid("", self.graph.opset)],
        )
        values = [*inputs, *onnx.shape_inference.infer_shapes(outline).graph.value_info]
        types = {value.name: value.type.tensor_type for value in values}
        ranks = {
            name: len(kind.shape.dim) for name, kind in types.items() if kind.HasField("shape")
        }
        return ranks | {tensor.name: len(tensor.dims) for tensor in small}


def optional(node: Node, index: int) -> str:
    return node.input[index] if index < len(node.input) else ""


def shift(axis: int) -> int:
    return axis + 1 if axis >= 0 else axis
