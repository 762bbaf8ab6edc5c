"""The undo log of what a branch path writes to arrays, containers and objects.

Before each write, its location is saved in the tape's journal with the value that it holds. At the
end of the path, the branch block reads the new values for merging, and puts the old ones back.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .handlers import RefusalError, active
from .tape import boxed

ABSENT = object()  # the value of a key or a variable that does not exist


class Location(NamedTuple):
    """Something that can be written to: entries of an array or a container, or an attribute."""

    read: Callable[[], Any]
    write: Callable[[Any], None]


def save(location: Location) -> None:
    """Enter a location and its present value into the journal."""
    active.tape.journal.append((location, location.read()))


def before_array_write(data: np.ndarray, index: Any = ...) -> None:
    """Save `data[index]`, and mark its aliases as stale. Call it before any write to an array."""
    tape = getattr(active, "tape", None)
    if tape is not None:
        tape.aliases.before_write(data, index, _fill)
    save_entries(data, index)


def _fill(data: np.ndarray, node: int) -> None:
    """Set every entry of an array to one node, in a way that can be undone."""
    save_entries(data)
    data.real[...] = boxed(node)
    if np.iscomplexobj(data):
        data.imag[...] = boxed(node)


def save_entries(data: np.ndarray, index: Any = ...) -> None:
    """Save `data[index]` if a branch block is open, and leave the array's aliases alone."""

    def write(values: np.ndarray) -> None:
        if values.dtype != data.dtype:
            raise RefusalError(
                f"the sides of a branch on the state write to an array of {data.dtype}; make that "
                "array float"
            )
        data[index] = values

    tape = getattr(active, "tape", None)
    if tape is not None and tape.open_blocks:
        save(Location(lambda: np.array(data[index]), write))


def save_dict_item(container: dict[Any, Any], key: Any) -> None:
    """Save one item of a dict, which need not exist yet."""

    def write(value: Any) -> None:
        if value is ABSENT:
            container.pop(key, None)
        else:
            container[key] = value

    save(Location(lambda: container.get(key, ABSENT), write))


def save_list_items(entries: list[Any], index: int | slice) -> None:
    save(Location(lambda: entries[index], lambda value: entries.__setitem__(index, value)))


def save_attribute(target: Any, name: str) -> None:
    save(Location(lambda: getattr(target, name), lambda value: setattr(target, name, value)))


def save_container(container: Any) -> None:
    """Save all the contents of a list, a dict or a deque."""
    is_dict = isinstance(container, dict)

    def write(contents: list[Any]) -> None:
        container.clear()
        if is_dict:
            container.update(contents)
        else:
            container.extend(contents)

    save(Location(lambda: list(container.items() if is_dict else container), write))
