"""Decoders: each is a map from latent coordinates to a state, as an ONNX graph."""

from fastrom._support.registry import Registry

from .base import Decoder

DECODERS: Registry[type[Decoder]] = Registry(
    "decoder",
    __name__,
    product="product:Product",
    coordinate="coordinate:Coordinate",
)
