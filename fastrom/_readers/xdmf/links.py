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
    return _LinkResolver(path, max_bytes).resolve()


class _LinkResolver:
    """Copies the tree of a main file, with what each link points to in the place of the link.

    A link is an XInclude element, or an element with a Reference attribute.
    """

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._main = path
        self._max_bytes = max_bytes
        self._documents: dict[Path, Document] = {}
        self._being_followed: set[Element] = set()  # to notice a cycle
        self._n_elements = 0  # that have been copied
        self._is_merged = False  # whether the includes have been replaced

    def resolve(self) -> Element:
        """Replace the includes in a first pass, and the remaining references in a second."""
        (merged,) = self._copies(self._document(self._main).root, self._main)
        # The main file's references count its elements as they are after the includes.
        self._documents[self._main] = Document(merged)
        self._is_merged = True
        return self._copies(merged, self._main)[0]

    def _document(self, file: Path) -> Document:
        """The tree of a file, which is parsed only once."""
        if file not in self._documents:
            try:
                self._documents[file] = Document(parse(file).getroot())
            except ParseError as error:
                raise FileFormatError(
                    f"{file} is not well-formed XML ({error}); correct it, or write it again"
                ) from error
        return self._documents[file]

    def _copies(self, node: Element, file: Path) -> list[Element]:
        """Copies of what `node`, which is in `file`, stands for: a link's targets, or itself."""
        if _is_xinclude(node, "include"):
            return self._included(node, file)
        if "Reference" in node.attrib and (self._is_merged or file != self._main):
            query = _reference_path(node)
            if targets := self._select(query, file):
                return self._followed(node, targets[:1], file)
            # An included file may point into the main one, which the second pass searches.
            if self._is_merged:
                raise _points_to_nothing(file, query, file)
        return [self._copy(node, file)]

    def _copy(self, node: Element, file: Path) -> Element:
        """A copy of an element that is no link, with the links below it replaced."""
        self._n_elements += 1
        check_size(BYTES_PER_ELEMENT * self._n_elements, self._max_bytes, self._main)
        copy = Element(node.tag, node.attrib)
        copy.text = node.text
        if node.tag == "DataItem":
            copy.attrib.setdefault(ORIGIN, str(file.parent))
        for child in node:
            if _is_xinclude(child, "include") and child.get("parse") == "text":
                included = self._included_text(child, file)
                copy.text = f"{copy.text or ''} {included} {child.tail or ''}"
            else:
                copy.extend(_unwrapped(self._copies(child, file), node.tag))
        return copy

    def _included_text(self, include: Element, file: Path) -> str:
        source = _included_file(include, file)
        if source is None:
            raise _missing(include, file)
        check_size(source.stat().st_size, self._max_bytes, source)
        return source.read_text(include.get("encoding", "utf-8-sig"))

    def _included(self, include: Element, file: Path) -> list[Element]:
        """Copies of the elements that an include points to, or else of those in its fallback."""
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
        """Copies of a link's `targets`, which are in `file`. A cycle is refused."""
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
    """Whether it is XInclude's element `name`, in any namespace, since writers disagree on it."""
    return node.tag.endswith("}" + name)


def _reference_path(node: Element) -> str:
    """The XPath of a reference. It is the attribute or, with Reference="XML", the text."""
    path = node.text if node.get("Reference") == "XML" else node.get("Reference")
    return (path or "").strip()


def _as_xpath(pointer: str) -> str:
    """An include's pointer as an XPath: element(/1/2) is /*[1]/*[2], and none is the root."""
    if not pointer:
        return "/*"
    if match := re.fullmatch(r"xpointer\((.*)\)", pointer, re.DOTALL):
        return match[1].strip()
    if match := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer):
        return re.sub(r"\d+", r"*[\g<0>]", match[1])
    return pointer


def _included_file(include: Element, file: Path) -> Path | None:
    """The file that an include in `file` names, or None if it does not exist."""
    name = include.get("href", "")
    if not name:
        return file
    if "://" in name:
        raise FileFormatError(
            f"{file} includes the address {name!r:.120}, but fastrom reads only files; name a "
            "copy of it by its path"
        )
    return named_file(name, [file.parent]) or named_file(unquote(name), [file.parent])


def _unwrapped(elements: list[Element], parent_tag: str) -> list[Element]:
    """The elements, without the Xdmf and Domain that a file brings if it is included whole."""
    plain = []
    for element in elements:
        if element.tag == "Xdmf" or (element.tag == "Domain" and parent_tag != "Xdmf"):
            plain += _unwrapped(list(element), parent_tag)
        else:
            plain.append(element)
    return plain


def _missing(include: Element, file: Path) -> FileFormatError:
    return FileFormatError(
        f"{file} includes {include.get('href')!r:.120}, which does not exist; put it back"
    )


def _points_to_nothing(file: Path, pointer: str, source: Path) -> FileFormatError:
    where = "it" if source == file else source
    return FileFormatError(f"{file} points to {pointer!r:.120}, which is not in {where}; {REMEDY}")
