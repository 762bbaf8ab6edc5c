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
Shape = Sequence[int | str]


class Graph:
    def __init__(self, dtype: DTypeLike, opset: int = OPSET) -> None:
        self.dtype = np.dtype(dtype)
        self.opset = opset
        self.nodes: list[onnx.NodeProto] = []
        self.initializers: list[onnx.TensorProto] = []
        self._counter = itertools.count()

    def fresh_name(self, hint: str) -> str:
        return f"{hint}_{next(self._counter)}"

    def constant(self, value: ArrayLike, dtype: DTypeLike | None = None) -> str:
        name = self.fresh_name("constant")
        self.initializers.append(
            numpy_helper.from_array(np.asarray(value, dtype=dtype or self.dtype), name)
        )
        return name

    def integers(self, value: ArrayLike) -> str:
        return self.constant(value, np.int64)

    def op(self, kind: str, *inputs: str | float, output: str = "", **attributes: Any) -> str:
        """Add a node. A number among the inputs becomes a constant."""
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
        given = dict(zip((each.name for each in network_inputs(model)), arguments, strict=True))

        def renamed(name: str) -> str:
            return given.get(name) or (name and f"{prefix}/{name}")

        for tensor in model.graph.initializer:
            self.initializers.append(onnx.TensorProto())
            self.initializers[-1].CopyFrom(tensor)
            self.initializers[-1].name = renamed(tensor.name)
        for node in model.graph.node:
            inputs, outputs = (list(map(renamed, names)) for names in (node.input, node.output))
            self.nodes.append(helper.make_node(node.op_type, inputs, outputs, domain=node.domain))
            self.nodes[-1].attribute.extend(node.attribute)
        return renamed(model.graph.output[0].name)

    def model(
        self,
        inputs: dict[str, Shape],
        outputs: dict[str, tuple[str, Shape]],
        dtype: DTypeLike | None = None,
    ) -> onnx.ModelProto:
        """The finished model, with only the nodes that its outputs need."""
        element = helper.np_dtype_to_tensor_dtype(np.dtype(dtype or self.dtype))
        for name, (source, _) in outputs.items():
            self.op("Identity", source, output=name)
        nodes, needed = _needed_by(self.nodes, outputs)
        graph = helper.make_graph(
            nodes,
            "fastrom",
            [helper.make_tensor_value_info(name, element, s) for name, s in inputs.items()],
            [helper.make_tensor_value_info(name, element, s) for name, (_, s) in outputs.items()],
            [tensor for tensor in self.initializers if tensor.name in needed],
        )
        opsets = [helper.make_opsetid("", self.opset)]
        version = helper.find_min_ir_version_for(opsets)
        return helper.make_model(
            graph, opset_imports=opsets, ir_version=version, producer_name="fastrom"
        )


def _needed_by(
    nodes: list[onnx.NodeProto], outputs: Iterable[str]
) -> tuple[list[onnx.NodeProto], set[str]]:
    needed, kept = set(outputs), []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(filter(None, node.input))
            kept.append(node)
    return kept[::-1], needed


def network_inputs(model: onnx.ModelProto) -> list[onnx.ValueInfoProto]:
    weights = {tensor.name for tensor in model.graph.initializer}
    return [value for value in model.graph.input if value.name not in weights]


def network_input(model: onnx.ModelProto) -> onnx.ValueInfoProto:
    return network_inputs(model)[0]


def network_dtype(model: onnx.ModelProto) -> np.dtype:
    return helper.tensor_dtype_to_np_dtype(network_input(model).type.tensor_type.elem_type)


def network_widths(model: onnx.ModelProto) -> tuple[int, int]:
    """The declared sizes of the last axis of the input and of the output."""
    first, last = network_input(model), model.graph.output[0]
    return first.type.tensor_type.shape.dim[-1].dim_value, (
        last.type.tensor_type.shape.dim[-1].dim_value
    )


def network_opset(model: onnx.ModelProto) -> int:
    return max(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))


def attributes_of(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
