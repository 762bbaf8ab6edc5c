"""Rules: each advances a manifold's latent state in its own way."""

from fastrom._support.registry import Registry

from .base import Rule

RULES: Registry[type[Rule]] = Registry(
    "rule",
    __name__,
    projected="projected:Projected",
    fitted="fitted:Fitted",
)
