"""A model made of traced programs."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastrom._models.base import Model
from fastrom._models.sample import Case, Part, Sample, Start, restrict
from fastrom._programs.folding import FactoredSums
from fastrom._programs.interpreter import bind_jets, evaluate
from fastrom._programs.jacobian import Colouring, bind_jacobian, colouring_of
from fastrom._programs.native import Native
from fastrom._programs.program import Program
from fastrom._support import checks
from fastrom._support.batch import Batch, Operation
from fastrom._support.errors import StartError
from fastrom._support.layout import Layout

from .parameter_derivatives import nudged
from .program_sample import ProgramSample

# Approximations for samples alone, in which global sums are rebuilt from a few points.
REBUILT = "rebuilt_velocity", "start_coefficients"


class TracedModel(Model):
    """`source` supplies whichever of the initial state and the outputs is not a program."""

    n_dofs: int
    is_compiled = True
    start_modes: np.ndarray | None = None  # (unknown, start coefficient)

    def __init__(
        self,
        programs: dict[str, Program],
        layout: Layout,
        mass: sp.csr_matrix | None,
        name: str,
        source: Model | None = None,
    ) -> None:
        self.programs, self.mass, self.name, self.source = programs, mass, name, source
        self._layout = layout
        self._program = programs["velocity"]
        self.n_parameters, self.n_inputs = self._program.n_parameters, self._program.n_inputs
        self.n_dofs, self.n_channels, self.grid = layout.n_dofs, layout.n_channels, layout.grid
        self.channels_first, self.fields, self.mesh = (
            layout.channels_first,
            layout.fields,
            layout.mesh,
        )

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        if "initial_state" not in self.programs:
            assert self.source is not None
            return self.source.initial_state(mu)
        return _started(self.programs["initial_state"], self.checked_mu(mu))

    def layout(self, n_dofs: int) -> Layout:
        return self._layout

    def with_rebuilt(
        self, programs: dict[str, Program], start_modes: np.ndarray | None
    ) -> "TracedModel":
        changed = copy.copy(self)
        exact = {name: each for name, each in self.programs.items() if name not in REBUILT}
        changed.programs, changed.start_modes = exact | programs, start_modes
        return changed

    def start_program(self, part: Part) -> Program:
        program, (stencil, sums) = self.programs["initial_state"], part
        if sums is None:
            return program.on_rows(stencil)
        if self.start_modes is not None and isinstance(sums, FactoredSums):
            on_modes = sp.csr_matrix(sums @ self.start_modes)
            coefficients = self.programs["start_coefficients"].with_sums(stencil[:0], on_modes)
            return program.on_rows(stencil).beside(coefficients)
        if isinstance(sums, FactoredSums):
            whole = program.then(sums.program)
            return whole.giving(np.r_[program.outputs[stencil], whole.outputs])
        return program.with_sums(stencil, sums)

    def start_on(self, n_dofs: int, part: Part) -> Start:
        if "initial_state" not in self.programs:
            return super().start_on(n_dofs, part)
        program = self.start_program(part)

        def derivatives(case: Case) -> np.ndarray:
            out = np.zeros((1 + case.mu.size, 1, part.width))
            bind_jets(
                program, Batch.of(nudged(case.mu), 0.0), np.zeros((len(out), 1, 0)), out, by_mu=True
            )()
            return out[1:, 0]

        return Start(lambda case: _started(program, case.mu), derivatives)

    def velocity(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None
    ) -> np.ndarray:
        state, time = checks.vector(x, "x", self.n_dofs), checks.number(t, "t")
        return evaluate(self._program, self.checked_mu(mu), state, time, self.checked_inputs(u))

    def jacobian(self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None) -> Any:
        batch = Batch.of(self.checked_mu(mu), checks.number(t, "t"), self.checked_inputs(u))
        state = checks.vector(x, "x", self.n_dofs)[None]
        velocity, jacobian = self.bind_full(batch, state, np.empty_like(state), np.empty(0))
        velocity()
        return jacobian()

    def bind_full(
        self, batch: Batch, state: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> tuple[Operation, Operation]:
        program = self._program
        bound: list[Operation] = []

        def jacobian() -> Any:  # An explicit scheme never asks, and is spared the pattern.
            if not bound:
                bound.append(bind_jacobian(program, self._colouring, batch, state[0]))
            return bound[0]()

        return bind_jets(program, batch, state[None], out[None], native=self._native), jacobian

    def sample(self, layout: Layout, cells: np.ndarray | None) -> Sample:
        if cells is None:
            rows = np.arange(self.n_dofs)
            return ProgramSample(rows, Part(rows), self._program, self._native)
        rows = layout.rows_of(cells)
        needed = rows if self.mass is None else restrict(self.mass, rows)[0]
        return ProgramSample.of_rows(
            self.programs.get("rebuilt_velocity", self._program), rows, needed, layout
        )

    def outputs(self, n_dofs: int) -> Sample | None:
        if "outputs" in self.programs:
            return self._outputs
        return None if self.source is None else self.source.outputs(n_dofs)

    @cached_property
    def _outputs(self) -> Sample:
        return ProgramSample.of_outputs(self.programs["outputs"])

    @cached_property
    def _colouring(self) -> Colouring | None:
        return colouring_of(self._program, self._native.cells)

    @cached_property
    def _native(self) -> Native:
        return Native(self._program, self._layout.cell_of(np.arange(self.n_dofs)))

    def __repr__(self) -> str:
        return f"<traced {self.name}: {self.n_dofs} unknowns, {self._program.ops.size} operations>"


def _started(program: Program, mu: np.ndarray) -> np.ndarray:
    state = evaluate(program, mu)
    if not np.isfinite(state).all():
        raise StartError(f"initial_state({mu.tolist()}) is not finite; check the parameters")
    return state
