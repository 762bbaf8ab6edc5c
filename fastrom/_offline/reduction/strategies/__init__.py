"""Strategies: each says whether it applies, and proposes candidates. They are tried in order."""

from fastrom._support.registry import Registry

from .base import Strategy

STRATEGIES: Registry[Strategy] = Registry(
    "strategy",
    __name__,
    fronts="fronts:FRONTS",
    linear="linear:LINEAR",
    network="network:NETWORK",
    probed="probed:PROBED",
    traced_step="traced_step:TRACED_STEP",
    from_runs="from_runs:FROM_RUNS",
    fronts_after_all="fronts:FRONTS_AFTER_ALL",
    largest="linear:LARGEST",
    last_resort="linear:LAST_RESORT",
)
