"""How much each linear node of a program sums over: of the state, and of nonlinear values."""

from typing import NamedTuple

import numpy as np

from fastrom._support.jit import kernel

from .opcodes import LINEAR
from .program import ONE_SLOT, Code, Program

# A sum over more nonlinear values than this is global: a transform, a solve or an integral.
WIDEST_LOCAL = 96
DRAWS = 16  # The count of distinct values is then good to about a quarter.
MOST_PATHS = 1e12  # Counts stop here, since they can grow exponentially.


class Reach(NamedTuple):
    """For each slot, the number of paths that lead to it through linear nodes alone."""

    states: np.ndarray  # (slot,): from the state
    sources: np.ndarray  # (slot,): from anything else that varies, such as a nonlinear node

    @staticmethod
    def of(program: Program) -> "Reach":
        """Count the paths in a program."""
        state_slots = slice(program.first_state, program.first_node)
        states = np.zeros(program.n_slots)
        states[state_slots] = 1.0
        sources = np.ones(program.n_slots)
        sources[state_slots] = 0.0
        sources[ONE_SLOT] = 0.0
        _clear_constants(program.code, sources)
        for counts in states, sources:
            _through_linear_nodes(program.code, counts, takes_least=False)
        return Reach(states, sources)

    @property
    def is_affine(self) -> np.ndarray:
        """(slot,): whether it is affine in the state, with constant weights."""
        return self.sources == 0


def global_slots(program: Program, reach: Reach) -> np.ndarray:
    """(slot,): whether it is a linear node that sums over many distinct nonlinear values.

    Paths overcount where stencils overlap, so the distinct values are counted by chance. Each
    draws an exponential random number, and the least of n such numbers is about 1 / n.
    """
    has_many_paths = reach.sources > WIDEST_LOCAL
    has_many_paths[: program.first_node + program.n_fixed] = False
    if not has_many_paths.any():
        return has_many_paths
    rng = np.random.default_rng(0)
    sum_of_least = np.zeros(program.n_slots)
    for _ in range(DRAWS):
        draws = np.where(reach.is_affine, np.inf, rng.standard_exponential(program.n_slots))
        _through_linear_nodes(program.code, draws, takes_least=True)
        sum_of_least += draws
    # The unbiased estimate of n is (DRAWS - 1) / sum_of_least.
    return has_many_paths & (sum_of_least * WIDEST_LOCAL < DRAWS - 1)


def crossings(program: Program, is_global: np.ndarray) -> np.ndarray:
    """(slot,): the most times that a path to it passes from a global sum into a nonlinear node."""
    depths = np.zeros(program.n_slots, np.int64)
    _count_crossings(program.code, is_global, depths)
    return depths


@kernel
def _through_linear_nodes(code: Code, values: np.ndarray, takes_least: bool) -> None:
    """Give each linear node the sum of its operands' `values`, or the least of them."""
    for node in range(code.ops.size):
        if code.ops[node] == LINEAR:
            result = np.inf if takes_least else 0.0
            for term in range(code.indptr[node], code.indptr[node + 1]):
                value = values[code.operands[term]]
                result = min(result, value) if takes_least else min(result + value, MOST_PATHS)
            values[code.first_node + node] = result


@kernel
def _count_crossings(code: Code, is_global: np.ndarray, depths: np.ndarray) -> None:
    for node in range(code.ops.size):
        slot = code.first_node + node
        for term in range(code.indptr[node], code.indptr[node + 1]):
            operand = code.operands[term]
            depth = depths[operand]
            if is_global[operand] and code.ops[node] != LINEAR:
                depth += 1
            depths[slot] = max(depths[slot], depth)


@kernel
def _clear_constants(code: Code, varies: np.ndarray) -> None:
    """Set `varies`, (slot,), to 0 for the fixed nodes that do not even depend on mu."""
    for node in range(code.n_fixed):
        varies[code.first_node + node] = 0.0
        for term in range(code.indptr[node], code.indptr[node + 1]):
            if varies[code.operands[term]]:
                varies[code.first_node + node] = 1.0
