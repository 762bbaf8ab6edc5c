"""The source of a function that is running.

A file may have been edited since it was imported, and Python's cache of lines may be older than a
reloaded module. A definition therefore counts only if it compiles to the running code.
"""

import __future__

import ast
import copy
import dis
import linecache
import tokenize
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import CodeType
from typing import Any

FUTURE_FLAGS = __future__.annotations.compiler_flag
JUMPS = {*dis.hasjrel, *dis.hasjabs}


def definition(code: CodeType, names: dict[str, Any]) -> ast.FunctionDef | None:
    """A new syntax tree of a function at the code's own lines, or None. `names` are its globals."""
    if code.co_name.startswith("<"):  # A lambda has no statements.
        return None
    for text in _texts(code.co_filename, names):
        with suppress(SyntaxError, ValueError):
            node = _matching(code, text)
            if node is not None:
                shift = code.co_firstlineno - _first_line(node)
                return ast.increment_lineno(copy.deepcopy(node), shift)
    return None


def line_of(file: str, number: int) -> str:
    """One line of source, for a message. The file comes first, since the cache misses a reload."""
    lines = (_read(file) or "".join(linecache.getlines(file))).split("\n")
    return lines[number - 1].strip() if 0 < number <= len(lines) else ""


def _texts(file: str, names: dict[str, Any]) -> Iterator[str]:
    """The texts that may be the source of a module with this file and these globals."""
    yield "".join(linecache.getlines(file))  # Notebooks keep their cells there.
    yield _read(file)
    loader: Any = getattr(names.get("__spec__"), "loader", None)
    if hasattr(loader, "get_source"):  # as for a module in a zip archive
        with suppress(ImportError, OSError, SyntaxError, ValueError):
            yield loader.get_source(names["__spec__"].name) or ""


def _read(file: str) -> str:
    """The text of a file, or an empty string if it cannot be read."""
    try:
        with tokenize.open(file) as stream:
            return stream.read()
    except (OSError, SyntaxError, ValueError):
        return ""


def _matching(code: CodeType, text: str) -> ast.FunctionDef | None:
    """The definition in a text that compiles to this code, or None."""
    flags = code.co_flags & FUTURE_FLAGS
    for index, node in _definitions(text).get(code.co_name, ()):
        # A notebook compiles each statement alone, which gives slightly different code.
        for statement in None, index:
            compiled = _compiled(text, statement, flags).get((node.name, _first_line(node)))
            if compiled is not None and _is_same(code, compiled, node):
                return node
    return None


@lru_cache(16)
def _parsed(text: str) -> ast.Module:
    return ast.parse(text)


@lru_cache(16)
def _definitions(text: str) -> dict[str, list[tuple[int, ast.FunctionDef]]]:
    """The functions by name, each with the number of the top-level statement that holds it."""
    by_name: dict[str, list[tuple[int, ast.FunctionDef]]] = {}
    for index, statement in enumerate(_parsed(text).body):
        for node in ast.walk(statement):
            if isinstance(node, ast.FunctionDef):
                by_name.setdefault(node.name, []).append((index, node))
    return by_name


@lru_cache(64)
def _compiled(text: str, statement: int | None, flags: int) -> dict[tuple[str, int], CodeType]:
    """The code in one top-level statement or in all, by name and first line."""
    tree = _parsed(text)
    if statement is not None:
        tree = ast.Module([tree.body[statement]], [])
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    module = compile(tree, "<source>", "exec", flags, dont_inherit=True)
    return {(each.co_name, each.co_firstlineno): each for each in nested_code(module)}


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """A code object, and those of all the functions and classes inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _first_line(node: ast.FunctionDef) -> int:
    """The line at which a definition's code starts: that of its first decorator, if any."""
    return min([node.lineno, *(each.lineno for each in node.decorator_list)])


def _is_same(running: CodeType, compiled: CodeType, node: ast.FunctionDef) -> bool:
    """Whether the running code does what the code compiled from `node` does."""
    if not any("@pytest_ar" in each.co_names for each in nested_code(running)):
        return _without_lines(running) == _without_lines(compiled)
    # pytest has replaced the assertions, so only the other lines can be compared.
    skipped = {
        line
        for each in ast.walk(node)
        if isinstance(each, ast.Assert)
        for line in range(each.lineno, (each.end_lineno or each.lineno) + 1)
    }
    return _instructions(running, skipped) == _instructions(compiled, skipped)


def _without_lines(code: CodeType) -> CodeType:
    """The code without its line numbers, which an edit elsewhere in the file would move."""
    constants = tuple(
        _without_lines(each) if isinstance(each, CodeType) else each for each in code.co_consts
    )
    return code.replace(co_consts=constants, co_firstlineno=1, co_linetable=b"")


def _instructions(code: CodeType, skipped: set[int]) -> set[tuple[Any, ...]]:
    """The instructions outside the skipped lines that name something, with their positions."""
    return {
        (each.positions, each.argrepr)
        for part in nested_code(code)
        for each in dis.get_instructions(part)
        if each.argrepr
        and each.argval is not None
        and each.opcode not in JUMPS
        and not isinstance(each.argval, CodeType)
        and each.positions is not None
        and each.positions.lineno not in (None, *skipped)
    }
