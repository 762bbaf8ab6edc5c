"""Floating-point operations per layer, counted as in the paper's cost appendix."""

import json
import math
from typing import NamedTuple

import onnx

from .derivatives import DERIVATIVES
from .graph import attributes_of

WEIGHTED = {"Gemm", "MatMul", "Conv", "ConvTranspose"}
ELEMENTWISE = {*DERIVATIVES, "Add", "Sub", "Mul", "Div", "Pow", "Neg"}


class LayerCost(NamedTuple):
    """One layer's kind, outputs and operations. An activation counts as one for each output."""

    layer: str
    outputs: int
    flops: int


def recorded_costs(network: onnx.ModelProto) -> list[LayerCost] | None:
    """The costs that the exporter noted for the layers as trained, before it rearranged them."""
    metadata = {entry.key: entry.value for entry in network.metadata_props}
    text = metadata.get("layer_costs")
    return [LayerCost(*entry) for entry in json.loads(text)] if text else None


def record_costs(network: onnx.ModelProto, costs: list[LayerCost]) -> None:
    onnx.helper.set_model_props(network, {"layer_costs": json.dumps(costs)})


def dense_cost(inputs: int, outputs: int, activated: bool) -> LayerCost:
    flops = 2 * outputs * (inputs + 1)
    if activated:
        flops += outputs
    return LayerCost("dense", outputs, flops)


def convolution_cost(
    name: str, channels: int, taps: int, outputs: int, activated: bool
) -> LayerCost:
    """The cost of a convolution whose every output reads `taps` points of `channels` channels."""
    flops = 2 * outputs * taps * channels
    if activated:
        flops += outputs
    return LayerCost(name, outputs, flops)


def layer_costs(network: onnx.ModelProto) -> list[LayerCost]:
    """The costs for one input, layer by layer. Elementwise operators count to the layer before."""
    graph = _with_shapes_for_one_input(network)
    shapes = {tensor.name: list(tensor.dims) for tensor in graph.initializer}
    for value in (*graph.input, *graph.value_info, *graph.output):
        shapes[value.name] = [axis.dim_value or 1 for axis in value.type.tensor_type.shape.dim]

    costs: list[LayerCost] = []
    varying = {graph.input[0].name}
    for node in graph.node:
        if node.op_type == "Shape" or not varying.intersection(node.input):
            continue
        varying.update(node.output)
        outputs = math.prod(shapes.get(node.output[0], [0]))
        if node.op_type in WEIGHTED:
            weight_shape = shapes.get(node.input[1], [1, 1])
            costs.append(_weighted_layer_cost(node, weight_shape, outputs))
        elif node.op_type in ELEMENTWISE and costs:
            costs[-1] = costs[-1]._replace(flops=costs[-1].flops + outputs)
    return costs


def _with_shapes_for_one_input(network: onnx.ModelProto) -> onnx.GraphProto:
    """A copy of the graph, with every shape inferred for a batch of one."""
    copy = onnx.ModelProto()
    copy.CopyFrom(network)
    for value in (*copy.graph.input, *copy.graph.output):
        value.type.tensor_type.shape.dim[0].dim_value = 1
    return onnx.shape_inference.infer_shapes(copy, data_prop=True).graph


def _weighted_layer_cost(node: onnx.NodeProto, weight_shape: list[int], outputs: int) -> LayerCost:
    """The cost of one of the `WEIGHTED` operators, without its activation."""
    attributes = attributes_of(node)
    if node.op_type == "Gemm":
        inputs = weight_shape[attributes.get("transB", 0)]
        return dense_cost(inputs, outputs, activated=False)
    if node.op_type == "MatMul":
        inputs = weight_shape[-2] if len(weight_shape) > 1 else weight_shape[0]
        return LayerCost("linear", outputs, 2 * outputs * inputs)
    taps = math.prod(weight_shape[2:])
    if node.op_type == "Conv":
        return convolution_cost("conv", weight_shape[1], taps, outputs, activated=False)
    channels = weight_shape[0] // attributes.get("group", 1)
    return convolution_cost("transposed conv", channels, taps, outputs, activated=False)
