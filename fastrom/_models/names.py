"""The names that a user gives to parameters, inputs and outputs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fastrom._support.errors import InputError


class Names(NamedTuple):
    """The names of a model's parameters, inputs and outputs. A group without names is empty."""

    parameters: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    @staticmethod
    def checked(parameters: Any = None, inputs: Any = None, outputs: Any = None) -> "Names":
        """Names from a user's arguments. All must differ, also between the groups."""
        names = Names(
            _checked_group(parameters, "parameters"),
            _checked_group(inputs, "input_names"),
            _checked_group(outputs, "output_names"),
        )
        all_names = names.parameters + names.inputs + names.outputs
        for name in all_names:
            if all_names.count(name) > 1:
                raise InputError(f"the name {name!r} is given twice; make each one different")
        return names

    def of_outputs(self, count: int) -> list[str]:
        """A name for each of `count` outputs. Those without names are numbered."""
        if not self.outputs:
            return [f"output {i}" for i in range(count)]
        if len(self.outputs) != count:
            raise InputError(
                f"output_names has {len(self.outputs)} names, but there are {count} outputs; give "
                "one for each"
            )
        return list(self.outputs)


def _checked_group(value: Any, argument: str) -> tuple[str, ...]:
    if value is None:
        return ()
    if not isinstance(value, list | tuple) or not all(map(_is_name, value)):
        raise InputError(f"{argument} must be a list of names, as in ('a', 'b'); got {value!r:.80}")
    return tuple(value)


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and value != "" and value.isprintable()


def agreed_count(names: tuple[str, ...], count: int | None, argument: str) -> int:
    """The number of `names`. A `count` that the user also gave must agree with it."""
    if count not in (None, len(names)):
        raise InputError(f"{argument}={count}, but there are {len(names)} names; make them agree")
    return len(names)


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
