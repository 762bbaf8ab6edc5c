"""Tangents of the layers of networks: convolution, pooling, normalisation and selection.

In the formulas, y is a node's output and dx is the tangent of x.
"""

import onnx

from .graph import attributes_of
from .tangents import Node, Rule, Tangents, first_input_only, optional_input, shifted_axis


def _affine_layer(tangents: Tangents, node: Node) -> str:
    """The same layer without its bias, for one that needs its batch axis first.

    The tangent's latent axis is merged into the batch axis, and taken out again afterwards.
    """
    op = tangents.op
    x = first_input_only(tangents, node)
    attributes = attributes_of(node)
    any_size = tangents.graph.integers([-1])
    dx = tangents.full(x)
    merged_shape = op("Concat", any_size, op("Shape", x, start=1), axis=0)
    merged = op("Reshape", dx, merged_shape)

    other_inputs = list(node.input[1:])
    if node.op_type in ("Conv", "ConvTranspose"):
        other_inputs = other_inputs[:1]  # the weight
    elif node.op_type == "BatchNormalization":
        scale, bias, _mean, variance = other_inputs
        zeros = op("Sub", bias, bias)
        other_inputs = [scale, zeros, zeros, variance]
    elif node.op_type == "Resize" and optional_input(node, 3) and "axes" not in attributes:
        # The output's sizes are given, and the first of them is that of the batch.
        batch_size = op("Shape", merged, end=1)
        other_sizes = op("Shape", node.output[0], start=1)
        other_inputs[2] = op("Concat", batch_size, other_sizes, axis=0)
    result = op(node.op_type, merged, *other_inputs, **attributes)
    return op("Reshape", result, tangents.tangent_shape(op("Shape", node.output[0])))


def _normalisation(tangents: Tangents, node: Node, first_axis: str, scale: str) -> str:
    """dy = (dc - c mean(c dc) / variance) scale / sqrt(variance), where c = x - mean(x).

    The means are over the axes from `first_axis`, which counts from the back, to the last.
    """
    op = tangents.op
    x = first_input_only(tangents, node)
    axes = op("Range", first_axis, tangents.graph.integers(0), tangents.graph.integers(1))

    def mean(value: str) -> str:
        return op("ReduceMean", value, axes)

    c = op("Sub", x, mean(x))
    dx = tangents.full(x)
    dc = op("Sub", dx, mean(dx))
    variance = op("Add", mean(op("Mul", c, c)), attributes_of(node).get("epsilon", 1e-5))
    along_c = op("Div", mean(op("Mul", c, dc)), variance)
    across_c = op("Sub", dc, op("Mul", c, along_c))
    return op("Mul", across_c, op("Div", scale, op("Sqrt", variance)))


def _counted_from_back(tangents: Tangents, x: str, axis: int) -> str:
    """An axis of x as a negative number, which names the same axis of its tangent."""
    constant = tangents.graph.integers(axis)
    return constant if axis < 0 else tangents.op("Sub", constant, tangents.rank(x))


def _layer_norm(tangents: Tangents, node: Node) -> str:
    first_axis = _counted_from_back(tangents, node.input[0], attributes_of(node).get("axis", -1))
    return _normalisation(tangents, node, first_axis, scale=node.input[1])


def _instance_norm(tangents: Tangents, node: Node) -> str:
    """Each channel is normalised over space, and has its own scale."""
    op = tangents.op
    integers = tangents.graph.integers
    x = node.input[0]
    one_per_space_axis = op("Expand", integers([1]), op("Shape", op("Shape", x, start=2)))
    scale_shape = op("Concat", integers([-1]), one_per_space_axis, axis=0)
    scale = op("Reshape", node.input[1], scale_shape)
    return _normalisation(tangents, node, _counted_from_back(tangents, x, 2), scale)


def _softmax(tangents: Tangents, node: Node) -> str:
    """dy = y dx - y sum(y dx)"""
    op = tangents.op
    y = node.output[0]
    axes = tangents.graph.integers([shifted_axis(attributes_of(node).get("axis", -1))])
    weighted = op("Mul", tangents.full(node.input[0]), y)
    return op("Sub", weighted, op("Mul", y, op("ReduceSum", weighted, axes)))


def _max_pool(tangents: Tangents, node: Node) -> str:
    """Pool again to learn where the maxima are, and take the tangent there."""
    graph = tangents.graph
    x = node.input[0]
    maxima = graph.fresh_name("pooled")
    indices = graph.fresh_name("places")
    attributes = attributes_of(node)
    attributes["storage_order"] = 0  # indices in C order
    graph.nodes.append(onnx.helper.make_node("MaxPool", [x], [maxima, indices], **attributes))
    return graph.op("Gather", graph.op("Flatten", tangents.full(x)), indices, axis=1)


def _masked_sum(tangents: Tangents, node: Node, masks: dict[int, str]) -> str:
    """The sum of some inputs' tangents, each times its mask: 1 where that input is the output."""
    tangents.mark_broadcasting(node)
    terms = [
        tangents.op("Mul", tangents.aligned(node.input[position], node), mask)
        for position, mask in masks.items()
        if tangents.varies(node.input[position])
    ]
    total = terms[-1]
    for term in reversed(terms[:-1]):
        total = tangents.op("Add", total, term)
    return total


def _as_mask(tangents: Tangents, condition: str, node: Node) -> str:
    """A condition as 0 or 1, in the type of the node's output."""
    return tangents.op("CastLike", condition, node.output[0])


def _where(tangents: Tangents, node: Node) -> str:
    mask = _as_mask(tangents, node.input[0], node)
    return _masked_sum(tangents, node, {1: mask, 2: tangents.op("Sub", 1.0, mask)})


def _selection(tangents: Tangents, node: Node) -> str:
    """Max, Min and Clip return the first of their inputs that equals the output."""
    op = tangents.op
    masks = {}
    undecided = tangents.graph.constant(1.0)
    for position, name in enumerate(node.input):
        if name:
            distance = op("Abs", op("Sub", name, node.output[0]))
            is_output = _as_mask(tangents, op("LessOrEqual", distance, 0.0), node)
            masks[position] = op("Mul", is_output, undecided)
            undecided = op("Sub", undecided, masks[position])
    return _masked_sum(tangents, node, masks)


def _prelu(tangents: Tangents, node: Node) -> str:
    """dy = dx where x > 0, and slope dx elsewhere."""
    op = tangents.op
    x = first_input_only(tangents, node)
    slope = node.input[1]
    is_positive = _as_mask(tangents, op("Greater", x, 0.0), node)
    derivative = op("Add", slope, op("Mul", is_positive, op("Sub", 1.0, slope)))
    return op("Mul", tangents.of[x], derivative)


RULES: dict[str, Rule] = {
    "AveragePool": _affine_layer,
    "BatchNormalization": _affine_layer,
    "Clip": _selection,
    "Conv": _affine_layer,
    "ConvTranspose": _affine_layer,
    "DepthToSpace": _affine_layer,
    "GlobalAveragePool": _affine_layer,
    "InstanceNormalization": _instance_norm,
    "LayerNormalization": _layer_norm,
    "Max": _selection,
    "MaxPool": _max_pool,
    "Min": _selection,
    "PRelu": _prelu,
    "Resize": _affine_layer,
    "Softmax": _softmax,
    "Where": _where,
}
