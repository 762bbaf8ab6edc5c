"""Finding the loops over cells in a program, which lists every cell's arithmetic one by one.

Nodes that depend on the same span of cells form a group, such as the flux through one face. Groups
of one shape that do not wait for each other form a loop, whose turns can share a vector.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .program import Program

# Where an operand is, if not in its own group: a leaf or a node that needs only mu, or another's.
GIVEN, STATE, STORED = -1, -2, -3
WIDEST_JOINED, LARGEST_GROUP = 24, 600  # terms of a node, and nodes
DEEPEST = 600  # A recurrence over the cells has no loops to find.


class Loop(NamedTuple):
    """The first three say what a turn does. The rest have a column for each turn."""

    ops: np.ndarray
    indptr: np.ndarray
    sources: np.ndarray  # of each term: the number of a node of the turn, or where else it is
    outputs: np.ndarray  # (node, turn): its place among the outputs, or -1
    places: np.ndarray  # (node, turn): the slot where it is stored, or -1
    operands: np.ndarray  # (term, turn): a slot, or an entry of the state
    weights: np.ndarray  # (term, turn)
    terms: np.ndarray  # (term, turn): its number in the program


class _Graph(NamedTuple):
    """The nodes that vary, numbered from 0. Other operands are below that."""

    ops: np.ndarray
    counts: np.ndarray
    owners: np.ndarray  # of each term
    operands: np.ndarray
    ranks: np.ndarray  # of each term, within its node
    levels: np.ndarray
    by_level: list[np.ndarray]  # terms


def loops_of(program: Program, cells: np.ndarray) -> list[Loop] | None:
    """In an order in which they can run. `cells` has a number for each entry of the state."""
    count, first = program.outputs.size, program.first_node + program.n_fixed
    copies = np.ones(count), program.outputs, np.arange(count + 1)
    whole = program.with_nodes(sp.csr_matrix(copies, (count, program.n_slots)))
    if count == 0 or (graph := _graph(whole)) is None:
        return None
    groups, kinds = _grouped(whole, graph, cells)
    n, inner = groups.size, graph.operands >= 0
    inner[inner] = groups[graph.operands[inner]] == groups[graph.owners[inner]]
    crossing = (graph.operands >= 0) & ~inner
    is_stored = np.bincount(graph.operands[crossing], minlength=n) > 0
    outputs = np.maximum(np.arange(n) - (n - count), -1)

    order, sizes = np.lexsort((kinds, graph.levels, groups)), np.bincount(groups)
    starts, positions = np.cumsum(sizes) - sizes, np.empty(n, np.int64)
    positions[order] = np.arange(n) - np.repeat(starts, sizes)
    slots = graph.operands + first
    is_state = (slots >= program.first_state) & (slots < program.first_node)
    sources = np.select([crossing, is_state], [STORED, STATE], GIVEN)
    sources[inner] = positions[graph.operands[inner]]

    shapes, own = np.zeros(sizes.size, np.uint64), (is_stored + 2 * (outputs >= 0))
    np.add.at(shapes, groups, _mixed(positions, graph.ops, own))
    np.add.at(shapes, groups[graph.owners], _mixed(positions[graph.owners], graph.ranks, sources))
    waits = _waits(groups[graph.operands[crossing]], groups[graph.owners[crossing]], sizes.size)
    sequence = np.lexsort((shapes, waits))
    sequence = sequence[sizes[sequence] > 0]
    changes = (np.diff(shapes[sequence]) != 0) | (np.diff(waits[sequence]) != 0)

    places, free, loops = np.r_[:first, np.full(n, -1)], first, []
    places[program.first_state : program.first_node] -= program.first_state
    first_terms, skipped = np.cumsum(graph.counts) - graph.counts, int(whole.indptr[whole.n_fixed])
    for turns in np.split(sequence, 1 + np.flatnonzero(changes)):
        nodes = order[starts[turns] + np.arange(sizes[turns[0]])[:, None]]
        counts, kept = graph.counts[nodes[:, 0]], nodes[is_stored[nodes[:, 0]]]
        places[first + kept], free = (
            free + np.arange(kept.size).reshape(kept.shape),
            free + kept.size,
        )
        indptr = np.r_[0, np.cumsum(counts)]
        ranks = np.arange(indptr[-1]) - np.repeat(indptr[:-1], counts)
        terms = np.repeat(first_terms[nodes], counts, axis=0) + ranks[:, None]
        shape = graph.ops[nodes[:, 0]], indptr, sources[terms[:, 0]]
        tables = places[first + nodes], places[slots[terms]], whole.weights[skipped + terms]
        loops.append(Loop(*shape, outputs[nodes], *tables, skipped + terms))
    return loops


def _graph(program: Program) -> _Graph | None:
    fixed, first = program.n_fixed, program.first_node + program.n_fixed
    levels = program.levels(from_node=fixed)[first:]
    if levels.max() > DEEPEST:
        return None
    indptr = program.indptr[fixed:].astype(np.int64)
    counts = np.diff(indptr)
    owners = np.repeat(np.arange(counts.size), counts)
    operands = program.operands[indptr[0] :].astype(np.int64) - first
    ranks = np.arange(owners.size) - (indptr - indptr[0])[owners]
    order = np.argsort(levels.astype(np.int16)[owners], kind="stable")
    by_level = np.split(order, np.cumsum(np.bincount(levels[owners]))[:-1])
    return _Graph(program.ops[fixed:], counts, owners, operands, ranks, levels, by_level)


def _grouped(program: Program, graph: _Graph, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's group, numbered after those that it reads, and a hash of how it is computed."""
    n, leaves = graph.ops.size, program.first_node + program.n_fixed
    # What is no node stands at the end of these, where numbers below zero reach it.
    low, high = np.full(n + leaves, np.iinfo(np.int64).max), np.full(n + leaves, -1)
    phases, kinds = np.zeros(n + leaves, np.int64), np.zeros(n + leaves, np.uint64)
    state = slice(n + program.first_state, n + program.first_node)
    low[state], high[state], kinds[state], kinds[:n] = cells, cells, 1, _mixed(graph.ops)
    is_wide = graph.counts > WIDEST_JOINED  # It starts afresh, as if it read no cell.
    for terms in graph.by_level:
        owners, read = graph.owners[terms], graph.operands[terms]
        np.add.at(kinds, owners, _mixed(kinds[read], graph.ranks[terms]))
        np.maximum.at(phases, owners, phases[read] + is_wide[owners])
        owners, read = owners[~is_wide[owners]], read[~is_wide[owners]]
        np.minimum.at(low, owners, low[read])
        np.maximum.at(high, owners, high[read])
    keys = np.array([low[:n], np.where(high < 0, -1, high - low)[:n], phases[:n]])
    order = np.lexsort(keys)
    begins = np.r_[True, np.diff(keys[:, order]).any(axis=0)]
    spans = np.cumsum(begins)
    begins |= (high[order] < 0) | (np.bincount(spans)[spans] > LARGEST_GROUP)
    groups = np.empty(n, np.int64)
    groups[order] = np.cumsum(begins) - 1
    _join_readers(graph, groups, kinds[:n], is_wide)
    return groups, kinds[:n]


def _join_readers(
    graph: _Graph, groups: np.ndarray, kinds: np.ndarray, is_wide: np.ndarray
) -> None:
    """A node that one group alone reads moves there, if all of its kind do: shapes then agree."""
    least, most = np.full(groups.size, groups.size), np.full(groups.size, -1)
    for terms in graph.by_level[::-1]:
        nodes = graph.owners[terms[graph.ranks[terms] == 0]]
        stays = (least[nodes] != most[nodes]) | is_wide[nodes]
        moves = nodes[~np.isin(kinds[nodes], np.unique(kinds[nodes[stays]]))]
        groups[moves], terms = most[moves], terms[graph.operands[terms] >= 0]
        owners, read = graph.owners[terms], graph.operands[terms]
        np.minimum.at(least, read, np.where(is_wide[owners], -1, groups[owners]))
        np.maximum.at(most, read, groups[owners])


def _waits(read: np.ndarray, readers: np.ndarray, count: int) -> np.ndarray:
    """For each group, the length of the longest chain of groups before it."""
    waits = np.zeros(count, np.int64)
    while (is_early := waits[readers] <= waits[read]).any():
        np.maximum.at(waits, readers[is_early], waits[read[is_early]] + 1)
    return waits


def _mixed(*columns: np.ndarray) -> np.ndarray:
    """A hash of each row."""
    mixed = np.ones(columns[0].shape, np.uint64)
    for column in columns:
        for factor in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:
            mixed = (mixed + column.astype(np.uint64)) * np.uint64(factor)
            mixed ^= mixed >> np.uint64(29)
    return mixed
