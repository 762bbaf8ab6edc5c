"""What a way through a branch writes, noted so that it can be undone and merged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .handlers import RefusalError, active
from .tape import boxed

ABSENT = object()


class Spot(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], None]


def is_open() -> bool:
    return bool(getattr(getattr(active, "tape", None), "regions", None))


def note(spot: Spot) -> None:
    active.tape.journal.append((spot, spot.read()))


def note_entries(data: np.ndarray, index: Any = ...) -> None:
    """Call it before any write to an array."""
    if (record := getattr(active, "tape", None)) is not None:
        record.aliases.before_write(data, index, _fill)
    note_own_entries(data, index)


def _fill(data: np.ndarray, node: int) -> None:
    note_own_entries(data)
    data.real[...] = boxed(node)
    if np.iscomplexobj(data):
        data.imag[...] = boxed(node)


def note_own_entries(data: np.ndarray, index: Any = ...) -> None:
    """The same for a write that does not concern the arrays which this one may stand for."""

    def write(values: np.ndarray) -> None:
        if values.dtype != data.dtype:
            raise RefusalError(
                f"the sides of a branch on the state write to an array of {data.dtype}; make that "
                "array float"
            )
        data[index] = values

    if is_open():
        note(Spot(lambda: np.array(data[index]), write))


def note_item(container: dict[Any, Any], key: Any) -> None:
    def write(value: Any) -> None:
        container.pop(key, None) if value is ABSENT else container.__setitem__(key, value)

    note(Spot(lambda: container.get(key, ABSENT), write))


def note_in_list(entries: list[Any], index: int | slice) -> None:
    note(Spot(lambda: entries[index], lambda value: entries.__setitem__(index, value)))
