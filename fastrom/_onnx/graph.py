"""A small builder for ONNX graphs."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

# The newest operator set in which onnxruntime's CPU provider has a float64 Elu.
OPSET = 18
STANDARD_DOMAINS = ("", "ai.onnx")  # two names for that of ONNX's own operators
Shape = Sequence[int | str]  # A name stands for a size that may vary.


class Graph:
    """An ONNX graph under construction. Its methods take and return the names of tensors."""

    def __init__(self, dtype: DTypeLike, opset: int = OPSET) -> None:
        self.dtype = np.dtype(dtype)
        self.opset = opset
        self.nodes: list[onnx.NodeProto] = []
        self.initializers: list[onnx.TensorProto] = []
        self._counter = itertools.count()

    def fresh_name(self, hint: str) -> str:
        return f"{hint}_{next(self._counter)}"

    def constant(self, value: ArrayLike, dtype: DTypeLike | None = None) -> str:
        """Add a constant, by default of the graph's own type."""
        name = self.fresh_name("constant")
        array = np.asarray(value, dtype=dtype or self.dtype)
        self.initializers.append(numpy_helper.from_array(array, name))
        return name

    def integers(self, value: ArrayLike) -> str:
        return self.constant(value, np.int64)

    def op(self, kind: str, *inputs: str | float, output: str = "", **attributes: Any) -> str:
        """Add a node, and return its output. A number among the inputs becomes a constant."""
        names = [x if isinstance(x, str) else self.constant(x) for x in inputs]
        output = output or self.fresh_name(kind)
        self.nodes.append(helper.make_node(kind, names, [output], **attributes))
        return output

    def cast(self, x: str, source: DTypeLike, target: DTypeLike) -> str:
        if np.dtype(source) == np.dtype(target):
            return x
        return self.op("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(target)))

    def inline(self, model: onnx.ModelProto, *arguments: str) -> str:
        """Add the nodes of a model with one output, applied to `arguments`."""
        prefix = self.fresh_name("network")
        input_names = [value.name for value in network_inputs(model)]
        argument_for = dict(zip(input_names, arguments, strict=True))

        def renamed(name: str) -> str:
            if not name:  # an optional input or output that is left out
                return name
            return argument_for.get(name) or f"{prefix}/{name}"

        for tensor in model.graph.initializer:
            copy = onnx.TensorProto()
            copy.CopyFrom(tensor)
            copy.name = renamed(tensor.name)
            self.initializers.append(copy)
        for node in model.graph.node:
            inputs = [renamed(name) for name in node.input]
            outputs = [renamed(name) for name in node.output]
            new_node = helper.make_node(node.op_type, inputs, outputs, domain=node.domain)
            new_node.attribute.extend(node.attribute)
            self.nodes.append(new_node)
        return renamed(model.graph.output[0].name)

    def model(
        self,
        inputs: dict[str, Shape],
        outputs: dict[str, tuple[str, Shape]],
        dtype: DTypeLike | None = None,
    ) -> onnx.ModelProto:
        """The finished model, with only the nodes that its outputs need.

        `outputs` has a tensor and its shape for each output's name. `dtype` is the type of the
        inputs and outputs, if that is not the graph's own.
        """
        element = helper.np_dtype_to_tensor_dtype(np.dtype(dtype or self.dtype))

        def declared(name: str, shape: Shape) -> onnx.ValueInfoProto:
            return helper.make_tensor_value_info(name, element, shape)

        for name, (source, _) in outputs.items():
            self.op("Identity", source, output=name)
        nodes, needed = _needed_by(self.nodes, outputs)
        graph = helper.make_graph(
            nodes,
            name="fastrom",
            inputs=[declared(name, shape) for name, shape in inputs.items()],
            outputs=[declared(name, shape) for name, (_, shape) in outputs.items()],
            initializer=[tensor for tensor in self.initializers if tensor.name in needed],
        )
        opsets = [helper.make_opsetid("", self.opset)]
        version = helper.find_min_ir_version_for(opsets)
        return helper.make_model(
            graph, opset_imports=opsets, ir_version=version, producer_name="fastrom"
        )


def _needed_by(
    nodes: list[onnx.NodeProto], outputs: Iterable[str]
) -> tuple[list[onnx.NodeProto], set[str]]:
    """The nodes and the tensors on which `outputs` depend."""
    needed = set(outputs)
    kept = []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(filter(None, node.input))
            kept.append(node)
    return kept[::-1], needed


def network_inputs(model: onnx.ModelProto) -> list[onnx.ValueInfoProto]:
    """A model's true inputs. Some exporters list its weights among them."""
    weights = {tensor.name for tensor in model.graph.initializer}
    return [value for value in model.graph.input if value.name not in weights]


def network_input(model: onnx.ModelProto) -> onnx.ValueInfoProto:
    return network_inputs(model)[0]


def network_dtype(model: onnx.ModelProto) -> np.dtype:
    return helper.tensor_dtype_to_np_dtype(network_input(model).type.tensor_type.elem_type)


def network_widths(model: onnx.ModelProto) -> tuple[int, int]:
    """The declared sizes of the last axis of the input and of the output."""
    input_axes = network_input(model).type.tensor_type.shape.dim
    output_axes = model.graph.output[0].type.tensor_type.shape.dim
    return input_axes[-1].dim_value, output_axes[-1].dim_value


def network_opset(model: onnx.ModelProto) -> int:
    return max(entry.version for entry in model.opset_import if entry.domain in STANDARD_DOMAINS)


def attributes_of(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
