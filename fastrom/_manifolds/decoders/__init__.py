"""Decoders: each is a map g from latent coordinates to a state, as an ONNX graph.

`base` is the interface, and derives the graph of the Jacobian from that of g. `product` is a basis,
a network, or a basis times a network. `coordinate` is a network that is a function of position.
"""

from fastrom._support.registry import Registry

from .base import Decoder

DECODERS: Registry[type[Decoder]] = Registry(
    "decoder",
    __name__,
    product="product:Product",
    coordinate="coordinate:Coordinate",
)
