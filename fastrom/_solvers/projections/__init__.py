"""Projections: each turns a model, a manifold and a scheme into one small problem per step."""

from fastrom._support.registry import Registry

from .base import Projection

PROJECTIONS: Registry[type[Projection]] = Registry(
    "projection",
    __name__,
    lspg="lspg:Lspg",
    galerkin="galerkin:Galerkin",
)
