"""The part of XPath that XDMF files use.

ElementTree's own subset has no `self::` and no `or`, and miscounts a position after another test.
"""

import re
from functools import cached_property
from xml.etree.ElementTree import Element

# One step of a path, such as /Grid[@Name="a"][1]: its slashes, its tag and all its predicates.
STEP = re.compile(r"\s*(//?)\s*(\*|[\w.-]+)((?:\s*\[(?:[^\]'\"]|'[^']*'|\"[^\"]*\")*\])*)\s*")
# What is within one pair of brackets. A quoted value may have a bracket in it.
PREDICATE = re.compile(r"\[((?:[^\]'\"]|'[^']*'|\"[^\"]*\")*)\]")
# One test in a predicate, self::Grid or @Name="a", and the word that joins it to the next.
TEST = re.compile(
    r"\s*(?:self::(?P<tag>\w+)|@(?P<key>\w+)\s*=\s*(?P<value>'[^']*'|\"[^\"]*\"))"
    r"\s*(?P<joint>and\b|or\b|$)"
)


class UnsupportedPathError(ValueError):
    """A path is malformed, or uses more of XPath than `Document` knows."""


class Document:
    """An XML tree that is searched many times, and not changed meanwhile."""

    def __init__(self, root: Element) -> None:
        self.root = root
        self._top = Element("document")  # where an absolute path starts
        self._top.append(root)
        self._cache: dict[str, list[Element]] = {}

    def select(self, path: str) -> list[Element]:
        """The elements on an absolute path of `/` and `//` steps, in the order of the file."""
        if path not in self._cache:  # Each step of a long series asks for the same mesh.
            self._cache[path] = self._search(path)
        return self._cache[path]

    @cached_property
    def _positions(self) -> dict[Element, int]:
        return {element: i for i, element in enumerate(self.root.iter())}

    def _search(self, path: str) -> list[Element]:
        """Follow the path from the top, one step at a time."""
        steps = list(STEP.finditer(path))
        if not steps or "".join(step[0] for step in steps) != path:
            raise UnsupportedPathError(path)
        elements = [self._top]
        for step in steps:
            slashes, tag, predicates = step.groups()
            if slashes == "//":
                elements = list({inner for element in elements for inner in element.iter()})
            elements = [
                child for parent in elements for child in _children(parent, tag, predicates)
            ]
        return sorted(elements, key=self._positions.__getitem__)


def _children(parent: Element, tag: str, predicates: str) -> list[Element]:
    """The children with this tag that pass each predicate. A position counts those still left."""
    children = [child for child in parent if tag in ("*", child.tag)]
    for predicate in map(str.strip, PREDICATE.findall(predicates)):
        if predicate == "last()":
            children = children[-1:]
        elif predicate.isdecimal():
            children = [child for i, child in enumerate(children, 1) if i == int(predicate)]
        else:
            children = [child for child in children if _holds(predicate, child)]
    return children


def _holds(predicate: str, element: Element) -> bool:
    """Whether an element passes tests of its tag or its attributes, joined by `and` and `or`."""
    tests = list(TEST.finditer(predicate))
    if not tests or "".join(test[0] for test in tests) != predicate:
        raise UnsupportedPathError(predicate)
    alternatives = [True]  # one for each run of tests that `and` joins
    for test in tests:
        if test["tag"]:
            passes = element.tag == test["tag"]
        else:
            passes = element.get(test["key"]) == test["value"][1:-1]
        if not passes:
            alternatives[-1] = False
        if test["joint"] == "or":
            alternatives.append(True)
    return any(alternatives)
