"""Stand-ins for tensors, on which a module's own `forward` writes its ONNX graph."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch

from fastrom._onnx.graph import Graph

from ._export import as_array

# The ONNX operator of each torch function that has a single one.
OPERATORS = {
    "add": "Add",
    "sub": "Sub",
    "mul": "Mul",
    "matmul": "MatMul",
    "tanh": "Tanh",
    "exp": "Exp",
    "sin": "Sin",
    "cos": "Cos",
    "elu": "Elu",
}


class Symbol:
    """A named tensor of a graph. Each operation on it adds a node, and real tensors are constants.

    Only the last axis can be split or joined.
    """

    last_axis = -1  # where the graph has that axis

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph = graph
        self.name = name

    def op(self, operator: str, *inputs: Any, **attributes: Any) -> "Symbol":
        """Add a node, and return its output."""
        names = [self._name_of(value) for value in inputs]
        output = self.graph.op(operator, *names, **attributes)
        return type(self)(self.graph, output)

    def _name_of(self, value: Any) -> Any:
        """What `Graph.op` takes for `value`. Names and numbers pass through."""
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

    def split(self, sizes: Sequence[int], dim: int) -> list["Symbol"]:
        """As `Tensor.split`, for a `dim` of -1."""
        pieces = []
        for first, end in pairwise(accumulate(sizes, initial=0)):
            starts = self.graph.integers([first])
            ends = self.graph.integers([end])
            axes = self.graph.integers([self.last_axis])
            pieces.append(self.op("Slice", self, starts, ends, axes))
        return pieces

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: Any, args: Any, kwargs: Any = None
    ) -> "Symbol":
        """torch calls this in place of any of its functions that is given a `Symbol`."""
        name = function.__name__.strip("_")
        if name == "cat":
            pieces = args[0]
            return pieces[0].op("Concat", *pieces, axis=pieces[0].last_axis)
        symbol = next(argument for argument in args if isinstance(argument, Symbol))
        if name == "linear":
            _, weight, bias = args
            product = symbol @ weight.T
            return product if bias is None else product + bias
        if name == "silu":
            return symbol * symbol.op("Sigmoid", symbol)
        return symbol.op(OPERATORS[name], *args)


class Transposed(Symbol):
    """A symbol whose last two axes are swapped in the graph.

    That puts the points last, and onnxruntime broadcasts far faster along a long last axis.
    """

    last_axis = -2

    @staticmethod
    def of(graph: Graph, name: str, rank: int) -> Symbol:
        """The symbol for a tensor of the graph that has `rank` axes in their usual order."""
        return Transposed(graph, name).swapped(rank)

    def swapped(self, rank: int) -> Symbol:
        return self.op("Transpose", self, perm=[*range(rank - 2), rank - 1, rank - 2])

    def _name_of(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            value = torch.atleast_2d(value).T
        return super()._name_of(value)

    def __matmul__(self, other: Any) -> Symbol:
        return self.op("MatMul", other, self)  # (A B)^T = B^T A^T

    def reshape(self, *shape: int) -> Symbol:
        """Reshape a symbol with a single row, whose entries the swap leaves in their order."""
        reshaped = super().reshape(*shape)
        return Transposed.of(self.graph, reshaped.name, rank=len(shape))
