"""Two rules of style that ruff cannot hold: it takes every package here for a private one."""

import ast

import pytest

from tests.helpers import ROOT

SEARCH = ROOT / "fastrom" / "_offline" / "reduction"  # It is to be replaced.


@pytest.fixture(scope="module")
def nodes():
    """Each node of the library's syntax trees, with its place."""
    found = []
    for path in [*ROOT.glob("fastrom/**/*.py"), *ROOT.glob("training/**/*.py")]:
        if SEARCH not in path.parents:
            name = path.relative_to(ROOT).as_posix()
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                found.append((f"{name}:{getattr(node, 'lineno', 1)}", node))
    return found


def is_packed(node):
    """Whether it is `a, b = f(), g()`, and not an exchange such as `a, b = b, a`."""
    if not isinstance(node, ast.Assign):
        return False
    target = node.targets[0]
    if not (isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple)):
        return False
    return sorted(map(ast.unparse, target.elts)) != sorted(map(ast.unparse, node.value.elts))


def test_every_module_and_class_says_what_it_is(nodes):
    silent = [
        place
        for place, node in nodes
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert silent == []


def test_each_assignment_has_its_own_line(nodes):
    assert [place for place, node in nodes if is_packed(node)] == []
