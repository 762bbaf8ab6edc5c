"""Nested dicts, lists and arrays as C initialisers."""

import textwrap
from typing import Any, NamedTuple

import numpy as np

from fastrom._support.errors import InputError

C_TYPES = {"uint8": "uint8_t", "uint32": "uint32_t", "float32": "float", "float64": "double"}
NON_FINITE_LITERALS = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}
LITERALS_PER_LINE = 8
# Anything smaller is near the underflow of single precision, and is written as 0.
SMALLEST_FLOAT = 1e-37

# A C struct, by field. A value is a number, an array, a `Struct`, `Structs`, or None for NULL.
Struct = dict[str, Any]


class Structs(NamedTuple):
    """An array of structs of one C type."""

    c_type: str
    entries: list[Struct]


class Writer:
    """A writer of initialisers, which gathers the arrays that they point to.

    Each array becomes a static constant in `definitions`, before whatever points to it. Equal
    arrays share one.
    """

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self._names: dict[tuple[str, str], str] = {}  # by the type and the text of the entries

    def initialiser(self, value: Any) -> str:
        """The C text for a `Struct`, or for the value of one of its fields."""
        if value is None:
            return "NULL"
        if isinstance(value, dict):
            fields = [f".{name} = {self.initialiser(field)}" for name, field in value.items()]
            return "{\n" + textwrap.indent(",\n".join(fields), "    ") + "\n}"
        if isinstance(value, Structs):
            entries = [self.initialiser(entry) for entry in value.entries]
            return self._define(value.c_type, ",\n".join(entries))
        if isinstance(value, np.ndarray):
            return self._define(C_TYPES[value.dtype.name], _in_lines(_literals(value.ravel())))
        if isinstance(value, float):
            return _literals(np.array([value]))[0]
        return str(int(value))

    def _define(self, c_type: str, entries: str) -> str:
        """The name of a constant array with these entries. C has no empty ones, so that is NULL."""
        if not entries:
            return "NULL"
        key = (c_type, entries)
        if key not in self._names:
            name = f"array_{len(self._names)}"
            self._names[key] = name
            self.definitions.append(f"static const {c_type} {name}[] = {{\n{entries}\n}};")
        return self._names[key]


def _in_lines(literals: list[str]) -> str:
    starts = range(0, len(literals), LITERALS_PER_LINE)
    return ",\n".join(",".join(literals[start : start + LITERALS_PER_LINE]) for start in starts)


def _literals(values: np.ndarray) -> list[str]:
    """The C literal of each entry of a vector, with all its digits."""
    if values.dtype != np.float32:
        return [NON_FINITE_LITERALS.get(text, text) for text in map(repr, values.tolist())]
    if not np.isfinite(values).all():
        raise InputError("the decoder's weights do not fit single precision; rescale the state")
    return [f"{value:.8e}f" if abs(value) > SMALLEST_FLOAT else "0" for value in values.tolist()]
