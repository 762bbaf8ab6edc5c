"""With a Numba that lacks a private name, fastrom imports and gives the same answers."""

import ast
import importlib
import subprocess
import sys

import numba
import numpy as np
import pytest

import fastrom
from fastrom._programs import arithmetic, codegen, native
from fastrom._programs.operations import BY_NUMBER
from fastrom._support import internals, jit

from .unknown_numba import (
    DOCUMENTED,
    PACKAGE,
    SCOPES,
    defined_name,
    private_names,
    run_trial,
    small_copy,
)

HAS_PIPELINE = numba.__version__.startswith(internals.PIPELINE_RELEASE)


@pytest.fixture(autouse=True)
def no_bytecode(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


@pytest.mark.parametrize("name", private_names(), ids=str)
def test_without(name, tmp_path):
    if name.scope in ("_optimise_once", "_quick_pipeline") and not HAS_PIPELINE:
        pytest.skip("this release of Numba compiles in its own way")
    with small_copy(tmp_path, [name]) as copy:
        run_trial(copy, name)
        assert copy.unavailable


def test_the_installed_numba_lacks_nothing(tmp_path):
    with small_copy(tmp_path) as copy:
        assert copy.dispatching()._packed is not None
        copy.tiles()
        copy.operations()
        copy.native_calls()
        assert copy.unavailable == set()


def names_from_numba(statement):
    for node in ast.walk(statement):
        match node:
            case ast.ImportFrom(str(module), aliases) if module.startswith(("numba", "llvmlite")):
                yield from (*module.split("."), *(each.name for each in aliases))
            case ast.Import(aliases):
                modules = [each.name for each in aliases if each.name.startswith("numba")]
                yield from (part for module in modules for part in module.split("."))
            case ast.Attribute(ast.Name("numba") | ast.Attribute(ast.Name("numba")), name):
                yield name


def test_no_private_name_escapes_the_sweep():
    for path in PACKAGE.rglob("*.py"):
        scopes = SCOPES.get(path.relative_to(PACKAGE).as_posix(), ())
        text = path.read_text("utf-8")
        for statement in ast.parse(text).body if "numba" in text or "llvmlite" in text else ():
            if defined_name(statement) not in scopes:
                assert set(names_from_numba(statement)) <= {"numba", *DOCUMENTED}, path


def test_another_order_of_a_kernels_arguments_is_noticed(tmp_path):
    with small_copy(tmp_path) as copy:
        file = copy.root / "_support/internals.py"
        text = file.read_text("utf-8")
        file.write_text(text.replace("value.size, value.itemsize", "value.itemsize, value.size"))
        assert copy.dispatching()._packed is None


def test_a_later_release_without_its_compiler_class():
    script = """
import numba, numba.core.compiler
numba.version_info = None
del numba.core.compiler.Compiler
import fastrom
print(fastrom.problems.Burgers1D(4).initial_state((1, 0)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[1. 1. 1. 1.]\n"


def test_operations_in_python_agree_with_the_jump_table_also_where_undefined():
    compiled = numba.njit(lambda op, a, b: arithmetic._evaluate(op, a, b, 0.5, 2.0, True))
    in_python = arithmetic._written_in_python()
    values = [0.0, -0.0, 0.3, -0.7, 1.0, -1.0, 2.5, -3.0, 800.0, np.inf, -np.inf, np.nan]
    pairs = [(a, b) for a in values for b in values]
    for op in BY_NUMBER:
        with np.errstate(all="ignore"):
            found = [in_python(op, a, b, 0.5, 2.0, True) for a, b in pairs]
        expected = [compiled(op, a, b) for a, b in pairs]
        np.testing.assert_allclose(found, expected, 2e-14, err_msg=BY_NUMBER[op].value)


def test_without_the_compiler_a_branch_that_is_not_taken_may_be_undefined():
    script = """
import os
os.environ["NUMBA_DISABLE_JIT"] = "1"
import numpy as np, fastrom
def velocity(x, t, mu):
    with np.errstate(all="ignore"):
        return np.where(x > 0, np.log(x) + x**1.5, 0.0) + np.where(x < 9, np.exp(x) - np.exp(x), 1)
model = fastrom.trace(fastrom.FunctionModel(velocity, lambda mu: np.ones(3)), [])
print(model.velocity([-1.0, 0.0, 1.0], 0, []), model.jacobian([-1.0, 0, 1], 0, []).diagonal())
"""
    shown = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script], text=True
    )
    assert shown == "[0. 0. 1.] [0.  0.  2.5]\n"


def test_a_program_whose_machine_code_cannot_be_made_is_interpreted(monkeypatch):
    def refuse(*_):
        raise RuntimeError("typed pointers are not supported")

    monkeypatch.setattr(codegen, "MachineCode", refuse)
    monkeypatch.setattr(native, "SHARE", 0)
    monkeypatch.setattr(internals, "UNAVAILABLE", {})
    model = fastrom.FunctionModel(lambda x, t, mu: np.sin(np.roll(x, 1)), lambda mu: np.arange(9.0))
    found, expected = (
        fastrom.solve(each, [], 0.1, 3, "rk4").states for each in (fastrom.trace(model, []), model)
    )
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert list(internals.UNAVAILABLE) == ["machine code for programs"]


def test_a_caches_stamp_covers_every_file_that_its_kernels_import_from():
    for path in PACKAGE.glob("*/**/*.py"):
        text = path.read_text("utf-8")
        if "jit import" not in text:
            continue
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        module = importlib.import_module(".".join(("fastrom", *parts)))
        used = {
            name
            for value in vars(module).values()
            if hasattr(value, "py_func") or hasattr(value, "_numba_type_")
            if (function := getattr(value, "py_func", value)).__module__ == module.__name__
            for name in function.__code__.co_names
        }
        for node in ast.parse(text).body:
            if isinstance(node, ast.ImportFrom) and used & {each.name for each in node.names}:
                source = importlib.import_module(
                    "." * node.level + (node.module or ""), module.__package__
                )
                if source.__name__.startswith("fastrom."):
                    assert source.__file__ in map(str, jit._sources(parts[0])), (path, source)
