"""How much each linear node of a program sums over: of the state, and of nonlinear values."""

from typing import NamedTuple

import numpy as np

from fastrom._support.jit import kernel

from .opcodes import LINEAR
from .program import Code, Program

# A sum over more nonlinear values than this is global: a transform, a solve or an integral.
WIDEST_LOCAL = 96
DRAWS = 16  # The count of distinct values is then good to about a quarter.
MOST_PATHS = 1e12


class Reach(NamedTuple):
    """For each slot, the number of paths to it through linear nodes alone."""

    states: np.ndarray
    sources: np.ndarray  # from anything else that varies

    @staticmethod
    def of(program: Program) -> "Reach":
        states, sources = np.zeros(program.n_slots), np.ones(program.n_slots)
        own = slice(program.first_state, program.first_node)
        states[own], sources[own], sources[0] = 1.0, 0.0, 0.0
        _clear_constants(program.code, sources)
        for counts in states, sources:
            _sweep(program.code, counts, False)
        return Reach(states, sources)

    @property
    def is_pure(self) -> np.ndarray:
        """Whether a slot is affine in the state, with constant weights."""
        return self.sources == 0


def global_slots(program: Program, reach: Reach) -> np.ndarray:
    """Marks the linear nodes that sum over many distinct nonlinear values.

    Paths overcount where stencils overlap. The least of n random numbers is about 1 / n.
    """
    is_wide = reach.sources > WIDEST_LOCAL
    is_wide[: program.first_node + program.n_fixed] = False
    total, rng = np.zeros(program.n_slots), np.random.default_rng(0)
    for _ in range(DRAWS if is_wide.any() else 0):
        draws = np.where(reach.is_pure, np.inf, rng.standard_exponential(program.n_slots))
        _sweep(program.code, draws, True)
        total += draws
    return is_wide & (total * WIDEST_LOCAL < DRAWS - 1)


def crossings(program: Program, is_global: np.ndarray) -> np.ndarray:
    """For each slot, how many global sums lie one behind another among its nonlinear sources."""
    depths = np.zeros(program.n_slots, np.int64)
    _crossings(program.code, is_global, depths)
    return depths


@kernel
def _sweep(code: Code, values: np.ndarray, takes_least: bool) -> None:
    for node in range(code.ops.size):
        if code.ops[node] == LINEAR:
            total = np.inf if takes_least else 0.0
            for k in range(code.indptr[node], code.indptr[node + 1]):
                value = values[code.operands[k]]
                total = min(total, value) if takes_least else min(total + value, MOST_PATHS)
            values[code.first_node + node] = total


@kernel
def _crossings(code: Code, is_global: np.ndarray, depths: np.ndarray) -> None:
    for node in range(code.ops.size):
        own = code.first_node + node
        for k in range(code.indptr[node], code.indptr[node + 1]):
            slot = code.operands[k]
            crosses = is_global[slot] and code.ops[node] != LINEAR
            depths[own] = max(depths[own], depths[slot] + crosses)


@kernel
def _clear_constants(code: Code, varies: np.ndarray) -> None:
    for node in range(code.n_fixed):
        varies[code.first_node + node] = 0.0
        for k in range(code.indptr[node], code.indptr[node + 1]):
            if varies[code.operands[k]]:
                varies[code.first_node + node] = 1.0
