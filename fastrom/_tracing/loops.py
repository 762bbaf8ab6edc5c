"""A loop that the state ends, unrolled to a fixed number of rounds.

Each round is a branch block that may clear the loop's flag. A test over the whole mesh, such as the
largest change, would tie every cell to all others. Such a test may be dropped instead: the loop
takes all its rounds, and an entry that still moves then becomes NaN.
"""

import itertools
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from . import journal
from .branch_blocks import BranchPath
from .functions import where_
from .merging import thawed
from .scalars import Scalar
from .standins import Array, holds_trace, kind_of, plain
from .tape import active_tape

MOST_ROUNDS = 60
# An entry has converged if a round changes it by no more than the sum of these shares.
SETTLED = 1e-7  # of its size now
ROUND_OFF = 1e-13  # of its size in the first round


class Loop:
    """The driver of a rewritten loop that has a test, a `break` or a `return`.

    `items` are those of a `for`, or None for a `while`. `flag` names the variable that is true
    while the loop runs, and `names` are those that it assigns or writes to. `only_counts` says that
    the items only count rounds. `must_end` says that running out of them is an error.
    """

    def __init__(
        self,
        items: Iterable[Any] | None,
        flag: str,
        names: tuple[str, ...],
        *,
        only_counts: bool,
        must_end: bool,
    ) -> None:
        self.items = items
        self.flag = flag
        self.names = names
        self.must_end = must_end
        self.is_capped = items is None or (only_counts and isinstance(items, range))
        self.values: dict[str, Any] = {}  # the variables to assign anew after a round
        self._rounds_left = len(items) if isinstance(items, range) else np.inf
        self._reductions_before = active_tape().n_long_reductions
        self._drops_test = False
        self._has_ended = False
        # The traced variables after the first round that the state could end, and after the one
        # that leaves two more.
        self._first: dict[str, Any] | None = None
        self._previous: dict[str, Any] = {}

    def __iter__(self) -> Iterator[Any]:
        items = itertools.count() if self.items is None else self.items
        for item in items:
            yield item
            if self._has_ended:
                return

    def only_side(self, yes: BranchPath, no: BranchPath) -> BranchPath | None:
        """The one side of a branch that counts, or None if the two are to be merged.

        Of a dropped test, the side that stays counts, and in the last round the one that leaves.
        """
        yes_stays = thawed(yes.values[self.flag])
        no_stays = thawed(no.values[self.flag])
        if not (isinstance(yes_stays, bool) and isinstance(no_stays, bool)):
            return None
        if yes_stays == no_stays:
            return None
        tape = active_tape()
        if self._first is None:
            is_global = tape.n_long_reductions > self._reductions_before
            self._drops_test = self.is_capped and tape.may_drop_loop_tests and is_global
        if not self._drops_test:
            return None
        tape.dropped_loop_test = True
        should_stay = self._rounds_left > 1
        return yes if yes_stays == should_stay else no

    def end_round(self) -> None:
        """Count a round, and set `values`. It reads the locals of its caller, the user's frame."""
        variables = sys._getframe(1).f_locals
        self.values = {}
        running = variables[self.flag]
        self._rounds_left -= 1
        self._has_ended = running is False
        depends_on_state = self._drops_test or isinstance(running, Scalar)
        if self._has_ended or not depends_on_state:
            return
        if self._first is None:
            self._first = self._traced_copies(variables)
            if self.is_capped and self._rounds_left > MOST_ROUNDS:
                self._rounds_left = MOST_ROUNDS
                self.must_end = True
        if self._drops_test and self._rounds_left == 2:
            self._previous = self._traced_copies(variables)
        elif self._drops_test and self._rounds_left == 1:
            self._mark_unconverged(variables, self._first)
        elif self._rounds_left == 0:
            self._has_ended = True
            if self.must_end and not self._drops_test:
                for name in self._traced_copies(variables):
                    self._set_to_nan(name, variables[name], where=running)
                self.values[self.flag] = False

    def _mark_unconverged(self, variables: dict[str, Any], first: dict[str, Any]) -> None:
        """Set to NaN the entries that the latest round still moved."""
        for name, previous in self._previous.items():
            now = variables[name]
            if name in first and np.shape(now) == np.shape(previous) == first[name].shape:
                allowed = SETTLED * abs(now) + ROUND_OFF * abs(first[name])
                self._set_to_nan(name, now, where=abs(now - previous) > allowed)

    def _traced_copies(self, variables: dict[str, Any]) -> dict[str, Any]:
        """Copies of the loop's variables that hold traced real or complex values."""
        copies = {}
        for name in self.names:
            value = variables.get(name)
            if isinstance(value, Array | Scalar) and holds_trace(value) and kind_of(value) in "fc":
                copies[name] = value.copy() if isinstance(value, Array) else value
        return copies

    def _set_to_nan(self, name: str, value: Any, where: Any) -> None:
        """Make a variable NaN under a condition: in place if it can be, or else by `values`."""
        result = where_(where, np.nan, value)
        if isinstance(value, Array) and value.flags.writeable:
            entries = plain(result)
            journal.save_entries(plain(value))
            plain(value)[...] = entries
        else:
            self.values[name] = result
