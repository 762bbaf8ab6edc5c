"""Replacing an XDMF file's includes and references by what they stand for."""

import re
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element, ParseError, parse

from fastrom._support.errors import FileFormatError
from fastrom._support.paths import check_size

from .data_items import ORIGIN, named_file
from .xpath import Document, UnsupportedPathError

BYTES_PER_ELEMENT = 1000  # It bounds what includes of includes can grow to.
REMEDY = "write the file whole, or read its HDF5 file with variable="


def whole_document(path: Path, max_bytes: int) -> Element:
    """The root of a copy without links. Only files on this machine are included."""
    return _Links(path, max_bytes).whole()


class _Links:
    def __init__(self, path: Path, max_bytes: int) -> None:
        self._main = path
        self._max_bytes = max_bytes
        self._documents: dict[Path, Document] = {}
        self._being_followed: set[Element] = set()
        self._n_elements = 0
        self._is_merged = False

    def whole(self) -> Element:
        (merged,) = self._copies(self._document(self._main).root, self._main)
        # The main file's references count its elements as they are after the includes.
        self._documents[self._main] = Document(merged)
        self._is_merged = True
        return self._copies(merged, self._main)[0]

    def _document(self, file: Path) -> Document:
        if file not in self._documents:
            try:
                self._documents[file] = Document(parse(file).getroot())
            except ParseError as error:
                raise FileFormatError(
                    f"{file} is not well-formed XML ({error}); correct it, or write it again"
                ) from error
        return self._documents[file]

    def _copies(self, node: Element, file: Path) -> list[Element]:
        """What `node`, which is in `file`, stands for."""
        if _is_xinclude(node, "include"):
            return self._included(node, file)
        if "Reference" in node.attrib and (self._is_merged or file != self._main):
            query = node.text if node.get("Reference") == "XML" else node.get("Reference")
            query = (query or "").strip()
            if targets := self._select(query, file):
                return self._followed(node, targets[:1], file)
            if self._is_merged:
                raise _points_to_nothing(file, query, file)
        return [self._copy(node, file)]

    def _copy(self, node: Element, file: Path) -> Element:
        self._n_elements += 1
        check_size(BYTES_PER_ELEMENT * self._n_elements, self._max_bytes, self._main)
        copy = Element(node.tag, node.attrib)
        copy.text = node.text
        if node.tag == "DataItem":
            copy.attrib.setdefault(ORIGIN, str(file.parent))
        for child in node:
            if _is_xinclude(child, "include") and child.get("parse") == "text":
                copy.text = f"{copy.text or ''} {self._text(child, file)} {child.tail or ''}"
            else:
                copy.extend(_unwrapped(self._copies(child, file), node.tag))
        return copy

    def _text(self, include: Element, file: Path) -> str:
        source = _included_file(include, file)
        if source is None:
            raise _missing(include, file)
        check_size(source.stat().st_size, self._max_bytes, source)
        return source.read_text(include.get("encoding", "utf-8-sig"))

    def _included(self, include: Element, file: Path) -> list[Element]:
        source = _included_file(include, file)
        pointer = include.get("xpointer", "").strip()
        if source is not None and (targets := self._select(_as_xpath(pointer), source)):
            return self._followed(include, targets, source)
        for fallback in include:
            if _is_xinclude(fallback, "fallback"):
                return self._followed(include, list(fallback), file)
        if source is None:
            raise _missing(include, file)
        raise _points_to_nothing(file, pointer, source)

    def _followed(self, link: Element, targets: list[Element], file: Path) -> list[Element]:
        if link in self._being_followed:
            raise FileFormatError(f"a link in {file} leads back to itself; {REMEDY}")
        self._being_followed.add(link)
        copies = [copy for target in targets for copy in self._copies(target, file)]
        self._being_followed.remove(link)
        return copies

    def _select(self, query: str, file: Path) -> list[Element]:
        try:
            return self._document(file).select(query)
        except UnsupportedPathError as error:
            raise FileFormatError(
                f"fastrom cannot follow the pointer {query!r:.120} of {self._main}; use an "
                f"absolute path of names, positions and [@Name='value'] tests, {REMEDY}"
            ) from error


def _is_xinclude(node: Element, name: str) -> bool:
    """Writers disagree on the namespace."""
    return node.tag.endswith("}" + name)


def _as_xpath(pointer: str) -> str:
    if not pointer:
        return "/*"
    if found := re.fullmatch(r"xpointer\((.*)\)", pointer, re.DOTALL):
        return found[1].strip()
    if found := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer):
        return re.sub(r"\d+", r"*[\g<0>]", found[1])
    return pointer


def _included_file(include: Element, file: Path) -> Path | None:
    name = include.get("href", "")
    if not name:
        return file
    if "://" in name:
        raise FileFormatError(
            f"{file} includes the address {name!r:.120}, but fastrom reads only files; name a "
            "copy of it by its path"
        )
    return named_file(name, [file.parent]) or named_file(unquote(name), [file.parent])


def _unwrapped(elements: list[Element], parent: str) -> list[Element]:
    """A file that is included whole brings its own Xdmf and Domain around its grids."""
    plain = []
    for element in elements:
        if element.tag == "Xdmf" or (element.tag == "Domain" and parent != "Xdmf"):
            plain += _unwrapped(list(element), parent)
        else:
            plain.append(element)
    return plain


def _missing(include: Element, file: Path) -> FileFormatError:
    return FileFormatError(
        f"{file} includes {include.get('href')!r:.120}, which does not exist; put it back"
    )


def _points_to_nothing(file: Path, pointer: str, source: Path) -> FileFormatError:
    place = "it" if source == file else source
    return FileFormatError(f"{file} points to {pointer!r:.120}, which is not in {place}; {REMEDY}")
