"""Arrays that a branch on the state has picked.

After `c = a if test else b`, the trace holds `c` as a third array, but the real `c` is `a` or `b`.
That is exact until one of them is written to. A write therefore marks the others as stale. If a
stale value reaches the result, the function is traced again with that branch deferred: the region
around it then runs once for each side, and `c` is the very array on each.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from fastrom._programs.opcodes import ADD, STATE

# A stale node has a kind above STATE, which all that is computed from it inherits.
FIRST_KIND, LAST_KIND = STATE + 1, 255
Writer = Callable[[np.ndarray, int], None]  # fills an array with a node


class _Pick:
    def __init__(self, site: Hashable, result: np.ndarray, sources: list[np.ndarray]) -> None:
        self.site = site
        self.result = weakref.ref(result)
        self.sources = sources
        self.spans = [byte_bounds(each) for each in sources]


class Aliases:
    """The picks of one tape. A site names the region that merged the sides."""

    def __init__(self, tape: Any) -> None:
        self.deferred: frozenset[Hashable] = frozenset()
        self.written: list[Hashable] = []  # the sites whose arrays have been written to
        self.at_fault: set[Hashable] = set()  # those of them that are known to matter
        self._tape = weakref.proxy(tape)
        # Both are keyed by the id of the array that owns the memory.
        self._by_result: dict[int, _Pick] = {}
        self._by_source: dict[int, list[_Pick]] = {}
        self._stale_nodes: dict[tuple[Hashable, bool], int] = {}

    def add(self, site: Hashable, result: np.ndarray, sources: list[np.ndarray]) -> None:
        """`result` owns its memory, and stands for one of `sources`."""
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
        waiting = changed.copy()
        seen = set()
        while waiting:  # First come the arrays that it may be.
            if (pick := self._pick_of(waiting.pop())) is not None and pick not in seen:
                seen.add(pick)
                changed += pick.sources
                waiting += [each for each in pick.sources if self._mark(pick, each, True, fill)]
        for array in changed:  # Then the list grows by those that may be one of these.
            for pick, result in self._picks_from(array):
                if pick not in seen:
                    seen.add(pick)
                    self._mark(pick, result, False, fill)
                    changed.append(result)

    def is_stale(self, nodes: np.ndarray) -> bool:
        """Whether one of these nodes, or an earlier write, has put a site at fault."""
        if self.written and (kind := self._tape.nodes.kinds[nodes].max(initial=0)) >= FIRST_KIND:
            first = kind - FIRST_KIND
            self.at_fault.update(self.written[first : None if kind == LAST_KIND else first + 1])
        return bool(self.at_fault)

    def _pick_of(self, array: np.ndarray) -> _Pick | None:
        owner = _owner(array)
        pick = self._by_result.get(id(owner))
        return pick if pick is not None and pick.result() is owner else None

    def _picks_from(self, array: np.ndarray) -> list[tuple[_Pick, np.ndarray]]:
        """Those that are still in use, with their results."""
        picks = self._by_source.get(id(_owner(array)), [])
        picks[:] = [pick for pick in picks if pick.result() is not None]
        low, high = byte_bounds(array)
        near = [pick for pick in picks for begin, end in pick.spans if begin < high and low < end]
        return [
            (pick, result)
            for pick in near
            if (result := pick.result()) is not None
            and any(np.shares_memory(array, each) for each in pick.sources)
        ]

    def _mark(self, pick: _Pick, array: np.ndarray, is_source: bool, fill: Writer) -> bool:
        """Make the array stale. Returns False if there was nothing to do."""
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
        if (site, is_source) not in self._stale_nodes:
            # No other operation has this operand, so the node is a new one.
            operand = self._tape.constant(-np.pi * 1e-290 * self._tape.count)
            node = self._tape.apply_to_one(ADD, operand, operand)
            self._tape.nodes.kinds[node] = min(FIRST_KIND + self.written.index(site), LAST_KIND)
            self._stale_nodes[site, is_source] = node
        return self._stale_nodes[site, is_source]


def _owner(array: Any) -> Any:
    while getattr(array, "base", None) is not None:
        array = array.base
    return array
