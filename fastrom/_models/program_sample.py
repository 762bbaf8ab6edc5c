"""Some outputs of a program, evaluated on just the part of the state that they read."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from fastrom._models.sample import Part, PullBack, Sample
from fastrom._programs.codegen import DERIVATIVES
from fastrom._programs.folding import folded
from fastrom._programs.interpreter import bind_jets, prepare, pull_back, values_and_derivatives
from fastrom._programs.native import NEVER, Native
from fastrom._programs.program import Program
from fastrom._support.batch import Batch, Operation
from fastrom._support.jit import bind
from fastrom._support.layout import Layout

from .parameter_derivatives import nudged

LARGEST_REGROUPED, WORTH_NARROWING = 200_000, 0.8


@dataclass(frozen=True)
class ProgramSample(Sample):
    rows: np.ndarray
    part: Part
    program: Program
    native: Native | None = None
    can_transpose = True

    @staticmethod
    def of_rows(
        program: Program, rows: np.ndarray, needed: np.ndarray, layout: Layout | None = None
    ) -> "ProgramSample":
        """`needed` are unknowns that the stencil must start with. With a layout, it may compile."""
        n_dofs, (program, sums) = program.n_states, folded(program.on_rows(rows))
        read = program.states_read()
        stencil = np.concatenate([needed, np.setdiff1d(read[read < n_dofs], needed)])
        added = np.arange(n_dofs, program.n_states)
        program = program.on_states(np.r_[stencil, added])
        program = program.regrouped() if program.ops.size <= LARGEST_REGROUPED else program
        native = Native(program, np.r_[layout.cell_of(stencil), added]) if layout else None
        return ProgramSample(rows, Part(stencil, sums), program, native)

    @staticmethod
    def of_outputs(program: Program) -> "ProgramSample":
        return ProgramSample.of_rows(
            program, np.arange(program.outputs.size), np.empty(0, dtype=int)
        )

    def narrowed(self, n_dofs: int) -> Sample:
        if self.part.sums is not None or self.native is None:
            return self
        (program, sums), n, rows = folded(self.program, 1), self.program.n_states, self.rows.size
        read = np.union1d(np.arange(rows), program.states_read())
        if not isinstance(sums, sp.csr_matrix) or read.size > WORTH_NARROWING * n:
            return self
        own, cells, stencil = read[read < n], self.native.cells, self.part.stencil
        sums = sums[read[read >= n] - n]
        # A sum stands with the first cell that it reads.
        cells = np.r_[cells[own], cells[sums.indices[np.minimum(sums.indptr[:-1], sums.nnz - 1)]]]
        arrays = sums.data, stencil[sums.indices], sums.indptr
        part = Part(stencil[own], sp.csr_matrix(arrays, (sums.shape[0], n_dofs)))
        program = program.on_states(read).regrouped()
        return ProgramSample(self.rows, part, program, Native(program, cells))

    def bind(
        self, batch: Batch, states: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> list[Operation]:
        return [bind_jets(self.program, self._fitted(batch), states, out, native=self.native)]

    def bind_values(
        self,
        batch: Batch,
        states: np.ndarray,
        out: np.ndarray,
        scales: np.ndarray,
        transposed: bool,
    ) -> tuple[list[Operation], PullBack | None]:
        if not transposed:
            return self.bind(batch, states, out, scales), None
        program, code = self.program, self.program.code
        weights, values = np.tile(program.weights, (len(batch.mus), 1)), prepare(program, batch)
        point = batch.active, batch.times, batch.inputs, states[0]
        switch = self.native.switch(DERIVATIVES, batch) if self.native else NEVER
        return [
            bind(values_and_derivatives, code, weights, values, *point, out[0], switch)
        ], partial(bind, pull_back, code, weights, np.zeros(program.n_slots), batch.active)

    def jets_by_mu(
        self, batch: Batch, states: np.ndarray, scales: np.ndarray, precision: float
    ) -> np.ndarray:
        out = np.zeros((*states.shape[:2], self.rows.size))
        batch, states = replace(batch, mus=nudged(batch.mus)), states.copy()
        states[0] = nudged(states[0])
        bind_jets(self.program, self._fitted(batch), states, out, by_mu=True)()
        return out

    @property
    def reads_time(self) -> bool:
        return bool((self.program.operands == 1).any())

    def _fitted(self, batch: Batch) -> Batch:
        """A matrix of outputs reads no parameters."""
        return batch if self.program.n_parameters else replace(batch, mus=batch.mus[:, :0])
