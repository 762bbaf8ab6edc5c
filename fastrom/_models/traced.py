"""A model made of traced programs, which is what `fastrom.trace` returns."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastrom._programs.folding import FactoredSums
from fastrom._programs.interpreter import bind_jets, evaluate
from fastrom._programs.jacobian import Colouring, bind_jacobian, colouring_of
from fastrom._programs.native import Native
from fastrom._programs.program import Program
from fastrom._support import checks
from fastrom._support.batch import Batch, Operation
from fastrom._support.errors import StartError
from fastrom._support.layout import Layout

from .base import Model
from .parameter_derivatives import nudged
from .program_sample import ProgramSample
from .sample import Case, Part, Sample, Start, restrict

# Approximations for samples alone, in which global sums are rebuilt from a few points.
REBUILT_PROGRAMS = ("rebuilt_velocity", "start_coefficients")


class TracedModel(Model):
    """A model whose functions are programs, so it can be sampled and differentiated exactly.

    `programs` has "velocity". It may have "initial_state", "outputs" and the `REBUILT_PROGRAMS`.
    The model `source` supplies whichever of the initial state and the outputs is not a program.
    """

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
        self.programs = programs
        self.mass = mass
        self.name = name
        self.source = source

        self._program = programs["velocity"]
        self.n_parameters = self._program.n_parameters
        self.n_inputs = self._program.n_inputs

        self._layout = layout
        self.n_dofs = layout.n_dofs
        self.n_channels = layout.n_channels
        self.grid = layout.grid
        self.channels_first = layout.channels_first
        self.fields = layout.fields
        self.mesh = layout.mesh

    def initial_state(self, mu: ArrayLike) -> np.ndarray:
        if "initial_state" not in self.programs:
            assert self.source is not None
            return self.source.initial_state(mu)
        return _evaluate_start(self.programs["initial_state"], self.checked_mu(mu))

    def layout(self, n_dofs: int) -> Layout:
        return self._layout

    def with_rebuilt(
        self, programs: dict[str, Program], start_modes: np.ndarray | None
    ) -> "TracedModel":
        """A copy with these `REBUILT_PROGRAMS` in the place of any that it has."""
        exact = {
            name: program for name, program in self.programs.items() if name not in REBUILT_PROGRAMS
        }
        model = copy.copy(self)
        model.programs = exact | programs
        model.start_modes = start_modes
        return model

    def start_program(self, part: Part) -> Program:
        """The program that gives the initial state on `part`, from mu."""
        program = self.programs["initial_state"]
        stencil, sums = part
        if sums is None:
            return program.on_rows(stencil)
        if not isinstance(sums, FactoredSums):
            return program.with_sums(stencil, sums)
        if self.start_modes is None:
            summed = program.then(sums.program)
            return summed.with_outputs(np.r_[program.outputs[stencil], summed.outputs])
        # The start is a combination of a few modes, so its sums need not visit the whole mesh.
        sums_of_modes = sp.csr_matrix(sums @ self.start_modes)
        no_rows = stencil[:0]
        summed = self.programs["start_coefficients"].with_sums(no_rows, sums_of_modes)
        return program.on_rows(stencil).joined_with(summed)

    def start_on(self, n_dofs: int, part: Part) -> Start:
        """The initial state on `part`, with exact derivatives if it is a program."""
        if "initial_state" not in self.programs:
            return super().start_on(n_dofs, part)
        program = self.start_program(part)

        def derivatives(case: Case) -> np.ndarray:
            jet = np.zeros((1 + case.mu.size, 1, part.width))
            no_states = np.zeros((len(jet), 1, 0))
            batch = Batch.of(nudged(case.mu), 0.0)
            fill_jet = bind_jets(program, batch, no_states, jet, by_mu=True)
            fill_jet()
            return jet[1:, 0]

        return Start(lambda case: _evaluate_start(program, case.mu), derivatives)

    def velocity(
        self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None
    ) -> np.ndarray:
        state = checks.vector(x, "x", self.n_dofs)
        time = checks.number(t, "t")
        return evaluate(self._program, self.checked_mu(mu), state, time, self.checked_inputs(u))

    def jacobian(self, x: ArrayLike, t: float, mu: ArrayLike, u: ArrayLike | None = None) -> Any:
        _, jacobian = self.evaluate_full(x, t, mu, u)
        return jacobian()

    def bind_full(
        self, batch: Batch, state: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> tuple[Operation, Operation]:
        program = self._program
        bound_jacobian: Operation | None = None

        def jacobian() -> Any:  # An explicit scheme never asks, and is spared the pattern.
            nonlocal bound_jacobian
            if bound_jacobian is None:
                bound_jacobian = bind_jacobian(program, self._colouring, batch, state[0])
            return bound_jacobian()

        return bind_jets(program, batch, state[None], out[None], native=self._native), jacobian

    def sample(self, layout: Layout, cells: np.ndarray | None) -> Sample:
        """The velocity's program, cut down to the rows of `cells`."""
        if cells is None:
            rows = np.arange(self.n_dofs)
            return ProgramSample(rows, Part(rows), self._program, self._native)
        rows = layout.rows_of(cells)
        needed = rows
        if self.mass is not None:  # The residual also reads the unknowns in these rows of M.
            needed, _ = restrict(self.mass, rows)
        program = self.programs.get("rebuilt_velocity", self._program)
        return ProgramSample.of_rows(program, rows, needed, layout)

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


def _evaluate_start(program: Program, mu: np.ndarray) -> np.ndarray:
    state = evaluate(program, mu)
    if not np.isfinite(state).all():
        raise StartError(f"initial_state({mu.tolist()}) is not finite; check the parameters")
    return state
