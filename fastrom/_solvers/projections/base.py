"""What a projection is given, whether the derivatives in it are fresh or were kept."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.state import Trial, record_type
from fastrom._support.batch import Operation
from fastrom._support.jit import fill, inlined, kernel, set_scaled

from .dense import Gauge, Metric, solve_augmented

# An inverse serves while the stage's beta is within this share of its own.
SAME_BETA = 1e-3
MADE_FOR = record_type(alpha="f8", beta="f8", last_size="f8", is_stale="?")


class Jets(NamedTuple):
    """Each is (1 + p, member, row): a value, then its derivative by each latent coordinate."""

    states: np.ndarray  # on the stencil, which starts with the rows
    mass_states: np.ndarray
    velocities: np.ndarray


class Evaluated(NamedTuple):
    """Values are (member, row). Derivatives are (p, member, row), with one member if constant."""

    x: np.ndarray
    mass_x: np.ndarray
    f: np.ndarray
    tangents: np.ndarray
    mass_tangents: np.ndarray
    products: np.ndarray  # df/dx times the tangents, at this point or an earlier one
    is_fresh: np.ndarray  # whether they are from this point

    @staticmethod
    def of(jets: Jets) -> "Evaluated":
        fresh = np.ones(jets.states.shape[1], dtype=bool)
        return Evaluated._make([*(jet[0] for jet in jets), *(jet[1:] for jet in jets), fresh])


class Inverses(NamedTuple):
    """Of each member's reduced Jacobian."""

    made_for: np.ndarray
    matrices: np.ndarray

    @staticmethod
    def blank(count: int, p: int) -> "Inverses":
        return Inverses(np.zeros(count, dtype=MADE_FOR), np.zeros((count, p, p)))


class Binding(NamedTuple):
    """What a projection's kernel works on."""

    trial: Trial
    evaluated: Evaluated
    inverses: Inverses
    gauge: Gauge
    precision: float
    constant: Any = None  # from `Projection.on_constant_tangents`
    # For kept products: binds (W r, out) to an operation that fills in (df/dx)^T W r.
    pull_back: Any = None


@dataclass(frozen=True)
class Projection(ABC):
    """Weights and a sample enter through `metric`, and conservation through `constraints`."""

    metric: Metric
    constraints: sp.csr_matrix  # (constraint, row)
    # Whether only the first coordinate moves. On a chart it is the time and the rest are mu: a
    # later time and a faster front look alike, so with both free the iteration wanders.
    is_timing: bool = False
    # Whether the scheme is applied to the latent state. Its residual is then a velocity.
    steps_latent_state: ClassVar[bool]
    # Whether it minimises the residual, so that the tangent's errors act only through that.
    minimises: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def check(grid: TimeGrid) -> None:
        """Raise if this projection cannot solve on `grid`."""

    @abstractmethod
    def bind(self, binding: Binding) -> list[Operation]:
        """The operations that answer the trial."""

    def on_constant_tangents(self, tangents: np.ndarray, mass_tangents: np.ndarray) -> Any:
        """What can be worked out once on a linear basis."""
        return None

    def tests(self, tangents: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """What the residual is made orthogonal to: its own derivatives, or the tangents."""
        return derivatives if self.minimises else tangents


@inlined
def serves(made_for: Any, request: Any) -> bool:
    same_beta = abs(made_for.beta - request.beta) <= SAME_BETA * abs(request.beta)
    return made_for.alpha == request.alpha and same_beta


@kernel
def invert(
    system: np.ndarray, scales: np.ndarray, inverses: Inverses, b: int, request: Any
) -> bool:
    """Keep the inverse of the left half of `system`, which is spent."""
    p, made_for = len(system), inverses.made_for[b]
    for i in range(p):
        fill(0.0, system[i, p:])
        system[i, p + i] = 1.0
    made_for.is_stale = not solve_augmented(system, p, 2 * p, scales)
    made_for.alpha, made_for.beta = request.alpha, request.beta
    for i in range(p):
        set_scaled(1.0, system[i, p:], inverses.matrices[b, i])
    return not made_for.is_stale
