"""Architectures: each is a network with its scaling, defaults and export.

`base` says what training needs of one. `conv` is the paper's autoencoder, and `factored` a dense
one on POD coefficients. `coordinate` is a function of position: its layers are in
`front_network`, and its training data in `point_pool`.
"""

from fastrom._support.registry import Registry

from .base import Architecture

ARCHITECTURES: Registry[type[Architecture]] = Registry(
    "architecture",
    __name__,
    conv="conv:Convolutional",
    factored="factored:Factored",
    coordinate="coordinate:Pointwise",
)
