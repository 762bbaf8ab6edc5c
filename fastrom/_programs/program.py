"""A traced function as arrays: a list of nodes, each an operation on earlier slots."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._support.jit import kernel, unsigned

from .opcodes import LINEAR, OPERANDS

ARRAYS = {
    "ops": "u1",
    "indptr": "u4",
    "operands": "u4",
    "weights": "f8",
    "tables": "f8",
    "outputs": "u4",
}


class Code(NamedTuple):
    """What the kernels need of a program."""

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
    """Slot 0 holds 1. Then come t, mu, the inputs, the state, and one slot for each node."""

    n_parameters: int
    n_inputs: int
    n_states: int
    n_fixed: int  # The first nodes depend on mu alone.
    ops: np.ndarray
    indptr: np.ndarray  # each node's range of `operands` and `weights`
    operands: np.ndarray
    weights: np.ndarray  # of linear nodes
    tables: np.ndarray
    outputs: np.ndarray

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A worker may get read-only arrays, which the kernels' types do not admit."""
        vars(self).update(
            state | {name: np.require(state[name], requirements="W") for name in ARRAYS}
        )

    @property
    def first_state(self) -> int:
        return 2 + self.n_parameters + self.n_inputs

    @property
    def first_node(self) -> int:
        return self.first_state + self.n_states

    @property
    def n_slots(self) -> int:
        return self.first_node + self.ops.size

    @property
    def code(self) -> Code:
        arrays = self.ops, self.indptr, self.operands, self.tables, self.outputs
        return Code(self.first_state, self.first_node, self.n_fixed, *arrays)

    def saved(self, name: str) -> tuple[list[int], dict[str, np.ndarray]]:
        sizes = [self.n_parameters, self.n_inputs, self.n_states, self.n_fixed]
        return sizes, {f"{name}/{array}": getattr(self, array) for array in ARRAYS}

    @staticmethod
    def restored(name: str, sizes: list[int], members: dict[str, Any]) -> "Program":
        return Program(*sizes, *(members[f"{name}/{array}"] for array in ARRAYS)).validated()  # type: ignore[arg-type]

    def validated(self) -> "Program":
        """Raises ValueError unless every kernel stays inside its arrays on this program."""
        sizes = self.n_parameters, self.n_inputs, self.n_states, self.n_fixed
        if any(type(size) is not int or not 0 <= size < 2**31 for size in sizes):
            raise ValueError("a size of its program is not a count")
        for name, kind in ARRAYS.items():
            array = getattr(self, name)
            if not isinstance(array, np.ndarray) or array.ndim != 1 or array.dtype != kind:
                raise ValueError(f"its program's {name} are not a vector of {np.dtype(kind)}")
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
        if (((OPERANDS[self.ops] != counts) | (counts == 0)) & (self.ops != LINEAR)).any():
            raise ValueError("its program has an unknown operation, or one with the wrong operands")
        owners = np.repeat(np.arange(self.first_node, self.n_slots, dtype=np.uint32), counts)
        fixed = self.operands[: self.indptr[self.n_fixed]]
        varying = (fixed == 1) | ((fixed >= 2 + self.n_parameters) & (fixed < self.first_node))
        if (
            (self.operands >= owners).any()
            or varying.any()
            or self.outputs.max(initial=0) >= self.n_slots
        ):
            raise ValueError("its program reads a value that does not exist yet")
        return self

    def on_rows(self, rows: Any) -> "Program":
        """Only the nodes that some outputs need. The work is in proportion to those."""
        outputs = np.ascontiguousarray(self.outputs[rows])
        return replace(self, outputs=outputs)._reordered(self.nodes_for(outputs))  # noqa: SLF001

    def nodes_for(self, slots: np.ndarray) -> np.ndarray:
        seen, found = np.zeros(self.n_slots, bool), np.zeros(self.ops.size + 1, np.uint32)
        return np.sort(found[: _reachable(self.code, unsigned(slots), seen, found)])

    def regrouped(self) -> "Program":
        """With like operations side by side, where their branches are predicted."""
        keys = np.minimum(np.diff(self.indptr), 64), self.ops, self.levels()[self.first_node :]
        return self._reordered(np.lexsort((*keys, np.arange(self.ops.size) >= self.n_fixed)))

    def levels(self, from_node: int = 0) -> np.ndarray:
        """For each slot, the length of the longest chain of nodes that ends in it."""
        levels = np.zeros(self.n_slots, np.int64)
        _levels(self.code, from_node, levels)
        return levels

    def with_nodes(self, rows: sp.csr_matrix) -> "Program":
        """A linear node for each row, whose columns are slots. They become the outputs."""
        count = rows.shape[0]
        return replace(
            self,
            ops=np.r_[self.ops, np.zeros(count, np.uint8)],
            indptr=unsigned(np.r_[self.indptr, self.indptr[-1] + rows.indptr[1:]]),
            operands=unsigned(np.r_[self.operands, rows.indices]),
            weights=np.r_[self.weights, rows.data],
            outputs=unsigned(self.n_slots + np.arange(count)),
        )

    def terms(self) -> sp.csr_matrix:
        """(node, slot): the weights of the linear nodes."""
        weights = self.weights * np.repeat(self.ops == LINEAR, np.diff(self.indptr))
        arrays = weights, self.operands.astype(np.int64), self.indptr.astype(np.int64)
        matrix = sp.csr_matrix(arrays, (self.ops.size, self.n_slots))
        matrix.eliminate_zeros()
        return matrix

    def giving(self, slots: Any) -> "Program":
        """With other outputs, and only the nodes that they need."""
        return replace(self, outputs=unsigned(slots)).on_rows(slice(None))

    def in_order(self) -> "Program":
        """For one whose nodes read later ones: those that the outputs need, operands first."""
        order, stack = np.zeros((2, self.ops.size + 1), np.int64)
        count = _depth_first(
            self.code, self.indptr.copy(), np.zeros(self.ops.size, bool), stack, order
        )
        order = order[:count]
        return self._reordered(order[np.argsort(order >= self.n_fixed, kind="stable")])

    def then(self, later: "Program") -> "Program":
        """The outputs of `later`, which reads only its state, with these outputs as that state."""
        slots = np.r_[
            np.zeros(later.first_state, int), self.outputs, self.n_slots + np.arange(later.ops.size)
        ]
        return replace(
            self,
            ops=np.r_[self.ops, later.ops],
            indptr=unsigned(np.r_[self.indptr, self.indptr[-1] + later.indptr[1:]]),
            operands=unsigned(np.r_[self.operands, slots[later.operands]]),
            weights=np.r_[self.weights, later.weights],
            outputs=unsigned(slots[later.outputs]),
        )

    def beside(self, other: "Program") -> "Program":
        """The outputs of both, which read the same leaves and tables."""
        shifted = [
            a + self.ops.size * (a >= self.first_node) for a in (other.operands, other.outputs)
        ]
        return replace(
            self,
            ops=np.r_[self.ops, other.ops],
            indptr=unsigned(np.r_[self.indptr, self.indptr[-1] + other.indptr[1:]]),
            operands=unsigned(np.r_[self.operands, shifted[0]]),
            weights=np.r_[self.weights, other.weights],
            outputs=unsigned(np.r_[self.outputs, shifted[1]]),
        )

    def with_sums(self, rows: np.ndarray, sums: sp.csr_matrix) -> "Program":
        """The outputs `rows`, then `sums` times all outputs. Constant terms are added up now."""
        slots = self.outputs[sums.indices].astype(np.int64)
        weights = sums.data.astype(float)
        if self.operands.size:  # A state of zeros has none.
            nodes = np.maximum(slots - self.first_node, 0)
            first = np.minimum(self.indptr[nodes], self.operands.size - 1)
            constant = (
                (slots >= self.first_node)
                & (self.ops[nodes] == LINEAR)
                & (np.diff(self.indptr)[nodes] == 1)
                & (self.operands[first] == 0)
            )
            slots, weights = (
                np.where(constant, 0, slots),
                weights * np.where(constant, self.weights[first], 1),
            )
        added = sp.csr_matrix((weights, slots, sums.indptr.copy()), (sums.shape[0], self.n_slots))
        added.sum_duplicates()
        longer = self.with_nodes(added)
        return longer.giving(np.r_[self.outputs[rows], longer.outputs])

    def states_read(self) -> np.ndarray:
        slots = np.unique(np.concatenate([self.operands, self.outputs])).astype(np.int64)
        return slots[(slots >= self.first_state) & (slots < self.first_node)] - self.first_state

    def on_states(self, states: np.ndarray) -> "Program":
        """Reading its state from the entries `states`, in their order."""
        order = np.argsort(states)

        def moved(slots: np.ndarray) -> np.ndarray:
            new = slots.astype(np.int64) + (states.size - self.n_states) * (
                slots >= self.first_node
            )
            old = (slots >= self.first_state) & (slots < self.first_node)
            new[old] = (
                self.first_state
                + order[np.searchsorted(states[order], new[old] - self.first_state)]
            )
            return unsigned(new)

        return replace(
            self, n_states=states.size, operands=moved(self.operands), outputs=moved(self.outputs)
        )

    def _reordered(self, nodes: np.ndarray) -> "Program":
        counts = self.indptr[nodes + 1].astype(np.int64) - self.indptr[nodes]
        indptr = np.r_[0, np.cumsum(counts)]
        terms = np.repeat(self.indptr[nodes] - indptr[:-1], counts) + np.arange(indptr[-1])
        places = np.zeros(self.n_slots, np.uint32)
        places[self.first_node + nodes] = self.first_node + np.arange(nodes.size)

        def moved(slots: np.ndarray) -> np.ndarray:
            return np.where(slots < self.first_node, slots, places[slots])

        return replace(
            self,
            n_fixed=int(np.count_nonzero(nodes < self.n_fixed)),
            ops=self.ops[nodes],
            indptr=unsigned(indptr),
            operands=moved(self.operands[terms]),
            weights=self.weights[terms],
            outputs=moved(self.outputs),
        )


@kernel
def _reachable(code: Code, outputs: np.ndarray, seen: np.ndarray, found: np.ndarray) -> int:
    count, done, slots = 0, 0, outputs
    while True:
        for slot in slots:
            if slot >= code.first_node and not seen[slot]:
                seen[slot], found[count] = True, slot - code.first_node
                count += 1
        if done == count:
            return count
        slots = code.operands[code.indptr[found[done]] : code.indptr[found[done] + 1]]
        done += 1


@kernel
def _levels(code: Code, first: int, levels: np.ndarray) -> None:
    for node in range(first, code.ops.size):
        for k in range(code.indptr[node], code.indptr[node + 1]):
            levels[code.first_node + node] = max(
                levels[code.first_node + node], levels[code.operands[k]] + 1
            )


@kernel
def _depth_first(
    code: Code, cursors: np.ndarray, seen: np.ndarray, stack: np.ndarray, order: np.ndarray
) -> int:
    count = 0
    for output in code.outputs:
        node, top = np.int64(output) - code.first_node, 0
        while True:
            if node >= 0 and not seen[node]:
                seen[node], stack[top] = True, node
                top += 1
            if top == 0:
                break
            owner, node = stack[top - 1], np.int64(-1)
            if cursors[owner] < code.indptr[owner + 1]:
                node = np.int64(code.operands[cursors[owner]]) - code.first_node
                cursors[owner] += 1
            else:
                order[count], count, top = owner, count + 1, top - 1
    return count
