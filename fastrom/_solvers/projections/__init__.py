"""Projections: each turns a model, a manifold and a scheme into one small problem per stage.

The paper's two are in `lspg` and `galerkin`. All use the paper's notation, with z for its latent
state of p coordinates: x = x_ref + g(z), J = dg/dz, the velocity f and the stage's residual r.
W is the matrix of the norm, which is the identity in the paper. A *row* is an equation of the
sample, or of the whole model if there is no sample.
"""

from fastrom._support.registry import Registry

from .base import Projection

PROJECTIONS: Registry[type[Projection]] = Registry(
    "projection",
    __name__,
    lspg="lspg:Lspg",
    galerkin="galerkin:Galerkin",
)
