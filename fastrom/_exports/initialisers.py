"""Nested dicts, lists and arrays as C initialisers."""

import textwrap
from typing import Any, NamedTuple

import numpy as np

from fastrom._support.errors import InputError

C_TYPES = {"uint8": "uint8_t", "uint32": "uint32_t", "float32": "float", "float64": "double"}


class Structs(NamedTuple):
    """An array of structs, each a dict."""

    c_type: str
    entries: list[dict[str, Any]]


class Writer:
    """Arrays become static constants, which come before what points to them."""

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self._names: dict[tuple[str, str], str] = {}

    def initialiser(self, value: Any) -> str:
        if isinstance(value, dict):
            members = (f".{key} = {self.initialiser(each)}" for key, each in value.items())
            return "{\n" + textwrap.indent(",\n".join(members), "    ") + "\n}"
        if isinstance(value, Structs):
            return self._define(value.c_type, ",\n".join(map(self.initialiser, value.entries)))
        if isinstance(value, np.ndarray):
            texts = _literals(value.ravel())
            lines = (",".join(texts[first : first + 8]) for first in range(0, len(texts), 8))
            return self._define(C_TYPES[value.dtype.name], ",\n".join(lines))
        if isinstance(value, float):
            return _literals(np.array([value]))[0]
        return "NULL" if value is None else str(int(value))

    def _define(self, c_type: str, body: str) -> str:
        if not body:
            return "NULL"
        if (c_type, body) not in self._names:
            name = self._names[c_type, body] = f"array_{len(self._names)}"
            self.definitions.append(f"static const {c_type} {name}[] = {{\n{body}\n}};")
        return self._names[c_type, body]


def _literals(values: np.ndarray) -> list[str]:
    if values.dtype == np.float32:
        if not np.isfinite(values).all():
            raise InputError("the decoder's weights do not fit single precision; rescale the state")
        return [f"{value:.8e}f" if abs(value) > 1e-37 else "0" for value in values.tolist()]
    special = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}
    return [special.get(text, text) for text in map(repr, values.tolist())]
