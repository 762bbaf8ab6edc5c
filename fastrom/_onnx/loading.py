"""Parsing ONNX from outside, without letting it reach other files."""

import math
from collections.abc import Iterator

import onnx

from fastrom._support.errors import FileFormatError
from fastrom._support.paths import check_size

from .graph import STANDARD_DOMAINS


def parse(data: bytes, max_bytes: int, what: object) -> onnx.ModelProto:
    """The model in `data`, if it is safe to use. Errors call its source `what`."""
    model = onnx.load_model_from_string(data)
    require_self_contained(model, max_bytes, what)
    return model


def require_self_contained(model: onnx.ModelProto, max_bytes: int, what: object) -> None:
    """Raise unless the model is a valid plain graph, of at most `max_bytes`, that names no file."""
    declared_bytes = 0
    for tensor in _tensors(model, what):
        if tensor.data_location == onnx.TensorProto.EXTERNAL or tensor.external_data:
            raise FileFormatError(
                f"the ONNX tensor {tensor.name!r} in {what} is external data, which can name any "
                "file; if you trust it, pass onnx.load(path) instead of the path, or export from "
                "torch with external_data=False"
            )
        declared_bytes += 4 * math.prod(tensor.dims)
    check_size(declared_bytes, max_bytes, what)
    onnx.checker.check_model(model)


def _tensors(model: onnx.ModelProto, what: object) -> Iterator[onnx.TensorProto]:
    """Every tensor that the model holds. It raises at any part that could hide others."""
    if model.functions or model.graph.sparse_initializer or model.training_info:
        raise FileFormatError(
            f"{what} uses ONNX functions, sparse tensors or training graphs; export a plain graph"
        )
    yield from model.graph.initializer
    for node in model.graph.node:
        for attribute in node.attribute:
            nested = attribute.HasField("g") or attribute.HasField("sparse_tensor")
            if nested or attribute.graphs or attribute.sparse_tensors:
                raise FileFormatError(
                    f"the operator {node.op_type!r} in {what} holds a subgraph or a sparse "
                    "tensor, which fastrom cannot use; export without control flow"
                )
            yield from (attribute.t, *attribute.tensors)
        if node.domain not in STANDARD_DOMAINS:
            raise FileFormatError(
                f"the operator {node.op_type!r} in {what} is from the domain {node.domain!r}; "
                "export with standard ONNX operators only"
            )
