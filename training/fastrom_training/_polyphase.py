"""A transposed convolution as one gather and one matrix product.

With stride s, output s q + r depends on the inputs near q through the taps of phase r alone.
Gathering those inputs and multiplying by all phases at once skips the zeros that the
convolution inserts, works in any dimension and in float64, and is one large product instead of
a small one per tangent. The phases are left interleaved; the next gather sorts them out.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrom._onnx.graph import Graph


class CellOrder(NamedTuple):
    """Where the cells of a grid are, in a tensor (batch, place, channel)."""

    places: np.ndarray  # for each cell, in the grid's shape
    n_places: int  # Some are unused where the stride does not divide the grid.

    @staticmethod
    def natural(grid: Sequence[int]) -> "CellOrder":
        n_cells = math.prod(grid)
        return CellOrder(np.arange(n_cells).reshape(grid), n_cells)


def add_transposed_convolution(
    graph: Graph, x: str, order: CellOrder, layer: Any, weight: np.ndarray, bias: np.ndarray
) -> tuple[str, CellOrder]:
    """Apply `layer` to `x`, with this `bias` and this `weight`, (*kernel, input, output).

    `order` is that of the cells in `x`. Returns the output, and the order of its cells.
    """
    grid = order.places.shape
    stride = layer.stride[0]
    half = layer.kernel_size[0] // 2
    n_in = weight.shape[-2]
    # The inputs that reach the outputs s q + r, as offsets from q.
    reach = range(-(half // stride), (half + stride - 1) // stride + 1)
    offsets_by_axis = [[offset for offset in reach if abs(offset) < n] for n in grid]
    offsets = list(itertools.product(*offsets_by_axis))
    matrix = _phase_matrix(weight, offsets, stride)
    windows = _windows(order, offsets, margin=max(-reach.start, reach.stop))
    n_phases = stride ** len(grid)

    # Append a place that holds zeros, for the windows that leave the grid.
    x = graph.op("Reshape", x, graph.integers([0, order.n_places * n_in]))
    x = graph.op("Pad", x, graph.integers([0, 0, 0, n_in]))
    x = graph.op("Reshape", x, graph.integers([0, order.n_places + 1, n_in]))

    x = graph.op("Gather", x, graph.integers(windows), axis=1)
    x = graph.op("Reshape", x, graph.integers([0, order.places.size, -1]))
    x = graph.op("MatMul", x, graph.constant(matrix))
    x = graph.op("Add", x, graph.constant(np.tile(bias, n_phases)))
    return x, _output_order(grid, stride, layer.output_padding)


def _phase_matrix(weight: np.ndarray, offsets: list[tuple[int, ...]], stride: int) -> np.ndarray:
    """The taps of `weight`, sorted into a matrix (offset * input, phase * output)."""
    *kernel, n_in, n_out = weight.shape
    size = kernel[0]
    phases = list(itertools.product(range(stride), repeat=len(kernel)))
    matrix = np.zeros((len(offsets), n_in, len(phases), n_out))
    for i, offset in enumerate(offsets):
        for j, phase in enumerate(phases):
            tap = tuple(r + size // 2 - stride * d for r, d in zip(phase, offset, strict=True))
            if all(0 <= k < size for k in tap):
                matrix[i, :, j] = weight[tap]
    return matrix.reshape(len(offsets) * n_in, -1)


def _windows(order: CellOrder, offsets: list[tuple[int, ...]], margin: int) -> np.ndarray:
    """The place of each cell's neighbours, (cell, offset). Beyond the grid it is `n_places`."""
    grid = order.places.shape
    padded = np.pad(order.places, margin, constant_values=order.n_places)
    cells = np.indices(grid).reshape(len(grid), -1, 1)
    neighbours = cells + margin + np.array(offsets).T[:, None, :]  # (axis, cell, offset)
    return padded[tuple(neighbours)]


def _output_order(grid: tuple[int, ...], stride: int, output_padding: Sequence[int]) -> CellOrder:
    """The order of the finer grid's cells: by their input cell q, and then by their phase r."""
    finer = [(n - 1) * stride + 1 + extra for n, extra in zip(grid, output_padding, strict=True)]
    q, r = np.divmod(np.indices(finer), stride)
    shape = (*grid, *[stride] * len(grid))
    return CellOrder(np.asarray(np.ravel_multi_index((*q, *r), shape)), math.prod(shape))
