"""What rewritten source calls when it runs.

`rewriting` names the members of `RUNTIME` in its templates, as text. The two proxies here enter a
write to an object into the journal, so that a branch block can undo it and merge it.
"""

from collections import deque
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from . import journal
from .branch_blocks import BranchBlock, over_all_paths
from .guards import Guard
from .handlers import RefusalError
from .loops import Loop
from .reports import SILENCE, only_reports
from .standins import Array


class _AssignmentProxy:
    """An object that is about to have an attribute or an item assigned."""

    __slots__ = ("target",)

    def __init__(self, target: Any) -> None:
        object.__setattr__(self, "target", target)

    def __getattribute__(self, name: str) -> Any:
        return getattr(_target(self), name)

    def __setattr__(self, name: str, value: Any) -> None:
        target = _target(self)
        if isinstance(getattr(target, "__dict__", None), dict):
            journal.save_dict_item(vars(target), name)
        elif hasattr(target, name) and not isinstance(target, Array):
            journal.save_attribute(target, name)
        setattr(target, name, value)

    def __getitem__(self, key: Any) -> Any:
        return _target(self)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        target = _target(self)
        if isinstance(target, dict):
            journal.save_dict_item(target, key)
        elif isinstance(target, list):
            index = slice(None) if isinstance(key, slice) else key % max(len(target), 1)
            journal.save_list_items(target, index)
        target[key] = value  # An array enters its own writes.

    def __delitem__(self, key: Any) -> None:
        del _mutating(_target(self)).saved_whole()[key]


def _target(proxy: _AssignmentProxy) -> Any:
    """The object behind a proxy, which passes every ordinary attribute on."""
    return object.__getattribute__(proxy, "target")


class _MutationProxy:
    """A list, dict or deque whose method is about to change it."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def saved_whole(self) -> Any:
        """The container, once all its contents are in the journal."""
        journal.save_container(self.target)
        return self.target

    def __getattr__(self, name: str) -> Any:
        if isinstance(self.target, list) and name in ("append", "extend"):
            journal.save_list_items(self.target, slice(len(self.target), None))
            return getattr(self.target, name)
        return getattr(self.saved_whole(), name)


def _mutating(target: Any) -> Any:
    """A proxy for a container. Any other object with a method of such a name needs none."""
    return _MutationProxy(target) if isinstance(target, list | dict | deque) else target


def _is_report(function: Any) -> bool:
    """Whether a call of this function can be left out, together with its arguments."""
    return function is SILENCE or (isinstance(function, Guard) and only_reports(function.target))


def _message(compute: Callable[[], str]) -> str:
    """The text of an error, or a placeholder if that cannot be traced."""
    try:
        return compute()
    except RefusalError:
        return "<traced>"


RUNTIME = SimpleNamespace(
    ABSENT=journal.ABSENT,
    BranchBlock=BranchBlock,
    Loop=Loop,
    assigning=_AssignmentProxy,
    is_report=_is_report,
    message=_message,
    mutating=_mutating,
    over_all_paths=over_all_paths,
)
