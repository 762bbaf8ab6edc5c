"""A trace follows the code that is running, wherever it came from and whatever it is called."""

import ast
import importlib
import importlib.util
import linecache
import sys
import zipfile

import numpy as np
import pytest

import fastrom
from fastrom._tracing.origins import library_name

N = 12
# Twelve branches have too many ways to trace without the source. No check of a trace reaches the
# threshold, so a wrong gain would pass unseen.
OVEN = """import numpy as np
def velocity(x, t, mu):
    rate = np.zeros(len(x))
    for i in range(len(x)):
        rate[i] = np.sin(mu[0])
        if x[i] > 500:
            rate[i] -= {gain} * (x[i] - 500)
    return rate
"""
CLASSES = """import math
import numpy as np
class Rod:
    LIMIT = 500
    def __init__(self):
        self.__gain = 3.0
    def __call__(self, x, t, mu):
        def rate(value):
            if value > Rod.LIMIT:
                return -self.__gain * value
            return math.exp(-mu[0] * t)
        return np.array([rate(value) for value in x])
velocity = Rod()
"""


def require_same(function, n=N):
    model = fastrom.trace(fastrom.FunctionModel(function, lambda mu: np.ones(n)), [1.0])
    x = np.linspace(900, 100, n)
    np.testing.assert_allclose(model.velocity(x, 0.3, [2.0]), function(x, 0.3, [2.0]), 1e-14)


def imported(path, text, name="oven"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, "utf-8")
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(autouse=True)
def no_bytecode(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


def test_a_reloaded_file(tmp_path):
    for gain in 1.0, 7.0:
        require_same(imported(tmp_path / "oven.py", OVEN.format(gain=gain)).velocity)


def test_a_file_whose_function_was_edited_but_not_reloaded(tmp_path):
    oven = imported(tmp_path / "oven.py", OVEN.format(gain=1.0))
    (tmp_path / "oven.py").write_text(OVEN.format(gain=7.0))
    require_same(oven.velocity, n=3)
    with pytest.raises(fastrom.InputError, match="changed since it was imported, reload it"):
        require_same(oven.velocity)


def test_a_file_that_was_edited_elsewhere(tmp_path):
    oven = imported(tmp_path / "oven.py", OVEN.format(gain=1.0))
    commented = OVEN.format(gain=1.0).replace("        if", "        # a thermostat\n        if")
    (tmp_path / "oven.py").write_text(OVEN.format(gain=7.0) + commented)
    require_same(oven.velocity)


def test_a_refusal_quotes_the_reloaded_line(tmp_path):
    for name in "first", "second":
        text = f"def velocity(x, t, mu):\n    return x[int(x[0])]  # {name}\n"
        with pytest.raises(fastrom.InputError, match=f"oven.py:2 .*# {name}"):
            require_same(imported(tmp_path / "oven.py", text).velocity)


def test_generated_code_that_claims_another_file(tmp_path):
    (tmp_path / "oven.py").write_text(OVEN.format(gain=1.0))
    names = {}
    exec(compile(OVEN.format(gain=7.0), str(tmp_path / "oven.py"), "exec"), names)
    require_same(names["velocity"], n=3)


def test_a_class_from_exec():
    names = {}
    exec(CLASSES, names)
    require_same(names["velocity"], n=3)


def test_a_notebook_cell_that_is_run_again(monkeypatch):
    names, file = {"__name__": "__main__"}, "<cell 1>"
    for gain in 1.0, 7.0:
        text = OVEN.format(gain=gain)
        monkeypatch.setitem(linecache.cache, file, (len(text), None, text.splitlines(True), file))
        for statement in ast.parse(text).body:
            exec(compile(ast.Module([statement], []), file, "exec"), names)
        require_same(names["velocity"])


def test_a_module_in_a_zip_archive(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "code.zip", "w") as archive:
        archive.writestr("zipped_oven.py", OVEN.format(gain=2.0))
    monkeypatch.syspath_prepend(tmp_path / "code.zip")
    require_same(importlib.import_module("zipped_oven").velocity)
    del sys.modules["zipped_oven"]


def test_a_function_whose_assertions_pytest_has_replaced():
    def velocity(x, t, mu):
        rate = np.zeros(len(x))
        for i in range(len(x)):
            assert x[i] < 1e9, "too hot"
            if x[i] > 500:
                rate[i] = np.sqrt(x[i])
        assert rate.shape == x.shape
        return rate

    require_same(velocity)


def test_postponed_annotations(tmp_path):
    text = "from __future__ import annotations\n" + CLASSES.replace("(value):", "(value: Unknown):")
    require_same(imported(tmp_path / "oven.py", text).velocity)


@pytest.mark.parametrize("text", [OVEN.format(gain=2.0), CLASSES], ids=["function", "class"])
@pytest.mark.parametrize(
    "name", ["wave", "code.heat", "random", "logging", "operator", "torch", "cantera.gas", "scipy"]
)
def test_a_module_with_a_librarys_name(name, text, tmp_path):
    module = imported(tmp_path / f"{name.replace('.', '/')}.py", text, name)
    require_same(module.velocity)
    require_same(lambda x, t, mu: module.velocity(x, t, mu))


def test_a_refusal_names_the_line_in_such_a_module(tmp_path):
    text = "def velocity(x, t, mu):\n    x = 2 * x\n    return x[int(x[0])]\n"
    with pytest.raises(fastrom.InputError, match=r"signal\.py:3 "):
        require_same(imported(tmp_path / "signal.py", text, "signal").velocity)


@pytest.mark.parametrize(
    "name",
    ["os", "os.path", "math", "sys", "logging", "collections.abc", "scipy.sparse", "h5py", "tqdm"],
)
def test_the_libraries_themselves_are_known(name):
    module, package = importlib.import_module(name), name.partition(".")[0]
    assert library_name(module) is not None
    for value in vars(module).values():
        if callable(value) and str(getattr(value, "__module__", "")).partition(".")[0] == package:
            assert library_name(value) == package, value
