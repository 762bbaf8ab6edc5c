"""A decoder's network as the dense layers of the C runtime."""

from typing import Any

import numpy as np
import onnx

from fastrom._support.errors import InputError

BLOCK = 16
ACTIVATIONS = {(): 0, ("Tanh",): 1, ("Sigmoid", "Mul"): 2, ("Elu",): 3}


def dense_layers(network: onnx.ModelProto) -> list[dict[str, Any]]:
    constants = {each.name: onnx.numpy_helper.to_array(each) for each in network.graph.initializer}
    found: list[tuple[Any, list[str]]] = []
    latest = network.graph.input[0].name
    for node in network.graph.node:
        is_plain = latest in node.input and all(
            a.name == "alpha" and a.f == 1 for a in node.attribute
        )
        if (
            node.op_type == "Gemm"
            and is_plain
            and all(name in constants for name in node.input[1:])
        ):
            found.append(([constants[name] for name in node.input[1:]], []))
        elif (
            node.op_type != "Identity"
            and found
            and is_plain
            and constants.keys().isdisjoint(node.input)
        ):
            found[-1][1].append(node.op_type)
        elif node.op_type != "Identity":
            raise _refusal(node.op_type)
        latest = node.output[0]
    for _, operators in found:
        if tuple(operators) not in ACTIVATIONS:
            raise _refusal(" and ".join(operators))
    return [layer(*arrays, activation=ACTIVATIONS[tuple(operators)]) for arrays, operators in found]


def layer(
    weights: np.ndarray, bias: np.ndarray | None = None, *, activation: int = 0
) -> dict[str, Any]:
    """`weights` is (input, output)."""
    (n_inputs, n_outputs), spare = weights.shape, -weights.shape[1] % BLOCK
    blocks = np.pad(weights, [(0, 0), (0, spare)]).reshape(
        n_inputs, (n_outputs + spare) // BLOCK, BLOCK
    )
    return {
        "n_inputs": n_inputs,
        "n_outputs": n_outputs,
        "activation": activation,
        "weights": blocks.swapaxes(0, 1).astype(np.float32),
        "bias": None
        if bias is None
        else np.pad(np.broadcast_to(bias, n_outputs), (0, spare)).astype(np.float32),
    }


def _refusal(what: str) -> InputError:
    return InputError(
        f"the decoder's {what} cannot be exported; only dense layers with tanh, silu or elu can, "
        "so train or distill a factored manifold"
    )
