"""A function of position: g(z)_i = trunk(head(z), x_i), which costs only the points asked for.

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
    kind = "coordinate"
    round_offs = 30.0  # A sharp front magnifies the round-off in its place.
    head: onnx.ModelProto  # from (batch, dim) to (batch, code)
    trunk: onnx.ModelProto  # from (batch, 1, code) and (point, axis) to (batch, point, channel)
    points: np.ndarray
    places: np.ndarray  # of each output, among the trunk's flattened results
    sums: sp.csr_matrix | None = None  # further outputs, as combinations of those results

    @property
    def shape(self) -> tuple[int, int]:
        return self.places.size + (0 if self.sums is None else self.sums.shape[0]), network_widths(
            self.head
        )[0]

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
        head, trunk = (
            sum(math.prod(t.dims) for t in each.graph.initializer)
            for each in (self.head, self.trunk)
        )
        return [
            LayerCost("head", network_widths(self.head)[1], 2 * head),
            LayerCost("trunk", self.shape[0], 2 * trunk * len(self.points)),
        ]

    def emit(self, graph: Graph, latent: str) -> str:
        code = graph.op("Unsqueeze", graph.inline(self.head, latent), graph.integers([1]))
        found, size = (
            graph.inline(self.trunk, code, graph.constant(self.points)),
            len(self.points) * self.n_channels,
        )
        flat = picked = graph.op("Reshape", found, graph.integers([-1, size]))
        if not np.array_equal(self.places, np.arange(size)):
            picked = graph.op("Gather", flat, graph.integers(self.places), axis=1)
        if self.sums is None:
            return picked
        return graph.op(
            "Concat",
            picked,
            graph.op("MatMul", flat, graph.constant(self.sums.toarray().T)),
            axis=1,
        )

    def on_part(self, part: Part) -> "Coordinate":
        sums, count = part.sums, self.n_channels
        if not (sums is None or isinstance(sums, sp.csr_matrix)):
            raise InputError(
                "the model applies a transform or a solve to the state, for which a coordinate "
                "decoder would need the whole mesh; use a POD or factored manifold"
            )
        read = self.places[np.r_[part.stencil, [] if sums is None else sums.indices].astype(int)]
        used, numbers = np.unique(read // count, return_inverse=True)
        places, own = np.split(numbers * count + read % count, [part.stencil.size])
        if sums is not None:
            sums = sp.csr_matrix((sums.data, own, sums.indptr), (sums.shape[0], used.size * count))
        return replace(self, points=self.points[used], places=places, sums=sums)

    def values(self, latents: np.ndarray, part: Part | None) -> np.ndarray:
        """In blocks, and without a new graph for each part."""
        (head, trunk), own = self._sessions, self if part is None else self.on_part(part)
        codes, count = head(latents.astype(self.dtype))[:, None], len(own.points)
        found = np.empty((len(codes), count, self.n_channels), self.dtype)
        together = max(POINTS_PER_CALL // max(count, 1), 1)
        for first in range(0, count, POINTS_PER_CALL):
            block = slice(first, first + POINTS_PER_CALL)
            for i in range(0, len(codes), together):
                found[i : i + together, block] = trunk(codes[i : i + together], own.points[block])
        flat = found.reshape(len(codes), count * self.n_channels)
        picked = flat.take(own.places, axis=1)
        return picked if own.sums is None else np.hstack([picked, (own.sums @ flat.T).T])

    @cached_property
    def _sessions(self) -> tuple[Session, Session]:
        return Session(self.head), Session(self.trunk)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sessions"}

    def saved(self) -> dict[str, Any]:
        graphs = {"decoder": self.head.SerializeToString(), "trunk": self.trunk.SerializeToString()}
        return graphs | {"positions": self.points, "places": self.places}

    @staticmethod
    def restored(members: dict[str, Any], n_dofs: int, parse: Callable[[bytes], Any]) -> Decoder:
        head, trunk = parse(members["decoder"]), parse(members["trunk"])
        points, places = member(members, "positions", None, None), member(members, "places", n_dofs)
        if (
            points is None
            or places is None
            or places.dtype.kind != "i"
            or not 0 <= places.min() <= places.max() < len(points) * network_widths(trunk)[1]
        ):
            raise ValueError("its unknowns are not at its positions")
        decoder = Coordinate(head, trunk, points.astype(network_dtype(head)), places)
        decoder.values(
            np.zeros((1, decoder.shape[1])), Part(places[:1] * 0)
        )  # Bad graphs fail here.
        return decoder
