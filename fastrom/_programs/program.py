"""A traced function as arrays: a list of nodes, each an operation on earlier values.

Every value has a slot in one array:

    1 | t | mu | inputs | state | nodes that depend on mu alone | the other nodes
                         ^first_state
                                 ^first_node

The slots before `first_node` are the leaves. A term is one operand of one node. The terms are
stored as in a CSR matrix with a row for each node, and a column for each slot.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._support.jit import kernel, unsigned

from .opcodes import LINEAR, OPERANDS

ONE_SLOT = 0
TIME_SLOT = 1
FIRST_PARAMETER_SLOT = 2
# The arrays of a program, and their types.
ARRAYS = {
    "ops": "u1",
    "indptr": "u4",
    "operands": "u4",
    "weights": "f8",
    "tables": "f8",
    "outputs": "u4",
}
# `Program.regrouped` takes all nodes with at least so many terms as alike.
MANY_TERMS = 64


class Code(NamedTuple):
    """What the kernels need of a `Program`. They get the weights apart, since they change them."""

    first_state: int
    first_node: int
    n_fixed: int
    ops: np.ndarray
    indptr: np.ndarray
    operands: np.ndarray
    tables: np.ndarray
    outputs: np.ndarray


@dataclass(frozen=True)
class Program:
    """A function of t, mu, the inputs and the state. Its methods return changed copies."""

    n_parameters: int
    n_inputs: int
    n_states: int
    n_fixed: int  # So many nodes, the first, depend on mu alone.
    ops: np.ndarray  # (node,): the number of its operation
    indptr: np.ndarray  # (node + 1,): each node's range of terms
    operands: np.ndarray  # (term,): the slot that it reads
    weights: np.ndarray  # (term,): its factor, if the node is linear
    tables: np.ndarray  # of piecewise linear functions, as `arithmetic.interpolate` reads them
    outputs: np.ndarray  # (output,): its slot

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. A worker may get read-only arrays, which the kernels' types do not admit."""
        writable = {name: np.require(state[name], requirements="W") for name in ARRAYS}
        vars(self).update(state | writable)

    @property
    def first_input(self) -> int:
        return FIRST_PARAMETER_SLOT + self.n_parameters

    @property
    def first_state(self) -> int:
        return self.first_input + self.n_inputs

    @property
    def first_node(self) -> int:
        return self.first_state + self.n_states

    @property
    def n_slots(self) -> int:
        return self.first_node + self.ops.size

    @property
    def code(self) -> Code:
        return Code(
            first_state=self.first_state,
            first_node=self.first_node,
            n_fixed=self.n_fixed,
            ops=self.ops,
            indptr=self.indptr,
            operands=self.operands,
            tables=self.tables,
            outputs=self.outputs,
        )

    def saved(self, name: str) -> tuple[list[int], dict[str, np.ndarray]]:
        """The sizes for a file's header, and the arrays for its members in the folder `name`."""
        return self._sizes(), {f"{name}/{array}": getattr(self, array) for array in ARRAYS}

    @staticmethod
    def restored(name: str, sizes: list[int], members: dict[str, Any]) -> "Program":
        """The validated program that `saved` gave these for."""
        arguments: list[Any] = [*sizes, *(members[f"{name}/{array}"] for array in ARRAYS)]
        return Program(*arguments).validated()

    def validated(self) -> "Program":
        """This program. Raises ValueError unless every kernel stays inside its arrays on it."""
        self._check_types()
        counts: Any = np.diff(self.indptr.astype(np.int64))
        if (
            self.indptr.size != self.ops.size + 1
            or self.indptr[0] != 0
            or not self.indptr[-1] == self.operands.size == self.weights.size
            or counts.min(initial=0) < 0
            or self.n_fixed > self.ops.size
            or self.n_slots >= 2**31
        ):
            raise ValueError("the parts of its program disagree in size")

        has_wrong_count = (OPERANDS[self.ops] != counts) | (counts == 0)
        if (has_wrong_count & (self.ops != LINEAR)).any():
            raise ValueError("its program has an unknown operation, or one with the wrong operands")

        own_slots = np.repeat(np.arange(self.first_node, self.n_slots, dtype=np.uint32), counts)
        read_by_fixed = self.operands[: self.indptr[self.n_fixed]]
        is_input_or_state = (read_by_fixed >= self.first_input) & (read_by_fixed < self.first_node)
        if (
            (self.operands >= own_slots).any()
            or (is_input_or_state | (read_by_fixed == TIME_SLOT)).any()
            or self.outputs.max(initial=0) >= self.n_slots
        ):
            raise ValueError("its program reads a value that does not exist yet")
        return self

    def is_state(self, slots: np.ndarray) -> np.ndarray:
        """Which of these slots hold an entry of the state."""
        return (slots >= self.first_state) & (slots < self.first_node)

    def states_read(self) -> np.ndarray:
        """The entries of the state that any node or output reads, in order."""
        slots = np.unique(np.concatenate([self.operands, self.outputs])).astype(np.int64)
        return slots[self.is_state(slots)] - self.first_state

    def nodes_for(self, slots: np.ndarray) -> np.ndarray:
        """The nodes on which these slots depend, in order."""
        seen = np.zeros(self.n_slots, bool)
        nodes = np.zeros(self.ops.size + 1, np.uint32)
        count = _reachable(self.code, unsigned(slots), seen, nodes)
        return np.sort(nodes[:count])

    def levels(self, from_node: int = 0) -> np.ndarray:
        """(slot,): the length of the longest chain of nodes that ends in it."""
        levels = np.zeros(self.n_slots, np.int64)
        _levels(self.code, from_node, levels)
        return levels

    def terms(self) -> sp.csr_matrix:
        """(node, slot): the weights of the linear nodes."""
        is_linear = np.repeat(self.ops == LINEAR, np.diff(self.indptr))
        matrix = sp.csr_matrix(
            (
                self.weights * is_linear,
                self.operands.astype(np.int64),
                self.indptr.astype(np.int64),
            ),
            shape=(self.ops.size, self.n_slots),
        )
        matrix.eliminate_zeros()
        return matrix

    def on_rows(self, rows: Any) -> "Program":
        """With only some of the outputs, and the nodes that they need."""
        return self.with_outputs(self.outputs[rows])

    def with_outputs(self, slots: Any) -> "Program":
        """With these slots as outputs, and the nodes that they need.

        The work is in proportion to the nodes that are kept.
        """
        outputs = unsigned(slots)
        return self._keeping(self.nodes_for(outputs), outputs)

    def on_states(self, states: np.ndarray) -> "Program":
        """With a state that has only the entries `states`, in their order."""
        order = np.argsort(states)

        def renumbered(slots: np.ndarray) -> np.ndarray:
            new_slots = shifted_slots(slots, self.first_node, states.size - self.n_states)
            is_state = self.is_state(slots)
            entries = new_slots[is_state] - self.first_state
            new_slots[is_state] = self.first_state + order[np.searchsorted(states[order], entries)]
            return unsigned(new_slots)

        return replace(
            self,
            n_states=states.size,
            operands=renumbered(self.operands),
            outputs=renumbered(self.outputs),
        )

    def regrouped(self) -> "Program":
        """With like operations side by side, where the interpreter's branches are predicted."""
        is_varying = np.arange(self.ops.size) >= self.n_fixed
        levels = self.levels()[self.first_node :]
        term_counts = np.minimum(np.diff(self.indptr), MANY_TERMS)
        order = np.lexsort((term_counts, self.ops, levels, is_varying))
        return self._keeping(order, self.outputs)

    def in_order(self) -> "Program":
        """With the nodes that the outputs need, each after its operands.

        This mends a program in which some nodes read later ones.
        """
        next_terms = self.indptr.copy()
        seen = np.zeros(self.ops.size, bool)
        stack = np.zeros(self.ops.size + 1, np.int64)
        order = np.zeros(self.ops.size + 1, np.int64)
        count = _depth_first(self.code, next_terms, seen, stack, order)
        order = order[:count]
        fixed_first = np.argsort(order >= self.n_fixed, kind="stable")
        return self._keeping(order[fixed_first], self.outputs)

    def without_terms(self, is_dropped: np.ndarray) -> "Program":
        """Without some terms of linear nodes. `is_dropped` is (term,)."""
        is_kept = ~is_dropped
        kept_before = np.r_[0, np.cumsum(is_kept)]
        return replace(
            self,
            indptr=unsigned(kept_before[self.indptr]),
            operands=self.operands[is_kept],
            weights=self.weights[is_kept],
        )

    def with_nodes(self, rows: sp.csr_matrix) -> "Program":
        """With a linear node for each row, whose columns are slots. They become the outputs."""
        count = rows.shape[0]
        return self._extended(
            ops=np.full(count, LINEAR, np.uint8),
            indptr=rows.indptr,
            operands=rows.indices,
            weights=rows.data,
            outputs=self.n_slots + np.arange(count),
        )

    def with_sums(self, rows: np.ndarray, sums: sp.csr_matrix) -> "Program":
        """With the outputs `rows`, then `sums` times all outputs. Constants are added up now."""
        slots = self.outputs[sums.indices].astype(np.int64)
        weights = sums.data.astype(float)
        if self.operands.size:  # A state of zeros has none.
            # A constant is a linear node whose only term reads the slot that holds 1.
            nodes = np.maximum(slots - self.first_node, 0)
            first_terms = np.minimum(self.indptr[nodes], self.operands.size - 1)
            is_constant = (
                (slots >= self.first_node)
                & (self.ops[nodes] == LINEAR)
                & (np.diff(self.indptr)[nodes] == 1)
                & (self.operands[first_terms] == ONE_SLOT)
            )
            slots = np.where(is_constant, ONE_SLOT, slots)
            weights = weights * np.where(is_constant, self.weights[first_terms], 1)
        added = sp.csr_matrix((weights, slots, sums.indptr.copy()), (sums.shape[0], self.n_slots))
        added.sum_duplicates()
        extended = self.with_nodes(added)
        return extended.with_outputs(np.r_[self.outputs[rows], extended.outputs])

    def then(self, later: "Program") -> "Program":
        """The composition: `later`, which reads only its state, applied to these outputs."""
        other_leaves = np.full(later.first_state, ONE_SLOT)
        new_slots = np.r_[other_leaves, self.outputs, self.n_slots + np.arange(later.ops.size)]
        return self._extended(
            ops=later.ops,
            indptr=later.indptr,
            operands=new_slots[later.operands],
            weights=later.weights,
            outputs=new_slots[later.outputs],
        )

    def joined_with(self, other: "Program") -> "Program":
        """With the outputs of both programs, which must read the same leaves and tables."""
        other_outputs = shifted_slots(other.outputs, self.first_node, self.ops.size)
        return self._extended(
            ops=other.ops,
            indptr=other.indptr,
            operands=shifted_slots(other.operands, self.first_node, self.ops.size),
            weights=other.weights,
            outputs=np.r_[self.outputs, other_outputs],
        )

    def _sizes(self) -> list[int]:
        return [self.n_parameters, self.n_inputs, self.n_states, self.n_fixed]

    def _check_types(self) -> None:
        if any(type(size) is not int or not 0 <= size < 2**31 for size in self._sizes()):
            raise ValueError("a size of its program is not a count")
        for name, dtype in ARRAYS.items():
            array = getattr(self, name)
            if not isinstance(array, np.ndarray) or array.ndim != 1 or array.dtype != dtype:
                raise ValueError(f"its program's {name} are not a vector of {np.dtype(dtype)}")

    def _extended(
        self,
        ops: np.ndarray,
        indptr: np.ndarray,
        operands: np.ndarray,
        weights: np.ndarray,
        outputs: np.ndarray,
    ) -> "Program":
        """With more nodes at the end, whose `indptr` counts from 0, and with other outputs."""
        return replace(
            self,
            ops=np.r_[self.ops, ops],
            indptr=unsigned(np.r_[self.indptr, self.indptr[-1] + indptr[1:]]),
            operands=unsigned(np.r_[self.operands, operands]),
            weights=np.r_[self.weights, weights],
            outputs=unsigned(outputs),
        )

    def _keeping(self, nodes: np.ndarray, outputs: np.ndarray) -> "Program":
        """With only `nodes`, in their order. `outputs` are slots as they are numbered now."""
        counts = self.indptr[nodes + 1].astype(np.int64) - self.indptr[nodes]
        indptr = np.r_[0, np.cumsum(counts)]
        terms = np.repeat(self.indptr[nodes] - indptr[:-1], counts) + np.arange(indptr[-1])
        new_slots = np.zeros(self.n_slots, np.uint32)
        new_slots[self.first_node + nodes] = self.first_node + np.arange(nodes.size)

        def renumbered(slots: np.ndarray) -> np.ndarray:
            return np.where(slots < self.first_node, slots, new_slots[slots])

        return replace(
            self,
            n_fixed=int(np.count_nonzero(nodes < self.n_fixed)),
            ops=self.ops[nodes],
            indptr=unsigned(indptr),
            operands=renumbered(self.operands[terms]),
            weights=self.weights[terms],
            outputs=renumbered(outputs),
        )


def shifted_slots(slots: np.ndarray, first: int, shift: int) -> np.ndarray:
    """The numbers that `slots` have after all slots from `first` on have moved by `shift`."""
    return slots.astype(np.int64) + shift * (slots >= first)


@kernel
def _reachable(code: Code, outputs: np.ndarray, seen: np.ndarray, nodes: np.ndarray) -> int:
    """List in `nodes` all that `outputs` depend on, breadth first, and return their count."""
    count = 0
    n_visited = 0
    slots = outputs
    while True:
        for slot in slots:
            if slot >= code.first_node and not seen[slot]:
                seen[slot] = True
                nodes[count] = slot - code.first_node
                count += 1
        if n_visited == count:
            return count
        node = nodes[n_visited]
        slots = code.operands[code.indptr[node] : code.indptr[node + 1]]
        n_visited += 1


@kernel
def _levels(code: Code, from_node: int, levels: np.ndarray) -> None:
    for node in range(from_node, code.ops.size):
        slot = code.first_node + node
        for term in range(code.indptr[node], code.indptr[node + 1]):
            levels[slot] = max(levels[slot], levels[code.operands[term]] + 1)


@kernel
def _depth_first(
    code: Code, next_terms: np.ndarray, seen: np.ndarray, stack: np.ndarray, order: np.ndarray
) -> int:
    """List in `order` the nodes that the outputs need, operands first, and return their count.

    `next_terms` is (node,): the first of its terms that has not been followed yet.
    """
    count = 0
    for output in code.outputs:
        node = np.int64(output) - code.first_node  # Below 0, there is no node to visit.
        depth = 0
        while True:
            if node >= 0 and not seen[node]:
                seen[node] = True
                stack[depth] = node
                depth += 1
            if depth == 0:
                break
            parent = stack[depth - 1]
            if next_terms[parent] < code.indptr[parent + 1]:
                node = np.int64(code.operands[next_terms[parent]]) - code.first_node
                next_terms[parent] += 1
            else:
                node = np.int64(-1)
                order[count] = parent
                count += 1
                depth -= 1
    return count
