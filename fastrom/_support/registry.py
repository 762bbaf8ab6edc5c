"""Tables of interchangeable parts."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import TypeVar

from . import checks

Part = TypeVar("Part")


class Registry(Mapping[str, Part]):
    """Parts by name, each given as "module:attribute" within `package` and imported when used."""

    def __init__(self, kind: str, package: str, /, **places: str) -> None:
        self._kind = kind  # what an error message calls a part, such as "scheme"
        self._package = package
        self._places = places
        self._loaded: dict[str, Part] = {}

    def __getitem__(self, name: str) -> Part:
        if name not in self._loaded:
            module, attribute = self._places[name].split(":")
            self._loaded[name] = getattr(import_module(f"{self._package}.{module}"), attribute)
        return self._loaded[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def choose(self, name: object) -> Part:
        """The part that a user named. An unknown name gets the list of known ones."""
        return self[checks.choice(name, self._kind, self._places)]
