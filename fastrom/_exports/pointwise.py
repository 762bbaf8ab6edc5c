"""A coordinate decoder for the C runtime: its two graphs as programs, and the points of a view."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnx
import scipy.sparse as sp

from fastrom._manifolds.decoders.coordinate import Coordinate
from fastrom._onnx.graph import attributes_of, network_inputs, network_widths
from fastrom._programs.program import Program
from fastrom._support.errors import InputError
from fastrom._tracing.record import record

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


def programs_of(decoder: Coordinate) -> tuple[Program, Program]:
    """From z to the code, and from the code and one position to each channel."""
    (dim, width), n_axes = network_widths(decoder.head), decoder.points.shape[1]
    head = record(_function(decoder.head), "head", lambda x, *_: (x[None],), (0, 0, dim))
    trunk = record(
        _function(decoder.trunk),
        "trunk",
        lambda x, *_: (x[None, None, :width], x[None, width:]),
        (0, 0, width + n_axes),
    )
    return head, trunk


def spreading(decoder: Coordinate) -> sp.csr_matrix:
    """From each channel of each point to the decoder's outputs."""
    picking = sp.identity(len(decoder.points) * decoder.n_channels, format="csr")[decoder.places]
    return sp.csr_matrix(sp.vstack([picking] + [decoder.sums] * (decoder.sums is not None)).T)


def _function(model: onnx.ModelProto) -> Callable[..., Any]:
    if unknown := {node.op_type for node in model.graph.node} - set(OPERATORS):
        raise InputError(
            f"the decoder's {min(unknown)} cannot be exported; train it with fastrom_training"
        )
    arrays = {each.name: onnx.numpy_helper.to_array(each) for each in model.graph.initializer}
    constants = {
        name: a.astype(float) if a.dtype.kind == "f" else a.tolist() for name, a in arrays.items()
    }
    nodes = [(n.op_type, list(n.input), attributes_of(n), n.output[0]) for n in model.graph.node]
    return partial(_evaluate, constants, nodes, [each.name for each in network_inputs(model)])


def _evaluate(constants: dict[str, Any], nodes: list[Any], names: list[str], *inputs: Any) -> Any:
    values = constants | dict(zip(names, inputs, strict=True))
    for kind, operands, attributes, result in nodes:
        values[result] = OPERATORS[kind](*(values[name] for name in operands), **attributes)
    return values[result]
