"""Merging what the two sides of a branch leave into one value.

Numbers and arrays become `where` nodes, and short lists and tuples are merged entry by entry.
"""

from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np

from . import ufuncs
from .handlers import RefusalError
from .journal import ABSENT
from .scalars import Scalar, as_python
from .standins import kind_of, plain, wrap
from .tape import active_tape, boxed

NUMBERS = (Scalar, int, float, complex, np.number, np.bool_, np.ndarray)
LONGEST_SEQUENCE = 64  # of the lists and tuples whose entries are frozen


class Conflict:
    """Two sides that cannot be merged. A variable may hold this, but any use of it is refused."""

    sides: str

    def __init__(self, a: Any, b: Any) -> None:
        vars(self)["sides"] = f"{a!r:.30} or {b!r:.30}"

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise RefusalError(
            f"a branch on the state chooses {self.sides}, and only numbers and arrays of one shape "
            "can be merged; use the choice inside the branch"
        )

    __getattr__ = __setattr__ = __call__ = __getitem__ = __iter__ = __len__ = __bool__ = refuse
    __eq__ = __ne__ = __hash__ = __array__ = __float__ = __index__ = refuse


class Frozen:
    """An array, list or tuple, with the contents that it had at the end of a branch path."""

    def __init__(self, value: Any, contents: Any) -> None:
        self.value = value  # the object itself, whose identity matters
        self.contents = contents  # a plain copy of an array, or a list of frozen entries


def frozen(value: Any) -> Any:
    """A value with its arrays as they are now, before the writes to them are undone."""
    if isinstance(value, np.ndarray):
        return Frozen(value, np.array(plain(value)))
    if type(value) in (list, tuple) and len(value) <= LONGEST_SEQUENCE:
        return Frozen(value, [frozen(entry) for entry in value])
    return value


def thawed(value: Any) -> Any:
    """The object that `frozen` was given."""
    return value.value if isinstance(value, Frozen) else value


def merged(condition: int, a: Any, b: Any, site: Hashable) -> Any:
    """`a` where the node `condition` holds, and `b` elsewhere. They and the result are `frozen`.

    `site` names the branch block whose branch this is.
    """
    first = thawed(a)
    second = thawed(b)
    if second is ABSENT:
        return a
    if first is second:
        return _merged_contents(condition, a, b, site)
    if first is ABSENT:
        return b
    if type(first) is Scalar and type(second) is Scalar and first.node == second.node:
        return a
    if isinstance(first, NUMBERS) and isinstance(second, NUMBERS):
        return _merged_numbers(condition, a, b, site)
    are_sequences = type(first) is type(second) and isinstance(first, list | tuple)
    if are_sequences and len(first) == len(second):
        pairs = zip(_contents(a), _contents(b), strict=True)
        contents = [merged(condition, yes, no, site) for yes, no in pairs]
        make = getattr(type(first), "_make", type(first))  # A named tuple has `_make`.
        return Frozen(make(map(thawed, contents)), contents)
    if isinstance(first, str) and isinstance(second, str) and first == second:
        return a
    if first is None or second is None:  # A test with `is` could not be seen.
        Conflict(first, second).refuse()
    return Conflict(first, second)


def merged_entries(condition: int, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    """Merge two plain arrays, whose entries may be boxed."""
    if yes.dtype == no.dtype and yes.shape == no.shape and yes.tobytes() == no.tobytes():
        return yes
    return np.asarray(ufuncs.where(boxed(condition), yes, no))


def _contents(value: Any) -> Any:
    return getattr(value, "contents", value)


def _merged_contents(condition: int, a: Any, b: Any, site: Hashable) -> Any:
    """Merge two states of the same object.

    Each side may have written to it, and a later merge with another object needs both.
    """
    if not (isinstance(a, Frozen) and isinstance(b, Frozen)):
        return a
    if isinstance(a.value, np.ndarray):
        return Frozen(a.value, merged_entries(condition, a.contents, b.contents))
    if len(a.contents) != len(b.contents):
        return a
    pairs = zip(a.contents, b.contents, strict=True)
    return Frozen(a.value, [merged(condition, yes, no, site) for yes, no in pairs])


def _merged_numbers(condition: int, a: Any, b: Any, site: Hashable) -> Any:
    """Merge two different numbers or arrays. A new array is entered as an alias of the two."""
    sides = thawed(a), thawed(b)
    yes = np.asarray(plain(_contents(a)))
    no = np.asarray(plain(_contents(b)))
    is_array = [isinstance(side, np.ndarray) and side.ndim > 0 for side in sides]
    if all(is_array) and yes.shape != no.shape:
        return Conflict(*sides)
    if not any(is_array) and yes.dtype == no.dtype and yes.tobytes() == no.tobytes():
        return a
    data = np.array(merged_entries(condition, yes, no))
    result = as_python(wrap(data, kind_of(sides)), *sides)
    if not isinstance(result, np.ndarray):
        return result
    sources = [side for side in sides if isinstance(side, np.ndarray)]
    active_tape().aliases.add(site, data, sources)
    return Frozen(result, data.copy())
