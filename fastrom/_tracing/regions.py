"""A piece of code that runs once for each way through its branches on the state.

What each way assigns and writes is noted, undone, and at the end merged into choices by the
branches' conditions. A way that ends in the user's own `raise` is dropped.
"""

import sys
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from . import journal, merging
from .handlers import ANYTHING, RefusalError, catching, is_deliberate
from .journal import ABSENT, Spot
from .tape import tape

MOST_WAYS = 256


class Way(NamedTuple):
    decisions: list[tuple[int, bool]]
    values: dict[str, Any]
    writes: list[tuple[Spot, Any]]
    error: BaseException | None


class Region:
    """Used as `while region.again(): with region: ...`, and `values` restored where it is set."""

    def __init__(self, names: tuple[str, ...], loop: Any = None, depth: int = 1) -> None:
        """The region stands in the code that is `depth` calls above."""
        self.names, self.loop, self.record = names, loop, tape()
        frame = sys._getframe(depth)
        self.site: Hashable = frame.f_code.co_filename, frame.f_code.co_firstlineno, frame.f_lasti
        # A deferred region runs once, and leaves its branches to the one around it.
        self._is_deferred = self.site in self.record.aliases.deferred and bool(self.record.regions)
        self.values: dict[str, Any] = {}
        self._start: dict[str, Any] | None = None
        self._ways: list[Way] = []
        self._forced: list[bool] = []
        self.taken: dict[int, bool] = {}
        self._error: BaseException | None = None

    def __enter__(self) -> None:
        if not self._is_deferred:
            self.record.regions.append(self)

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> bool:
        if not self._is_deferred:
            self.record.regions.pop()
        if error is None or not self.taken or not is_deliberate(error):
            return False
        if catching(sys._getframe(), ANYTHING | {kind.__name__ for kind in type(error).__mro__}):
            raise RefusalError(
                "it raises for some states, and an `except` then takes another way; test the value "
                "with `if` or np.where instead"
            )
        self._error = error
        return True

    def decide(self, condition: int) -> bool:
        for region in self.record.regions:
            if condition in region.taken:
                return region.taken[condition]
        depth = len(self.taken)
        if depth + len(self._ways) > MOST_WAYS:
            raise RefusalError(
                f"its branches on the state make more than the limit of {MOST_WAYS} ways through "
                f"one piece of code{self._remedy()}"
            )
        self.taken[condition] = depth >= len(self._forced) or self._forced[depth]
        return self.taken[condition]

    def _remedy(self) -> str:
        if self.record.aliases.deferred:
            return (
                ", since an array that a branch picked is written to later; write to it inside "
                "the branch, or pick a copy"
            )
        return (
            "; use np.where, or put the function in a file, where its source can be read. If "
            "that file has changed since it was imported, reload it"
        )

    def again(self, variables: dict[str, Any] | None = None) -> bool:
        if self._start is None:
            self._start = dict(sys._getframe(1).f_locals if variables is None else variables)
            self._mark = len(self.record.journal)
            return True
        if not self.taken:
            return self._finish()
        self._close(sys._getframe(1).f_locals if variables is None else variables)
        self._forced = list(self.taken.values())
        self.taken, self._error = {}, None
        while self._forced and not self._forced[-1]:
            self._forced.pop()
        if self._forced:
            self._forced[-1] = False
            self.values = {name: self._start[name] for name in self.names if name in self._start}
            return True
        whole = self._joined(self._ways, 0)
        if whole.error is not None:
            raise whole.error
        for spot, value in whole.writes:
            journal.note(spot)
            spot.write(value)
        self.values = {k: merging.thawed(v) for k, v in whole.values.items() if v is not ABSENT}
        return self._finish()

    def _finish(self) -> bool:
        """The variables at its start include the region before it, which would never be freed."""
        self._start = {}
        self._ways.clear()
        return False

    def _close(self, variables: dict[str, Any]) -> None:
        noted = self.record.journal[self._mark :]
        del self.record.journal[self._mark :]
        values = {name: merging.frozen(variables.get(name, ABSENT)) for name in self.names}
        writes = [(spot, spot.read()) for spot, _ in noted]
        for spot, before in reversed(noted):
            spot.write(before)
        self._ways.append(Way(list(self.taken.items()), values, writes, self._error))

    def _joined(self, ways: list[Way], depth: int) -> Way:
        if len(ways) == 1:
            return ways[0]
        condition = ways[0].decisions[depth][0]
        yes, no = (
            self._joined([way for way in ways if way.decisions[depth][1] == side], depth + 1)
            for side in (True, False)
        )
        if yes.error is not None or no.error is not None:
            return no if no.error is None else yes
        if self.loop is not None and (only := self.loop.choose(yes, no)):
            return only
        spots = [spot for way in (yes, no) for spot, _ in way.writes]
        sides = zip(spots, _seen(spots, yes), _seen(spots, no), strict=True)
        return Way(
            [],
            {
                k: merging.merged(condition, yes.values[k], no.values[k], self.site)
                for k in self.names
            },
            [(spot, _written(condition, a, b, self.site)) for spot, a, b in sides],
            None,
        )


def _seen(spots: list[Spot], way: Way) -> list[Any]:
    """What the spots hold after this way."""
    undone = []
    for spot, value in way.writes:
        undone.append((spot, spot.read()))
        spot.write(value)
    found = [merging.frozen(v) if type(v := spot.read()) is not np.ndarray else v for spot in spots]
    for spot, before in reversed(undone):
        spot.write(before)
    return found


def _written(condition: int, a: Any, b: Any, site: Hashable) -> Any:
    if type(a) is np.ndarray and type(b) is np.ndarray:
        return merging.entries(condition, a, b)
    result = merging.thawed(merging.merged(condition, a, b, site))
    if isinstance(result, merging.Conflict) and isinstance(merging.thawed(a), list):
        result.refuse()
    return result


def over_all_ways(compute: Callable[[], Any]) -> Any:
    region = Region(("result",), depth=2)
    variables: dict[str, Any] = {}
    while region.again(variables):
        with region:
            variables["result"] = compute()
    return (region.values or variables)["result"]
