"""A decoder's graphs as functions on arrays, which run in onnxruntime."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fastrom._onnx.runtime import Session

from .decoders import Decoder


class DecoderSessions:
    """Functions of latent states, (batch, dim). Each session is made when it is first used.

    A decoder with a basis is g(z) = basis @ features(z).
    """

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder

    @cached_property
    def values(self) -> Callable[[np.ndarray], np.ndarray]:
        """Gives g, (batch, unknown)."""
        if self.decoder.is_pointwise:
            return partial(self.decoder.values, part=None)
        return Session(self.decoder.value_graph())

    @cached_property
    def jets(self) -> Session:
        """Gives the jet of g, (1 + dim, batch, unknown)."""
        return Session(self.decoder.jet_graph())

    def features(self, latents: np.ndarray) -> np.ndarray:
        """What the basis multiplies, (batch, feature)."""
        if self.decoder.is_affine:
            return latents
        return self._feature_session(latents)

    def feature_jets(self, latents: np.ndarray) -> np.ndarray:
        """The jet of the features, (1 + dim, batch, feature)."""
        if not self.decoder.is_affine:
            return self._feature_jet_session(latents)
        count, dim = latents.shape
        tangents = np.tile(np.eye(dim)[:, None], (1, count, 1))
        return np.concatenate([latents[None], tangents])

    @cached_property
    def _feature_session(self) -> Session:
        return Session(replace(self.decoder, basis=None).value_graph())

    @cached_property
    def _feature_jet_session(self) -> Session:
        return Session(replace(self.decoder, basis=None).jet_graph())
