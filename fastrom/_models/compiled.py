"""Models whose physics is one kernel over a list of cells."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastrom._support import checks
from fastrom._support.batch import Batch, Operation
from fastrom._support.errors import InputError
from fastrom._support.jit import bind, fill, kernel, multiply_sparse, unsigned
from fastrom._support.layout import Layout
from fastrom._support.memory import require_memory

from .base import Model
from .sample import Part, PullBack, Sample, Start, restrict


class Cells(NamedTuple):
    """Cell numbers, and the Jacobian's pattern on their rows, with columns within the stencil."""

    numbers: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray


class CellKernel(NamedTuple):
    """`function(*arguments(mus), states, velocities, jacobian_entries)` fills the last two."""

    function: Any
    arguments: Callable[[np.ndarray], tuple[Any, ...]]

    def __call__(self, batch: Batch, *arrays: np.ndarray) -> Operation:
        arguments = self.arguments(batch.mus)

        def renew() -> None:
            for old, new in zip(arguments, self.arguments(batch.mus), strict=True):
                if new is not old and isinstance(old, np.ndarray):
                    old[...] = new

        batch.renewals.append(renew)
        return bind(self.function, *arguments, *arrays)


class CompiledModel(Model):
    """The full model is the sample that holds every cell, so the physics is written once."""

    n_dofs: int
    is_compiled = True
    _uniform_start: tuple[float, ...]

    def __init_subclass__(cls) -> None:
        replaced = {"initial_state", "velocity", "jacobian"} & set(vars(cls))
        if replaced:
            raise InputError(
                f"{cls.__name__} overrides {min(replaced)}, which the compiled solvers would "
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
            require_memory(24 * self.n_dofs, f"a state of {self!r}", "use a coarser grid")
            rows = np.arange(self.n_dofs)
        return np.array(self._uniform_start)[rows % self.n_channels]

    def start_on(self, n_dofs: int, part: Part) -> Start:
        state = self.initial_rows(
            np.empty(0), None, None if part.sums is not None else part.stencil
        )
        values = state if part.sums is None else part.of(state)
        return Start(lambda case: values, lambda case: np.zeros((case.mu.size, values.size)))

    def velocity(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None
    ) -> np.ndarray:
        return self._evaluate(x, t, mu, u)[0]

    def jacobian(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None
    ) -> sp.csr_matrix:
        return self._evaluate(x, t, mu, u)[1]().copy()

    def _evaluate(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None
    ) -> tuple[np.ndarray, Operation]:
        batch = Batch.of(self.checked_mu(mu), checks.number(t, "t"), self.checked_inputs(u))
        state = checks.vector(x, "x", self.n_dofs)[None]
        out = np.empty_like(state)
        evaluate, jacobian = self.bind_full(batch, state, out, np.empty(0))
        evaluate()
        return out[0], jacobian

    @cached_property
    def _pattern(self) -> sp.csr_matrix:
        pattern = sp.csr_matrix(self._sparsity())
        pattern.eliminate_zeros()
        pattern.sum_duplicates()
        return pattern

    @cached_property
    def _whole(self) -> "CellSample":
        layout = self.layout(self.n_dofs)
        return self._cell_sample(layout, np.arange(layout.n_cells))

    def sample(self, layout: Layout, cells: np.ndarray | None) -> Sample:
        return self._whole if cells is None else self._cell_sample(layout, cells)

    def _cell_sample(self, layout: Layout, numbers: np.ndarray) -> "CellSample":
        rows = layout.rows_of(numbers)
        stencil, pattern = restrict(self._pattern, rows)
        cells = Cells(*map(unsigned, (numbers, pattern.indptr, pattern.indices)))
        return CellSample(rows, Part(stencil), cells, self._kernel(cells))

    def bind_full(
        self, batch: Batch, state: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> tuple[Operation, Operation]:
        pattern = self._pattern
        matrix = sp.csr_matrix(
            (np.zeros(pattern.nnz), pattern.indices, pattern.indptr), shape=pattern.shape
        )
        return self._whole.kernel(batch, state, out, matrix.data[None]), lambda: matrix

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self.settings()), ()

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self.settings().items())
        return f"{type(self).__name__}({settings})"


@dataclass(frozen=True)
class CellSample(Sample):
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
        values = np.zeros((len(batch.mus), self.cells.indices.size))
        tangents = bind(_apply_jacobian, batch.active, *self.cells[1:], values, states, out)
        return [self.kernel(batch, states[0], out[0], values)] + [tangents] * (len(states) > 1)

    def bind_values(
        self,
        batch: Batch,
        states: np.ndarray,
        out: np.ndarray,
        scales: np.ndarray,
        transposed: bool,
    ) -> tuple[list[Operation], PullBack | None]:
        values = np.zeros((len(batch.mus), self.cells.indices.size))
        pull_back = partial(bind, _apply_transposed, batch.active, *self.cells[1:], values)
        return [self.kernel(batch, states[0], out[0], values)], pull_back if transposed else None


@kernel
def _apply_transposed(
    active: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    left: np.ndarray,
    products: np.ndarray,
) -> None:
    for b in range(active.size):
        if active[b]:
            entries, result = values[b], products[b]
            fill(0.0, result)
            for row in range(left.shape[1]):
                factor = left[b, row]
                for k in range(indptr[row], indptr[row + 1]):
                    result[indices[k]] += factor * entries[k]


@kernel
def _apply_jacobian(
    active: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    states: np.ndarray,
    out: np.ndarray,
) -> None:
    for b in range(active.size):
        if not active[b]:
            continue
        entries, j = values[b], 1
        # Three directions share each pass over the pattern, and hide each other's latency.
        while j + 3 <= len(states):
            x0, x1, x2 = states[j, b], states[j + 1, b], states[j + 2, b]
            y0, y1, y2 = out[j, b], out[j + 1, b], out[j + 2, b]
            for row in range(y0.size):
                s0 = s1 = s2 = 0.0
                for k in range(indptr[row], indptr[row + 1]):
                    value, column = entries[k], indices[k]
                    s0 += value * x0[column]
                    s1 += value * x1[column]
                    s2 += value * x2[column]
                y0[row], y1[row], y2[row] = s0, s1, s2
            j += 3
        for rest in range(j, len(states)):
            multiply_sparse(indptr, indices, entries, states[rest, b], out[rest, b])
