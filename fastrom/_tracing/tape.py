"""The record of scalar operations, made while a function runs on stand-ins.

A stand-in is a float64 array in which each traced entry is a signalling NaN that holds a node's
number. NumPy itself therefore does all that only moves data. Arithmetic that is not intercepted
turns such a NaN quiet, which shows.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastrom._programs.opcodes import (
    ADD,
    CONSTANT,
    LEAF,
    LINEAR,
    MUL,
    PARAMETERS,
    STATE,
    TIME,
    WHERE,
)
from fastrom._support.jit import exact, inlined, kernel
from fastrom._support.memory import require_memory

from .aliases import Aliases
from .handlers import RefusalError, active

BOX, QUIET = 0x7FF5A5A5, 0x00080000  # the upper half of a traced entry's bits
MOST_STEPS, MOST_NODES, BYTES_PER_NODE = 5_000_000, 2**31 - 1, 60
# An array operation costs this many scalar ones in Python.
ARRAY_STEPS = 50
CONSTANT_CACHE, USERS_SEARCHED = 2**12, 12
ESCAPED = (
    "a traced value went through code that fastrom cannot follow, such as a compiled library; "
    "write that part with NumPy operations"
)


class Nodes(NamedTuple):
    ops: np.ndarray
    kinds: np.ndarray  # what each depends on
    first: np.ndarray  # operands; a constant's two halves; or a range of terms
    second: np.ndarray
    # Each node's latest user, and that one's predecessor: a repeated operation is found there.
    latest_user: np.ndarray
    earlier_user: np.ndarray


class Tape:
    """Node 0 is the number 1. Then come t, mu, the inputs and the state."""

    def __init__(self, n_parameters: int, n_inputs: int, n_dofs: int) -> None:
        self.sizes = n_parameters, n_inputs, n_dofs
        self.count = self.n_leaves = 2 + sum(self.sizes)
        self.nodes = Nodes._make(np.zeros(0, kind) for kind in "BBiiii")
        self._reserve(0)
        self.nodes.ops[: self.count] = LEAF
        self.nodes.kinds[1 : self.count] = np.repeat(
            [TIME, PARAMETERS, TIME, STATE], [1, *self.sizes]
        )
        self.terms: list[tuple[np.ndarray, np.ndarray]] = []
        self.tables: list[np.ndarray] = []
        self.n_terms = self.steps = 0
        self.decide: Callable[[int], bool] = bool
        self.swallowed: RefusalError | None = None
        self.numba_depth = self.vectorize_depth = self.reductions = 0
        # For branches on the state: the regions that are open, and what they have written.
        self.regions: list[Any] = []
        self.journal: list[Any] = []
        self.aliases = Aliases(self)
        self.met_branch = self.frees_loops = self.freed_loop = False
        self._recent_constants = np.zeros(CONSTANT_CACHE, np.int32)
        self._known: dict[Any, Any] = {}

    def __enter__(self) -> "Tape":
        self._outer, active.tape = getattr(active, "tape", None), self
        return self

    def __exit__(self, *_: object) -> None:
        active.tape = self._outer

    def leaves(self) -> list[np.ndarray]:
        """t, mu, the inputs and the state."""
        return np.split(boxed(np.arange(1, self.n_leaves)), np.cumsum([1, *self.sizes[:2]]))

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """The node of each entry. A plain number becomes a constant."""
        if np.iscomplexobj(values):
            raise RefusalError(
                "this operation cannot be traced on complex values; apply it to their real and "
                "imaginary parts"
            )
        flat = np.ascontiguousarray(values, dtype=np.float64).reshape(-1)
        self._reserve(flat.size)
        found = np.empty(flat.size, np.int32)
        self.count = _number(
            self.nodes, self.count, flat.view(np.int64), self._recent_constants, found
        )
        if self.count < 0:
            raise RefusalError(ESCAPED)
        return found.reshape(np.shape(values))

    def apply(self, op: int, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        first = self.numbers(a)
        first, second = np.broadcast_arrays(first, first if b is None else self.numbers(b))
        self._spend(ARRAY_STEPS)
        self._reserve(first.size)
        found = np.empty(first.size, np.int32)
        operands = (np.array(each, order="C").reshape(-1) for each in (first, second))
        self.count = _append(self.nodes, self.count, op, *operands, found)
        return boxed(found.reshape(first.shape))

    def constant(self, value: float) -> int:
        if value not in self._known or value == 0:  # The two zeros are equal as keys.
            self._known[value] = int(self.numbers(np.array(value)))
        return self._known[value]

    def apply_to_one(self, op: int, a: int, b: int) -> int:
        """`apply` for Python loops, without NumPy's overhead."""
        self._spend(1)
        if (node := self._known.get((op, a, b))) is None:
            node = self._known[op, a, b] = self.count
            self._reserve(1)
            ops, kinds, first, second = self._views
            ops[node], kinds[node], first[node], second[node] = op, max(kinds[a], kinds[b]), a, b
            self.count += 1
        return node

    def where(self, condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        test, yes, no = np.broadcast_arrays(*map(self.numbers, (condition, a, b)))
        result, differ = np.array(yes), yes != no
        operands = np.stack([each[differ] for each in (test, yes, no)], axis=1).ravel()
        result[differ] = self._with_terms(
            WHERE, np.arange(0, operands.size + 1, 3), operands, np.zeros(operands.size)
        )
        return boxed(result)

    def linear(
        self, indptr: np.ndarray, columns: np.ndarray, weights: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """A constant CSR matrix times the vector `values`."""
        weights = np.array(weights, dtype=np.float64)
        return boxed(self._with_terms(LINEAR, indptr, self.numbers(values)[columns], weights))

    def substitution(self, lower: Any, values: np.ndarray) -> np.ndarray:
        """y = values + lower @ y, for a strictly lower triangular CSR matrix."""
        given, n = self.numbers(values), len(values)
        starts = lower.indptr[:-1]
        operands = np.insert(lower.indices + self.count, starts, given).astype(np.int32)
        weights = np.insert(lower.data, starts, 1.0)
        return boxed(self._with_terms(LINEAR, lower.indptr + np.arange(n + 1), operands, weights))

    def table(self, knots: np.ndarray, values: np.ndarray) -> int:
        entry = np.concatenate([[knots.size], knots, values])
        if (key := entry.tobytes()) not in self._known:
            self._known[key] = sum(table.size for table in self.tables)
            self.tables.append(entry)
        return self._known[key]

    def _with_terms(
        self, op: int, indptr: np.ndarray, operands: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        self._spend(ARRAY_STEPS)
        indptr, size = np.asarray(indptr, dtype=np.int64), len(indptr) - 1
        key = (
            op,
            *(
                hashlib.sha1(np.ascontiguousarray(each).data).digest()
                for each in (indptr, operands, weights)
            ),
        )
        if key not in self._known:
            self._require_room(self.n_terms + operands.size)
            self._reserve(size)
            _append_terms(self.nodes, self.count, op, self.n_terms, indptr, operands)
            self.terms.append((operands, weights))
            self._known[key] = self.count
            self.count, self.n_terms = self.count + size, self.n_terms + operands.size
        return np.arange(self._known[key], self._known[key] + size, dtype=np.int32)

    def _spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > MOST_STEPS:
            raise RefusalError(
                f"the function takes more than the limit of {MOST_STEPS:,} scalar operations, or "
                f"{MOST_STEPS // ARRAY_STEPS:,} array operations; replace the loop by operations "
                "on whole arrays"
            )

    def _reserve(self, extra: int) -> None:
        needed = self.count + extra
        if needed > self.nodes.ops.size:
            self._require_room(needed)
            arrays = list(self.nodes)
            del self.nodes
            self._views: Any = None
            for i, old in enumerate(arrays):  # One at a time, to keep the peak low.
                arrays[i] = np.zeros(2 * needed + 1024, old.dtype)
                arrays[i][: min(self.count, old.size)] = old[: self.count]
            self.nodes, self._views = Nodes._make(arrays), [array.data for array in arrays[:4]]

    @staticmethod
    def _require_room(count: int) -> None:
        require_memory(
            BYTES_PER_NODE * count, f"tracing {count:,} operations", "use a coarser grid"
        )
        if count > MOST_NODES:
            raise RefusalError(
                f"the function takes more than the limit of {MOST_NODES:,} operations"
            )


def tape() -> Tape:
    if getattr(active, "tape", None) is None:
        raise RefusalError(
            "a traced value was used outside its trace, or in another thread; keep the function "
            "free of threads and of stored values"
        )
    return active.tape


def boxed(numbers: Any) -> np.ndarray:
    return np.asarray(np.asarray(numbers, dtype=np.int64) | (BOX << 32)).view(np.float64)


def is_traced(array: np.ndarray) -> bool:
    """Whether a plain array holds a traced entry, or what is left of one."""
    if array.dtype == np.complex128:
        return is_traced(array.real) or is_traced(array.imag)
    if array.dtype != np.float64 or array.size == 0:
        return False
    bits = array.view(np.int64)
    return _holds_box(bits.item(0)) or bool(
        np.any(((bits >> 32) & 0x7FFFFFFF | QUIET) == BOX | QUIET)
    )


def _holds_box(bits: int) -> bool:
    return (bits >> 32) == BOX


@kernel
def _number(
    nodes: Nodes, count: int, bits: np.ndarray, recent: np.ndarray, found: np.ndarray
) -> int:
    """The new count of nodes, or -1 if an entry has been through arithmetic."""
    for i in range(bits.size):
        upper, lower = np.int32(bits[i] >> 32), np.int32(bits[i] & 0xFFFFFFFF)
        if upper == BOX and 0 <= lower < count:
            found[i] = lower
            continue
        if (upper & 0x7FFFFFFF) | QUIET == BOX | QUIET:
            return -1
        place = ((bits[i] * 0x2545F4914F6CDD1D) >> 40) & (recent.size - 1)
        node = recent[place]
        if nodes.ops[node] != CONSTANT or nodes.first[node] != upper or nodes.second[node] != lower:
            node = recent[place] = count
            nodes.ops[node], nodes.first[node], nodes.second[node] = CONSTANT, upper, lower
            count += 1
        found[i] = node
    return count


@exact
def constant_at(nodes: Nodes, node: int) -> float:
    bits = (np.int64(nodes.first[node]) << 32) | (np.int64(nodes.second[node]) & 0xFFFFFFFF)
    return np.int64(bits).view(np.float64)


@kernel
def _append(
    nodes: Nodes, count: int, op: int, first: np.ndarray, second: np.ndarray, found: np.ndarray
) -> int:
    for i in range(found.size):
        a, b = first[i], second[i]
        if op in (ADD, MUL) and a > b:
            a, b = b, a
        # The operand that depends on more has fewer users to search.
        owner = a if (nodes.kinds[a], a) > (nodes.kinds[b], b) else b
        found[i] = _earlier(nodes, owner, op, a, b)
        if found[i] == 0:
            nodes.ops[count], nodes.first[count], nodes.second[count] = op, a, b
            nodes.kinds[count], nodes.earlier_user[count] = (
                nodes.kinds[owner],
                nodes.latest_user[owner],
            )
            found[i] = nodes.latest_user[owner] = count
            count += 1
    return count


@inlined
def _earlier(nodes: Nodes, owner: int, op: int, a: int, b: int) -> int:
    node = nodes.latest_user[owner]
    for _ in range(USERS_SEARCHED):
        if node == 0 or (
            nodes.ops[node] == op and nodes.first[node] == a and nodes.second[node] == b
        ):
            return node
        node = nodes.earlier_user[node]
    return 0


@kernel
def _append_terms(
    nodes: Nodes, count: int, op: int, offset: int, indptr: np.ndarray, operands: np.ndarray
) -> None:
    for row in range(indptr.size - 1):
        node = count + row
        nodes.ops[node] = op
        nodes.first[node], nodes.second[node] = offset + indptr[row], offset + indptr[row + 1]
        for k in range(indptr[row], indptr[row + 1]):
            nodes.kinds[node] = max(nodes.kinds[node], nodes.kinds[operands[k]])
