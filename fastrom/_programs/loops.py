"""Finding the loops over cells in a program, which lists every cell's arithmetic one by one.

1. Nodes that depend on the same span of cells form a group, such as the flux through one face.
2. Each group gets a hash of its structure: its operations, and how they read each other.
3. Groups of one structure that do not wait for each other are the iterations of one loop, which
   can then share the lanes of a vector.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .program import Program

# Where a term's operand is, if it is not in the term's own group.
PRELOADED = -1  # in a slot that is filled before the loops: 1, t, mu, an input or a fixed node
STATE = -2  # in the state
STORED = -3  # in a slot that another group has filled

WIDEST_JOINED = 24  # A node with more terms joins no group of its operands or its readers.
LARGEST_GROUP = 600  # nodes
DEEPEST = 600  # A longer chain of nodes is a recurrence over the cells, which has no loops to find.


class Loop(NamedTuple):
    """The body of a loop, as a small program, and the tables in which its iterations differ."""

    ops: np.ndarray  # (node,)
    indptr: np.ndarray  # (node + 1,): each node's range of terms
    sources: np.ndarray  # (term,): the node of the body that it reads, or PRELOADED, STATE, STORED
    outputs: np.ndarray  # (node, iteration): the output that it is, or -1
    slots: np.ndarray  # (node, iteration): the slot where it is stored, or -1
    operands: np.ndarray  # (term, iteration): the slot, or the entry of the state, that it reads
    weights: np.ndarray  # (term, iteration)
    terms: np.ndarray  # (term, iteration): its number in the program


class _Graph(NamedTuple):
    """The nodes of a program that are not fixed, and their terms, each numbered from 0."""

    first_slot: int  # that of node 0
    first_term: int  # the program's number for term 0
    ops: np.ndarray  # (node,)
    counts: np.ndarray  # (node,): its number of terms
    levels: np.ndarray  # (node,): the length of the longest chain that ends in it
    outputs: np.ndarray  # (node,): the output that it is, or -1
    owners: np.ndarray  # (term,): its node
    operands: np.ndarray  # (term,): the node that it reads; below 0 for the slots before node 0
    ranks: np.ndarray  # (term,): its position among the terms of its node
    terms_by_level: list[np.ndarray]


class _Groups(NamedTuple):
    """The nodes of a `_Graph` in groups, each of which will be one iteration of a loop."""

    of_node: np.ndarray  # (node,): its group
    nodes: np.ndarray  # (node,): all of them, group by group, in an order in which they can run
    starts: np.ndarray  # (group,): where it starts in `nodes`
    sizes: np.ndarray  # (group,)
    positions: np.ndarray  # (node,): within its group
    is_stored: np.ndarray  # (node,): whether another group reads it
    sources: np.ndarray  # (term,): as in `Loop`


def loops_of(program: Program, cells: np.ndarray) -> list[Loop] | None:
    """Loops that compute the program, in an order in which they can run, or None if it has none.

    `cells` is (state,): the cell of each entry.
    """
    n_outputs = program.outputs.size
    if n_outputs == 0:
        return None
    # Each output gets a node of its own, which copies it.
    copies = sp.csr_matrix(
        (np.ones(n_outputs), program.outputs, np.arange(n_outputs + 1)),
        shape=(n_outputs, program.n_slots),
    )
    program = program.with_nodes(copies)
    graph = _graph_of(program)
    if graph is None:
        return None
    groups = _groups_of(program, graph, cells)
    return _tabulated(program, graph, groups, _schedule(graph, groups))


def _graph_of(program: Program) -> _Graph | None:
    """The graph of a program whose last nodes are its outputs, or None if it is too deep."""
    n_fixed = program.n_fixed
    first_slot = program.first_node + n_fixed
    levels = program.levels(from_node=n_fixed)[first_slot:]
    if levels.max() > DEEPEST:
        return None
    first_term = int(program.indptr[n_fixed])
    indptr = program.indptr[n_fixed:].astype(np.int64) - first_term
    counts = np.diff(indptr)
    n_nodes = counts.size
    owners = np.repeat(np.arange(n_nodes), counts)
    by_level = np.argsort(levels.astype(np.int16)[owners], kind="stable")  # a radix sort
    level_ends = np.cumsum(np.bincount(levels[owners]))
    first_output = n_nodes - program.outputs.size
    return _Graph(
        first_slot=first_slot,
        first_term=first_term,
        ops=program.ops[n_fixed:],
        counts=counts,
        levels=levels,
        outputs=np.maximum(np.arange(n_nodes) - first_output, -1),
        owners=owners,
        operands=program.operands[first_term:].astype(np.int64) - first_slot,
        ranks=np.arange(owners.size) - indptr[owners],
        terms_by_level=np.split(by_level, level_ends[:-1]),
    )


def _groups_of(program: Program, graph: _Graph, cells: np.ndarray) -> _Groups:
    """Group the nodes, order each group, and find where each term's operand will be."""
    n_nodes = graph.ops.size
    is_wide = graph.counts > WIDEST_JOINED
    formulas = _formula_hashes(program, graph)
    group_of = _group_by_span(program, graph, cells, is_wide)
    _join_readers(graph, group_of, formulas, is_wide)

    nodes = np.lexsort((formulas, graph.levels, group_of))
    sizes = np.bincount(group_of)
    starts = np.cumsum(sizes) - sizes
    positions = np.empty(n_nodes, np.int64)
    positions[nodes] = np.arange(n_nodes) - np.repeat(starts, sizes)

    reads_node = graph.operands >= 0
    reads_own_group = reads_node.copy()
    reads_own_group[reads_node] = (
        group_of[graph.operands[reads_node]] == group_of[graph.owners[reads_node]]
    )
    reads_other_group = reads_node & ~reads_own_group
    reads_state = program.is_state(graph.operands + graph.first_slot)
    sources = np.select([reads_other_group, reads_state], [STORED, STATE], PRELOADED)
    sources[reads_own_group] = positions[graph.operands[reads_own_group]]
    return _Groups(
        of_node=group_of,
        nodes=nodes,
        starts=starts,
        sizes=sizes,
        positions=positions,
        is_stored=np.bincount(graph.operands[reads_other_group], minlength=n_nodes) > 0,
        sources=sources,
    )


def _state_entries(program: Program, graph: _Graph) -> slice:
    """Where the state is in an array that has all the slots, and is indexed by `graph.operands`.

    The nodes come first there. The slots before them stand at the end, where the operands below
    zero reach them.
    """
    n_nodes = graph.ops.size
    return slice(n_nodes + program.first_state, n_nodes + program.first_node)


def _formula_hashes(program: Program, graph: _Graph) -> np.ndarray:
    """(node,): a hash of how it is computed from the state, which is the same in every cell."""
    n_nodes = graph.ops.size
    hashes = np.zeros(program.n_slots, np.uint64)
    hashes[_state_entries(program, graph)] = 1
    hashes[:n_nodes] = _hash_rows(graph.ops)
    for terms in graph.terms_by_level:
        of_terms = _hash_rows(hashes[graph.operands[terms]], graph.ranks[terms])
        np.add.at(hashes, graph.owners[terms], of_terms)
    return hashes[:n_nodes]


def _group_by_span(
    program: Program, graph: _Graph, cells: np.ndarray, is_wide: np.ndarray
) -> np.ndarray:
    """(node,): its group. A group is numbered after those that it reads.

    A group's nodes depend on the same lowest and highest cell, behind as many wide nodes. A wide
    node starts afresh, as if it read no cell.
    """
    n_nodes = graph.ops.size
    lowest = np.full(program.n_slots, np.iinfo(np.int64).max)
    highest = np.full(program.n_slots, -1)
    wide_before = np.zeros(program.n_slots, np.int64)
    lowest[_state_entries(program, graph)] = cells
    highest[_state_entries(program, graph)] = cells
    for terms in graph.terms_by_level:
        owners = graph.owners[terms]
        operands = graph.operands[terms]
        np.maximum.at(wide_before, owners, wide_before[operands] + is_wide[owners])
        is_narrow = ~is_wide[owners]
        owners = owners[is_narrow]
        operands = operands[is_narrow]
        np.minimum.at(lowest, owners, lowest[operands])
        np.maximum.at(highest, owners, highest[operands])

    reads_no_cell = highest < 0
    widths = np.where(reads_no_cell, -1, highest - lowest)
    keys = np.array([lowest[:n_nodes], widths[:n_nodes], wide_before[:n_nodes]])
    order = np.lexsort(keys)
    starts_span = np.r_[True, np.diff(keys[:, order]).any(axis=0)]
    spans = np.cumsum(starts_span)
    is_alone = reads_no_cell[order] | (np.bincount(spans)[spans] > LARGEST_GROUP)
    group_of = np.empty(n_nodes, np.int64)
    group_of[order] = np.cumsum(starts_span | is_alone) - 1
    return group_of


def _join_readers(
    graph: _Graph, group_of: np.ndarray, formulas: np.ndarray, is_wide: np.ndarray
) -> None:
    """Move each node that only one group reads into that group, which saves storing it.

    It moves only if all nodes of its formula do, so that the groups keep a common structure.
    """
    n_nodes = group_of.size
    first_reader = np.full(n_nodes, n_nodes)
    last_reader = np.full(n_nodes, -1)
    for terms in reversed(graph.terms_by_level):
        nodes = graph.owners[terms[graph.ranks[terms] == 0]]
        must_stay = (first_reader[nodes] != last_reader[nodes]) | is_wide[nodes]
        staying_formulas = np.unique(formulas[nodes[must_stay]])
        moving = nodes[~np.isin(formulas[nodes], staying_formulas)]
        group_of[moving] = last_reader[moving]

        reading_nodes = terms[graph.operands[terms] >= 0]
        owners = graph.owners[reading_nodes]
        operands = graph.operands[reading_nodes]
        # The -1 keeps a wide node's operands out of its group.
        np.minimum.at(first_reader, operands, np.where(is_wide[owners], -1, group_of[owners]))
        np.maximum.at(last_reader, operands, group_of[owners])


def _schedule(graph: _Graph, groups: _Groups) -> list[np.ndarray]:
    """The groups of each loop. They have one structure and one depth, and loops go by depth."""
    structures = np.zeros(groups.sizes.size, np.uint64)
    destinations = groups.is_stored + 2 * (graph.outputs >= 0)  # two flags in one number
    node_hashes = _hash_rows(groups.positions, graph.ops, destinations)
    np.add.at(structures, groups.of_node, node_hashes)
    term_hashes = _hash_rows(groups.positions[graph.owners], graph.ranks, groups.sources)
    np.add.at(structures, groups.of_node[graph.owners], term_hashes)

    depths = _depths(graph, groups)
    order = np.lexsort((structures, depths))
    order = order[groups.sizes[order] > 0]
    ends_loop = (np.diff(structures[order]) != 0) | (np.diff(depths[order]) != 0)
    return np.split(order, 1 + np.flatnonzero(ends_loop))


def _depths(graph: _Graph, groups: _Groups) -> np.ndarray:
    """(group,): the length of the longest chain of groups that must run before it."""
    between_groups = groups.sources == STORED
    writers = groups.of_node[graph.operands[between_groups]]
    readers = groups.of_node[graph.owners[between_groups]]
    depths = np.zeros(groups.sizes.size, np.int64)
    while True:
        is_early = depths[readers] <= depths[writers]
        if not is_early.any():
            return depths
        np.maximum.at(depths, readers[is_early], depths[writers[is_early]] + 1)


def _tabulated(
    program: Program, graph: _Graph, groups: _Groups, schedule: list[np.ndarray]
) -> list[Loop]:
    """The loops of a schedule. Stored nodes get new slots, adjacent for adjacent iterations."""
    first_slot = graph.first_slot
    # For each slot of the program, its new slot or -1, and for the state its entry there.
    new_slots = np.r_[np.arange(first_slot), np.full(graph.ops.size, -1)]
    new_slots[program.first_state : program.first_node] -= program.first_state
    next_free = first_slot
    first_terms = np.cumsum(graph.counts) - graph.counts

    loops = []
    for iterations in schedule:
        body_size = groups.sizes[iterations[0]]
        # (node, iteration). The first iteration stands for the body.
        nodes = groups.nodes[groups.starts[iterations] + np.arange(body_size)[:, None]]
        body = nodes[:, 0]
        stored = nodes[groups.is_stored[body]]
        new_slots[first_slot + stored] = next_free + np.arange(stored.size).reshape(stored.shape)
        next_free += stored.size

        counts = graph.counts[body]
        indptr = np.r_[0, np.cumsum(counts)]
        ranks = np.arange(indptr[-1]) - np.repeat(indptr[:-1], counts)
        terms = np.repeat(first_terms[nodes], counts, axis=0) + ranks[:, None]  # (term, iteration)
        program_terms = graph.first_term + terms
        loop = Loop(
            ops=graph.ops[body],
            indptr=indptr,
            sources=groups.sources[terms[:, 0]],
            outputs=graph.outputs[nodes],
            slots=new_slots[first_slot + nodes],
            operands=new_slots[first_slot + graph.operands[terms]],
            weights=program.weights[program_terms],
            terms=program_terms,
        )
        loops.append(loop)
    return loops


def _hash_rows(*columns: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of these columns, with the multipliers of SplitMix64."""
    hashes = np.ones(columns[0].shape, np.uint64)
    for column in columns:
        for factor in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:
            hashes = (hashes + column.astype(np.uint64)) * np.uint64(factor)
            hashes ^= hashes >> np.uint64(29)
    return hashes
