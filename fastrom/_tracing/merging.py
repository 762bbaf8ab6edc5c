"""One value from what the two sides of a branch leave."""

from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np

from . import ufuncs
from .handlers import RefusalError
from .journal import ABSENT
from .scalars import Scalar, as_python
from .standins import kind_of, plain, wrap
from .tape import boxed, tape

NUMBERS = (Scalar, int, float, complex, np.number, np.bool_, np.ndarray)


class Conflict:
    """What differs between the sides and is not a number. It may lie about, but not be used."""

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


def frozen(value: Any) -> Any:
    """A value with its arrays as they are now, before the writes to them are undone."""
    if isinstance(value, np.ndarray):
        return Held(value, np.array(plain(value)))
    if type(value) in (list, tuple) and len(value) <= LONGEST_SEQUENCE:
        return Held(value, [frozen(each) for each in value])
    return value


class Held:
    def __init__(self, value: Any, contents: Any) -> None:
        self.value = value
        self.contents = contents


LONGEST_SEQUENCE = 64


def thawed(value: Any) -> Any:
    return value.value if isinstance(value, Held) else value


def merged(condition: int, a: Any, b: Any, site: Hashable) -> Any:
    """`a` where the node `condition` holds, and `b` elsewhere. Both are `frozen`.

    `site` names the region whose branch this is.
    """
    first, second = thawed(a), thawed(b)
    if second is ABSENT:
        return a
    if first is second:
        return _same_object(condition, a, b, site)
    if first is ABSENT:
        return b
    if type(first) is Scalar and type(second) is Scalar and first.node == second.node:
        return a
    if isinstance(first, NUMBERS) and isinstance(second, NUMBERS):
        return _numbers(condition, a, b, site)
    if (
        type(first) is type(second)
        and isinstance(first, list | tuple)
        and len(first) == len(second)
    ):
        parts = zip(*(getattr(each, "contents", each) for each in (a, b)), strict=True)
        contents = [merged(condition, yes, no, site) for yes, no in parts]
        make = getattr(type(first), "_make", type(first))
        return Held(make(map(thawed, contents)), contents)
    if isinstance(first, str) and isinstance(second, str) and first == second:
        return a
    if first is None or second is None:  # A test with `is` could not be seen.
        Conflict(first, second).refuse()
    return Conflict(first, second)


def _same_object(condition: int, a: Any, b: Any, site: Hashable) -> Any:
    """Each side may have written to it, and a later merge with another object needs both."""
    if not (isinstance(a, Held) and isinstance(b, Held)):
        return a
    if isinstance(a.value, np.ndarray):
        return Held(a.value, entries(condition, a.contents, b.contents))
    if len(a.contents) != len(b.contents):
        return a
    pairs = zip(a.contents, b.contents, strict=True)
    return Held(a.value, [merged(condition, yes, no, site) for yes, no in pairs])


def _numbers(condition: int, a: Any, b: Any, site: Hashable) -> Any:
    sides = thawed(a), thawed(b)
    yes, no = (np.asarray(plain(getattr(each, "contents", each))) for each in (a, b))
    is_array = [isinstance(side, np.ndarray) and side.ndim > 0 for side in sides]
    if all(is_array) and yes.shape != no.shape:
        return Conflict(*sides)
    if not any(is_array) and yes.dtype == no.dtype and yes.tobytes() == no.tobytes():
        return a
    data = np.array(entries(condition, yes, no))
    result = as_python(wrap(data, kind_of(sides)), *sides)
    if not isinstance(result, np.ndarray):
        return result
    tape().aliases.add(site, data, [side for side in sides if isinstance(side, np.ndarray)])
    return Held(result, data.copy())


def entries(condition: int, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    if yes.dtype == no.dtype and yes.shape == no.shape and yes.tobytes() == no.tobytes():
        return yes
    return np.asarray(ufuncs.where(boxed(condition), yes, no))
