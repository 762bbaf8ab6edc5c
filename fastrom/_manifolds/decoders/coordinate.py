"""A decoder that is a function of position, so that it costs only the points asked for.

    g(z)_i = trunk(head(z), x_i)

The head turns z into a code. From that code and a position x_i, the trunk gives every channel.

Source: neural fields as reduced manifolds; CROM, Chen and others, ICLR 2023; CoLoRA, Berman and
Peherstorfer, ICML 2024; SNF-ROM, Puri, Prakash, Kara and Zhang, J. Comput. Phys. 532 (2025).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import onnx
import scipy.sparse as sp

from fastrom._models.sample import Part
from fastrom._onnx.flops import LayerCost
from fastrom._onnx.graph import Graph, network_dtype, network_widths
from fastrom._onnx.runtime import Session
from fastrom._support.checks import member
from fastrom._support.errors import InputError

from .base import Decoder

POINTS_PER_CALL = 2048  # A layer's values then stay in the cache.


@dataclass(frozen=True)
class Coordinate(Decoder):
    """A coordinate network, or neural field, on fixed points.

    The trunk's results are flattened to (batch, point * channel), and the outputs come from them.
    """

    kind = "coordinate"
    round_offs = 30.0  # A sharp front magnifies the round-off in its position.
    head: onnx.ModelProto  # from (batch, dim) to (batch, code)
    trunk: onnx.ModelProto  # from (batch, 1, code) and (point, axis) to (batch, point, channel)
    points: np.ndarray  # (point, axis)
    places: np.ndarray  # of each output, among the trunk's flattened results
    sums: sp.csr_matrix | None = None  # further outputs, as combinations of those results

    @property
    def shape(self) -> tuple[int, int]:
        dim, _ = network_widths(self.head)
        n_sums = 0 if self.sums is None else self.sums.shape[0]
        return self.places.size + n_sums, dim

    @property
    def n_channels(self) -> int:
        return network_widths(self.trunk)[1]

    @property
    def dtype(self) -> np.dtype:
        return network_dtype(self.head)

    @property
    def can_sample(self) -> bool:
        return True

    def costs(self) -> list[LayerCost]:
        _, code_width = network_widths(self.head)
        n_outputs, _ = self.shape
        return [
            LayerCost("head", code_width, 2 * _count_weights(self.head)),
            LayerCost("trunk", n_outputs, 2 * _count_weights(self.trunk) * len(self.points)),
        ]

    def emit(self, graph: Graph, latent: str) -> str:
        """Add the head, the trunk at every point, and the choice of outputs from its results."""
        code = graph.inline(self.head, latent)
        code = graph.op("Unsqueeze", code, graph.integers([1]))
        results = graph.inline(self.trunk, code, graph.constant(self.points))
        n_results = len(self.points) * self.n_channels
        results = graph.op("Reshape", results, graph.integers([-1, n_results]))

        picked = results
        if not np.array_equal(self.places, np.arange(n_results)):
            picked = graph.op("Gather", results, graph.integers(self.places), axis=1)
        if self.sums is None:
            return picked
        summed = graph.op("MatMul", results, graph.constant(self.sums.toarray().T))
        return graph.op("Concat", picked, summed, axis=1)

    def on_part(self, part: Part) -> "Coordinate":
        """The same networks on only the points that the part's stencil and sums read."""
        stencil, sums = part
        if not (sums is None or isinstance(sums, sp.csr_matrix)):
            raise InputError(
                "the model applies a transform or a solve to the state, for which a coordinate "
                "decoder would need the whole mesh; use a POD or factored manifold"
            )
        unknowns = stencil if sums is None else np.concatenate([stencil, sums.indices])
        n_channels = self.n_channels
        old_points, channels = np.divmod(self.places[unknowns.astype(int)], n_channels)
        kept_points, new_points = np.unique(old_points, return_inverse=True)
        places, places_of_terms = np.split(new_points * n_channels + channels, [stencil.size])
        if sums is not None:
            shape = (sums.shape[0], kept_points.size * n_channels)
            sums = sp.csr_matrix((sums.data, places_of_terms, sums.indptr), shape)
        return replace(self, points=self.points[kept_points], places=places, sums=sums)

    def values(self, latents: np.ndarray, part: Part | None) -> np.ndarray:
        """g on the part or on all unknowns, (batch, output), without a new graph for each part."""
        decoder = self if part is None else self.on_part(part)
        results = self._results_at(latents, decoder.points)
        picked = results.take(decoder.places, axis=1)
        if decoder.sums is None:
            return picked
        return np.hstack([picked, (decoder.sums @ results.T).T])

    def _results_at(self, latents: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The trunk's results, (batch, point * channel), computed in blocks."""
        head, trunk = self._sessions
        codes = head(latents.astype(self.dtype))[:, None]
        n_points = len(points)
        results = np.empty((len(codes), n_points, self.n_channels), self.dtype)
        codes_per_call = max(POINTS_PER_CALL // max(n_points, 1), 1)
        for first_point in range(0, n_points, POINTS_PER_CALL):
            some_points = slice(first_point, first_point + POINTS_PER_CALL)
            for first_code in range(0, len(codes), codes_per_call):
                some_codes = slice(first_code, first_code + codes_per_call)
                results[some_codes, some_points] = trunk(codes[some_codes], points[some_points])
        return results.reshape(len(codes), n_points * self.n_channels)

    @cached_property
    def _sessions(self) -> tuple[Session, Session]:
        return Session(self.head), Session(self.trunk)

    def __getstate__(self) -> dict[str, Any]:
        # Sessions do not pickle.
        return {name: value for name, value in vars(self).items() if name != "_sessions"}

    def saved(self) -> dict[str, Any]:
        return {
            "decoder": self.head.SerializeToString(),
            "trunk": self.trunk.SerializeToString(),
            "positions": self.points,
            "places": self.places,
        }

    @staticmethod
    def restored(members: dict[str, Any], n_dofs: int, parse: Callable[[bytes], Any]) -> Decoder:
        """The decoder that `saved` wrote, once it has been seen to run."""
        head = parse(members["decoder"])
        trunk = parse(members["trunk"])
        points = member(members, "positions", None, None)
        places = member(members, "places", n_dofs)
        if (
            points is None
            or places is None
            or places.dtype.kind != "i"
            or not 0 <= places.min() <= places.max() < len(points) * network_widths(trunk)[1]
        ):
            raise ValueError("its unknowns are not at its positions")
        decoder = Coordinate(head, trunk, points.astype(network_dtype(head)), places)

        _, dim = decoder.shape
        first_unknown = Part(np.array([0]))
        decoder.values(np.zeros((1, dim)), first_unknown)  # Bad graphs fail here.
        return decoder


def _count_weights(network: onnx.ModelProto) -> int:
    return sum(math.prod(tensor.dims) for tensor in network.graph.initializer)
