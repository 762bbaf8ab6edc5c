"""Some rows of a model, and its initial state on what they depend on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._programs.folding import Sums
from fastrom._support.batch import Batch, Operation

from .parameter_derivatives import differentiate_by_parameters

# Binds (left, products) to an operation that sets products = J^T left.
PullBack = Callable[[np.ndarray, np.ndarray], Operation]


class Case(NamedTuple):
    """All that the initial state of a solve can depend on."""

    mu: np.ndarray
    time: float = 0.0
    inputs: np.ndarray = np.empty(0)
    state: np.ndarray | None = None  # a consistent one, where that took a solve


class Part(NamedTuple):
    """A part of the state: some unknowns, and after them some sums over many."""

    stencil: np.ndarray
    sums: Sums | None = None

    @property
    def width(self) -> int:
        return self.stencil.size + (0 if self.sums is None else self.sums.shape[0])

    def of(self, states: np.ndarray) -> np.ndarray:
        """From an array with the unknowns on its first axis."""
        own = states[self.stencil]
        return (
            own
            if self.sums is None
            else np.concatenate([own, (self.sums @ states).astype(own.dtype)])
        )


@dataclass(frozen=True)
class Start:
    """The initial state on a part."""

    value: Callable[[Case], np.ndarray]
    exact_derivatives: Callable[[Case], np.ndarray] | None = None

    def derivatives(self, case: Case) -> np.ndarray:
        """(parameter, unknown)"""
        if self.exact_derivatives is not None:
            return self.exact_derivatives(case)
        return differentiate_by_parameters(lambda mu: self.value(case._replace(mu=mu)), case.mu)


class Sample(ABC):
    """Some rows of a function of the state, evaluated from `part` alone.

    For a velocity, the stencil starts with `rows`.
    """

    rows: np.ndarray
    part: Part
    can_transpose: ClassVar[bool] = False

    @abstractmethod
    def bind(
        self, batch: Batch, states: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> list[Operation]:
        """Operations that fill `out`, (1 + p, member, row), from `states`, (1 + p, member, part).

        `states[0]` gives the value. The other p are directions, and give the Jacobian's action.
        `scales` say how far each unknown varies, or are 0; finite differences need them.
        """

    @property
    def reads_time(self) -> bool:
        return True

    def narrowed(self, n_dofs: int) -> "Sample":
        """For a velocity: with sums in the place of the neighbours, if its part is then smaller."""
        return self

    def bind_values(
        self,
        batch: Batch,
        states: np.ndarray,
        out: np.ndarray,
        scales: np.ndarray,
        transposed: bool,
    ) -> tuple[list[Operation], PullBack | None]:
        """Operations for the values alone. If `transposed`, also what binds J^T at that point."""
        return self.bind(batch, states, out, scales), None

    def jets_by_mu(
        self, batch: Batch, states: np.ndarray, scales: np.ndarray, precision: float
    ) -> np.ndarray:
        """What `bind` gives if the last directions also move one parameter each."""
        out = np.zeros((*states.shape[:2], self.rows.size))
        batch.run(self.bind(batch, states, out, scales))

        def values(mu: np.ndarray) -> np.ndarray:
            moved = replace(
                batch, mus=np.tile(mu, (len(batch.mus), 1)), active=batch.active.copy(), errors={}
            )
            found = np.zeros_like(out[:1])
            moved.run(self.bind(moved, states[:1], found, scales))
            return found[0]

        if count := batch.mus.shape[1]:
            out[-count:] += differentiate_by_parameters(values, batch.mus[0], precision, out[0])
        return out


def restrict(pattern: sp.csr_matrix, rows: np.ndarray) -> tuple[np.ndarray, sp.csr_matrix]:
    """The stencil of `rows`, and their part of `pattern` with columns numbered within it.

    Each row keeps its entries in their order, which compiled kernels rely on.
    """
    part = pattern[rows]
    stencil = np.concatenate([rows, np.setdiff1d(part.indices, rows)])
    position = np.zeros(pattern.shape[1], dtype=np.int64)
    position[stencil] = np.arange(stencil.size)
    shape = (rows.size, stencil.size)
    return stencil, sp.csr_matrix((part.data, position[part.indices], part.indptr), shape=shape)
