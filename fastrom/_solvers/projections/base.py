"""What a projection is, and what it is given at each evaluation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._models.sample import PullBack
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.state import Trial
from fastrom._support.batch import Operation

from .inverses import Inverses
from .norms import Metric, Norms


class Jets(NamedTuple):
    """Values stacked with their derivatives by z.

    The part of the state starts with the rows' own unknowns, and projections read only those.
    """

    states: np.ndarray  # (1 + p, member, part): x and J
    mass_states: np.ndarray  # (1 + p, member, row): M x and M J; without M, `states` itself
    velocities: np.ndarray  # (1 + p, member, row): f and (df/dx) J

    def along_first(self, n_coordinates: int) -> "Jets":
        """Views with the derivatives by the first latent coordinates only."""
        return Jets._make(jet[: 1 + n_coordinates] for jet in self)


class Evaluated(NamedTuple):
    """The manifold and the model at each member's point.

    Values are (member, row) and derivatives (p, member, row), with the part in the place of the
    rows as in `Jets`. On a linear basis all members share their tangents, whose second axis then
    has length 1.
    """

    x: np.ndarray
    mass_x: np.ndarray
    f: np.ndarray
    tangents: np.ndarray  # the columns of J
    mass_tangents: np.ndarray
    jvps: np.ndarray  # the Jacobian-vector products (df/dx) J, at this point or an earlier one
    is_fresh: np.ndarray  # (member,): whether `jvps` are from this point

    @staticmethod
    def of(jets: Jets) -> "Evaluated":
        """Views of jets that are filled anew at every evaluation."""
        return Evaluated(
            x=jets.states[0],
            mass_x=jets.mass_states[0],
            f=jets.velocities[0],
            tangents=jets.states[1:],
            mass_tangents=jets.mass_states[1:],
            jvps=jets.velocities[1:],
            is_fresh=np.ones(jets.states.shape[1], dtype=bool),
        )


class Binding(NamedTuple):
    """The arrays that a projection's kernel is bound to."""

    trial: Trial
    evaluated: Evaluated
    inverses: Inverses
    norms: Norms
    # These two are only for a linear basis, whose `jvps` are kept from earlier points.
    precomputed: Any = None  # from `Projection.on_constant_tangents`
    pull_back: PullBack | None = None  # binds the product with (df/dx)^T at the current point


@dataclass(frozen=True)
class Projection(ABC):
    """The equations for z in one stage, and the update that solves their linearisation."""

    metric: Metric  # W, which holds the user's weights and the sample's
    constraints: sp.csr_matrix  # (constraint, row): the sums of r that are to be zero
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
        """The operations that answer the trial from what has been evaluated.

        They move as many latent coordinates as there are tangents, and leave any later ones.
        """

    def on_constant_tangents(self, tangents: np.ndarray, mass_tangents: np.ndarray) -> Any:
        """What can be worked out once on a linear basis. Both arguments are (p, 1, row)."""
        return None

    def test_basis(self, tangents: np.ndarray, residual_jacobian: np.ndarray) -> np.ndarray:
        """For the sensitivities, what r is orthogonal to: its own Jacobian, or the tangents."""
        return residual_jacobian if self.minimises else tangents
