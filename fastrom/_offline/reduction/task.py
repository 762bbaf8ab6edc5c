"""What a reduction is asked to do."""

from dataclasses import dataclass
from typing import Any

from fastrom._models.base import Model
from fastrom._models.without_velocity import MissingSimulator
from fastrom._solvers.grid import TimeGrid

from .clock import Clock
from .decisions import Decisions
from .design import Design
from .goal import Wish


@dataclass
class Task:
    original: Model  # the user's own
    grid: TimeGrid
    design: Design
    wish: Wish
    max_runs: int | None
    clock: Clock
    decisions: Decisions
    executor: Any
    trace: Model | None = None
    obstacle: str = ""  # why there is none
    n_probes: int = 0

    @property
    def model(self) -> Model:
        return self.trace or self.original

    @property
    def tolerance(self) -> float:
        return self.wish.tightest

    @property
    def has_simulator(self) -> bool:
        return not isinstance(self.original, MissingSimulator)
