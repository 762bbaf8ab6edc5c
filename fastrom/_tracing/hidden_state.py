"""The variables of a sandbox in which a function could keep something from one call to the next.

These are globals, closure cells, default arguments, attributes, and the entries of containers in
any of them. `record` refuses a function whose result depends on one that it has changed.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

MOST_ENTRIES = 100  # of a list or a deque that are watched


def _ignore(value: Any) -> None:
    """The `write` of a variable that cannot be assigned."""


class Variable(NamedTuple):
    """One watched variable. An entry of a container has the container's name."""

    name: str
    before: Any  # its value when it was copied into the sandbox
    read: Callable[[], Any]
    write: Callable[[Any], Any] = _ignore

    def is_rebound(self) -> bool:
        """Whether it now holds another object, unless that is an equal integer."""
        now = self.read()
        if now is self.before:
            return False
        return not (type(self.before) is int and type(now) is int and now == self.before)

    def is_counter(self) -> bool:
        """Whether it held a plain number, and still does."""
        return type(self.before) in (int, float) and type(self.read()) in (int, float)


class WatchList:
    """All the watched variables of one sandbox."""

    def __init__(self) -> None:
        self._variables: list[Variable] = []
        self._namespaces: list[tuple[dict[str, Any], set[str]]] = []  # with their first names

    def add(
        self, name: str, value: Any, read: Callable[[], Any], write: Callable[[Any], Any] = _ignore
    ) -> None:
        """Watch a variable, and if it holds a container, that one's length and entries."""
        self._variables.append(Variable(name, value, read, write))
        if type(value) not in (list, dict, deque):
            return
        self._variables.append(Variable(name, len(value), partial(len, value)))
        keys = list(value) if isinstance(value, dict) else range(min(len(value), MOST_ENTRIES))
        for key in keys:
            read_entry = partial(_entry_or_none, value, key)
            write_entry = partial(value.__setitem__, key)
            self._variables.append(Variable(name, value[key], read_entry, write_entry))

    def add_name(self, namespace: dict[str, Any], name: str) -> None:
        """Watch one name among a module's globals or an object's attributes."""
        read = partial(namespace.get, name)
        write = partial(namespace.__setitem__, name)
        self.add(name, namespace[name], read, write)

    def add_namespace(self, namespace: dict[str, Any], first_names: set[str]) -> None:
        """Watch an object's attributes for names that appear later."""
        self._namespaces.append((namespace, first_names))

    def changed(self, written_ids: set[int]) -> list[Variable]:
        """The variables that are new or rebound, or that held an array with one of these ids."""
        new = [
            Variable(name, before=None, read=partial(namespace.get, name))
            for namespace, first_names in self._namespaces
            for name in sorted(namespace.keys() - first_names)
        ]
        return [
            variable
            for variable in self._variables + new
            if id(variable.before) in written_ids or variable.is_rebound()
        ]


def _entry_or_none(container: Any, key: Any) -> Any:
    try:
        return container[key]
    except LookupError:
        return None
