"""Forward-mode differentiation of an ONNX graph, giving another standard ONNX graph.

The tangent of a tensor has one more axis, in front, with an entry for each latent coordinate.
Elementwise operators and matrix products then broadcast over it as they are.
"""

from collections.abc import Callable
from functools import reduce

import onnx

from fastrom._support.errors import InputError

from . import layer_rules
from .derivatives import DERIVATIVES
from .graph import Graph, attributes_of
from .tangents import Node, Tangents, optional, shift

PIECEWISE_CONSTANT = {"Shape", "Size", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Equal"}


def differentiate(graph: Graph, latent: str, dim: int, output: str) -> str:
    """Add the nodes that give d`output`/d`latent`, of shape (dim, batch, ...)."""
    tangents = Tangents(graph, latent, dim)
    for node in list(graph.nodes):
        if node.op_type in PIECEWISE_CONSTANT or not any(map(tangents.varies, node.input)):
            continue
        rule = _elementwise if node.op_type in DERIVATIVES else RULES.get(node.op_type)
        if (
            rule is None
            or node.domain not in ("", "ai.onnx")
            or (any(node.output[1:]) and node.op_type != "Split")
        ):
            raise InputError(
                f"cannot differentiate the operator {node.op_type!r}; build the decoder from "
                f"{', '.join(sorted({*DERIVATIVES, *RULES}))}"
            )
        tangents.of[node.output[0]] = rule(tangents, node)
    if not tangents.varies(output):
        raise InputError("the decoder's output does not depend on its input; check the export")
    return tangents.full(output)


def _elementwise(t: Tangents, node: Node) -> str:
    slope = DERIVATIVES[node.op_type](t.graph, node.input[0], node.output[0], attributes_of(node))
    return t.op("Mul", t.of[node.input[0]], slope)


def _same_operator(t: Tangents, node: Node) -> str:
    t.inherit_compactness(node)
    return t.op(node.op_type, t.of[t.first_input_only(node)], **attributes_of(node))


def _sum(t: Tangents, node: Node) -> str:
    left, right = (t.aligned(name, node) if t.varies(name) else None for name in node.input)
    if not (left and right) or t.compact.intersection(node.input):
        t.loosen(node)  # A term without a whole tangent may be what sets the sum's shape.
    if left and right:
        return t.op(node.op_type, left, right)
    return left or t.op("Neg" if node.op_type == "Sub" else "Identity", str(right))


def _product(t: Tangents, node: Node) -> str:
    t.inherit_compactness(node)
    a, b = node.input
    if node.op_type == "Mul" and t.is_result(b, "Sigmoid", a):  # SiLU, in two operators fewer.
        slope = t.op("Add", b, t.op("Mul", node.output[0], t.op("Sub", 1.0, b)))
        return t.op("Mul", t.of[a], slope)
    contracts = node.op_type == "MatMul"  # A sum over an axis needs all of that axis.
    terms = (
        [t.op(node.op_type, t.aligned(a, node, contracts and a in t.loose), b)]
        if t.varies(a)
        else []
    )
    terms += [t.op(node.op_type, a, t.aligned(b, node, contracts))] if t.varies(b) else []
    return reduce(lambda x, y: t.op("Add", x, y), terms)


def _quotient(t: Tangents, node: Node) -> str:
    t.inherit_compactness(node)
    a, b = node.input
    above = t.aligned(a, node) if t.varies(a) else 0.0
    if t.varies(b):
        above = t.op("Sub", above, t.op("Mul", node.output[0], t.aligned(b, node)))
    return t.op("Div", above, b)


def _power(t: Tangents, node: Node) -> str:
    x = t.first_input_only(node)
    exponent = t.op("CastLike", node.input[1], x)
    slope = t.op("Mul", t.op("Pow", x, t.op("Sub", exponent, 1.0)), exponent)
    return t.op("Mul", t.aligned(x, node), slope)


def _gemm(t: Tangents, node: Node) -> str:
    t.inherit_compactness(node)
    settings, tangent, weight = attributes_of(node), t.of[t.first_input_only(node)], node.input[1]
    if node.input[0] in t.loose or settings.get("transA"):
        tangent = t.full(node.input[0])
    if settings.get("transA"):
        tangent = t.op("Transpose", tangent, perm=[0, 2, 1])
    if settings.get("transB"):
        weight = t.op("Transpose", weight)
    if settings.get("alpha", 1.0) != 1.0:
        weight = t.op("Mul", weight, settings["alpha"])
    return t.op("MatMul", tangent, weight)


def _over_batch(t: Tangents, node: Node) -> str:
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
    elif node.op_type == "Resize" and optional(node, 3) and "axes" not in attributes_of(node):
        sizes = t.op("Shape", merged, end=1), t.op("Shape", node.output[0], start=1)
        rest[2] = t.op("Concat", *sizes, axis=0)
    result = t.op(node.op_type, merged, *rest, **attributes_of(node))
    return t.op("Reshape", result, t.stacked(t.op("Shape", node.output[0])))


def _reshape(t: Tangents, node: Node) -> str:
    shape = node.input[1] if node.op_type == "Reshape" else t.op("Shape", node.output[0])
    return t.op("Reshape", t.full(node.input[0]), t.stacked(shape))


def _transpose(t: Tangents, node: Node) -> str:
    order = attributes_of(node).get("perm", [1, 0])
    return t.op("Transpose", t.full(node.input[0]), perm=[0, *map(shift, order)])


def _concat(t: Tangents, node: Node) -> str:
    return t.op("Concat", *map(t.full, node.input), axis=shift(attributes_of(node)["axis"]))


def _gather(t: Tangents, node: Node) -> str:
    axis = shift(attributes_of(node).get("axis", 0))
    return t.op("Gather", t.full(t.first_input_only(node)), node.input[1], axis=axis)


def _leading_axes(t: Tangents, count: str) -> str:
    return t.op("Range", t.graph.integers(0), count, t.graph.integers(1))


def _slice(t: Tangents, node: Node) -> str:
    x, starts, ends = t.first_input_only(node), node.input[1], node.input[2]
    axes = optional(node, 3) or _leading_axes(t, t.op("Size", starts))
    return t.op("Slice", t.full(x), starts, ends, t.shifted(axes), optional(node, 4))


def _pad(t: Tangents, node: Node) -> str:
    x, pads, axes = t.first_input_only(node), node.input[1], optional(node, 3)
    if axes:
        return t.op("Pad", t.full(x), pads, "", t.shifted(axes), **attributes_of(node))
    # Computed axes would be simpler, but onnxruntime before 1.24 rejects them.
    sides = t.op("Reshape", pads, t.graph.integers([2, -1]))
    sides = t.op("Concat", t.graph.integers([[0], [0]]), sides, axis=1)
    return t.op(
        "Pad", t.full(x), t.op("Reshape", sides, t.graph.integers([-1])), **attributes_of(node)
    )


def _reduce(t: Tangents, node: Node) -> str:
    x = t.first_input_only(node)
    axes = optional(node, 1) or _leading_axes(t, t.op("Size", t.op("Shape", x)))
    return t.op(node.op_type, t.full(x), t.shifted(axes), **attributes_of(node))


def _expand(t: Tangents, node: Node) -> str:
    t.loosen(node)
    pair = onnx.helper.make_node("Expand", [node.input[0], node.output[0]], [])
    return t.aligned(t.first_input_only(node), pair)


def _tile(t: Tangents, node: Node) -> str:
    repeats = t.op("Concat", t.graph.integers([1]), node.input[1], axis=0)
    return t.op("Tile", t.full(t.first_input_only(node)), repeats)


def _split(t: Tangents, node: Node) -> str:
    settings = attributes_of(node)
    settings["axis"] = shift(settings.get("axis", 0))
    outputs = [t.graph.fresh_name("Split") for _ in node.output]
    inputs = [t.full(t.first_input_only(node)), *node.input[1:]]
    t.graph.nodes.append(onnx.helper.make_node("Split", inputs, outputs, **settings))
    t.of.update(zip(node.output, outputs, strict=True))
    return outputs[0]


RULES: dict[str, Callable[[Tangents, Node], str]] = {
    **dict.fromkeys(("Identity", "Cast", "Neg"), _same_operator),
    **dict.fromkeys(("Add", "Sub"), _sum),
    **dict.fromkeys(("Mul", "MatMul"), _product),
    **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze"), _reshape),
    **dict.fromkeys(("ReduceMean", "ReduceSum"), _reduce),
    **dict.fromkeys(
        (
            "Conv",
            "ConvTranspose",
            "BatchNormalization",
            "AveragePool",
            "GlobalAveragePool",
            "Resize",
            "DepthToSpace",
        ),
        _over_batch,
    ),
    "Concat": _concat,
    "Div": _quotient,
    "Gather": _gather,
    "Gemm": _gemm,
    "Expand": _expand,
    "Split": _split,
    "Tile": _tile,
    **layer_rules.RULES,
    "Pad": _pad,
    "Pow": _power,
    "Slice": _slice,
    "Transpose": _transpose,
}
