"""Floating-point operations per layer, counted as in the paper's cost appendix."""

import json
import math
from typing import NamedTuple

import onnx

from .derivatives import DERIVATIVES
from .graph import attributes_of

ELEMENTWISE = {*DERIVATIVES, "Add", "Sub", "Mul", "Div", "Pow", "Neg"}


class LayerCost(NamedTuple):
    """An activation counts as one operation per output."""

    layer: str
    outputs: int
    flops: int


def recorded_costs(network: onnx.ModelProto) -> list[LayerCost] | None:
    """The costs that the exporter noted for the layers as trained, before it rearranged them."""
    noted = {entry.key: entry.value for entry in network.metadata_props}.get("layer_costs")
    return [LayerCost(*entry) for entry in json.loads(noted)] if noted else None


def record_costs(network: onnx.ModelProto, costs: list[LayerCost]) -> None:
    onnx.helper.set_model_props(network, {"layer_costs": json.dumps(costs)})


def dense_cost(inputs: int, outputs: int, activated: bool) -> LayerCost:
    return LayerCost("dense", outputs, 2 * outputs * (inputs + 1) + activated * outputs)


def convolution_cost(
    name: str, channels: int, taps: int, outputs: int, activated: bool
) -> LayerCost:
    return LayerCost(name, outputs, 2 * outputs * taps * channels + activated * outputs)


def layer_costs(network: onnx.ModelProto) -> list[LayerCost]:
    """Elementwise operators are counted with the layer before them."""
    single = onnx.ModelProto()
    single.CopyFrom(network)
    for value in (*single.graph.input, *single.graph.output):
        value.type.tensor_type.shape.dim[0].dim_value = 1
    graph = onnx.shape_inference.infer_shapes(single, data_prop=True).graph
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
        weight = shapes.get(node.input[1], [1, 1]) if len(node.input) > 1 else []
        settings = attributes_of(node)
        if node.op_type == "Gemm":
            costs.append(dense_cost(weight[settings.get("transB", 0)], outputs, False))
        elif node.op_type == "MatMul":
            costs.append(LayerCost("linear", outputs, 2 * outputs * weight[-2:][0]))
        elif node.op_type == "Conv":
            costs.append(convolution_cost("conv", weight[1], math.prod(weight[2:]), outputs, False))
        elif node.op_type == "ConvTranspose":
            channels, taps = weight[0] // settings.get("group", 1), math.prod(weight[2:])
            costs.append(convolution_cost("transposed conv", channels, taps, outputs, False))
        elif node.op_type in ELEMENTWISE and costs:
            costs[-1] = costs[-1]._replace(flops=costs[-1].flops + outputs)
    return costs
