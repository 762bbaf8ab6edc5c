"""What rewritten code calls, so that its writes to objects can be undone and merged."""

from collections import deque
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from . import journal
from .guards import Guard
from .handlers import RefusalError
from .loops import Loop
from .regions import Region, over_all_ways
from .reports import SILENCE, only_reports
from .standins import Array


class _Noted:
    """An object that is about to have an attribute or an item assigned."""

    __slots__ = ("target",)

    def __init__(self, target: Any) -> None:
        object.__setattr__(self, "target", target)

    def __getattribute__(self, name: str) -> Any:
        return getattr(_target(self), name)

    def __setattr__(self, name: str, value: Any) -> None:
        target = _target(self)
        if isinstance(getattr(target, "__dict__", None), dict):
            journal.note_item(vars(target), name)
        elif hasattr(target, name) and not isinstance(target, Array):
            journal.note(
                journal.Spot(lambda: getattr(target, name), lambda v: setattr(target, name, v))
            )
        setattr(target, name, value)

    def __getitem__(self, key: Any) -> Any:
        return _target(self)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(target := _target(self), dict):
            journal.note_item(target, key)
        elif isinstance(target, list):
            journal.note_in_list(
                target, slice(None) if isinstance(key, slice) else key % max(len(target), 1)
            )
        target[key] = value

    def __delitem__(self, key: Any) -> None:
        del _changing(_target(self)).whole()[key]


def _target(noted: _Noted) -> Any:
    return object.__getattribute__(noted, "target")


class _Changing:
    """A container whose method is about to change it."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def whole(self) -> Any:
        target = self.target

        def write(contents: list[Any]) -> None:
            target.clear()
            (target.update if isinstance(target, dict) else target.extend)(contents)

        journal.note(
            journal.Spot(
                lambda: list(target.items() if isinstance(target, dict) else target), write
            )
        )
        return target

    def __getattr__(self, name: str) -> Any:
        if isinstance(self.target, list) and name in ("append", "extend"):
            journal.note_in_list(self.target, slice(len(self.target), None))
            return getattr(self.target, name)
        return getattr(self.whole(), name)


def _changing(target: Any) -> Any:
    return _Changing(target) if isinstance(target, list | dict | deque) else target


def _is_report(function: Any) -> bool:
    return function is SILENCE or (isinstance(function, Guard) and only_reports(function.target))


def _message(compute: Callable[[], str]) -> str:
    try:
        return compute()
    except RefusalError:
        return "<traced>"


HELPERS = SimpleNamespace(
    ABSENT=journal.ABSENT,
    Loop=Loop,
    Region=Region,
    changing=_changing,
    is_report=_is_report,
    message=_message,
    noted=_Noted,
    over_all_ways=over_all_ways,
)
