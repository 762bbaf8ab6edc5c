"""What a reduction is asked to do."""

from dataclasses import dataclass
from typing import Any

from fastrom._models.base import Model
from fastrom._solvers.grid import TimeGrid

from .clock import Clock
from .decisions import Decisions
from .design import Design


@dataclass(frozen=True)
class Task:
    original: Model  # the user's own
    model: Model  # its trace, if it has one
    obstacle: str  # or why it has none
    grid: TimeGrid
    design: Design
    tolerance: float
    clock: Clock
    decisions: Decisions
    executor: Any
