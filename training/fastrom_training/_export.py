"""Translation of our own layers into ONNX nodes that onnxruntime runs quickly.

Each function adds nodes to a graph. `x` is the name of a tensor in it.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor, nn

from fastrom._onnx.flops import LayerCost, convolution_cost, dense_cost
from fastrom._onnx.graph import Graph

from ._polyphase import CellOrder, add_transposed_convolution

ACTIVATION_TYPES = (nn.ELU, nn.Tanh, nn.SiLU)


def as_array(tensor: Tensor) -> np.ndarray:
    """A tensor's values in double precision."""
    return tensor.detach().cpu().double().numpy()


def add_encoder(graph: Graph, layers: nn.Sequential, x: str) -> str:
    """Add an encoder's layers, and return its output."""
    layer: Any
    for layer in layers:
        if isinstance(layer, ACTIVATION_TYPES):
            x = _add_activation(graph, layer, x)
        elif isinstance(layer, nn.Flatten):
            x = graph.op("Flatten", x)
        elif isinstance(layer, nn.Linear):
            x = _add_dense(graph, x, as_array(layer.weight).T, as_array(layer.bias))
        else:
            weight = graph.constant(as_array(layer.weight))
            bias = graph.constant(as_array(layer.bias))
            pads = (*layer.padding, *layer.padding)  # before each axis, and after it
            x = graph.op("Conv", x, weight, bias, strides=layer.stride, pads=pads)
    return x


def add_decoder(
    graph: Graph, layers: nn.Sequential, x: str, *, scale: np.ndarray, shift: np.ndarray
) -> tuple[str, np.ndarray | None, list[LayerCost]]:
    """Add a decoder's layers, with `scale` and `shift` per output channel folded into the last.

    Returns the output, `places` and the layers' costs. After convolutions the output is
    (batch, place, channel), and `places` says where each cell of the grid is. Otherwise it is None.
    """
    order: CellOrder | None = None
    costs: list[LayerCost] = []
    layer: Any
    for i, layer in enumerate(layers):
        if isinstance(layer, nn.Unflatten):
            continue  # It is folded into the dense layer before it.
        if isinstance(layer, ACTIVATION_TYPES):
            x = _add_activation(graph, layer, x)
            continue

        is_last = i == len(layers) - 1
        factor = scale if is_last else np.ones(1)
        offset = shift if is_last else np.zeros(1)
        bias = as_array(layer.bias) * factor + offset
        if isinstance(layer, nn.Linear):
            weight = as_array(layer.weight).T * factor
            derived_from_mus = None if is_last else layers[i + 1]
            if isinstance(derived_from_mus, nn.Unflatten):  # Channels go last from here on.
                n_channels, *grid = derived_from_mus.unflattened_size
                order = CellOrder.natural(grid)
                channels_last = np.arange(bias.size).reshape(n_channels, -1).T.ravel()
                weight = weight[:, channels_last]
                bias = bias[channels_last]
            x = _add_dense(graph, x, weight, bias)
            costs.append(dense_cost(layer.in_features, layer.out_features, activated=not is_last))
        else:
            assert order is not None
            weight = np.moveaxis(as_array(layer.weight), (0, 1), (-2, -1)) * factor
            x, order = add_transposed_convolution(graph, x, order, layer, weight, bias)
            costs.append(_transposed_cost(layer, order.places.size, activated=not is_last))
    return x, None if order is None else order.places, costs


def _add_activation(graph: Graph, layer: nn.Module, x: str) -> str:
    if isinstance(layer, nn.SiLU):
        return graph.op("Mul", x, graph.op("Sigmoid", x))
    return graph.op("Elu" if isinstance(layer, nn.ELU) else "Tanh", x)


def _add_dense(graph: Graph, x: str, weight: np.ndarray, bias: np.ndarray) -> str:
    return graph.op("Gemm", x, graph.constant(weight), graph.constant(bias))


def _transposed_cost(layer: Any, n_cells: int, *, activated: bool) -> LayerCost:
    taps = math.prod(layer.kernel_size)
    outputs = n_cells * layer.out_channels
    return convolution_cost("transposed conv", layer.in_channels, taps, outputs, activated)
