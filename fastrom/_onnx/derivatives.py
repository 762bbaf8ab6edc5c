"""Derivatives of elementwise operators, from their input x, output y and attributes."""

import math
from collections.abc import Callable
from typing import Any

from .graph import Graph

Attributes = dict[str, Any]


def _is_positive(g: Graph, x: str) -> str:
    return g.op("CastLike", g.op("Greater", x, 0.0), x)


def _by_sign(g: Graph, x: str, positive: float, otherwise: str | float) -> str:
    gap = g.op("Sub", positive, otherwise)
    return g.op("Add", g.op("Mul", _is_positive(g, x), gap), otherwise)


def _elu(g: Graph, x: str, y: str, a: Attributes) -> str:
    alpha = a.get("alpha", 1.0)
    if alpha == 1.0:
        return g.op("Clip", g.op("Add", y, 1.0), "", 1.0)
    return _by_sign(g, x, 1.0, g.op("Add", y, alpha))


def _selu(g: Graph, x: str, y: str, a: Attributes) -> str:
    alpha, gamma = a.get("alpha", 1.6732632423543772), a.get("gamma", 1.0507009873554805)
    return _by_sign(g, x, gamma, g.op("Add", y, alpha * gamma))


def _gaussian(g: Graph, x: str, rate: float, height: float) -> str:
    return g.op("Mul", g.op("Exp", g.op("Mul", g.op("Mul", x, x), -rate)), height)


def _one_minus_square(g: Graph, y: str) -> str:
    return g.op("Sub", 1.0, g.op("Mul", y, y))


def _gelu(g: Graph, x: str, y: str, a: Attributes) -> str:
    if a.get("approximate", b"none") == b"none":
        below = g.op("Mul", g.op("Add", g.op("Erf", g.op("Mul", x, 0.5**0.5)), 1.0), 0.5)
        return g.op("Add", below, g.op("Mul", x, _gaussian(g, x, 0.5, (2 * math.pi) ** -0.5)))
    linear = g.op("Mul", x, (2 / math.pi) ** 0.5)
    cubic = g.op("Mul", g.op("Mul", linear, 0.044715), g.op("Mul", x, x))
    tanh = g.op("Tanh", g.op("Add", linear, cubic))
    inner = g.op("Mul", g.op("Add", linear, g.op("Mul", cubic, 3.0)), _one_minus_square(g, tanh))
    return g.op("Mul", g.op("Add", g.op("Add", tanh, 1.0), inner), 0.5)


def _mish(g: Graph, x: str, y: str, a: Attributes) -> str:
    tanh = g.op("Tanh", g.op("Softplus", x))
    inner = g.op("Mul", g.op("Sigmoid", x), _one_minus_square(g, tanh))
    return g.op("Add", tanh, g.op("Mul", x, inner))


def _hard_sigmoid(g: Graph, x: str, y: str, a: Attributes) -> str:
    return g.op("Mul", _is_positive(g, g.op("Mul", y, g.op("Sub", 1.0, y))), a.get("alpha", 0.2))


def _hard_swish(g: Graph, x: str, y: str, a: Attributes) -> str:
    gate = g.op("HardSigmoid", x, alpha=1 / 6)
    return g.op("Add", gate, g.op("Mul", x, _hard_sigmoid(g, x, gate, {"alpha": 1 / 6})))


def _celu(g: Graph, x: str, y: str, a: Attributes) -> str:
    return _by_sign(g, x, 1.0, g.op("Add", g.op("Div", y, a.get("alpha", 1.0)), 1.0))


DERIVATIVES: dict[str, Callable[[Graph, str, str, Attributes], str]] = {
    "Abs": lambda g, x, y, a: g.op("Sign", x),
    "Celu": _celu,
    "Cos": lambda g, x, y, a: g.op("Neg", g.op("Sin", x)),
    "Elu": _elu,
    "Erf": lambda g, x, y, a: _gaussian(g, x, 1.0, 2 / math.sqrt(math.pi)),
    "Exp": lambda g, x, y, a: y,
    "Gelu": _gelu,
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": _hard_swish,
    "LeakyRelu": lambda g, x, y, a: _by_sign(g, x, 1.0, a.get("alpha", 0.01)),
    "Log": lambda g, x, y, a: g.op("Reciprocal", x),
    "Mish": _mish,
    "Reciprocal": lambda g, x, y, a: g.op("Neg", g.op("Mul", y, y)),
    "Relu": lambda g, x, y, a: _is_positive(g, x),
    "Selu": _selu,
    "Sigmoid": lambda g, x, y, a: g.op("Mul", y, g.op("Sub", 1.0, y)),
    "Sin": lambda g, x, y, a: g.op("Cos", x),
    "Softplus": lambda g, x, y, a: g.op("Sigmoid", x),
    "Sqrt": lambda g, x, y, a: g.op("Div", 0.5, y),
    "Tanh": lambda g, x, y, a: _one_minus_square(g, y),
}
