"""Stand-ins for tensors, on which a module's own `forward` writes its ONNX graph."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch

from fastrom._onnx.graph import Graph

from ._export import as_array

OPERATORS = {
    **{name: name.title() for name in ("add", "sub", "mul", "tanh", "exp", "sin", "cos", "elu")},
    "matmul": "MatMul",
}


class Symbol:
    """Axes are split and joined at the end only."""

    last = -1  # where the graph has that axis

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> "Symbol":
        return type(self)(
            self.graph, self.graph.op(kind, *map(self._name_of, inputs), **attributes)
        )

    def _name_of(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            return self.graph.constant(as_array(value))
        return value.name if isinstance(value, Symbol) else value

    def __add__(self, other: Any) -> "Symbol":
        return self.op("Add", self, other)

    def __sub__(self, other: Any) -> "Symbol":
        return self.op("Sub", self, other)

    def __mul__(self, other: Any) -> "Symbol":
        return self.op("Mul", self, other)

    def __matmul__(self, other: Any) -> "Symbol":
        return self.op("MatMul", self, other)

    def reshape(self, *shape: int) -> "Symbol":
        return self.op("Reshape", self, self.graph.integers(shape))

    def split(self, sizes: Sequence[int], _: int) -> list["Symbol"]:
        ends = [sum(sizes[:i]) for i in range(len(sizes) + 1)]
        return [
            self.op("Slice", self, *(self.graph.integers([n]) for n in (first, end, self.last)))
            for first, end in pairwise(ends)
        ]

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], _: Any, given: Any, options: Any = None
    ) -> "Symbol":
        name = function.__name__.strip("_")
        if name == "cat":
            return given[0][0].op("Concat", *given[0], axis=given[0][0].last)
        own = next(each for each in given if isinstance(each, Symbol))
        if name == "linear":
            return own @ given[1].T if given[2] is None else own @ given[1].T + given[2]
        if name == "silu":
            return own * own.op("Sigmoid", own)
        return own.op(OPERATORS[name], *given)


class Transposed(Symbol):
    """Its graph swaps the last two axes. onnxruntime broadcasts far faster along a long one."""

    last = -2

    @staticmethod
    def of(graph: Graph, name: str, rank: int) -> Symbol:
        return Transposed(graph, name).swapped(rank)

    def swapped(self, rank: int) -> Symbol:
        return self.op("Transpose", self, perm=[*range(rank - 2), rank - 1, rank - 2])

    def _name_of(self, value: Any) -> Any:
        is_tensor = isinstance(value, torch.Tensor)
        return super()._name_of(torch.atleast_2d(value).T if is_tensor else value)

    def __matmul__(self, other: Any) -> Symbol:
        return self.op("MatMul", other, self)

    def reshape(self, *shape: int) -> Symbol:
        """For one with a single row."""
        return Transposed.of(self.graph, super().reshape(*shape).name, len(shape))
