"""Tangents of the operators that rearrange, pick or add up entries along axes.

These are linear, so each rule applies the same operator to the tangent, whose axes are shifted by
the latent axis in front.
"""

import onnx

from .graph import attributes_of
from .tangents import Node, Rule, Tangents, first_input_only, optional_input, shifted_axis


def _reshape(tangents: Tangents, node: Node) -> str:
    shape = node.input[1] if node.op_type == "Reshape" else tangents.op("Shape", node.output[0])
    dx = tangents.full(node.input[0])
    return tangents.op("Reshape", dx, tangents.tangent_shape(shape))


def _transpose(tangents: Tangents, node: Node) -> str:
    order = attributes_of(node).get("perm", [1, 0])
    dx = tangents.full(node.input[0])
    return tangents.op("Transpose", dx, perm=[0, *map(shifted_axis, order)])


def _concat(tangents: Tangents, node: Node) -> str:
    parts = [tangents.full(name) for name in node.input]
    return tangents.op("Concat", *parts, axis=shifted_axis(attributes_of(node)["axis"]))


def _gather(tangents: Tangents, node: Node) -> str:
    axis = shifted_axis(attributes_of(node).get("axis", 0))
    dx = tangents.full(first_input_only(tangents, node))
    return tangents.op("Gather", dx, node.input[1], axis=axis)


def _first_axes(tangents: Tangents, count: str) -> str:
    """The axes 0, 1, ..., count - 1, which ONNX takes when a node names none."""
    integers = tangents.graph.integers
    return tangents.op("Range", integers(0), count, integers(1))


def _slice(tangents: Tangents, node: Node) -> str:
    x = first_input_only(tangents, node)
    starts, ends = node.input[1:3]
    axes = optional_input(node, 3) or _first_axes(tangents, tangents.op("Size", starts))
    steps = optional_input(node, 4)
    return tangents.op("Slice", tangents.full(x), starts, ends, tangents.shifted_axes(axes), steps)


def _pad(tangents: Tangents, node: Node) -> str:
    """The padding's constant value is left out, since its tangent is zero."""
    op = tangents.op
    integers = tangents.graph.integers
    x = first_input_only(tangents, node)
    pads = node.input[1]
    axes = optional_input(node, 3)
    attributes = attributes_of(node)
    if axes:
        return op("Pad", tangents.full(x), pads, "", tangents.shifted_axes(axes), **attributes)
    # Computed axes would be simpler, but onnxruntime before 1.24 rejects them.
    by_side = op("Reshape", pads, integers([2, -1]))
    by_side = op("Concat", integers([[0], [0]]), by_side, axis=1)
    return op("Pad", tangents.full(x), op("Reshape", by_side, integers([-1])), **attributes)


def _reduce(tangents: Tangents, node: Node) -> str:
    op = tangents.op
    x = first_input_only(tangents, node)
    axes = optional_input(node, 1) or _first_axes(tangents, tangents.rank(x))
    return op(node.op_type, tangents.full(x), tangents.shifted_axes(axes), **attributes_of(node))


def _expand(tangents: Tangents, node: Node) -> str:
    """The tangent only gets the output's rank, and is left to broadcast."""
    tangents.mark_broadcasting(node)
    x_with_output = onnx.helper.make_node("Expand", [node.input[0], node.output[0]], [])
    return tangents.aligned(first_input_only(tangents, node), x_with_output)


def _tile(tangents: Tangents, node: Node) -> str:
    repeats = tangents.op("Concat", tangents.graph.integers([1]), node.input[1], axis=0)
    dx = tangents.full(first_input_only(tangents, node))
    return tangents.op("Tile", dx, repeats)


def _split(tangents: Tangents, node: Node) -> str:
    """The one rule that notes the tangents of several outputs."""
    attributes = attributes_of(node)
    attributes["axis"] = shifted_axis(attributes.get("axis", 0))
    parts = [tangents.graph.fresh_name("Split") for _ in node.output]
    dx = tangents.full(first_input_only(tangents, node))
    split = onnx.helper.make_node("Split", [dx, *node.input[1:]], parts, **attributes)
    tangents.graph.nodes.append(split)
    tangents.of.update(zip(node.output, parts, strict=True))
    return parts[0]


RULES: dict[str, Rule] = {
    "Concat": _concat,
    "Expand": _expand,
    "Flatten": _reshape,
    "Gather": _gather,
    "Pad": _pad,
    "ReduceMean": _reduce,
    "ReduceSum": _reduce,
    "Reshape": _reshape,
    "Slice": _slice,
    "Split": _split,
    "Squeeze": _reshape,
    "Tile": _tile,
    "Transpose": _transpose,
    "Unsqueeze": _reshape,
}
