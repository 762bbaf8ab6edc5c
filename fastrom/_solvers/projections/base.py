"""What the time loop and the online stage ask of a projection."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._models.sample import Operation
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.state import Trial

from .dense import Gauge, Metric


class Jets(NamedTuple):
    """Each is (1 + p, member, row): a value, then its derivative by each latent coordinate."""

    states: np.ndarray  # on the stencil, which starts with the rows
    mass_states: np.ndarray
    velocities: np.ndarray


@dataclass(frozen=True)
class Projection(ABC):
    """Weights and a sample enter through `metric`, and conservation through `constraints`."""

    metric: Metric
    constraints: sp.csr_matrix  # (constraint, row)

    # Whether the scheme is applied to the latent state. Its residual is then a velocity.
    steps_latent_state: ClassVar[bool]
    # Whether it minimises the residual, so that the tangent's errors act only through that.
    minimises: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def check(grid: TimeGrid) -> None:
        """Raise if this projection cannot solve on `grid`."""

    @abstractmethod
    def bind(self, trial: Trial, jets: Jets, gauge: Gauge, precision: float) -> Operation:
        """The kernel that answers `trial` from `jets`, whose round-off is `precision`."""
