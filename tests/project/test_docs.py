"""The examples, docstrings and documented code all run."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest

import fastrom
import fastrom_training

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("name", "needs", "limit"),
    [
        ("fem_reaction", "skfem", 1e-3),
        ("pymor_heat", "pymor", 1e-3),
        ("host_loop", "fastrom", 1e-5),
        ("uncertainty", "fastrom", 1e-3),
        ("fit_flame", "fastrom", 1e-2),
        ("reactor_control", "fastrom", 1e-3),
    ],
)
def test_examples(name, needs, limit, tmp_path, monkeypatch):
    pytest.importorskip(needs)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--samples", "100"])
    assert runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["error"] < limit
    assert (tmp_path / f"{name}.png").exists()
    assert f"figures/{name}.png" in (ROOT / "docs" / "gallery.md").read_text()


def test_the_examples_on_the_plate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, limit in {"kalman_filter": 0.01, "lqr_control": 3e-4, "sobol_indices": 0.02}.items():
        assert runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["error"] < limit
        assert f"figures/{name}.png" in (ROOT / "docs" / "gallery.md").read_text()


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/steps.md"])
def test_documented_code(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(block, names)
        assert names["error"] < 1e-3
    assert names


def test_the_page_on_the_papers_method(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "autoencoder.md").read_text()
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["errors"]["Deep LSPG"] < 0.025
    assert names["errors"]["Deep Galerkin"] < 0.025
    assert names["errors"]["POD"] > 0.1


def test_the_map_of_the_code_names_what_exists():
    places = re.findall(r"`(\S+\.py): (\w+)`", (ROOT / "docs" / "code.md").read_text("utf-8"))
    assert len(places) > 30
    for path, name in places:
        file = ROOT / path if path.startswith("training/") else ROOT / "fastrom" / path
        assert re.search(rf"(def|class) {name}\b", file.read_text("utf-8")), (path, name)


def test_docstring_examples():
    modules = pkgutil.walk_packages(fastrom.__path__, "fastrom.")
    results = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(result.attempted for result in results) > 5
    assert not any(result.failed for result in results)


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    names = [*fastrom.__all__, *fastrom.problems.__all__, *fastrom_training.__all__]
    names.remove("problems")
    assert [name for name in names if not re.search(rf"(?m)^::: \S+\.{name}$", reference)] == []


def test_public_callables_document_every_parameter():
    reference = (ROOT / "docs" / "api.md").read_text()
    missing = []
    for name, members in re.findall(r"::: (\S+)(?:\n.*\n +members: \[(.*)\])?", reference):
        for path in [name, *(f"{name}.{member}" for member in members.split(", ") if member)]:
            found = pkgutil.resolve_name(path)
            text = inspect.getdoc(found) or ""
            takes = inspect.isfunction(found) or "Parameters\n" in text
            heads = " ".join(line.split(" : ")[0] for line in text.split("\n") if line[:1] != " ")
            for parameter in inspect.signature(found).parameters if takes else ():
                if parameter != "self" and not re.search(rf"\b{parameter}\b", heads):
                    missing.append((path, parameter))
            missing += [path] * (not text)
    assert missing == []
