"""A transposed convolution as one gather and one matrix product.

With stride s, output s q + r depends on the inputs near q through the taps of phase r alone.
Gathering those inputs and multiplying by all phases at once skips the zeros that the
convolution inserts, works in any dimension and in float64, and is one large product instead of
a small one per tangent. The phases are left interleaved; the next gather sorts them out.
"""

import itertools
import math
from typing import Any

import numpy as np

from fastrom._onnx.graph import Graph


def polyphase(
    graph: Graph,
    x: str,
    places: np.ndarray,
    n_places: int,
    layer: Any,
    weight: np.ndarray,
    bias: np.ndarray,
) -> tuple[str, np.ndarray, int]:
    """Apply `layer`, whose `weight` is (*kernel, input, output), to `x` (batch, place, channel).

    `places` gives each input cell's place in `x`. Returns the same three for the output.
    """
    grid, stride, size = places.shape, layer.stride[0], layer.kernel_size[0]
    half, (n_in, n_out) = size // 2, weight.shape[-2:]
    reach = range(-(half // stride), (half + stride - 1) // stride + 1)
    offsets = list(itertools.product(*([d for d in reach if abs(d) < n] for n in grid)))
    phases = list(itertools.product(range(stride), repeat=len(grid)))

    matrix = np.zeros((len(offsets), n_in, len(phases), n_out))
    for (i, offset), (j, phase) in itertools.product(enumerate(offsets), enumerate(phases)):
        tap = tuple(r + half - stride * d for r, d in zip(phase, offset, strict=True))
        if all(0 <= k < size for k in tap):
            matrix[i, :, j] = weight[tap]

    margin = max(-reach.start, reach.stop)
    padded = np.pad(places, margin, constant_values=n_places)  # an extra place holds zeros
    cells = np.indices(grid).reshape(len(grid), -1, 1)
    windows = padded[tuple(cells + margin + np.array(offsets).T[:, None, :])]

    x = graph.op("Reshape", x, graph.integers([0, n_places * n_in]))
    x = graph.op("Pad", x, graph.integers([0, 0, 0, n_in]))
    x = graph.op("Reshape", x, graph.integers([0, n_places + 1, n_in]))
    x = graph.op("Gather", x, graph.integers(windows), axis=1)
    x = graph.op("Reshape", x, graph.integers([0, places.size, -1]))
    x = graph.op("MatMul", x, graph.constant(matrix.reshape(len(offsets) * n_in, -1)))
    x = graph.op("Add", x, graph.constant(np.tile(bias, len(phases))))

    target = [(n - 1) * stride + 1 + e for n, e in zip(grid, layer.output_padding, strict=True)]
    coarse, phase_of = np.divmod(np.indices(target), stride)
    new_places = np.ravel_multi_index((*coarse, *phase_of), (*grid, *[stride] * len(grid)))
    return x, new_places, math.prod(grid) * len(phases)
