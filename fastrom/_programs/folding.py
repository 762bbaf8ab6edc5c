"""Taking the sums over the state out of a program, so that they can be applied to a basis once.

A row that reads a mean or a transform of the state depends on every unknown, and sampling it would
save nothing. But such a sum S x is linear, so S can be multiplied into the decoder's last layer.
The program then reads S x as further entries of its state.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from fastrom._support.batch import Batch
from fastrom._support.jit import unsigned

from .interpreter import LANES, bind_jets, evaluate
from .opcodes import LINEAR
from .program import ONE_SLOT, Program, shifted_slots
from .reach import Reach

# A linear node with more terms in the state than this is cheaper to evaluate on the basis.
WIDEST_STENCIL = 48
# The sums become a sparse matrix if that has at most so many entries for each of their terms,
MOST_FILL = 4
# and if multiplying them out ends within so many rounds.
MOST_ROUNDS = 8
COLUMNS_AT_A_TIME = 8 * LANES


@dataclass(frozen=True)
class FactoredSums:
    """A matrix that would be dense, such as rows of a transform, as the program that applies it."""

    program: Program

    @property
    def shape(self) -> tuple[int, int]:
        return self.program.outputs.size, self.program.n_states

    def __matmul__(self, states: np.ndarray) -> np.ndarray:
        """From (state, ...) to (sum, ...). Many columns go through the program as its tangents."""
        program = self.program
        mu = np.zeros(program.n_parameters)
        if states.ndim == 1:
            return evaluate(program, mu, states)
        n_sums, n_states = self.shape
        batch = Batch.of(mu, times=0.0, inputs=np.zeros(program.n_inputs))
        columns = states.reshape(len(states), -1).T
        out = np.zeros((len(columns), n_sums))
        for first in range(0, len(columns), COLUMNS_AT_A_TIME):
            block = columns[first : first + COLUMNS_AT_A_TIME]
            state_jet = np.zeros((1 + len(block), 1, n_states))
            sum_jet = np.zeros((1 + len(block), 1, n_sums))
            state_jet[1:, 0] = block
            bind_jets(program, batch, state_jet, sum_jet)()
            out[first : first + len(block)] = sum_jet[1:, 0]
        return out.T.reshape(-1, *states.shape[1:])


Sums: TypeAlias = sp.csr_matrix | FactoredSums


def folded(program: Program, widest: int = WIDEST_STENCIL) -> tuple[Program, Sums | None]:
    """A program that reads each sum over more than `widest` unknowns as a state, and those sums.

    The new states follow the old ones. The sums are (new state, old state), or None if there are
    no wide ones.
    """
    reach = Reach.of(program)
    n_nodes = program.ops.size
    owners = np.repeat(np.arange(n_nodes, dtype=np.int32), np.diff(program.indptr))
    # For each term of a linear node that is affine in the state, its number of paths from there.
    paths_to_slot = np.where(reach.is_affine, reach.states, 0.0)
    paths = paths_to_slot[program.operands] * (program.ops == LINEAR)[owners]
    is_wide = np.bincount(owners, weights=paths, minlength=n_nodes) > widest
    if not is_wide.any():
        return program, None

    is_removed = is_wide[owners] & (paths > 0)
    rest = program.without_terms(is_removed)
    # A wide node that only other wide nodes read needs no state of its own.
    still_needed = rest.nodes_for(rest.outputs)
    wide_nodes = np.intersect1d(np.flatnonzero(is_wide), still_needed, assume_unique=True)
    is_summed = is_removed & np.isin(owners, wide_nodes)
    rows = np.searchsorted(wide_nodes, owners[is_summed])
    summed_terms = sp.csr_matrix(
        (program.weights[is_summed], (rows, program.operands[is_summed])),
        shape=(wide_nodes.size, program.n_slots),
    )
    affine_sums = program.with_nodes(summed_terms).on_rows(slice(None))

    # The sums' values at x = 0 stay in the program, which leaves the sums linear.
    offsets = evaluate(affine_sums, np.zeros(program.n_parameters))
    reads_state = (Reach.of(affine_sums).states > 0)[affine_sums.operands]
    linear_sums = replace(affine_sums, weights=affine_sums.weights * reads_state)
    sums = _multiplied_out(linear_sums, n_paths=paths[is_summed].sum())
    return _with_new_states(rest, wide_nodes, offsets), sums


def _with_new_states(program: Program, nodes: np.ndarray, offsets: np.ndarray) -> Program:
    """Give each of these linear nodes two first terms: a new state, and its offset unless 0."""
    n_new = nodes.size
    first_new = program.first_node
    # These four are (node, 2).
    new_operands = np.c_[first_new + np.arange(n_new), np.full(n_new, ONE_SLOT)]
    new_weights = np.c_[np.ones(n_new), offsets]
    positions = np.repeat(program.indptr[nodes, None].astype(int), 2, axis=1)
    is_added = new_weights != 0

    counts = np.diff(program.indptr.astype(np.int64))
    counts[nodes] += is_added.sum(axis=1)
    operands = shifted_slots(program.operands, first_new, n_new)
    extended = replace(
        program,
        n_states=program.n_states + n_new,
        indptr=unsigned(np.r_[0, np.cumsum(counts)]),
        operands=unsigned(np.insert(operands, positions[is_added], new_operands[is_added])),
        weights=np.insert(program.weights, positions[is_added], new_weights[is_added]),
    )
    return extended.with_outputs(shifted_slots(program.outputs, first_new, n_new))


def _multiplied_out(sums: Program, n_paths: float) -> Sums:
    """A linear program as one sparse matrix, or still in factors if that would be dearer."""
    if n_paths > MOST_FILL * sums.operands.size:
        return FactoredSums(sums)
    terms = sums.terms()
    first_node = sums.first_node
    matrix = terms[sums.outputs - first_node]  # (sum, slot)
    for _ in range(MOST_ROUNDS):
        if not (matrix.indices >= first_node).any():
            return matrix[:, sums.first_state : first_node]
        # Put each node's own terms in its place.
        through_nodes = matrix[:, first_node:] @ terms
        matrix = matrix[:, :first_node]
        matrix.resize(through_nodes.shape)
        matrix += through_nodes
    return FactoredSums(sums)
