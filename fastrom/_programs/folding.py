"""Taking the sums over the state out of a program, so that they can be applied to a basis once."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from fastrom._support.batch import Batch
from fastrom._support.jit import unsigned

from .interpreter import LANES, bind_jets, evaluate
from .opcodes import LINEAR
from .program import Program
from .reach import Reach

# A linear node with more terms in the state than this is cheaper to evaluate on the basis.
WIDEST_STENCIL = 48
# Sums become a sparse matrix if that has at most so many entries for each term, in so many rounds.
MOST_FILL, MOST_ROUNDS = 4, 8


@dataclass(frozen=True)
class FactoredSums:
    """A matrix that would be dense, such as rows of a transform, as the program that applies it."""

    program: Program

    @property
    def shape(self) -> tuple[int, int]:
        return self.program.outputs.size, self.program.n_states

    def __matmul__(self, states: np.ndarray) -> np.ndarray:
        program, columns = self.program, states.reshape(len(states), -1)
        batch = Batch.of(np.zeros(program.n_parameters), 0.0, np.zeros(program.n_inputs))
        if states.ndim == 1:
            return evaluate(program, batch.mus[0], states)
        out = np.zeros((columns.shape[1], self.shape[0]))
        for first in range(0, len(out), 8 * LANES):
            some = columns[:, first : first + 8 * LANES].T
            jet, found = (np.zeros((1 + len(some), 1, n)) for n in self.shape[::-1])
            jet[1:, 0] = some
            bind_jets(program, batch, jet, found)()
            out[first : first + len(some)] = found[1:, 0]
        return out.T.reshape(-1, *states.shape[1:])


Sums: TypeAlias = sp.csr_matrix | FactoredSums


def folded(program: Program, widest: int = WIDEST_STENCIL) -> tuple[Program, Sums | None]:
    """Sums over more than `widest` unknowns become new states, after the old. Returns them too."""
    reach, n, first = Reach.of(program), program.ops.size, program.first_node
    owners = np.repeat(np.arange(n, dtype=np.int32), np.diff(program.indptr))
    paths = (
        np.where(reach.is_pure, reach.states, 0.0)[program.operands]
        * (program.ops == LINEAR)[owners]
    )
    is_wide = np.bincount(owners, paths, n) > widest
    if not is_wide.any():
        return program, None

    moved = is_wide[owners] & (paths > 0)
    indptr = unsigned(np.r_[0, np.cumsum(np.bincount(owners[~moved], minlength=n))])
    rest = replace(
        program, indptr=indptr, operands=program.operands[~moved], weights=program.weights[~moved]
    )
    wide = np.intersect1d(np.flatnonzero(is_wide), rest.nodes_for(rest.outputs), True)
    own = moved & np.isin(owners, wide)
    entries = program.weights[own], (np.searchsorted(wide, owners[own]), program.operands[own])
    sums = program.with_nodes(sp.csr_matrix(entries, (wide.size, program.n_slots))).on_rows(
        slice(None)
    )
    offsets = evaluate(sums, np.zeros(program.n_parameters))

    operands, outputs = (a + wide.size * (a >= first) for a in (rest.operands, rest.outputs))
    added = np.c_[first + np.arange(wide.size), 0 * wide], np.c_[np.ones(wide.size), offsets]
    kept, places = added[1] != 0, np.repeat(indptr[wide, None].astype(int), 2, axis=1)
    counts = np.diff(indptr.astype(np.int64))
    counts[wide] += kept.sum(axis=1)
    result = replace(
        rest,
        n_states=program.n_states + wide.size,
        indptr=unsigned(np.r_[0, np.cumsum(counts)]),
        operands=unsigned(np.insert(operands, places[kept], added[0][kept])),
        weights=np.insert(rest.weights, places[kept], added[1][kept]),
    )
    sums = replace(sums, weights=sums.weights * (Reach.of(sums).states > 0)[sums.operands])
    return result.giving(outputs), _simplest(sums, paths[own].sum())


def _simplest(sums: Program, n_paths: float) -> Sums:
    if n_paths <= MOST_FILL * sums.operands.size:
        terms, first = sums.terms(), sums.first_node
        matrix = terms[sums.outputs - first]
        for _ in range(MOST_ROUNDS):
            if not (matrix.indices >= first).any():
                return matrix[:, sums.first_state : first]
            deeper, matrix = matrix[:, first:] @ terms, matrix[:, :first]
            matrix.resize(deeper.shape)
            matrix += deeper
    return FactoredSums(sums)
