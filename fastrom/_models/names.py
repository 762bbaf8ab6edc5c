"""The names that a user gives to parameters, inputs and outputs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fastrom._support.errors import InputError


class Names(NamedTuple):
    """Each is empty if those have no names."""

    parameters: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    @staticmethod
    def checked(parameters: Any = None, inputs: Any = None, outputs: Any = None) -> "Names":
        given = {"parameters": parameters, "input_names": inputs, "output_names": outputs}
        names = Names(*(_checked(value, what) for what, value in given.items()))
        everything = [name for group in names for name in group]
        if twice := [name for name in everything if everything.count(name) > 1]:
            raise InputError(f"the name {twice[0]!r} is given twice; make each one different")
        return names

    def of_outputs(self, count: int) -> list[str]:
        if self.outputs and len(self.outputs) != count:
            raise InputError(
                f"output_names has {len(self.outputs)} names, but there are {count} outputs; give "
                "one for each"
            )
        return list(self.outputs) or [f"output {i}" for i in range(count)]


def _checked(value: Any, what: str) -> tuple[str, ...]:
    if value is None:
        return ()
    names = tuple(value) if isinstance(value, list | tuple) else (None,)
    if not all(isinstance(name, str) and name and name.isprintable() for name in names):
        raise InputError(f"{what} must be a list of names, as in ('a', 'b'); got {value!r:.80}")
    return names


def counted(names: tuple[str, ...], count: int | None, what: str) -> Any:
    """How many there are, from their names or their count or both."""
    if names and count not in (None, len(names)):
        raise InputError(f"{what}={count}, but there are {len(names)} names; make them agree")
    return len(names) or count


def in_order(value: Any, names: tuple[str, ...], what: str) -> Any:
    """A mapping's values in the order of `names`. Anything else is left as it is."""
    if not isinstance(value, Mapping):
        return value
    if not names:
        raise InputError(
            f"{what} is a dict, but the model has no such names; give it parameters= or "
            "input_names=, or pass a list"
        )
    if set(value) != set(names):
        raise InputError(f"{what} has the keys {list(value)}; it needs exactly {list(names)}")
    return [value[name] for name in names]
