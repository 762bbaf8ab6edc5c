"""A decoder's network as the dense layers of the C runtime."""

from typing import NamedTuple

import numpy as np
import onnx

from fastrom._support.errors import InputError

from .initialisers import Struct

# These are as in c/fastrom_data.h. A layer's outputs are padded to whole blocks.
BLOCK = 16
IDENTITY = 0
TANH = 1
SILU = 2
ELU = 3
# Each activation, by the ONNX operators that make it.
ACTIVATIONS = {(): IDENTITY, ("Tanh",): TANH, ("Sigmoid", "Mul"): SILU, ("Elu",): ELU}


class _GraphLayer(NamedTuple):
    """A Gemm node of a graph, and the nodes between it and the next."""

    arrays: list[np.ndarray]  # the weights, and perhaps a bias
    operators: list[str]


def dense_layers(network: onnx.ModelProto) -> list[Struct]:
    """The `fastrom_layer` structs of a network. Raises InputError unless it is a chain of those."""
    structs = []
    for layer in _graph_layers(network.graph):
        activation = ACTIVATIONS.get(tuple(layer.operators))
        if activation is None:
            raise _refusal(" and ".join(layer.operators))
        structs.append(layer_struct(*layer.arrays, activation=activation))
    return structs


def layer_struct(
    weights: np.ndarray, bias: np.ndarray | None = None, *, activation: int = IDENTITY
) -> Struct:
    """A `fastrom_layer`, from `weights`, (input, output)."""
    n_inputs, n_outputs = weights.shape
    padding = -n_outputs % BLOCK
    n_blocks = (n_outputs + padding) // BLOCK
    blocks = np.pad(weights, [(0, 0), (0, padding)]).reshape(n_inputs, n_blocks, BLOCK)
    if bias is not None:
        bias = np.pad(np.broadcast_to(bias, n_outputs), (0, padding)).astype(np.float32)
    return {
        "n_inputs": n_inputs,
        "n_outputs": n_outputs,
        "activation": activation,
        "weights": blocks.swapaxes(0, 1).astype(np.float32),
        "bias": bias,
    }


def _graph_layers(graph: onnx.GraphProto) -> list[_GraphLayer]:
    """The nodes of a graph, grouped by layer. Each must read the result of the one before."""
    constants = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    layers: list[_GraphLayer] = []
    latest = graph.input[0].name
    for node in graph.node:
        is_plain = latest in node.input and _has_default_attributes(node)
        latest = node.output[0]
        if node.op_type == "Identity":
            continue
        has_constant_weights = all(name in constants for name in node.input[1:])
        if is_plain and node.op_type == "Gemm" and has_constant_weights:
            layers.append(_GraphLayer([constants[name] for name in node.input[1:]], []))
        elif is_plain and layers and constants.keys().isdisjoint(node.input):
            layers[-1].operators.append(node.op_type)
        else:
            raise _refusal(node.op_type)
    return layers


def _has_default_attributes(node: onnx.NodeProto) -> bool:
    return all(attribute.name == "alpha" and attribute.f == 1 for attribute in node.attribute)


def _refusal(what: str) -> InputError:
    return InputError(
        f"the decoder's {what} cannot be exported; only dense layers with tanh, silu or elu can, "
        "so train or distill a factored manifold"
    )
