"""Translation of our own layers into ONNX nodes that onnxruntime runs quickly."""

import math
from typing import Any

import numpy as np
from torch import Tensor, nn

from fastrom._onnx.flops import LayerCost, convolution_cost, dense_cost
from fastrom._onnx.graph import Graph

from ._polyphase import polyphase

ACTIVATION_TYPES = (nn.ELU, nn.Tanh, nn.SiLU)


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _activate(graph: Graph, layer: nn.Module, x: str) -> str:
    if isinstance(layer, nn.SiLU):
        return graph.op("Mul", x, graph.op("Sigmoid", x))
    return graph.op("Elu" if isinstance(layer, nn.ELU) else "Tanh", x)


def _affine(graph: Graph, x: str, weight: np.ndarray, bias: np.ndarray) -> str:
    return graph.op("Gemm", x, graph.constant(weight), graph.constant(bias))


def add_encoder(graph: Graph, layers: nn.Sequential, x: str) -> str:
    layer: Any
    for layer in layers:
        if isinstance(layer, ACTIVATION_TYPES):
            x = _activate(graph, layer, x)
        elif isinstance(layer, nn.Flatten):
            x = graph.op("Flatten", x)
        elif isinstance(layer, nn.Linear):
            x = _affine(graph, x, as_array(layer.weight).T, as_array(layer.bias))
        else:
            weights = (graph.constant(as_array(w)) for w in (layer.weight, layer.bias))
            x = graph.op("Conv", x, *weights, strides=layer.stride, pads=layer.padding * 2)
    return x


def add_decoder(
    graph: Graph, layers: nn.Sequential, x: str, scale: np.ndarray, shift: np.ndarray
) -> tuple[str, np.ndarray | None, list[LayerCost]]:
    """Add the layers, with `scale` and `shift` per output channel folded into the last.

    Returns the output, the layers' costs and, after convolutions, `places`: the output is then
    (batch, place, channel), and `places` says where each cell of the grid is.
    """
    places: np.ndarray | None = None
    n_places = 0
    costs: list[LayerCost] = []
    layer: Any
    for i, layer in enumerate(layers):
        is_last = i == len(layers) - 1
        factor, offset = (scale, shift) if is_last else (np.ones(1), np.zeros(1))
        if isinstance(layer, ACTIVATION_TYPES):
            x = _activate(graph, layer, x)
        elif isinstance(layer, nn.Linear):
            weight, bias = as_array(layer.weight).T * factor, as_array(layer.bias) * factor + offset
            following = None if is_last else layers[i + 1]
            if isinstance(following, nn.Unflatten):  # Channels go last from here on.
                channels, *grid = following.unflattened_size
                n_places = math.prod(grid)
                places = np.arange(n_places).reshape(grid)
                order = np.arange(bias.size).reshape(channels, -1).T.ravel()
                weight, bias = weight[:, order], bias[order]
            x = _affine(graph, x, weight, bias)
            costs.append(dense_cost(layer.in_features, layer.out_features, not is_last))
        elif not isinstance(layer, nn.Unflatten):
            assert places is not None
            weight = np.moveaxis(as_array(layer.weight), (0, 1), (-2, -1)) * factor
            bias = as_array(layer.bias) * factor + offset
            x, places, n_places = polyphase(graph, x, places, n_places, layer, weight, bias)
            taps, outputs = math.prod(layer.kernel_size), places.size * bias.size
            costs.append(
                convolution_cost("transposed conv", layer.in_channels, taps, outputs, not is_last)
            )
    return x, places, costs
