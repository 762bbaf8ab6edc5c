"""Some outputs of a program, evaluated on just the part of the state that they read."""

from dataclasses import dataclass, replace

import numpy as np

from fastrom._models.sample import Batch, Operation, Part, Sample
from fastrom._support.jit import bind

from .interpreter import bind_jets, prepare, pull_back, values_and_slopes
from .program import Program

LARGEST_REGROUPED = 200_000


@dataclass(frozen=True)
class ProgramSample(Sample):
    rows: np.ndarray
    part: Part
    program: Program

    @staticmethod
    def of_rows(program: Program, rows: np.ndarray, needed: np.ndarray) -> "ProgramSample":
        """`needed` are unknowns that the stencil must start with."""
        program, sums = program.on_rows(rows).folded()
        read, n_dofs = program.states_read(), sums.shape[1]
        stencil = np.concatenate([needed, np.setdiff1d(read[read < n_dofs], needed)])
        program = program.on_states(np.r_[stencil, n_dofs + np.arange(sums.shape[0])])
        program = program.regrouped() if program.ops.size <= LARGEST_REGROUPED else program
        return ProgramSample(rows, Part(stencil, sums if sums.shape[0] else None), program)

    @staticmethod
    def of_outputs(program: Program) -> "ProgramSample":
        return ProgramSample.of_rows(
            program, np.arange(program.outputs.size), np.empty(0, dtype=int)
        )

    def bind(
        self, batch: Batch, states: np.ndarray, out: np.ndarray, scales: np.ndarray
    ) -> list[Operation]:
        return [bind_jets(self.program, self._fitted(batch), states, out)]

    def bind_transposed(
        self,
        batch: Batch,
        states: np.ndarray,
        out: np.ndarray,
        left: np.ndarray,
        products: np.ndarray,
    ) -> tuple[Operation, Operation]:
        program, code = self.program, self.program.code
        weights, values = np.tile(program.weights, (len(left), 1)), prepare(program, batch.mus)
        return (
            bind(
                values_and_slopes,
                code,
                weights,
                values,
                batch.active,
                batch.times,
                batch.inputs,
                states[0],
                out[0],
            ),
            bind(pull_back, code, weights, np.zeros(program.n_slots), batch.active, left, products),
        )

    def jets_by_mu(
        self, batch: Batch, states: np.ndarray, scales: np.ndarray, precision: float
    ) -> np.ndarray:
        out = np.zeros((*states.shape[:2], self.rows.size))
        bind_jets(self.program, self._fitted(batch), states, out, by_mu=True)()
        return out

    def _fitted(self, batch: Batch) -> Batch:
        """A matrix of outputs reads no parameters."""
        return batch if self.program.n_parameters else replace(batch, mus=batch.mus[:, :0])
