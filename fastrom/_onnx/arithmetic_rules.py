"""Tangents of arithmetic: elementwise functions, sums, products and powers.

In the formulas, y is a node's output and dx is the tangent of x.
"""

from .derivatives import DERIVATIVES
from .graph import attributes_of
from .tangents import Node, Rule, Tangents, first_input_only


def _elementwise(tangents: Tangents, node: Node) -> str:
    """dy = f'(x) dx"""
    x = node.input[0]
    derivative = DERIVATIVES[node.op_type](tangents.graph, x, node.output[0], attributes_of(node))
    return tangents.op("Mul", tangents.of[x], derivative)


def _linear_elementwise(tangents: Tangents, node: Node) -> str:
    """dy = f(dx)"""
    tangents.inherit_broadcasting(node)
    x = first_input_only(tangents, node)
    return tangents.op(node.op_type, tangents.of[x], **attributes_of(node))


def _sum(tangents: Tangents, node: Node) -> str:
    """dy = da + db, or da - db"""
    a, b = node.input
    both_vary = tangents.varies(a) and tangents.varies(b)
    if not both_vary or tangents.broadcasting.intersection(node.input):
        # A term without a full tangent may be what sets the sum's shape.
        tangents.mark_broadcasting(node)
    if both_vary:
        da = tangents.aligned(a, node)
        db = tangents.aligned(b, node)
        return tangents.op(node.op_type, da, db)
    if tangents.varies(a):
        return tangents.aligned(a, node)
    return tangents.op("Neg" if node.op_type == "Sub" else "Identity", tangents.aligned(b, node))


def _product(tangents: Tangents, node: Node) -> str:
    """dy = da b + a db, for Mul and MatMul."""
    tangents.inherit_broadcasting(node)
    a, b = node.input
    if node.op_type == "Mul" and tangents.is_result(b, "Sigmoid", a):
        return _silu(tangents, node)
    sums_over_axis = node.op_type == "MatMul"  # Such a sum needs all of that axis.
    terms = []
    if tangents.varies(a):
        may_lack_axis = a in tangents.broadcasting_beyond_batch
        da = tangents.aligned(a, node, full=sums_over_axis and may_lack_axis)
        terms.append(tangents.op(node.op_type, da, b))
    if tangents.varies(b):
        db = tangents.aligned(b, node, full=sums_over_axis)
        terms.append(tangents.op(node.op_type, a, db))
    return tangents.op("Add", *terms) if len(terms) == 2 else terms[0]


def _silu(tangents: Tangents, node: Node) -> str:
    """dy = (s + y (1 - s)) dx for y = x s and s = sigmoid(x), in two operators fewer."""
    op = tangents.op
    x, sigmoid = node.input
    complement = op("Sub", 1.0, sigmoid)
    derivative = op("Add", sigmoid, op("Mul", node.output[0], complement))
    return op("Mul", tangents.of[x], derivative)


def _quotient(tangents: Tangents, node: Node) -> str:
    """dy = (da - y db) / b"""
    op = tangents.op
    tangents.inherit_broadcasting(node)
    a, b = node.input
    numerator = tangents.aligned(a, node) if tangents.varies(a) else 0.0
    if tangents.varies(b):
        db = tangents.aligned(b, node)
        numerator = op("Sub", numerator, op("Mul", node.output[0], db))
    return op("Div", numerator, b)


def _power(tangents: Tangents, node: Node) -> str:
    """dy = n x^(n - 1) dx"""
    op = tangents.op
    x = first_input_only(tangents, node)
    exponent = op("CastLike", node.input[1], x)
    lower_power = op("Pow", x, op("Sub", exponent, 1.0))
    derivative = op("Mul", lower_power, exponent)
    return op("Mul", tangents.aligned(x, node), derivative)


def _gemm(tangents: Tangents, node: Node) -> str:
    """dy = alpha dx W, where either factor may be transposed."""
    op = tangents.op
    tangents.inherit_broadcasting(node)
    attributes = attributes_of(node)
    x = first_input_only(tangents, node)
    if x in tangents.broadcasting_beyond_batch or attributes.get("transA"):
        dx = tangents.full(x)
    else:
        dx = tangents.of[x]
    if attributes.get("transA"):
        dx = op("Transpose", dx, perm=[0, 2, 1])
    weight = node.input[1]
    if attributes.get("transB"):
        weight = op("Transpose", weight)
    if attributes.get("alpha", 1.0) != 1.0:
        weight = op("Mul", weight, attributes["alpha"])
    return op("MatMul", dx, weight)


RULES: dict[str, Rule] = {
    **dict.fromkeys(DERIVATIVES, _elementwise),
    "Add": _sum,
    "Cast": _linear_elementwise,
    "Div": _quotient,
    "Gemm": _gemm,
    "Identity": _linear_elementwise,
    "MatMul": _product,
    "Mul": _product,
    "Neg": _linear_elementwise,
    "Pow": _power,
    "Sub": _sum,
}
