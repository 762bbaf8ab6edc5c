"""The sample of a traced model: some outputs of a program, on just the part that they read."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from fastrom._programs.codegen import DERIVATIVES
from fastrom._programs.folding import folded
from fastrom._programs.interpreter import bind_jets, member_slots, pull_back, values_and_derivatives
from fastrom._programs.native import NEVER, Native
from fastrom._programs.program import Program
from fastrom._support.batch import Batch, Operation
from fastrom._support.jit import bind
from fastrom._support.layout import Layout

from .parameter_derivatives import nudged
from .sample import Part, PullBack, Sample

LARGEST_REGROUPED = 200_000  # operations in a program
WORTH_NARROWING = 0.8  # A narrowed part must have at most this share of the entries.
TIME_SLOT = 1  # of every program


@dataclass(frozen=True)
class ProgramSample(Sample):
    """Rows that a program gives, with exact derivatives. Its states are the entries of `part`."""

    rows: np.ndarray
    part: Part
    program: Program
    native: Native | None = None  # its machine code; without that, it is always interpreted
    can_transpose = True

    @staticmethod
    def of_rows(
        program: Program, rows: np.ndarray, needed: np.ndarray, layout: Layout | None = None
    ) -> "ProgramSample":
        """Cut a program on the whole state down to its outputs `rows`.

        The stencil starts with the unknowns `needed`. With a layout, the sample may be compiled.
        """
        n_dofs = program.n_states
        # Sums over many unknowns become further states, numbered from n_dofs.
        program, sums = folded(program.on_rows(rows))
        sum_states = np.arange(n_dofs, program.n_states)

        read = program.states_read()
        neighbours = np.setdiff1d(read[read < n_dofs], needed)
        stencil = np.concatenate([needed, neighbours])
        program = program.on_states(np.r_[stencil, sum_states])
        if program.ops.size <= LARGEST_REGROUPED:
            program = program.regrouped()

        native = None
        if layout is not None:
            native = Native(program, np.r_[layout.cell_of(stencil), sum_states])
        return ProgramSample(rows, Part(stencil, sums), program, native)

    @staticmethod
    def of_outputs(program: Program) -> "ProgramSample":
        """All outputs of a program, on the unknowns that they read."""
        rows = np.arange(program.outputs.size)
        return ProgramSample.of_rows(program, rows, needed=np.empty(0, dtype=int))

    def narrowed(self, n_dofs: int) -> Sample:
        """These rows with every sum of two or more unknowns moved into the part, if that pays."""
        if self.part.sums is not None or self.native is None:
            return self
        width = self.program.n_states
        program, sums = folded(self.program, 1)
        read = np.union1d(np.arange(self.rows.size), program.states_read())
        if not isinstance(sums, sp.csr_matrix) or read.size > WORTH_NARROWING * width:
            return self
        kept = read[read < width]  # places in the old stencil
        sums = sums[read[read >= width] - width]

        # A sum stands with the first cell that it reads.
        first_terms = sums.indices[np.minimum(sums.indptr[:-1], sums.nnz - 1)]
        cells = np.r_[self.native.cells[kept], self.native.cells[first_terms]]

        stencil = self.part.stencil
        arrays = (sums.data, stencil[sums.indices], sums.indptr)
        sums_of_unknowns = sp.csr_matrix(arrays, shape=(sums.shape[0], n_dofs))
        part = Part(stencil[kept], sums_of_unknowns)
        program = program.on_states(read).regrouped()
        return ProgramSample(self.rows, part, program, Native(program, cells))

    def bind(
        self, batch: Batch, states: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> list[Operation]:
        batch = self._without_unread_mus(batch)
        return [bind_jets(self.program, batch, states, out, native=self.native)]

    def bind_values(
        self,
        batch: Batch,
        states: np.ndarray,
        out: np.ndarray,
        scales: np.ndarray,
        transposed: bool,
    ) -> tuple[list[Operation], PullBack | None]:
        """The values. If `transposed`, they leave the partial derivatives for a reverse pass."""
        if not transposed:
            return self.bind(batch, states, out, scales), None
        program = self.program
        code = program.code
        partials = np.tile(program.weights, (len(batch.mus), 1))  # (member, operand)
        slots = member_slots(program, batch)
        switch = NEVER if self.native is None else self.native.switch(DERIVATIVES, batch)
        evaluate = bind(
            values_and_derivatives,
            code,
            partials,
            slots,
            batch.active,
            batch.times,
            batch.inputs,
            states[0],
            out[0],
            switch,
        )
        adjoints = np.zeros(program.n_slots)
        return [evaluate], partial(bind, pull_back, code, partials, adjoints, batch.active)

    def jets_by_mu(
        self, batch: Batch, states: np.ndarray, scales: np.ndarray, precision: float
    ) -> np.ndarray:
        batch = self._without_unread_mus(replace(batch, mus=nudged(batch.mus)))
        states = states.copy()
        states[0] = nudged(states[0])
        jet = np.zeros((*states.shape[:2], self.rows.size))
        fill_jet = bind_jets(self.program, batch, states, jet, by_mu=True)
        fill_jet()
        return jet

    @property
    def reads_time(self) -> bool:
        return bool((self.program.operands == TIME_SLOT).any())

    def _without_unread_mus(self, batch: Batch) -> Batch:
        """The batch as the program takes it. A matrix of outputs has no slots for parameters."""
        if self.program.n_parameters:
            return batch
        return replace(batch, mus=batch.mus[:, :0])
