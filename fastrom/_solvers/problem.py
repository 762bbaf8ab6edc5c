"""What the time loop asks of whatever it advances."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._support import checks
from fastrom._support.batch import Batch, Operation
from fastrom._support.layout import Layout

from .state import Trial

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
    """The equations of one stage, for each member of a batch.

    It is a full model, a projection, a simulator's own step or a fitted map.
    """

    model: Model
    layout: Layout
    start: np.ndarray  # (member, unknown)
    n_equations: int
    n_constraints: int = 0
    state_is_unknown: bool  # u(y) = y, so an explicit stage needs no solve
    precision: float  # the machine epsilon of its arithmetic
    default_tolerance: float
    last_attempt: int  # the last way of attempting a stage before it counts as failed
    tracks_scales: bool = False  # whether it needs `Trial.scales`
    can_restart: bool = False
    device: str = "cpu"
    fastest_rate: float = 1e-3  # of convergence that may be assumed
    # For a sample that changes along the way, (region + 1, unknown): each region's centre, and
    # then the unit of distance.
    regions: np.ndarray = np.empty((0, 0))
    region: int = 0  # the one that `bind` works in

    @abstractmethod
    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        """The operations that evaluate `trial.point` and fill in the rest of `trial`.

        They take no arguments, since their arrays are bound to them here, once for all stages.
        """

    def restart(self, cases: list[Case]) -> None:
        """Take on as many other cases. What it has bound must follow by `Batch.renewals`."""
        raise NotImplementedError

    @property
    def linear_solver_name(self) -> str | None:
        return None

    def memory(self) -> dict[str, np.ndarray]:
        """What it keeps between steps, by its name in a saved Stepper. Zeros stand for nothing."""
        return {}

    def remedies(self, failure: int) -> list[str]:
        """What may help with a failure, beyond what holds for every problem."""
        return []
