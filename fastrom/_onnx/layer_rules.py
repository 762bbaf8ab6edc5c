"""Tangents of the operators that normalise or select."""

from collections.abc import Callable

import onnx

from .graph import attributes_of
from .tangents import Node, Tangents, optional, shift


def _normalised(t: Tangents, node: Node, first: str, scale: str) -> str:
    """Over the axes from `first`, which counts from the back, to the last."""
    x = t.first_input_only(node)
    axes = t.op("Range", first, t.graph.integers(0), t.graph.integers(1))

    def centre(value: str) -> str:
        return t.op("Sub", value, t.op("ReduceMean", value, axes))

    centred, tangent = centre(x), centre(t.full(x))
    square = t.op("ReduceMean", t.op("Mul", centred, centred), axes)
    variance = t.op("Add", square, attributes_of(node).get("epsilon", 1e-5))
    along = t.op("Div", t.op("ReduceMean", t.op("Mul", centred, tangent), axes), variance)
    across = t.op("Sub", tangent, t.op("Mul", centred, along))
    return t.op("Mul", across, t.op("Div", scale, t.op("Sqrt", variance)))


def _from_back(t: Tangents, x: str, axis: int) -> str:
    first = t.graph.integers(axis)
    return first if axis < 0 else t.op("Sub", first, t.op("Size", t.op("Shape", x)))


def _layer_norm(t: Tangents, node: Node) -> str:
    first = _from_back(t, node.input[0], attributes_of(node).get("axis", -1))
    return _normalised(t, node, first, node.input[1])


def _instance_norm(t: Tangents, node: Node) -> str:
    x = node.input[0]
    ones = t.op("Expand", t.graph.integers([1]), t.op("Shape", t.op("Shape", x, start=2)))
    scale = t.op("Reshape", node.input[1], t.op("Concat", t.graph.integers([-1]), ones, axis=0))
    return _normalised(t, node, _from_back(t, x, 2), scale)


def _softmax(t: Tangents, node: Node) -> str:
    y, axes = node.output[0], t.graph.integers([shift(attributes_of(node).get("axis", -1))])
    weighted = t.op("Mul", t.full(node.input[0]), y)
    return t.op("Sub", weighted, t.op("Mul", y, t.op("ReduceSum", weighted, axes)))


def _max_pool(t: Tangents, node: Node) -> str:
    x, values, places = node.input[0], t.graph.fresh_name("pooled"), t.graph.fresh_name("places")
    settings = attributes_of(node)
    settings["storage_order"] = 0
    t.graph.nodes.append(onnx.helper.make_node("MaxPool", [x], [values, places], **settings))
    return t.op("Gather", t.op("Flatten", t.full(x)), places, axis=1)


def _blend(t: Tangents, node: Node, shares: dict[int, str]) -> str:
    """The sum of some inputs' tangents, each times its share of the output."""
    t.loosen(node)
    terms = [
        t.op("Mul", t.aligned(node.input[i], node), share)
        for i, share in shares.items()
        if t.varies(node.input[i])
    ]
    while len(terms) > 1:
        terms.append(t.op("Add", terms.pop(), terms.pop()))
    return terms[0]


def _as_number(t: Tangents, condition: str, node: Node) -> str:
    return t.op("CastLike", condition, node.output[0])


def _where(t: Tangents, node: Node) -> str:
    share = _as_number(t, node.input[0], node)
    return _blend(t, node, {1: share, 2: t.op("Sub", 1.0, share)})


def _selection(t: Tangents, node: Node) -> str:
    """Max, Min and Clip return the first of their inputs that equals the output."""
    shares, left = {}, t.graph.constant(1.0)
    for i in range(len(node.input)):
        if optional(node, i):
            equal = _as_number(
                t,
                t.op("LessOrEqual", t.op("Abs", t.op("Sub", node.input[i], node.output[0])), 0.0),
                node,
            )
            shares[i] = t.op("Mul", equal, left)
            left = t.op("Sub", left, shares[i])
    return _blend(t, node, shares)


def _prelu(t: Tangents, node: Node) -> str:
    x, slope = t.first_input_only(node), node.input[1]
    positive = _as_number(t, t.op("Greater", x, 0.0), node)
    return t.op("Mul", t.of[x], t.op("Add", slope, t.op("Mul", positive, t.op("Sub", 1.0, slope))))


RULES: dict[str, Callable[[Tangents, Node], str]] = {
    **dict.fromkeys(("Clip", "Max", "Min"), _selection),
    "InstanceNormalization": _instance_norm,
    "LayerNormalization": _layer_norm,
    "MaxPool": _max_pool,
    "PRelu": _prelu,
    "Softmax": _softmax,
    "Where": _where,
}
