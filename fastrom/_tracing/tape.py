"""The record of scalar operations, made while a function runs on stand-ins.

A stand-in is a float64 array in which each traced entry is a signalling NaN that holds a node's
number. NumPy itself therefore does all that only moves data. Arithmetic that is not intercepted
turns such a NaN quiet, which shows.

Such an entry is called boxed. The tape's methods take plain arrays, in which boxed entries and
ordinary numbers may be mixed, and give boxed ones.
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

BOX = 0x7FF5A5A5  # the upper half of a boxed entry's bits; the lower half is the node
QUIET = 0x00080000  # the bit of that half which arithmetic sets in a NaN
MOST_STEPS = 5_000_000  # of work in Python, in scalar operations
ARRAY_STEPS = 50  # An array operation costs this many scalar ones in Python.
MOST_NODES = 2**31 - 1  # Their numbers are int32.
BYTES_PER_NODE = 60
CONSTANT_CACHE = 2**12  # the size of the hash table of recent constants, a power of two
USERS_SEARCHED = 12  # how many of an operand's users are searched for a repeated operation
ESCAPED = (
    "a traced value went through code that fastrom cannot follow, such as a compiled library; "
    "write that part with NumPy operations"
)


class Nodes(NamedTuple):
    """The nodes of a tape. Each array is (node,), with spare room at its end."""

    ops: np.ndarray  # opcodes
    kinds: np.ndarray  # the most variable of what each depends on: PARAMETERS, TIME or STATE
    # Two operands, the upper and lower halves of a constant, or a range of the tape's terms.
    first: np.ndarray
    second: np.ndarray
    # Each node's latest user, and that one's predecessor: a repeated operation is found there.
    latest_user: np.ndarray
    earlier_user: np.ndarray


class Tape:
    """The nodes that one attempt at a trace has recorded, and that attempt's other state.

    Node 0 is the number 1. Then come t, mu, the inputs and the state. These are the leaves. Inside
    `with tape:`, it is the thread's `active_tape()`.
    """

    def __init__(self, n_parameters: int, n_inputs: int, n_dofs: int) -> None:
        self.sizes = n_parameters, n_inputs, n_dofs
        self.n_leaves = 2 + sum(self.sizes)
        self.count = self.n_leaves
        self.nodes = Nodes._make(np.zeros(0, dtype) for dtype in "BBiiii")
        self._reserve(0)
        self.nodes.ops[: self.count] = LEAF
        self.nodes.kinds[1 : self.count] = np.repeat(
            [TIME, PARAMETERS, TIME, STATE], [1, *self.sizes]
        )
        # The operands and weights of LINEAR and WHERE nodes, in the batches in which they came.
        self.terms: list[tuple[np.ndarray, np.ndarray]] = []
        self.n_terms = 0
        self.tables: list[np.ndarray] = []
        self.steps = 0
        self._recent_constants = np.zeros(CONSTANT_CACHE, np.int32)
        # What is recorded already: constants, scalar operations, batches of terms, and tables.
        self._known: dict[Any, Any] = {}

        self.decide: Callable[[int], bool] = bool  # picks the side of a branch on t or mu
        self.swallowed: RefusalError | None = None  # the first refusal inside a user's `try`
        # How many calls of Numba functions and of vectorised ones are in progress.
        self.numba_depth = 0
        self.vectorize_depth = 0

        # For branches on the state.
        self.met_state_branch = False  # outside any branch block, so the source needs rewriting
        self.open_blocks: list[Any] = []  # the branch blocks that are running, outermost first
        self.journal: list[Any] = []  # each location that they wrote, with its value before
        self.aliases = Aliases(self)

        # For loops on the state.
        self.n_long_reductions = 0  # such as a maximum over the mesh
        self.may_drop_loop_tests = False
        self.dropped_loop_test = False

    def __enter__(self) -> "Tape":
        self._outer = getattr(active, "tape", None)
        active.tape = self
        return self

    def __exit__(self, *_: object) -> None:
        active.tape = self._outer

    def leaves(self) -> list[np.ndarray]:
        """The boxed arrays of t, mu, the inputs and the state."""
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
        numbers = np.empty(flat.size, np.int32)
        self.count = _unbox(
            self.nodes, self.count, flat.view(np.int64), self._recent_constants, numbers
        )
        if self.count < 0:
            raise RefusalError(ESCAPED)
        return numbers.reshape(np.shape(values))

    def apply(self, op: int, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        """Record an elementwise operation on one array, or on two that broadcast."""
        first = self.numbers(a)
        second = first if b is None else self.numbers(b)
        first, second = np.broadcast_arrays(first, second)
        self._spend(ARRAY_STEPS)
        self._reserve(first.size)
        results = np.empty(first.size, np.int32)
        operands = (np.array(each, order="C").reshape(-1) for each in (first, second))
        self.count = _append(self.nodes, self.count, op, *operands, results)
        return boxed(results.reshape(first.shape))

    def constant(self, value: float) -> int:
        """The node of one number."""
        if value not in self._known or value == 0:  # The two zeros are equal as keys.
            self._known[value] = int(self.numbers(np.array(value)))
        return self._known[value]

    def apply_to_one(self, op: int, a: int, b: int) -> int:
        """The node of an operation on two nodes. It spares Python loops NumPy's overhead."""
        self._spend(1)
        node = self._known.get((op, a, b))
        if node is None:
            node = self.count
            self._known[op, a, b] = node
            self._reserve(1)
            ops, kinds, first, second = self._views
            ops[node] = op
            kinds[node] = max(kinds[a], kinds[b])
            first[node] = a
            second[node] = b
            self.count += 1
        return node

    def where(self, condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Record `np.where`. An entry whose two sides are the same node needs no new one."""
        test, yes, no = np.broadcast_arrays(*map(self.numbers, (condition, a, b)))
        result = np.array(yes)
        differ = yes != no
        operands = np.stack([each[differ] for each in (test, yes, no)], axis=1).ravel()
        indptr = np.arange(0, operands.size + 1, 3)
        result[differ] = self._with_terms(WHERE, indptr, operands, np.zeros(operands.size))
        return boxed(result)

    def linear(
        self, indptr: np.ndarray, columns: np.ndarray, weights: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Record a constant CSR matrix times the vector `values`."""
        weights = np.array(weights, dtype=np.float64)
        return boxed(self._with_terms(LINEAR, indptr, self.numbers(values)[columns], weights))

    def substitution(self, lower: Any, values: np.ndarray) -> np.ndarray:
        """Record y = values + lower @ y, for a strictly lower triangular CSR matrix."""
        right_side = self.numbers(values)
        starts = lower.indptr[:-1]
        # Entry j of y will be the node `count + j`.
        operands = np.insert(lower.indices + self.count, starts, right_side).astype(np.int32)
        weights = np.insert(lower.data, starts, 1.0)
        indptr = lower.indptr + np.arange(len(values) + 1)
        return boxed(self._with_terms(LINEAR, indptr, operands, weights))

    def table(self, knots: np.ndarray, values: np.ndarray) -> int:
        """Store a table for linear interpolation, and give its offset in the program's tables."""
        entry = np.concatenate([[knots.size], knots, values])
        key = entry.tobytes()
        if key not in self._known:
            self._known[key] = sum(table.size for table in self.tables)
            self.tables.append(entry)
        return self._known[key]

    def forget_users(self) -> None:
        """Free the memory that only recording needs. No operation can be recorded afterwards."""
        self.nodes = self.nodes._replace(
            latest_user=np.zeros(0, np.int32), earlier_user=np.zeros(0, np.int32)
        )

    def _with_terms(
        self, op: int, indptr: np.ndarray, operands: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """A node for each row of terms in CSR form. A batch that is repeated keeps its nodes."""
        self._spend(ARRAY_STEPS)
        indptr = np.asarray(indptr, dtype=np.int64)
        n_rows = len(indptr) - 1
        key = (op, _digest(indptr), _digest(operands), _digest(weights))
        if key not in self._known:
            self._require_room(self.n_terms + operands.size)
            self._reserve(n_rows)
            _append_terms(self.nodes, self.count, op, self.n_terms, indptr, operands)
            self.terms.append((operands, weights))
            self._known[key] = self.count
            self.count += n_rows
            self.n_terms += operands.size
        return np.arange(self._known[key], self._known[key] + n_rows, dtype=np.int32)

    def _spend(self, steps: int) -> None:
        """Count work in Python, and refuse a function that takes too much of it."""
        self.steps += steps
        if self.steps > MOST_STEPS:
            raise RefusalError(
                f"the function takes more than the limit of {MOST_STEPS:,} scalar operations, or "
                f"{MOST_STEPS // ARRAY_STEPS:,} array operations; replace the loop by operations "
                "on whole arrays"
            )

    def _reserve(self, extra: int) -> None:
        """Make room for `extra` more nodes."""
        needed = self.count + extra
        if needed > self.nodes.ops.size:
            self._require_room(needed)
            arrays = list(self.nodes)
            del self.nodes
            self._views: Any = None
            for i, old in enumerate(arrays):  # One at a time, to keep the peak low.
                arrays[i] = np.zeros(2 * needed + 1024, old.dtype)
                arrays[i][: min(self.count, old.size)] = old[: self.count]
            self.nodes = Nodes._make(arrays)
            # Python reads and writes single entries faster through memory views.
            nodes = self.nodes
            self._views = [nodes.ops.data, nodes.kinds.data, nodes.first.data, nodes.second.data]

    @staticmethod
    def _require_room(count: int) -> None:
        """Raise unless this many nodes or terms fit in memory and can be numbered."""
        require_memory(
            BYTES_PER_NODE * count, f"tracing {count:,} operations", "use a coarser grid"
        )
        if count > MOST_NODES:
            raise RefusalError(
                f"the function takes more than the limit of {MOST_NODES:,} operations"
            )


def active_tape() -> Tape:
    """The tape that this thread is recording."""
    if getattr(active, "tape", None) is None:
        raise RefusalError(
            "a traced value was used outside its trace, or in another thread; keep the function "
            "free of threads and of stored values"
        )
    return active.tape


def boxed(numbers: Any) -> np.ndarray:
    """The float64 entries that stand for these nodes."""
    return np.asarray(np.asarray(numbers, dtype=np.int64) | (BOX << 32)).view(np.float64)


def is_traced(array: np.ndarray) -> bool:
    """Whether a plain array holds a traced entry, or what is left of one."""
    if array.dtype == np.complex128:
        return is_traced(array.real) or is_traced(array.imag)
    if array.dtype != np.float64 or array.size == 0:
        return False
    bits = array.view(np.int64)
    if bits.item(0) >> 32 == BOX:  # The first entry usually tells.
        return True
    return bool(np.any(((bits >> 32) & 0x7FFFFFFF | QUIET) == BOX | QUIET))


def _digest(array: np.ndarray) -> bytes:
    return hashlib.sha1(np.ascontiguousarray(array).data).digest()


@kernel
def _unbox(
    nodes: Nodes, count: int, bits: np.ndarray, recent: np.ndarray, numbers: np.ndarray
) -> int:
    """Write each entry's node to `numbers`, and append the constants that are not in `recent`.

    Returns the new count of nodes, or -1 if a boxed entry has been through arithmetic.
    """
    for i in range(bits.size):
        upper = np.int32(bits[i] >> 32)
        lower = np.int32(bits[i] & 0xFFFFFFFF)
        if upper == BOX and 0 <= lower < count:
            numbers[i] = lower
            continue
        if (upper & 0x7FFFFFFF) | QUIET == BOX | QUIET:
            return -1
        bucket = ((bits[i] * 0x2545F4914F6CDD1D) >> 40) & (recent.size - 1)
        node = recent[bucket]
        if nodes.ops[node] != CONSTANT or nodes.first[node] != upper or nodes.second[node] != lower:
            node = count
            recent[bucket] = node
            nodes.ops[node] = CONSTANT
            nodes.first[node] = upper
            nodes.second[node] = lower
            count += 1
        numbers[i] = node
    return count


@exact
def constant_at(nodes: Nodes, node: int) -> float:
    """The value of a CONSTANT node."""
    bits = (np.int64(nodes.first[node]) << 32) | (np.int64(nodes.second[node]) & 0xFFFFFFFF)
    return np.int64(bits).view(np.float64)


@kernel
def _append(
    nodes: Nodes, count: int, op: int, first: np.ndarray, second: np.ndarray, results: np.ndarray
) -> int:
    """Write the node of `op` on each pair of operands to `results`. Returns the new count."""
    for i in range(results.size):
        a = first[i]
        b = second[i]
        if op in (ADD, MUL) and a > b:
            a, b = b, a
        # The operand that depends on more has fewer users to search.
        owner = a if (nodes.kinds[a], a) > (nodes.kinds[b], b) else b
        results[i] = _find_repeat(nodes, owner, op, a, b)
        if results[i] == 0:
            nodes.ops[count] = op
            nodes.first[count] = a
            nodes.second[count] = b
            nodes.kinds[count] = nodes.kinds[owner]
            nodes.earlier_user[count] = nodes.latest_user[owner]
            nodes.latest_user[owner] = count
            results[i] = count
            count += 1
    return count


@inlined
def _find_repeat(nodes: Nodes, owner: int, op: int, a: int, b: int) -> int:
    """The node among the latest users of `owner` that is `op` on a and b, or 0."""
    node = nodes.latest_user[owner]
    for _ in range(USERS_SEARCHED):
        if node == 0:
            return node
        if nodes.ops[node] == op and nodes.first[node] == a and nodes.second[node] == b:
            return node
        node = nodes.earlier_user[node]
    return 0


@kernel
def _append_terms(
    nodes: Nodes, count: int, op: int, offset: int, indptr: np.ndarray, operands: np.ndarray
) -> None:
    """Append a node for each row of `indptr`. The batch's terms start at `offset` on the tape."""
    for row in range(indptr.size - 1):
        node = count + row
        nodes.ops[node] = op
        nodes.first[node] = offset + indptr[row]
        nodes.second[node] = offset + indptr[row + 1]
        for k in range(indptr[row], indptr[row + 1]):
            nodes.kinds[node] = max(nodes.kinds[node], nodes.kinds[operands[k]])
