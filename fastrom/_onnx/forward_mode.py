"""Forward-mode differentiation of an ONNX graph, giving another standard ONNX graph.

The tangent of a tensor y is dy/dz. It has one more axis than y, in front, with an entry for each
latent coordinate. Elementwise operators and matrix products then broadcast over it as they are.

The tangent of z is the identity. For each node in turn, the rule of its operator adds the nodes
that give its output's tangent from those of its inputs.
"""

from fastrom._support.errors import InputError

from . import arithmetic_rules, layer_rules, shape_rules
from .graph import STANDARD_DOMAINS, Graph
from .tangents import Node, Rule, Tangents

RULES: dict[str, Rule] = arithmetic_rules.RULES | shape_rules.RULES | layer_rules.RULES
# The outputs of these have no tangent.
PIECEWISE_CONSTANT = {"Shape", "Size", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Equal"}


def differentiate(graph: Graph, latent: str, dim: int, output: str) -> str:
    """Add the nodes that give d`output`/d`latent`, (dim, batch, ...), and return its name."""
    tangents = Tangents(graph, latent, dim)
    for node in list(graph.nodes):  # The rules add more.
        if node.op_type not in PIECEWISE_CONSTANT and any(map(tangents.varies, node.input)):
            rule = _rule_for(node)
            tangents.of[node.output[0]] = rule(tangents, node)
    if not tangents.varies(output):
        raise InputError("the decoder's output does not depend on its input; check the export")
    return tangents.full(output)


def _rule_for(node: Node) -> Rule:
    """The rule of a node's operator. Only that of Split gives more than the first output's."""
    has_other_outputs = any(node.output[1:]) and node.op_type != "Split"
    if node.op_type not in RULES or node.domain not in STANDARD_DOMAINS or has_other_outputs:
        raise InputError(
            f"cannot differentiate the operator {node.op_type!r}; build the decoder from "
            f"{', '.join(sorted(RULES))}"
        )
    return RULES[node.op_type]
