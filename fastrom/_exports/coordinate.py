"""A coordinate decoder for the C runtime, whose two graphs become traced programs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import onnx
import scipy.sparse as sp

from fastrom._manifolds.decoders.coordinate import Coordinate
from fastrom._onnx.graph import attributes_of, network_inputs, network_widths
from fastrom._programs.program import Program
from fastrom._support.errors import InputError
from fastrom._tracing.record import record

# The ONNX operators of such graphs, as NumPy code that can be traced.
OPERATORS: dict[str, Callable[..., Any]] = {
    "Identity": lambda x: x,
    "Add": lambda a, b: a + b,
    "Sub": lambda a, b: a - b,
    "Mul": lambda a, b: a * b,
    "MatMul": lambda a, b: a @ b,
    "Exp": lambda x: np.exp(x),
    "Sin": lambda x: np.sin(x),
    "Cos": lambda x: np.cos(x),
    "Tanh": lambda x: np.tanh(x),
    "Sigmoid": lambda x: 0.5 + 0.5 * np.tanh(0.5 * x),
    "Elu": lambda x: np.where(x > 0, x, np.expm1(x)),
    "Reshape": lambda x, shape: x.reshape(*shape),
    "Concat": lambda *parts, axis: np.concatenate(parts, axis),
    "Slice": lambda x, first, end, axis: x.take(range(first[0], end[0]), axis[0]),
    "Transpose": lambda x, perm: x.transpose(perm),
}


class _Node(NamedTuple):
    """A node of a graph, in plain Python values."""

    operator: str
    operands: list[str]
    attributes: dict[str, Any]
    result: str


def head_program(decoder: Coordinate) -> Program:
    """The program from z to the code."""
    dim, _ = network_widths(decoder.head)
    sizes = (0, 0, dim)  # of mu, the inputs and the state
    return record(_as_function(decoder.head), "head", lambda x, *_: (x[None],), sizes)


def trunk_program(decoder: Coordinate) -> Program:
    """The program from the code, followed by one position, to each channel there."""
    _, code_length = network_widths(decoder.head)
    n_axes = decoder.points.shape[1]

    def code_and_position(x: Any, *_: Any) -> tuple[Any, Any]:
        return x[None, None, :code_length], x[None, code_length:]

    sizes = (0, 0, code_length + n_axes)
    return record(_as_function(decoder.trunk), "trunk", code_and_position, sizes)


def spread_matrix(decoder: Coordinate) -> sp.csr_matrix:
    """The share of each channel of each point in the decoder's outputs, (value, output)."""
    n_values = len(decoder.points) * decoder.n_channels
    blocks = [sp.identity(n_values, format="csr")[decoder.places]]
    if decoder.sums is not None:
        blocks.append(decoder.sums)
    return sp.csr_matrix(sp.vstack(blocks).T)


def _as_function(model: onnx.ModelProto) -> Callable[..., Any]:
    """A graph as a NumPy function of its inputs."""
    graph = model.graph
    unknown = {node.op_type for node in graph.node} - set(OPERATORS)
    if unknown:
        raise InputError(
            f"the decoder's {min(unknown)} cannot be exported; train it with fastrom_training"
        )
    constants = {tensor.name: _constant(tensor) for tensor in graph.initializer}
    nodes = [
        _Node(node.op_type, list(node.input), attributes_of(node), node.output[0])
        for node in graph.node
    ]
    input_names = [tensor.name for tensor in network_inputs(model)]
    return partial(_evaluate, constants, nodes, input_names)


def _constant(tensor: onnx.TensorProto) -> Any:
    """Weights in double precision, and shapes and indices as lists."""
    array = onnx.numpy_helper.to_array(tensor)
    return array.astype(float) if array.dtype.kind == "f" else array.tolist()


def _evaluate(
    constants: dict[str, Any], nodes: list[_Node], input_names: list[str], *inputs: Any
) -> Any:
    """The result of the last node."""
    values = constants | dict(zip(input_names, inputs, strict=True))
    for node in nodes:
        operands = [values[name] for name in node.operands]
        values[node.result] = OPERATORS[node.operator](*operands, **node.attributes)
    return values[nodes[-1].result]
