"""Arrays that a branch on the state has picked.

After `c = a if test else b`, the trace holds `c` as a third array, but the real `c` is `a` or `b`.
That is exact until one of them is written to. A write therefore marks the others as stale. If a
stale value reaches the result, the function is traced again with that branch deferred: the block
around it then runs once for each side, and `c` is the very array on each.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from fastrom._programs.opcodes import ADD, STATE

# A stale node has a kind above STATE, which all that is computed from it inherits.
# The kind tells which site made it stale. The last one serves for all further sites.
FIRST_KIND = STATE + 1
LAST_KIND = 255  # Kinds are bytes.
Writer = Callable[[np.ndarray, int], None]  # fills an array with a node


class _Pick:
    """A merged array, `result`, which in a real run is one of the arrays `sources`."""

    def __init__(self, site: Hashable, result: np.ndarray, sources: list[np.ndarray]) -> None:
        self.site = site
        self.result = weakref.ref(result)
        self.sources = sources
        self.spans = [byte_bounds(source) for source in sources]  # ranges of addresses


class Aliases:
    """The picked arrays of one tape. A site names the branch block that merged the sides."""

    def __init__(self, tape: Any) -> None:
        self.deferred: frozenset[Hashable] = frozenset()  # the sites that do not merge
        self.written: list[Hashable] = []  # the sites whose arrays have been written to
        self.at_fault: set[Hashable] = set()  # those of them that are known to matter
        self._tape = weakref.proxy(tape)
        # Both are keyed by the id of the array that owns the memory.
        self._by_result: dict[int, _Pick] = {}
        self._by_source: dict[int, list[_Pick]] = {}
        self._stale_nodes: dict[tuple[Hashable, bool], int] = {}

    def add(self, site: Hashable, result: np.ndarray, sources: list[np.ndarray]) -> None:
        """Enter a merged array. `result` owns its memory, and stands for one of `sources`."""
        pick = _Pick(site, result, [each.view(np.ndarray) for each in sources])
        self._by_result[id(result)] = pick
        for owner in {id(_owner(each)) for each in sources}:
            self._by_source.setdefault(owner, []).append(pick)

    def before_write(self, data: np.ndarray, index: Any, fill: Writer) -> None:
        """Mark as stale whatever a write to `data[index]` would change in a real run."""
        if not self._by_result:
            return
        owner = _owner(data)
        if id(owner) not in self._by_result and id(owner) not in self._by_source:
            return
        # With a new axis, even a single entry is a view. Any other index gives a copy.
        part = data[(*np.index_exp[index], None)]
        changed = [part if _owner(part) is owner else data]
        seen = set()

        # First come the arrays that the written one may be.
        waiting = changed.copy()
        while waiting:
            pick = self._pick_of(waiting.pop())
            if pick is None or pick in seen:
                continue
            seen.add(pick)
            changed += pick.sources
            for source in pick.sources:
                if self._make_stale(pick, source, fill, is_source=True):
                    waiting.append(source)

        # Then the list grows by those that may be one of these.
        for array in changed:
            for pick, result in self._picks_from(array):
                if pick not in seen:
                    seen.add(pick)
                    self._make_stale(pick, result, fill, is_source=False)
                    changed.append(result)

    def is_stale(self, nodes: np.ndarray) -> bool:
        """Whether one of these nodes, or an earlier write, has put a site at fault."""
        if self.written:
            kind = self._tape.nodes.kinds[nodes].max(initial=0)
            if kind >= FIRST_KIND:
                first = kind - FIRST_KIND
                end = None if kind == LAST_KIND else first + 1
                self.at_fault.update(self.written[first:end])
        return bool(self.at_fault)

    def _pick_of(self, array: np.ndarray) -> _Pick | None:
        """The pick whose result holds this array's memory, or None."""
        owner = _owner(array)
        pick = self._by_result.get(id(owner))
        return pick if pick is not None and pick.result() is owner else None

    def _picks_from(self, array: np.ndarray) -> list[tuple[_Pick, np.ndarray]]:
        """The picks still in use that have a source which overlaps the array, and their results."""
        picks = self._by_source.get(id(_owner(array)), [])
        picks[:] = [pick for pick in picks if pick.result() is not None]
        low, high = byte_bounds(array)
        near = [pick for pick in picks for begin, end in pick.spans if begin < high and low < end]
        overlapping = []
        for pick in near:
            result = pick.result()
            if result is not None and any(np.shares_memory(array, each) for each in pick.sources):
                overlapping.append((pick, result))
        return overlapping

    def _make_stale(self, pick: _Pick, array: np.ndarray, fill: Writer, *, is_source: bool) -> bool:
        """Fill an array with a stale node. Returns False if there was nothing to do."""
        if not array.flags.writeable:
            return False
        if pick.site not in self.written:
            self.written.append(pick.site)
        if array.dtype not in (np.float64, np.complex128):  # It cannot hold a node.
            self.at_fault.add(pick.site)
            return False
        node = self._stale_node(pick.site, is_source)
        if (array.real.view(np.int64) & 0xFFFFFFFF == node).all() and np.isnan(array).all():
            return False
        fill(array, node)
        return True

    def _stale_node(self, site: Hashable, is_source: bool) -> int:
        """The node that marks the stale sources of a site, or its stale results."""
        if (site, is_source) not in self._stale_nodes:
            # No other operation has this operand, so the node is a new one.
            operand = self._tape.constant(-np.pi * 1e-290 * self._tape.count)
            node = self._tape.apply_to_one(ADD, operand, operand)
            self._tape.nodes.kinds[node] = min(FIRST_KIND + self.written.index(site), LAST_KIND)
            self._stale_nodes[site, is_source] = node
        return self._stale_nodes[site, is_source]


def _owner(array: Any) -> Any:
    """The object that owns an array's memory."""
    while getattr(array, "base", None) is not None:
        array = array.base
    return array
