"""Rules: each advances a manifold's latent state in its own way.

base        `Rule`, which is all that solving, saving and export know of one
projected   projects the model's equations, with the cells of `sampling` and the default
            weights of `algebraic_weights`
fitted      steps by a map that was fitted to runs of the simulator
"""

from fastrom._support.registry import Registry

from .base import Rule

RULES: Registry[type[Rule]] = Registry(
    "rule",
    __name__,
    projected="projected:Projected",
    fitted="fitted:Fitted",
)
