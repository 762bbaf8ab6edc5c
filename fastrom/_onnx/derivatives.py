"""Derivatives of elementwise operators.

Each function adds the nodes for dy/dx to a graph, given the names of the operator's input x and
output y, and its attributes. It returns the name of the result.
"""

import math
from collections.abc import Callable
from typing import Any

from .graph import Graph

Attributes = dict[str, Any]


def _is_positive(graph: Graph, x: str) -> str:
    """1 where x > 0, and 0 elsewhere."""
    return graph.op("CastLike", graph.op("Greater", x, 0.0), x)


def _by_sign(graph: Graph, x: str, positive: float, otherwise: str | float) -> str:
    """`positive` where x > 0, and `otherwise` elsewhere."""
    gap = graph.op("Sub", positive, otherwise)
    return graph.op("Add", graph.op("Mul", _is_positive(graph, x), gap), otherwise)


def _gaussian(graph: Graph, x: str, rate: float, height: float) -> str:
    """height exp(-rate x^2)"""
    exponent = graph.op("Mul", graph.op("Mul", x, x), -rate)
    return graph.op("Mul", graph.op("Exp", exponent), height)


def _one_minus_square(graph: Graph, y: str) -> str:
    return graph.op("Sub", 1.0, graph.op("Mul", y, y))


def _elu(graph: Graph, x: str, y: str, attributes: Attributes) -> str:
    alpha = attributes.get("alpha", 1.0)
    if alpha == 1.0:
        return graph.op("Clip", graph.op("Add", y, 1.0), "", 1.0)  # min(y + 1, 1)
    return _by_sign(graph, x, positive=1.0, otherwise=graph.op("Add", y, alpha))


def _selu(graph: Graph, x: str, y: str, attributes: Attributes) -> str:
    alpha = attributes.get("alpha", 1.6732632423543772)
    gamma = attributes.get("gamma", 1.0507009873554805)
    return _by_sign(graph, x, positive=gamma, otherwise=graph.op("Add", y, alpha * gamma))


def _celu(graph: Graph, x: str, y: str, attributes: Attributes) -> str:
    scaled = graph.op("Div", y, attributes.get("alpha", 1.0))
    return _by_sign(graph, x, positive=1.0, otherwise=graph.op("Add", scaled, 1.0))


def _leaky_relu(graph: Graph, x: str, y: str, attributes: Attributes) -> str:
    return _by_sign(graph, x, positive=1.0, otherwise=attributes.get("alpha", 0.01))


def _gelu(graph: Graph, x: str, y: str, attributes: Attributes) -> str:
    """For y = x cdf(x), with the normal distribution's cdf."""
    if attributes.get("approximate", b"none") != b"none":
        return _gelu_by_tanh(graph, x)
    op = graph.op
    erf = op("Erf", op("Mul", x, 0.5**0.5))
    cdf = op("Mul", op("Add", erf, 1.0), 0.5)
    density = _gaussian(graph, x, rate=0.5, height=(2 * math.pi) ** -0.5)
    return op("Add", cdf, op("Mul", x, density))


def _gelu_by_tanh(graph: Graph, x: str) -> str:
    """For y = x (1 + tanh(u)) / 2, with u = sqrt(2 / pi) (x + 0.044715 x^3)."""
    op = graph.op
    linear = op("Mul", x, (2 / math.pi) ** 0.5)
    cubic = op("Mul", op("Mul", linear, 0.044715), op("Mul", x, x))
    tanh = op("Tanh", op("Add", linear, cubic))
    x_times_du = op("Add", linear, op("Mul", cubic, 3.0))
    through_tanh = op("Mul", x_times_du, _one_minus_square(graph, tanh))
    return op("Mul", op("Add", op("Add", tanh, 1.0), through_tanh), 0.5)


def _mish(graph: Graph, x: str, y: str, attributes: Attributes) -> str:
    """For y = x tanh(softplus(x))."""
    op = graph.op
    gate = op("Tanh", op("Softplus", x))
    gate_derivative = op("Mul", op("Sigmoid", x), _one_minus_square(graph, gate))
    return op("Add", gate, op("Mul", x, gate_derivative))


def _sigmoid(graph: Graph, x: str, y: str, attributes: Attributes) -> str:
    return graph.op("Mul", y, graph.op("Sub", 1.0, y))


def _hard_sigmoid(graph: Graph, x: str, y: str, attributes: Attributes) -> str:
    """alpha where 0 < y < 1, and 0 elsewhere."""
    is_between = _is_positive(graph, graph.op("Mul", y, graph.op("Sub", 1.0, y)))
    return graph.op("Mul", is_between, attributes.get("alpha", 0.2))


def _hard_swish(graph: Graph, x: str, y: str, attributes: Attributes) -> str:
    """For y = x hard_sigmoid(x)."""
    gate = graph.op("HardSigmoid", x, alpha=1 / 6)
    gate_derivative = _hard_sigmoid(graph, x, gate, {"alpha": 1 / 6})
    return graph.op("Add", gate, graph.op("Mul", x, gate_derivative))


DERIVATIVES: dict[str, Callable[[Graph, str, str, Attributes], str]] = {
    "Abs": lambda graph, x, y, _: graph.op("Sign", x),
    "Celu": _celu,
    "Cos": lambda graph, x, y, _: graph.op("Neg", graph.op("Sin", x)),
    "Elu": _elu,
    "Erf": lambda graph, x, y, _: _gaussian(graph, x, rate=1.0, height=2 / math.sqrt(math.pi)),
    "Exp": lambda graph, x, y, _: y,
    "Gelu": _gelu,
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": _hard_swish,
    "LeakyRelu": _leaky_relu,
    "Log": lambda graph, x, y, _: graph.op("Reciprocal", x),
    "Mish": _mish,
    "Reciprocal": lambda graph, x, y, _: graph.op("Neg", graph.op("Mul", y, y)),
    "Relu": lambda graph, x, y, _: _is_positive(graph, x),
    "Selu": _selu,
    "Sigmoid": _sigmoid,
    "Sin": lambda graph, x, y, _: graph.op("Cos", x),
    "Softplus": lambda graph, x, y, _: graph.op("Sigmoid", x),
    "Sqrt": lambda graph, x, y, _: graph.op("Div", 0.5, y),
    "Tanh": lambda graph, x, y, _: _one_minus_square(graph, y),
}
