"""Strategies: each says whether it applies, and proposes candidates. They are tried in order."""

from fastrom._support.registry import Registry

from .base import Strategy

STRATEGIES: Registry[Strategy] = Registry(
    "strategy",
    __name__,
    linear="linear:LINEAR",
    network="network:NETWORK",
    probed="probed:PROBED",
    traced_step="traced_step:TRACED_STEP",
    from_runs="from_runs:FROM_RUNS",
    largest="linear:LARGEST",
    last_resort="linear:LAST_RESORT",
)
