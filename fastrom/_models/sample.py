"""The sample: a model on a few of its rows, evaluated from only the unknowns that they read.

Hyper-reduction keeps a few rows of the velocity. The unknowns that they read are their stencil. A
row may also read a sum over much of the mesh, such as a mean. That sum is linear in the state, so
the decoder can give it directly, as one more entry after the stencil. Together they are a `Part`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._programs.folding import Sums
from fastrom._support.batch import Batch, Operation

from .parameter_derivatives import differentiate_by_parameters

# Takes `left`, (member, row), and `vjps`, (member, part). Returns an operation that sets the
# vector-Jacobian products, vjps = (df/dx)^T left.
PullBack = Callable[[np.ndarray, np.ndarray], Operation]


class Case(NamedTuple):
    """All that the initial state of a solve can depend on: mu, the first time and its inputs."""

    mu: np.ndarray
    time: float = 0.0
    inputs: np.ndarray = np.empty(0)
    state: np.ndarray | None = None  # a consistent initial state, where finding it took a solve


class Part(NamedTuple):
    """A part of the state: some unknowns, and after them some sums over many."""

    stencil: np.ndarray  # the numbers of the unknowns
    sums: Sums | None = None  # (sum, unknown)

    @property
    def width(self) -> int:
        """The number of its entries."""
        if self.sums is None:
            return self.stencil.size
        return self.stencil.size + self.sums.shape[0]

    def of(self, states: np.ndarray) -> np.ndarray:
        """This part of whole states: (part, ...) from (unknown, ...)."""
        on_stencil = states[self.stencil]
        if self.sums is None:
            return on_stencil
        sums = (self.sums @ states).astype(on_stencil.dtype)
        return np.concatenate([on_stencil, sums])


@dataclass(frozen=True)
class Start:
    """The initial state on a part, as a function of the case."""

    value: Callable[[Case], np.ndarray]  # gives (part,)
    exact_derivatives: Callable[[Case], np.ndarray] | None = None

    def derivatives(self, case: Case) -> np.ndarray:
        """The derivatives by mu, (parameter, part). Without exact ones, they are differences."""
        if self.exact_derivatives is not None:
            return self.exact_derivatives(case)
        return differentiate_by_parameters(lambda mu: self.value(case._replace(mu=mu)), case.mu)


class Sample(ABC):
    """Some rows of a function f of the state, evaluated from `part` alone.

    f is the velocity or the outputs. For a velocity, the stencil starts with `rows`. A subclass
    needs only `bind`; the other methods have defaults that it may improve on.
    """

    rows: np.ndarray
    part: Part
    can_transpose: ClassVar[bool] = False  # whether `bind_values` can give a `PullBack`

    @abstractmethod
    def bind(
        self, batch: Batch, states: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> list[Operation]:
        """Operations that evaluate f and its Jacobian-vector products, for each active member.

        states   (1 + p, member, part)   x, and then p directions v
        out      (1 + p, member, row)    receives f(x), and then each (df/dx) v
        scales   (part,)                 how far each entry varies, or 0; for finite differences
        """

    @property
    def reads_time(self) -> bool:
        """Whether f may depend on t."""
        return True

    def narrowed(self, n_dofs: int) -> "Sample":
        """The same rows of a velocity on a smaller part, if there is one.

        That part has weighted sums of a row's neighbours in the place of the neighbours themselves.
        """
        return self

    def bind_values(
        self,
        batch: Batch,
        states: np.ndarray,
        out: np.ndarray,
        scales: np.ndarray,
        transposed: bool,
    ) -> tuple[list[Operation], PullBack | None]:
        """As `bind` with p = 0. If `transposed`, also the `PullBack` at the point evaluated."""
        return self.bind(batch, states, out, scales), None

    def jets_by_mu(
        self, batch: Batch, states: np.ndarray, scales: np.ndarray, precision: float
    ) -> np.ndarray:
        """The jet of f, (1 + p, member, row), if the last directions also move one parameter each.

        All members have the same mu. `precision` is the relative round-off of f.
        """
        jet = np.zeros((*states.shape[:2], self.rows.size))
        batch.run(self.bind(batch, states, jet, scales))

        def values_at(mu: np.ndarray) -> np.ndarray:
            mus = np.tile(mu, (len(batch.mus), 1))
            moved = replace(batch, mus=mus, active=batch.active.copy(), errors={})
            values = np.zeros_like(jet[:1])
            moved.run(self.bind(moved, states[:1], values, scales))
            return values[0]

        n_parameters = batch.mus.shape[1]
        if n_parameters:
            by_mu = differentiate_by_parameters(values_at, batch.mus[0], precision, value=jet[0])
            jet[-n_parameters:] += by_mu
        return jet


def restrict(pattern: sp.csr_matrix, rows: np.ndarray) -> tuple[np.ndarray, sp.csr_matrix]:
    """The stencil of `rows`, and `pattern` cut down to (row, stencil).

    The stencil starts with `rows`. Each row keeps its entries in their order, which compiled
    kernels rely on.
    """
    on_rows = pattern[rows]
    neighbours = np.setdiff1d(on_rows.indices, rows)
    stencil = np.concatenate([rows, neighbours])

    place_in_stencil = np.zeros(pattern.shape[1], dtype=np.int64)
    place_in_stencil[stencil] = np.arange(stencil.size)
    columns = place_in_stencil[on_rows.indices]
    shape = (rows.size, stencil.size)
    return stencil, sp.csr_matrix((on_rows.data, columns, on_rows.indptr), shape=shape)
