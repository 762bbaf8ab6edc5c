"""Copies of fastrom for which Numba seems to have lost a private name.

Numba needs its own names, so they cannot be deleted. The copy asks for another name instead, which
is what a release that renames one looks like from outside.

    python -m tests.support.unknown_numba [NAME ...]

compiles and runs the whole library once for each substitute, and once with all of them. It takes a
minute or two for each. Given names, such as LEAN-_nrt, it hides those in turn.
"""

import ast
import importlib
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from llvmlite import ir

import fastrom

PACKAGE = Path(fastrom.__file__).parent
# The definitions that use private names, and the trial below that runs each.
SCOPES = {
    "_support/internals.py": {
        "_accepted": "kernels",
        "_optimise_once": "kernels",
        "_quick_pipeline": "kernels",
        "LEAN": "dispatching",
        "HELPER": "kernels",
        "around_compiling": "kernels",
        "once_for_all_constants": "kernels",
        "for_kernels_only": "kernels",
        "unchecked_entry": "dispatching",
        "native_entry": "dispatching",
        "stamp_cache": "edited_helper",
        "compiler_locks": "kernels",
    },
    "_support/llvm.py": {"MachineCode": "machine_code", "_processor": "machine_code"},
    "_support/tiles.py": {"_emit_tile": "tiles", "_tile": "tiles"},
    "_programs/arithmetic.py": {"_emit": "operations", "_jump_table": "operations"},
    "_programs/native.py": {"_call": "native_calls"},
}
# What Numba documents for its users.
DOCUMENTED = {
    "__version__", "njit", "typeof", "cfunc", "carray", "prange", "extending", "intrinsic",
    "overload", "register_jitable", "is_jitted", "types", "void", "int64", "float64", "UniTuple",
}  # fmt: skip
# Python's, our own, and the instructions of llvmlite's builder, which are LLVM's.
NOT_NUMBAS = {
    "__qualname__", "append", "items", "values", "join", "startswith", "compiled", "number",
    "value", "address", "_arrays", *dir(ir.IRBuilder),
}  # fmt: skip
ROOTS_NOT_NUMBAS = {"ast", "np"}


class Name(NamedTuple):
    file: str
    scope: str
    name: str

    def __str__(self):
        return f"{self.scope}-{self.name}"


def defined_name(statement):
    return getattr(statement, "name", None) or getattr(
        getattr(statement, "targets", [None])[0], "id", None
    )


def _uses(statement):
    """Each name that may be Numba's, with the node and the field that hold it."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Attribute):
            owner = getattr(node.value, "id", None)
            if owner not in ROOTS_NOT_NUMBAS and (owner != "self" or node.attr == "state"):
                yield node.attr, node, "attr"
        elif isinstance(node, ast.ImportFrom):
            yield node.module, node, "module"
            for alias in node.names:
                alias.asname = alias.asname or alias.name
                yield alias.name, alias, "name"
        elif isinstance(node, ast.Dict):
            yield from (
                (key.value, key, "value")
                for key in node.keys
                if hasattr(key, "value") and isinstance(key.value, str)
            )


def private_names():
    found = set()
    for file, scopes in SCOPES.items():
        for statement in ast.parse((PACKAGE / file).read_text("utf-8")).body:
            if (scope := defined_name(statement)) in scopes:
                found |= {Name(file, scope, name) for name, *_ in _uses(statement)}
    return sorted(each for each in found if each.name not in DOCUMENTED | NOT_NUMBAS)


def hide(package, names):
    for file in {each.file for each in names}:
        tree = ast.parse((package / file).read_text("utf-8"))
        for statement in tree.body:
            for name, node, field in list(_uses(statement)):
                if Name(file, defined_name(statement), name) in names:
                    setattr(node, field, f"{name}_is_gone")
        (package / file).write_text(ast.unparse(tree), "utf-8")


HELPER = """
from .._support.jit import inlined

@inlined
def gain(value):
    return {} * value
"""
KERNELS = """
from .._programs.arithmetic import apply
from .._programs.native import call_native
from .._support.jit import kernel

@kernel
def operate(op, a, b, tables):
    return apply(op, a, b, tables, True)

@kernel
def call(address, x):
    return call_native(address, (x, x, x, x, x, x, x.size, x.size))
"""
SCALING = """
from .._support.jit import kernel
from .helper import gain

@kernel
def scale(x, last):
    x[0] = gain(x[0])
    return 1 if x[0] < last else 0
"""
_numbers = itertools.count()


class SmallCopy:
    """The lowest layers under another package name, with a few kernels to try them on."""

    def __init__(self, folder, names):
        self.name = f"fastrom_copy_{next(_numbers)}"
        self.root = folder / self.name
        for path in *PACKAGE.glob("_support/*.py"), *PACKAGE.glob("_programs/*.py"):
            text = path.read_text("utf-8").replace("from fastrom.", f"from {self.name}.")
            self.write(path.relative_to(PACKAGE), text)
        self.write("_trial/helper.py", HELPER.format(2.0))
        self.write("_trial/scaling.py", SCALING)
        self.write("_trial/kernels.py", KERNELS)
        hide(self.root, names)

    def write(self, file, text):
        (self.root / file).parent.mkdir(parents=True, exist_ok=True)
        (self.root / file).write_text(text, "utf-8")

    def module(self, name):
        return importlib.import_module(f"{self.name}.{name}")

    def unload(self):
        for name in [each for each in sys.modules if each.partition(".")[0] == self.name]:
            del sys.modules[name]

    @property
    def unavailable(self):
        return set(self.module("_support.internals").UNAVAILABLE)

    def kernels(self, gain=2.0):
        self.module("_support.llvm")
        x = np.array([3.0])
        assert self.module("_trial.scaling").scale(x, 100.0) == 1
        assert x[0] == 3 * gain

    def edited_helper(self):
        self.kernels()
        self.unload()
        self.write("_trial/helper.py", HELPER.format(12.0))
        self.kernels(12.0)

    def dispatching(self):
        dispatcher, x = self.module("_support.dispatcher"), np.ones(1)
        dispatcher.ITERATIONS_BEFORE_PACKING = 2
        dispatcher.ITERATIONS_BEFORE_COMPILING = 0
        scale = self.module("_support.jit").bind(self.module("_trial.scaling").scale, x, 1e30)
        loop = dispatcher.Dispatcher([scale])
        while loop.run(scale) == dispatcher.AGAIN:
            pass
        assert x[0] == 2.0**100
        return loop

    def machine_code(self):
        """A loop without kernels, which is quicker to try, and needs LLVM all the same."""
        dispatcher = self.module("_support.dispatcher")
        dispatcher.check_calling_convention = dispatcher._table_walker
        dispatcher.ITERATIONS_BEFORE_PACKING = 1
        dispatcher.ITERATIONS_BEFORE_COMPILING = 0
        calls = []
        advance = self.module("_support.jit").Call(lambda: calls.append(0) or int(len(calls) < 9))
        loop = dispatcher.Dispatcher([self.module("_support.jit").Call(int)])
        while loop.run(advance) == dispatcher.AGAIN:
            pass
        assert len(calls) == 9

    def tiles(self):
        rng = np.random.default_rng(0)
        weights, matrix, start = (rng.normal(size=shape) for shape in ((5, 3), (3, 9), (5, 9)))
        out = np.zeros((5, 9))
        self.module("_support.tiles").multiply_rows(weights, matrix, start, out)
        np.testing.assert_allclose(out, start + weights @ matrix, atol=1e-14)

    def operations(self):
        """A few of them, since Numba takes seconds over all as Python code."""
        self.module("_programs.opcodes")  # It needs them all.
        table = self.module("_programs.operations").OPERATIONS
        for name in set(table) - {"ADD", "LESS", "SQRT", "INTERP"}:
            del table[name]
        operate, tables = self.module("_trial.kernels").operate, np.array([2.0, 0, 8, 1, 5])
        assert operate(table["SQRT"].number, 4.0, 4.0, tables) == (2, 0.25, 0)
        assert operate(table["LESS"].number, 1.0, 4.0, tables) == (1, 0, 0)
        assert operate(table["INTERP"].number, 4.0, 0.0, tables) == (3, 0.5, 0)

    def native_calls(self):
        arguments = ", ".join(["double* %x", *["double*"] * 5, "i64", "i64"])
        code = self.module("_support.llvm").MachineCode(
            f"define void @main({arguments}) {{\nentry:\nstore double 7.0, double* %x\nret void }}"
        )
        x = np.zeros(1)
        has_run = self.module("_trial.kernels").call(code.address, x)
        assert x[0] == (7 if has_run else 0)


@contextmanager
def small_copy(folder, names=()):
    copy = SmallCopy(folder, names)
    sys.path.insert(0, str(folder))
    try:
        yield copy
    finally:
        sys.path.remove(str(folder))
        copy.unload()


def run_trial(copy, name):
    getattr(copy, SCOPES[name.file][name.scope])()


WORK = """
import sys
import numpy as np
import fastrom
from fastrom._programs import native
from fastrom._support import dispatcher, internals

native.SHARE = dispatcher.ITERATIONS_BEFORE_COMPILING = 0

def velocity(x, t, mu):
    source = np.interp(x, [0, 1, 3], [0, 2, 1]) + np.where(x > 1, np.sqrt(abs(x)), np.exp(x - 1))
    return 20 * (np.roll(x, 1) - x) - mu[0] * source

plain = fastrom.FunctionModel(velocity, lambda mu: 1 + np.sin(np.linspace(0, 6, 40)))
traced = fastrom.trace(plain, [1.0])
found, expected = (fastrom.solve(each, [1.0], 0.01, 100, "rk4").states for each in (traced, plain))
np.testing.assert_allclose(found, expected, atol=1e-13)
snapshots = fastrom.collect(traced, [[0.5], [1.5]], 0.01, 100)
results = [found, fastrom.solve(traced, [1.0], 0.01, 100).states]
for projection in "lspg", "galerkin":
    rom = fastrom.ReducedModel(traced, fastrom.pod(snapshots, 10), projection)
    rom = fastrom.hyperreduce(rom, snapshots, n_cells=20)
    results += [each.states for each in fastrom.solve_many(rom, [[0.7], [1.0]] * 3, 0.01, 100)]
network = fastrom.pretrained("flame-factored")
results.append(fastrom.solve(network, (3e12, 7000), 1e-4, 100, "bdf2").latent)
np.save(sys.argv[1], np.concatenate([each.ravel() / abs(each).max() for each in results]))
print(sorted(internals.UNAVAILABLE))
"""


def _work(package_folder, result):
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    command = [sys.executable, "-c", WORK, str(result)]
    shown = subprocess.check_output(command, cwd=result.parent, env=environment, text=True)
    return np.load(result), shown.strip()


def _one_for_each_substitute(folder):
    by_effect = {}
    for name in private_names():
        with small_copy(folder, [name]) as copy:
            run_trial(copy, name)
            by_effect.setdefault(frozenset(copy.unavailable), name)
    return by_effect.values()


def main():
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        known = {str(name): name for name in private_names()}
        chosen = [known[each] for each in sys.argv[1:]] or _one_for_each_substitute(folder)
        expected, _ = _work(PACKAGE.parent, folder / "expected.npy")
        for number, names in enumerate([private_names(), *([each] for each in chosen)]):
            package = folder / str(number) / "fastrom"
            shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
            hide(package, names)
            found, missing = _work(package.parent, folder / "found.npy")
            gap = np.abs(found - expected).max()
            print(
                f"{names[0] if number else 'all'}: off by {gap:.1e} without {missing}", flush=True
            )
            assert gap < 1e-10 and missing != "[]"


if __name__ == "__main__":
    main()
