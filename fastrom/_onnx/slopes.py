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


SLOPES: dict[str, Callable[[Graph, str, str, Attributes], str]] = {
    "Abs": lambda g, x, y, a: g.op("Sign", x),
    "Cos": lambda g, x, y, a: g.op("Neg", g.op("Sin", x)),
    "Elu": _elu,
    "Erf": lambda g, x, y, a: _gaussian(g, x, 1.0, 2 / math.sqrt(math.pi)),
    "Exp": lambda g, x, y, a: y,
    "LeakyRelu": lambda g, x, y, a: _by_sign(g, x, 1.0, a.get("alpha", 0.01)),
    "Log": lambda g, x, y, a: g.op("Reciprocal", x),
    "Reciprocal": lambda g, x, y, a: g.op("Neg", g.op("Mul", y, y)),
    "Relu": lambda g, x, y, a: _is_positive(g, x),
    "Selu": _selu,
    "Sigmoid": lambda g, x, y, a: g.op("Mul", y, g.op("Sub", 1.0, y)),
    "Sin": lambda g, x, y, a: g.op("Cos", x),
    "Softplus": lambda g, x, y, a: g.op("Sigmoid", x),
    "Sqrt": lambda g, x, y, a: g.op("Div", 0.5, y),
    "Tanh": lambda g, x, y, a: _one_minus_square(g, y),
}
