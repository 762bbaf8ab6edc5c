"""Models whose physics is one Numba kernel over a list of cells, as in `fastrom.problems`.

The kernel gives the velocity on its cells' rows, and the entries of those rows of df/dx. The full
model is the sample that holds every cell, so the physics is written once.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastrom._support.batch import Batch, Operation
from fastrom._support.errors import InputError
from fastrom._support.jit import bind, fill, kernel, multiply_sparse, unsigned
from fastrom._support.layout import Layout
from fastrom._support.memory import require_memory

from .base import Model
from .sample import Part, PullBack, Sample, Start, restrict

# Building an initial state takes three arrays of eight bytes for each unknown.
BYTES_PER_INITIAL_UNKNOWN = 24


class Cells(NamedTuple):
    """Some cells, and the Jacobian's CSR pattern on their rows, with columns within the stencil."""

    numbers: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray


class CellKernel(NamedTuple):
    """A model's kernel on some cells, and a function of the mus that gives its first arguments.

    `function(*arguments(mus), states, velocities, jacobian_entries)` reads the states,
    (member, stencil), and fills the velocities, (member, row), and the entries, (member, entry).
    """

    function: Any
    arguments: Callable[[np.ndarray], tuple[Any, ...]]

    def __call__(self, batch: Batch, *arrays: np.ndarray) -> Operation:
        """Bind the kernel to its last three arrays. Its first arguments follow the batch's mus."""
        arguments = self.arguments(batch.mus)

        def renew() -> None:
            for old, new in zip(arguments, self.arguments(batch.mus), strict=True):
                if new is not old and isinstance(old, np.ndarray):
                    old[...] = new

        batch.renewals.append(renew)
        return bind(self.function, *arguments, *arrays)


class CompiledModel(Model):
    """A model that a subclass defines by a kernel, its Jacobian's pattern and a uniform start."""

    n_dofs: int
    is_compiled = True
    _uniform_start: tuple[float, ...]  # each channel's initial value, for every cell and every mu

    def __init_subclass__(cls) -> None:
        overridden = {"initial_state", "velocity", "jacobian"} & set(vars(cls))
        if overridden:
            raise InputError(
                f"{cls.__name__} overrides {min(overridden)}, which the compiled solvers would "
                "ignore; wrap the changed functions in fastrom.FunctionModel instead"
            )

    @abstractmethod
    def settings(self) -> dict[str, int]:
        """The constructor's arguments."""

    @abstractmethod
    def _sparsity(self) -> sp.spmatrix:
        """The Jacobian's pattern. The kernel writes each row's entries by rising column."""

    @abstractmethod
    def _kernel(self, cells: Cells) -> CellKernel:
        """The physics on `cells`, with all that does not depend on mu worked out."""

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        return self.initial_rows(self.checked_mu(mu), self.n_dofs)

    def initial_rows(
        self, mu: np.ndarray, n_dofs: int | None, rows: np.ndarray | None = None
    ) -> np.ndarray:
        if rows is None:
            n_bytes = BYTES_PER_INITIAL_UNKNOWN * self.n_dofs
            require_memory(n_bytes, f"a state of {self!r}", "use a coarser grid")
            rows = np.arange(self.n_dofs)
        return np.array(self._uniform_start)[rows % self.n_channels]

    def start_on(self, n_dofs: int, part: Part) -> Start:
        """The initial state on `part`, computed once, since it does not depend on mu."""
        any_mu = np.empty(0)
        if part.sums is None:
            values = self.initial_rows(any_mu, n_dofs=None, rows=part.stencil)
        else:
            values = part.of(self.initial_rows(any_mu, n_dofs=None))
        return Start(
            value=lambda case: values,
            exact_derivatives=lambda case: np.zeros((case.mu.size, values.size)),
        )

    def velocity(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None
    ) -> np.ndarray:
        velocity, _ = self.evaluate_full(x, t, mu, u)
        return velocity

    def jacobian(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None
    ) -> sp.csr_matrix:
        _, jacobian = self.evaluate_full(x, t, mu, u)
        return jacobian().copy()

    def sample(self, layout: Layout, cells: np.ndarray | None) -> Sample:
        if cells is None:
            return self._full_sample
        return self._sample_on(layout, cells)

    def bind_full(
        self, batch: Batch, state: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> tuple[Operation, Operation]:
        pattern = self._pattern
        entries = np.zeros(pattern.nnz)
        jacobian = sp.csr_matrix((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
        # The kernel writes straight into the matrix.
        evaluate = self._full_sample.kernel(batch, state, out, jacobian.data[None])
        return evaluate, lambda: jacobian

    @cached_property
    def _pattern(self) -> sp.csr_matrix:
        pattern = sp.csr_matrix(self._sparsity())
        pattern.eliminate_zeros()
        pattern.sum_duplicates()
        return pattern

    @cached_property
    def _full_sample(self) -> "CellSample":
        layout = self.layout(self.n_dofs)
        return self._sample_on(layout, np.arange(layout.n_cells))

    def _sample_on(self, layout: Layout, cell_numbers: np.ndarray) -> "CellSample":
        rows = layout.rows_of(cell_numbers)
        stencil, pattern = restrict(self._pattern, rows)
        cells = Cells(unsigned(cell_numbers), unsigned(pattern.indptr), unsigned(pattern.indices))
        return CellSample(rows, Part(stencil), cells, self._kernel(cells))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self.settings()), ()

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self.settings().items())
        return f"{type(self).__name__}({settings})"


@dataclass(frozen=True)
class CellSample(Sample):
    """The rows of some cells of a `CompiledModel`.

    The model's kernel gives f and these rows' entries of df/dx. A second kernel multiplies the
    entries by the directions.
    """

    rows: np.ndarray
    part: Part
    cells: Cells
    kernel: CellKernel
    can_transpose = True

    @property
    def reads_time(self) -> bool:
        return False

    def bind(
        self, batch: Batch, states: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> list[Operation]:
        cells = self.cells
        entries = np.zeros((len(batch.mus), cells.indices.size))
        jvps = bind(_fill_jvps, batch.active, cells.indptr, cells.indices, entries, states, out)
        evaluate = self.kernel(batch, states[0], out[0], entries)
        has_directions = len(states) > 1
        return [evaluate, jvps] if has_directions else [evaluate]

    def bind_values(
        self,
        batch: Batch,
        states: np.ndarray,
        out: np.ndarray,
        scales: np.ndarray,
        transposed: bool,
    ) -> tuple[list[Operation], PullBack | None]:
        cells = self.cells
        entries = np.zeros((len(batch.mus), cells.indices.size))
        evaluate = self.kernel(batch, states[0], out[0], entries)
        if not transposed:
            return [evaluate], None
        pull_back = partial(bind, _fill_vjps, batch.active, cells.indptr, cells.indices, entries)
        return [evaluate], pull_back


@kernel
def _fill_jvps(
    active: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    jacobian_entries: np.ndarray,
    states: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each active member and each direction j >= 1, out[j] = (df/dx) states[j]."""
    for member in range(active.size):
        if not active[member]:
            continue
        entries = jacobian_entries[member]
        j = 1
        # Three directions share each pass over the pattern, and hide each other's latency.
        while j + 3 <= len(states):
            direction0 = states[j, member]
            direction1 = states[j + 1, member]
            direction2 = states[j + 2, member]
            jvp0 = out[j, member]
            jvp1 = out[j + 1, member]
            jvp2 = out[j + 2, member]
            for row in range(jvp0.size):
                sum0 = 0.0
                sum1 = 0.0
                sum2 = 0.0
                for k in range(indptr[row], indptr[row + 1]):
                    entry = entries[k]
                    column = indices[k]
                    sum0 += entry * direction0[column]
                    sum1 += entry * direction1[column]
                    sum2 += entry * direction2[column]
                jvp0[row] = sum0
                jvp1[row] = sum1
                jvp2[row] = sum2
            j += 3
        for rest in range(j, len(states)):
            multiply_sparse(indptr, indices, entries, states[rest, member], out[rest, member])


@kernel
def _fill_vjps(
    active: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    jacobian_entries: np.ndarray,
    left: np.ndarray,
    vjps: np.ndarray,
) -> None:
    """For each active member, the vector-Jacobian product vjps = (df/dx)^T left."""
    for member in range(active.size):
        if not active[member]:
            continue
        entries = jacobian_entries[member]
        vjp = vjps[member]
        fill(0.0, vjp)
        for row in range(left.shape[1]):
            factor = left[member, row]
            for k in range(indptr[row], indptr[row + 1]):
                vjp[indices[k]] += factor * entries[k]
