"""A loop that the state ends, unrolled to a fixed number of rounds.

Each round is a region that may clear the loop's flag. A test over the whole mesh, such as the
largest change, would tie every cell to all others. Such a loop may run free instead: it takes all
its rounds, and an entry that still moves then becomes NaN.
"""

import itertools
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from . import journal
from .functions import where_
from .merging import thawed
from .regions import Way
from .scalars import Scalar
from .standins import Array, holds_trace, kind_of, plain
from .tape import tape

MOST_ROUNDS = 60
SETTLED, ROUND_OFF = 1e-7, 1e-13  # of an entry's size now, and in the first round


class Loop:
    def __init__(
        self,
        items: Iterable[Any] | None,
        flag: str,
        names: tuple[str, ...],
        counts: bool,
        must_end: bool,
    ) -> None:
        """`counts` says that the items only count rounds, `must_end` that running out raises."""
        self.items, self.flag, self.names, self.must_end = items, flag, names, must_end
        self.is_capped = items is None or (counts and isinstance(items, range))
        self.values: dict[str, Any] = {}
        self._left = len(items) if isinstance(items, range) else np.inf
        self._reductions, self._is_free, self._has_ended = tape().reductions, False, False
        self._first: dict[str, Any] | None = None
        self._before: dict[str, Any] = {}

    def __iter__(self) -> Iterator[Any]:
        for item in itertools.count() if self.items is None else self.items:
            yield item
            if self._has_ended:
                return

    def choose(self, yes: Way, no: Way) -> Way | None:
        """In a free loop, the side that stays, and in the last round the one that leaves."""
        stays, record = [thawed(way.values[self.flag]) for way in (yes, no)], tape()
        if not all(isinstance(each, bool) for each in stays) or stays[0] == stays[1]:
            return None
        if self._first is None:
            self._is_free = (
                self.is_capped and record.frees_loops and record.reductions > self._reductions
            )
        record.freed_loop |= self._is_free
        return None if not self._is_free else yes if stays[0] == (self._left > 1) else no

    def end_round(self) -> None:
        """Sets `values` to the variables that must be assigned anew."""
        variables, self.values = sys._getframe(1).f_locals, {}
        running, self._left = variables[self.flag], self._left - 1
        self._has_ended = running is False
        if self._has_ended or not (self._is_free or isinstance(running, Scalar)):
            return
        if self._first is None:
            self._first = self._copies(variables)
            if self.is_capped and self._left > MOST_ROUNDS:
                self._left, self.must_end = MOST_ROUNDS, True
        if self._is_free and self._left == 2:
            self._before = self._copies(variables)
        elif self._is_free and self._left == 1:
            for name, before in self._before.items():
                now = variables[name]
                if (
                    name in self._first
                    and np.shape(now) == np.shape(before) == self._first[name].shape
                ):
                    allowed = SETTLED * abs(now) + ROUND_OFF * abs(self._first[name])
                    self._spoil(name, now, abs(now - before) > allowed)
        elif self._left == 0:
            self._has_ended = True
            if self.must_end and not self._is_free:
                for name in self._copies(variables):
                    self._spoil(name, variables[name], running)
                self.values[self.flag] = False

    def _copies(self, variables: dict[str, Any]) -> dict[str, Any]:
        found = {name: variables[name] for name in self.names if name in variables}
        return {
            name: value.copy() if isinstance(value, Array) else value
            for name, value in found.items()
            if isinstance(value, Array | Scalar) and holds_trace(value) and kind_of(value) in "fc"
        }

    def _spoil(self, name: str, value: Any, condition: Any) -> None:
        if isinstance(value, Array) and value.flags.writeable:
            spoilt = plain(where_(condition, np.nan, value))
            journal.note_own_entries(plain(value))
            plain(value)[...] = spoilt
        else:
            self.values[name] = where_(condition, np.nan, value)
