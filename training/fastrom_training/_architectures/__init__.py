"""Architectures: each is an autoencoder with its scaling, defaults and export."""

from fastrom._support.registry import Registry

from .base import Architecture

ARCHITECTURES: Registry[type[Architecture]] = Registry(
    "architecture",
    __name__,
    conv="conv:Convolutional",
    factored="factored:Factored",
    coordinate="coordinate:Pointwise",
)
