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
    """A new tree of the function, at the code's own lines. `names` are its globals."""
    if code.co_name.startswith("<"):  # A lambda has no statements.
        return None
    for text in _texts(code.co_filename, names):
        with suppress(SyntaxError, ValueError):
            if (found := _matching(code, text)) is not None:
                return ast.increment_lineno(
                    copy.deepcopy(found), code.co_firstlineno - _first_line(found)
                )
    return None


def line_of(file: str, number: int) -> str:
    """For a message. The file comes first, since the cache does not notice a reload."""
    lines = (_read(file) or "".join(linecache.getlines(file))).split("\n")
    return lines[number - 1].strip() if 0 < number <= len(lines) else ""


def _texts(file: str, names: dict[str, Any]) -> Iterator[str]:
    yield "".join(linecache.getlines(file))  # Notebooks keep their cells there.
    yield _read(file)
    loader: Any = getattr(names.get("__spec__"), "loader", None)
    if hasattr(loader, "get_source"):  # as for a module in a zip archive
        with suppress(ImportError, OSError, SyntaxError, ValueError):
            yield loader.get_source(names["__spec__"].name) or ""


def _read(file: str) -> str:
    try:
        with tokenize.open(file) as stream:
            return stream.read()
    except (OSError, SyntaxError, ValueError):
        return ""


def _matching(code: CodeType, text: str) -> ast.FunctionDef | None:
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
    found: dict[str, list[tuple[int, ast.FunctionDef]]] = {}
    for index, statement in enumerate(_parsed(text).body):
        for node in ast.walk(statement):
            if isinstance(node, ast.FunctionDef):
                found.setdefault(node.name, []).append((index, node))
    return found


@lru_cache(64)
def _compiled(text: str, statement: int | None, flags: int) -> dict[tuple[str, int], CodeType]:
    """The code in one top-level statement or in all, by name and first line."""
    tree = _parsed(text)
    if statement is not None:
        tree = ast.Module([tree.body[statement]], [])
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    module = compile(tree, "<source>", "exec", flags, dont_inherit=True)
    return {(each.co_name, each.co_firstlineno): each for each in _nested(module)}


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _first_line(node: ast.FunctionDef) -> int:
    return min([node.lineno, *(each.lineno for each in node.decorator_list)])


def _is_same(running: CodeType, compiled: CodeType, node: ast.FunctionDef) -> bool:
    if not any("@pytest_ar" in each.co_names for each in _nested(running)):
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
    constants = tuple(
        _without_lines(each) if isinstance(each, CodeType) else each for each in code.co_consts
    )
    return code.replace(co_consts=constants, co_firstlineno=1, co_linetable=b"")


def _instructions(code: CodeType, skipped: set[int]) -> set[tuple[Any, ...]]:
    """Those that name a value or an operation, each with its lines and columns."""
    return {
        (each.positions, each.argrepr)
        for part in _nested(code)
        for each in dis.get_instructions(part)
        if each.argrepr
        and each.argval is not None
        and each.opcode not in JUMPS
        and not isinstance(each.argval, CodeType)
        and each.positions is not None
        and each.positions.lineno not in (None, *skipped)
    }
