"""Forward-mode differentiation of an ONNX graph, giving another standard ONNX graph.

The tangent of a tensor has one more axis, in front, with an entry for each latent coordinate.
Elementwise operators and matrix products then broadcast over it as they are.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import onnx

from fastrom._support.errors import InputError

from .graph import Graph, attributes_of
from .slopes import SLOPES

Node = onnx.NodeProto


def differentiate(graph: Graph, latent: str, dim: int, output: str) -> str:
    """Add the nodes that give d`output`/d`latent`, of shape (dim, batch, ...)."""
    tangents = _Tangents(graph, latent, dim)
    for node in list(graph.nodes):
        if node.op_type in ("Shape", "Size") or not any(map(tangents.varies, node.input)):
            continue
        rule = _elementwise if node.op_type in SLOPES else RULES.get(node.op_type)
        if rule is None or node.domain not in ("", "ai.onnx") or any(node.output[1:]):
            raise InputError(
                f"cannot differentiate the operator {node.op_type!r}; build the decoder from "
                f"{', '.join(sorted({*SLOPES, *RULES}))}"
            )
        tangents.of[node.output[0]] = rule(tangents, node)
    if not tangents.varies(output):
        raise InputError("the decoder's output does not depend on its input; check the export")
    return tangents.full(output)


class _Tangents:
    def __init__(self, graph: Graph, latent: str, dim: int) -> None:
        self.graph, self.op = graph, graph.op
        self.leading = graph.integers([dim])
        self.of = {latent: graph.constant(np.eye(dim)[:, None, :])}
        # Tangents that may still rely on broadcasting. The seed has no batch axis, which lets
        # onnxruntime fold the first layer's tangent into a constant.
        self.compact = {latent}

    def varies(self, name: str) -> bool:
        return name in self.of

    def stacked(self, shape: str) -> str:
        return self.op("Concat", self.leading, shape, axis=0)

    def expand(self, tangent: str | float, like: str) -> str:
        return self.op("Expand", tangent, self.stacked(self.op("Shape", like)))

    def full(self, name: str) -> str:
        if not self.varies(name):
            return self.expand(0.0, name)
        return self.expand(self.of[name], name) if name in self.compact else self.of[name]

    def inherit_compactness(self, node: Node) -> None:
        if all(name in self.compact for name in node.input if self.varies(name)):
            self.compact.add(node.output[0])

    def shifted(self, axes: str) -> str:
        """Axes of a tensor, as axes of its tangent."""
        from_front = self.op("GreaterOrEqual", axes, self.op("Sub", axes, axes))
        return self.op("Add", axes, self.op("CastLike", from_front, axes))

    def first_input_only(self, node: Node) -> str:
        if any(map(self.varies, node.input[1:])):
            raise InputError(
                f"cannot differentiate the operator {node.op_type!r} with respect to its weights "
                "or settings; only its first input may depend on the latent state"
            )
        return node.input[0]


def _optional(node: Node, index: int) -> str:
    return node.input[index] if index < len(node.input) else ""


def _shift(axis: int) -> int:
    return axis + 1 if axis >= 0 else axis


def _elementwise(t: _Tangents, node: Node) -> str:
    slope = SLOPES[node.op_type](t.graph, node.input[0], node.output[0], attributes_of(node))
    return t.op("Mul", t.of[node.input[0]], slope)


def _same_operator(t: _Tangents, node: Node) -> str:
    t.inherit_compactness(node)
    return t.op(node.op_type, t.of[t.first_input_only(node)], **attributes_of(node))


def _sum(t: _Tangents, node: Node) -> str:
    t.inherit_compactness(node)
    left, right = (t.of.get(name) for name in node.input)
    if left and right:
        return t.op(node.op_type, left, right)
    # A constant may be larger than the term it is added to.
    t.compact.add(node.output[0])
    return left or t.op("Neg" if node.op_type == "Sub" else "Identity", str(right))


def _product(t: _Tangents, node: Node) -> str:
    t.inherit_compactness(node)
    a, b = node.input
    terms = [t.op(node.op_type, t.of[a], b)] if t.varies(a) else []
    terms += [t.op(node.op_type, a, t.of[b])] if t.varies(b) else []
    return reduce(lambda x, y: t.op("Add", x, y), terms)


def _quotient(t: _Tangents, node: Node) -> str:
    t.inherit_compactness(node)
    a, b = node.input
    if not t.varies(b):
        return t.op("Div", t.of[a], b)
    return t.op("Div", t.op("Sub", t.of.get(a, 0.0), t.op("Mul", node.output[0], t.of[b])), b)


def _power(t: _Tangents, node: Node) -> str:
    x = t.first_input_only(node)
    exponent = t.op("CastLike", node.input[1], x)
    slope = t.op("Mul", t.op("Pow", x, t.op("Sub", exponent, 1.0)), exponent)
    return t.op("Mul", t.of[x], slope)


def _gemm(t: _Tangents, node: Node) -> str:
    t.inherit_compactness(node)
    settings, tangent, weight = attributes_of(node), t.of[t.first_input_only(node)], node.input[1]
    if settings.get("transA"):
        tangent = t.op("Transpose", tangent, perm=[0, 2, 1])
    if settings.get("transB"):
        weight = t.op("Transpose", weight)
    if settings.get("alpha", 1.0) != 1.0:
        weight = t.op("Mul", weight, settings["alpha"])
    return t.op("MatMul", tangent, weight)


def _over_batch(t: _Tangents, node: Node) -> str:
    """For a linear operator that needs its batch axis first: merge the two leading axes."""
    x, rest = t.first_input_only(node), list(node.input[1:])
    minus_one = t.graph.integers([-1])
    merged = t.op(
        "Reshape", t.full(x), t.op("Concat", minus_one, t.op("Shape", x, start=1), axis=0)
    )
    if node.op_type in ("Conv", "ConvTranspose"):
        rest = rest[:1]
    elif node.op_type == "BatchNormalization":
        zeros = t.op("Sub", rest[1], rest[1])
        rest = [rest[0], zeros, zeros, rest[3]]
    elif node.op_type == "Resize" and _optional(node, 3) and "axes" not in attributes_of(node):
        sizes = t.op("Shape", merged, end=1), t.op("Shape", node.output[0], start=1)
        rest[2] = t.op("Concat", *sizes, axis=0)
    result = t.op(node.op_type, merged, *rest, **attributes_of(node))
    return t.op("Reshape", result, t.stacked(t.op("Shape", node.output[0])))


def _reshape(t: _Tangents, node: Node) -> str:
    shape = node.input[1] if node.op_type == "Reshape" else t.op("Shape", node.output[0])
    return t.op("Reshape", t.full(node.input[0]), t.stacked(shape))


def _transpose(t: _Tangents, node: Node) -> str:
    order = attributes_of(node).get("perm", [1, 0])
    return t.op("Transpose", t.full(node.input[0]), perm=[0, *map(_shift, order)])


def _concat(t: _Tangents, node: Node) -> str:
    return t.op("Concat", *map(t.full, node.input), axis=_shift(attributes_of(node)["axis"]))


def _gather(t: _Tangents, node: Node) -> str:
    axis = _shift(attributes_of(node).get("axis", 0))
    return t.op("Gather", t.full(t.first_input_only(node)), node.input[1], axis=axis)


def _leading_axes(t: _Tangents, count: str) -> str:
    return t.op("Range", t.graph.integers(0), count, t.graph.integers(1))


def _slice(t: _Tangents, node: Node) -> str:
    x, starts, ends = t.first_input_only(node), node.input[1], node.input[2]
    axes = _optional(node, 3) or _leading_axes(t, t.op("Size", starts))
    return t.op("Slice", t.full(x), starts, ends, t.shifted(axes), _optional(node, 4))


def _pad(t: _Tangents, node: Node) -> str:
    x, pads = t.first_input_only(node), node.input[1]
    rank = t.op("Div", t.op("Size", pads), t.graph.integers(2))
    axes = _optional(node, 3) or _leading_axes(t, rank)
    return t.op("Pad", t.full(x), pads, "", t.shifted(axes), **attributes_of(node))


def _reduce(t: _Tangents, node: Node) -> str:
    x = t.first_input_only(node)
    axes = _optional(node, 1) or _leading_axes(t, t.op("Size", t.op("Shape", x)))
    return t.op(node.op_type, t.full(x), t.shifted(axes), **attributes_of(node))


def _layer_norm(t: _Tangents, node: Node) -> str:
    x, settings = t.first_input_only(node), attributes_of(node)
    axis = settings.get("axis", -1)
    first = t.graph.integers(axis)
    if axis >= 0:
        first = t.op("Sub", first, t.op("Size", t.op("Shape", x)))
    axes = t.op("Range", first, t.graph.integers(0), t.graph.integers(1))

    def centre(value: str) -> str:
        return t.op("Sub", value, t.op("ReduceMean", value, axes))

    centred, tangent = centre(x), centre(t.full(x))
    square = t.op("ReduceMean", t.op("Mul", centred, centred), axes)
    variance = t.op("Add", square, settings.get("epsilon", 1e-5))
    along = t.op("Div", t.op("ReduceMean", t.op("Mul", centred, tangent), axes), variance)
    across = t.op("Sub", tangent, t.op("Mul", centred, along))
    return t.op("Mul", across, t.op("Div", node.input[1], t.op("Sqrt", variance)))


RULES: dict[str, Callable[[_Tangents, Node], str]] = {
    **dict.fromkeys(("Identity", "Cast", "Neg"), _same_operator),
    **dict.fromkeys(("Add", "Sub"), _sum),
    **dict.fromkeys(("Mul", "MatMul"), _product),
    **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze"), _reshape),
    **dict.fromkeys(("ReduceMean", "ReduceSum"), _reduce),
    **dict.fromkeys(
        ("Conv", "ConvTranspose", "BatchNormalization", "AveragePool", "Resize", "DepthToSpace"),
        _over_batch,
    ),
    "Concat": _concat,
    "Div": _quotient,
    "Gather": _gather,
    "Gemm": _gemm,
    "LayerNormalization": _layer_norm,
    "Pad": _pad,
    "Pow": _power,
    "Slice": _slice,
    "Transpose": _transpose,
}
