"""Branch blocks: pieces of code that run once for each path through their branches on the state.

What each branch path assigns and writes is saved and undone. At the end, the paths are merged into
choices by the branches' conditions. A path that ends in the user's own `raise` is dropped.
"""

import sys
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from . import journal, merging
from .handlers import ANYTHING, RefusalError, catching_frame, is_deliberate
from .journal import ABSENT, Location
from .tape import active_tape

MOST_PATHS = 256  # through one block


class BranchPath(NamedTuple):
    """What one run of a branch block did, or several runs once they are merged."""

    decisions: list[tuple[int, bool]]  # each condition's node and the side taken, in order
    values: dict[str, Any]  # the block's variables at the end, as `merging.frozen` gives them
    writes: list[tuple[Location, Any]]  # each with its value at the end
    error: BaseException | None  # from the user's own `raise`


class BranchBlock:
    """The driver of one branch block, which assigns the variables `names`. It is used like this:

        block = BranchBlock(names)
        while block.next_path():
            (assign the variables in block.values, which resets them)
            with block:
                (the user's code)
        (assign the variables in block.values, which are now the merged ones)

    `loop` is the `Loop` of which the block is one round, if any. The block stands in the frame that
    is `depth` calls above the constructor.
    """

    def __init__(self, names: tuple[str, ...], loop: Any = None, depth: int = 1) -> None:
        self.names = names
        self.loop = loop
        self.tape = active_tape()
        # The site names the block in every attempt at a trace.
        frame = sys._getframe(depth)
        self.site: Hashable = frame.f_code.co_filename, frame.f_code.co_firstlineno, frame.f_lasti
        # A deferred block runs once, and leaves its branches to the one around it.
        self._is_deferred = self.site in self.tape.aliases.deferred and bool(self.tape.open_blocks)
        self.values: dict[str, Any] = {}
        self._variables_before: dict[str, Any] | None = None
        self._paths: list[BranchPath] = []  # the finished ones
        # Of the path that is running: the decisions it must begin with, and those taken so far.
        self._forced: list[bool] = []
        self.taken: dict[int, bool] = {}
        self._error: BaseException | None = None

    def __enter__(self) -> None:
        if not self._is_deferred:
            self.tape.open_blocks.append(self)

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> bool:
        """End a path. The user's own `raise` behind a branch ends that path alone."""
        if not self._is_deferred:
            self.tape.open_blocks.pop()
        if error is None or not self.taken or not is_deliberate(error):
            return False
        error_names = ANYTHING | {kind.__name__ for kind in type(error).__mro__}
        if catching_frame(sys._getframe(), error_names):
            raise RefusalError(
                "it raises for some states, and an `except` then takes another way; test the value "
                "with `if` or np.where instead"
            )
        self._error = error
        return True

    def decide(self, condition: int) -> bool:
        """The side that this path takes of a branch on the node `condition`. True comes first."""
        for block in self.tape.open_blocks:
            if condition in block.taken:
                return block.taken[condition]
        depth = len(self.taken)
        if depth + len(self._paths) > MOST_PATHS:
            raise RefusalError(
                f"its branches on the state make more than the limit of {MOST_PATHS} paths through "
                f"one piece of code{self._remedy()}"
            )
        side = self._forced[depth] if depth < len(self._forced) else True
        self.taken[condition] = side
        return side

    def _remedy(self) -> str:
        """The end of the message that refuses too many paths."""
        if self.tape.aliases.deferred:
            return (
                ", since an array that a branch picked is written to later; write to it inside "
                "the branch, or pick a copy"
            )
        return (
            "; use np.where, or put the function in a file, where its source can be read. If "
            "that file has changed since it was imported, reload it"
        )

    def next_path(self, variables: dict[str, Any] | None = None) -> bool:
        """Prepare the next path and return True, or merge all paths and return False.

        Without `variables`, it reads the locals of its caller, which must be the user's frame.
        """
        if self._variables_before is None:
            self._variables_before = dict(
                sys._getframe(1).f_locals if variables is None else variables
            )
            self._journal_start = len(self.tape.journal)
            return True
        if not self.taken:  # It met no branch, so there is nothing to merge.
            self._release()
            return False

        self._end_path(sys._getframe(1).f_locals if variables is None else variables)
        self._forced = _next_decisions(list(self.taken.values()))
        self.taken = {}
        self._error = None
        if self._forced:
            before = self._variables_before
            self.values = {name: before[name] for name in self.names if name in before}
            return True
        self._apply(self._merged(self._paths, depth=0))
        self._release()
        return False

    def _end_path(self, variables: dict[str, Any]) -> None:
        """Keep what the path has assigned and written, and undo its writes."""
        saved = self.tape.journal[self._journal_start :]
        del self.tape.journal[self._journal_start :]
        values = {name: merging.frozen(variables.get(name, ABSENT)) for name in self.names}
        writes = [(location, location.read()) for location, _ in saved]
        _undo(saved)
        self._paths.append(BranchPath(list(self.taken.items()), values, writes, self._error))

    def _merged(self, paths: list[BranchPath], depth: int) -> BranchPath:
        """One path with the effect of these, which all share their first `depth` decisions."""
        if len(paths) == 1:
            return paths[0]
        condition = paths[0].decisions[depth][0]
        yes = self._merged([path for path in paths if path.decisions[depth][1]], depth + 1)
        no = self._merged([path for path in paths if not path.decisions[depth][1]], depth + 1)
        if no.error is not None:
            return yes
        if yes.error is not None:
            return no
        if self.loop is not None and (only := self.loop.only_side(yes, no)):
            return only

        locations = [location for location, _ in yes.writes + no.writes]
        after_yes = _values_after(yes, locations)
        after_no = _values_after(no, locations)
        values = {
            name: merging.merged(condition, yes.values[name], no.values[name], self.site)
            for name in self.names
        }
        writes = [
            (location, _merged_write(condition, a, b, self.site))
            for location, a, b in zip(locations, after_yes, after_no, strict=True)
        ]
        return BranchPath(decisions=[], values=values, writes=writes, error=None)

    def _apply(self, path: BranchPath) -> None:
        """Make the merged path's writes, which a block around this one may undo in its turn."""
        if path.error is not None:  # Every path raised.
            raise path.error
        for location, value in path.writes:
            journal.save(location)
            location.write(value)
        self.values = {
            name: merging.thawed(value)
            for name, value in path.values.items()
            if value is not ABSENT
        }

    def _release(self) -> None:
        """Drop the first variables. They include the block before, which would never be freed."""
        self._variables_before = {}
        self._paths.clear()


def over_all_paths(compute: Callable[[], Any]) -> Any:
    """The result of `compute()`, run as a branch block whose site is in the caller."""
    block = BranchBlock(("result",), depth=2)
    variables: dict[str, Any] = {}
    while block.next_path(variables):
        with block:
            variables["result"] = compute()
    return (block.values or variables)["result"]


def _next_decisions(decisions: list[bool]) -> list[bool]:
    """How the next path begins, depth first: the last True turns False. Empty after the last."""
    while decisions and not decisions[-1]:
        decisions.pop()
    if decisions:
        decisions[-1] = False
    return decisions


def _undo(saved: list[tuple[Location, Any]]) -> None:
    for location, before in reversed(saved):
        location.write(before)


def _values_after(path: BranchPath, locations: list[Location]) -> list[Any]:
    """What the locations hold after a path, whose writes are made for this and undone again."""
    saved = []
    for location, value in path.writes:
        saved.append((location, location.read()))
        location.write(value)
    values = []
    for location in locations:
        value = location.read()
        # The entries of an array are read as a copy already.
        values.append(value if type(value) is np.ndarray else merging.frozen(value))
    _undo(saved)
    return values


def _merged_write(condition: int, a: Any, b: Any, site: Hashable) -> Any:
    """What to write to a location that holds `a` if the condition is true, and otherwise `b`."""
    if type(a) is np.ndarray and type(b) is np.ndarray:
        return merging.merged_entries(condition, a, b)
    result = merging.thawed(merging.merged(condition, a, b, site))
    if isinstance(result, merging.Conflict) and isinstance(merging.thawed(a), list):
        result.refuse()
    return result
