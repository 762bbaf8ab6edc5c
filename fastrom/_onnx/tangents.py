"""The tangent of each tensor of a graph, with one more axis in front for the latent coordinates."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import onnx

from fastrom._support.errors import InputError

from .graph import Graph

Node = onnx.NodeProto
# To infer shapes, ONNX needs the values of small constants, such as axes, but not of weights.
LARGEST_INSPECTED_CONSTANT = 64


class Tangents:
    """The tangents found so far while a graph is differentiated. All tensors go by their names.

    The full tangent of a tensor (batch, ...) is (dim, batch, ...). A tangent may keep a size of 1
    along some axes for as long as broadcasting makes up for that. The latent state's own is
    (dim, 1, dim), which lets onnxruntime fold the first layer's tangent into a constant.
    """

    def __init__(self, graph: Graph, latent: str, dim: int) -> None:
        self.graph = graph
        self.op = graph.op
        self._latent = latent
        self._dim = dim
        self._original_nodes = list(graph.nodes)
        self._latent_axis_size = graph.integers([dim])
        self.of = {latent: graph.constant(np.eye(dim)[:, None, :])}  # for each tensor that varies
        # The tensors whose tangents may still rely on broadcasting,
        self.broadcasting = {latent}
        # and those of them that may do so along more than the batch axis.
        self.broadcasting_beyond_batch: set[str] = set()

    def varies(self, name: str) -> bool:
        """Whether a tensor depends on the latent state."""
        return name in self.of

    def full(self, name: str) -> str:
        """A tensor's tangent in its full shape. It is zero for a tensor that does not vary."""
        if self.varies(name) and name not in self.broadcasting:
            return self.of[name]
        shape = self.tangent_shape(self.op("Shape", name))
        return self.op("Expand", self.of.get(name, 0.0), shape)

    def aligned(self, name: str, node: Node, full: bool = False) -> str:
        """The tangent of one input of `node`, with the rank to which the node broadcasts it.

        Broadcasting adds axes in front, but these must come after the latent axis.
        """
        tangent = self.full(name) if full else self.of[name]
        inputs = [name, *(other for other in node.input if other and other != name)]
        if all(each in self._ranks for each in inputs):
            n_missing = max(self._ranks[each] for each in inputs) - self._ranks[name]
            axes = self.graph.integers(np.arange(1, n_missing + 1))
            return self.op("Unsqueeze", tangent, axes) if n_missing else tangent

        # The graph must find the ranks as it runs.
        op = self.op
        ranks = [op("Shape", op("Shape", each)) for each in inputs]
        one = self.graph.integers([1])
        missing_axes = op("Expand", one, op("Sub", op("Max", *ranks), ranks[0]))
        existing_axes = op("Shape", tangent, start=1)
        shape = op("Concat", self._latent_axis_size, missing_axes, existing_axes, axis=0)
        return op("Reshape", tangent, shape)

    def inherit_broadcasting(self, node: Node) -> None:
        """Note that the output's tangent relies on broadcasting, if all the inputs' tangents do."""
        if all(name in self.broadcasting for name in node.input if self.varies(name)):
            self.broadcasting.add(node.output[0])
            if self.broadcasting_beyond_batch.intersection(node.input):
                self.broadcasting_beyond_batch.add(node.output[0])

    def mark_broadcasting(self, node: Node) -> None:
        """Note that the output's tangent may rely on broadcasting along any axis."""
        self.broadcasting.add(node.output[0])
        self.broadcasting_beyond_batch.add(node.output[0])

    def tangent_shape(self, shape: str) -> str:
        """The shape of a full tangent, from that of its tensor."""
        return self.op("Concat", self._latent_axis_size, shape, axis=0)

    def shifted_axes(self, axes: str) -> str:
        """Axes of a tensor, as axes of its tangent."""
        values = self._constant_value(axes)
        if values is not None:  # Old releases of onnxruntime misread computed axes.
            return self.graph.constant(np.where(values >= 0, values + 1, values), values.dtype)
        zeros = self.op("Sub", axes, axes)
        counts_from_front = self.op("GreaterOrEqual", axes, zeros)
        return self.op("Add", axes, self.op("CastLike", counts_from_front, axes))

    def rank(self, name: str) -> str:
        """A scalar tensor that holds a tensor's number of axes."""
        return self.op("Size", self.op("Shape", name))

    def is_result(self, name: str, op_type: str, *inputs: str) -> bool:
        """Whether the tensor is this operator applied to these inputs."""
        return any(
            name in node.output and node.op_type == op_type and tuple(node.input) == inputs
            for node in self._original_nodes
        )

    def _constant_value(self, name: str) -> np.ndarray | None:
        """The value of an initializer or of a Constant node, and None for any other tensor."""
        for tensor in self.graph.initializers:
            if tensor.name == name:
                return onnx.numpy_helper.to_array(tensor)
        for node in self._original_nodes:
            makes_it = node.op_type == "Constant" and name in node.output
            if makes_it and node.attribute[0].name == "value":
                return onnx.numpy_helper.to_array(node.attribute[0].t)
        return None

    @cached_property
    def _ranks(self) -> dict[str, int]:
        """The number of axes of each tensor for which ONNX can infer it."""
        helper = onnx.helper
        constants = []
        inputs = []
        for tensor in self.graph.initializers:
            if math.prod(tensor.dims) <= LARGEST_INSPECTED_CONSTANT:
                constants.append(tensor)
            else:
                inputs.append(
                    helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims)
                )
        element = helper.np_dtype_to_tensor_dtype(self.graph.dtype)
        inputs.append(helper.make_tensor_value_info(self._latent, element, ["batch", self._dim]))
        nodes = [node for node in self._original_nodes if self._latent not in node.output]
        without_weights = helper.make_model(
            helper.make_graph(nodes, "outline", inputs, outputs=[], initializer=constants),
            opset_imports=[helper.make_opsetid("", self.graph.opset)],
        )
        inferred = onnx.shape_inference.infer_shapes(without_weights).graph.value_info
        types = {value.name: value.type.tensor_type for value in (*inputs, *inferred)}
        ranks = {
            name: len(kind.shape.dim) for name, kind in types.items() if kind.HasField("shape")
        }
        return ranks | {tensor.name: len(tensor.dims) for tensor in constants}


# It adds the nodes that give the tangent of a node's output, and returns that tangent's name.
Rule = Callable[[Tangents, Node], str]


def first_input_only(tangents: Tangents, node: Node) -> str:
    """A node's first input, for a rule that cannot let any other vary."""
    if any(map(tangents.varies, node.input[1:])):
        raise InputError(
            f"cannot differentiate the operator {node.op_type!r} with respect to its weights "
            "or settings; only its first input may depend on the latent state"
        )
    return node.input[0]


def optional_input(node: Node, position: int) -> str:
    """The name of an input, or "" if the node leaves it out."""
    return node.input[position] if position < len(node.input) else ""


def shifted_axis(axis: int) -> int:
    """An axis of a tensor, as an axis of its tangent."""
    return axis + 1 if axis >= 0 else axis
