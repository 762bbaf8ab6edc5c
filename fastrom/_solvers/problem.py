"""What the time loop asks of whatever it advances."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._support import checks
from fastrom._support.batch import Batch, Operation
from fastrom._support.jit import inlined
from fastrom._support.layout import Layout

from .state import LAST_DIGITS, Trial

# Gauss-Newton converges only linearly at a step that a coarse manifold fits badly.
MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Accuracy:
    """When a step's iteration stops. None leaves the choice to the problem."""

    tolerance: float | None = None
    max_iterations: int = MAX_ITERATIONS
    atol: Any = None

    def __post_init__(self) -> None:
        checks.integer(self.max_iterations, "max_iterations")
        if self.tolerance is not None:
            checks.positive(self.tolerance, "tolerance")


class Problem(ABC):
    """One small (or large) system per stage, for each member of a batch."""

    model: Model
    layout: Layout
    start: np.ndarray  # (member, unknown)
    n_equations: int
    n_constraints: int = 0
    state_is_unknown: bool
    precision: float
    default_tolerance: float
    last_attempt: int  # the last way of attempting a stage before it counts as failed
    tracks_scales: bool = False
    can_restart: bool = False
    device: str = "cpu"
    fastest_rate: float = 1e-3
    # For a sample that changes along the way: each region's centre, then the unit of distance.
    regions: np.ndarray = np.empty((0, 0))
    region: int = 0  # the one that `bind` works in

    @abstractmethod
    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        """The operations that evaluate `trial.point` and fill in the rest of `trial`."""

    def restart(self, cases: list[Case]) -> None:
        """Take on as many other cases. What it has bound must follow by `Batch.renewals`."""
        raise NotImplementedError

    @property
    def linear_solver_name(self) -> str | None:
        return None

    def memory(self) -> dict[str, np.ndarray]:
        """What it keeps between steps, by name. Zeros stand for nothing kept."""
        return {}

    def remedies(self, failure: int) -> list[str]:
        """What may help with a failure, beyond what holds for every problem."""
        return []


@inlined
def implied_velocity(
    alpha: float, beta: float, state: np.ndarray, known: np.ndarray, velocity: np.ndarray
) -> None:
    """Replace a velocity from before the last update by the one that the stage's equation implies.

    On a very short step that quotient is mostly round-off, and the evaluated one stays.
    """
    per_beta = 1.0 / beta
    for i in range(velocity.size):
        implied = (alpha * state[i] + known[i]) * per_beta
        round_off = 4 * LAST_DIGITS * abs(known[i] * per_beta)
        velocity[i] = implied if abs(implied - velocity[i]) > round_off else velocity[i]
