"""A new strategy, decoder, rule or operation is one definition and one line in a table."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace

import numpy as np

import fastrom
from fastrom._manifolds.decoders import DECODERS
from fastrom._manifolds.decoders.base import Decoder
from fastrom._offline.reduction.strategies import STRATEGIES
from fastrom._offline.reduction.strategies.base import Strategy
from fastrom._online.rules import RULES
from fastrom._online.rules.base import Rule
from fastrom._solvers.full import FullProblem
from tests.helpers import HEAT_MUS, HEAT_TIME, ROOT, Heat


def register(monkeypatch, table, name, part):
    monkeypatch.setattr(table, "_places", {name: "", **table._places})
    monkeypatch.setitem(table._loaded, name, part)


def test_a_strategy(monkeypatch):
    def propose(search):
        task, _, evidence, shortlist = search
        rom = fastrom.ReducedModel(task.model, evidence.modes.manifold(evidence.training, 11))
        shortlist.consider(rom, task.grid, evidence.judge, work=1e-9)

    register(monkeypatch, STRATEGIES, "eleven", Strategy(lambda search: True, propose))
    rom = fastrom.reduce(Heat().model(), [(0.05, 0.2)], **HEAT_TIME, progress=False, max_runs=12)
    assert (rom.manifold.dim, rom.report.met) == (11, True)


@dataclass(frozen=True)
class Sines(Decoder):
    kind = "sines"
    weights: np.ndarray

    @property
    def shape(self):
        return self.weights.shape

    def emit(self, graph, latent):
        return graph.op("Sin", graph.op("MatMul", latent, graph.constant(self.weights.T)))

    def saved(self):
        return {"frequencies": self.weights}

    @staticmethod
    def restored(members, n_dofs, parse):
        return Sines(members["frequencies"])


def test_a_decoder(monkeypatch, tmp_path):
    register(monkeypatch, DECODERS, "sines", Sines)
    model = fastrom.trace(Heat().model(), [0.1])
    linear = fastrom.pod(fastrom.collect(model, HEAT_MUS, **HEAT_TIME), 6)
    manifold = replace(
        linear, decoder=Sines(linear.decoder.basis), architecture="sines", coverage=None
    )
    fastrom.ReducedModel(model, manifold).save(tmp_path / "rom")
    found = fastrom.solve(fastrom.load(tmp_path / "rom"), [0.1], **HEAT_TIME)
    assert fastrom.relative_error(found, fastrom.solve(model, [0.1], **HEAT_TIME)) < 5e-3


@dataclass(frozen=True, eq=False)
class Decaying(Rule):
    kind = "decaying"

    def problem(self, cases):
        law = fastrom.FunctionModel(
            lambda z, t, mu: mu[0] - z, lambda mu: np.zeros(self.manifold.dim)
        )
        return FullProblem(law, cases[0])

    def saved(self):
        return {"projection": self.name}, {}

    @staticmethod
    def restored(saved, model, manifold, layout, device):
        return Decaying(model, manifold, layout, name="decaying")


def test_a_rule(monkeypatch, tmp_path):
    register(monkeypatch, RULES, "decaying", Decaying)
    model = fastrom.trace(Heat().model(), [0.1])
    manifold = replace(fastrom.pod(fastrom.collect(model, HEAT_MUS, **HEAT_TIME), 2), coverage=None)
    fastrom.ReducedModel.of(Decaying(model, manifold, model.layout(30), name="decaying")).save(
        tmp_path / "rom"
    )
    rom = fastrom.load(tmp_path / "rom")
    stepper = fastrom.Stepper(rom, [0.1])
    stepper.step(1.0)
    np.testing.assert_allclose([stepper.latent, fastrom.solve(rom, [0.1], 1.0, 1).latent[-1]], 0.05)


def test_an_operation(tmp_path):
    shutil.copytree(
        ROOT / "fastrom",
        tmp_path / "fastrom",
        ignore=shutil.ignore_patterns("__pycache__", "_shipped"),
    )
    file = tmp_path / "fastrom/_programs/operations.py"
    line = '    "ENTR": _define(99, "entr", "-a * log(a)", "-1 - log(a)"),\n'
    file.write_text(file.read_text().replace('    "SIN":', line + '    "SIN":'))
    check = """
import numpy as np, scipy.special, fastrom
from fastrom._programs.arithmetic import c_cases
model = fastrom.FunctionModel(lambda x, t, mu: scipy.special.entr(x), lambda mu: [0.5])
model = fastrom.trace(model, [])
print(model.programs["velocity"].ops.tolist(), end=" ")
print(model.jacobian([1.0], 0, [])[0, 0], "case 99" in c_cases())
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(tmp_path)}
    shown = subprocess.check_output(
        [sys.executable, "-c", check], cwd=tmp_path, env=environment, text=True
    )
    assert shown == "[99] -1.0 True\n"
