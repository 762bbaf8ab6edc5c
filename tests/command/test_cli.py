import re
import runpy
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import fastrom
from fastrom._command.main import main

OWN_MODEL = """
import numpy as np
import fastrom

points = np.linspace(0, 1, 20)
model = fastrom.FunctionModel(lambda x, t, mu: -mu[0] * points * x, lambda mu: np.ones(20))
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def command(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()[status]

    return command


def printed_error(text):
    return float(re.findall(r"relative error: (\S+)", text)[0])


def test_the_demo_prints_every_model_and_saves_a_plot(run, tmp_path):
    printed = run("demo")
    errors = dict(re.findall(r"^(\w[\w ]+?) +(\d\.\d\de-\d\d)", printed, re.MULTILINE))
    assert "1.0e-03 is met" in printed
    assert len(errors) == 5
    assert float(errors["Deep LSPG"]) < 1e-3 < 5e-2 < float(errors["POD LSPG"]) < 2e-1
    assert (tmp_path / "fastrom-demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_stages_with_a_users_model(run, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_MODEL)
    (tmp_path / "mus.csv").write_text("rate\n1\n2\n")
    model, time = "--model mine.py:model", "--dt 0.1 --n-steps 10"
    assert "in 3 trajectories" in run(
        f"collect {model} --mu 3 --mu-file mus.csv {time} --output s.h5"
    )
    run(f"train s.h5 {model} --dim 5 --architecture pod --output rom")
    assert "pod, dim 5, 20 unknowns" in run("info rom")
    assert "from [1.0] to [3.0]" in run("info s.h5")
    assert printed_error(run(f"solve rom {model} --mu 1.5 {time} --compare --output x.npz")) < 1e-4
    assert np.load(tmp_path / "x.npz")["states"].shape == (11, 20)
    assert "model of your own" in run(f"solve rom --mu 1.5 {time}", status=1)


def test_info_tells_a_training_error_from_a_cross_validated_one(run):
    from fastrom_training import train

    mus = [(4.5, 0.02), (5.0, 0.03), (5.5, 0.02), (5.0, 0.015), (4.8, 0.022)]
    runs = fastrom.collect(fastrom.problems.Burgers1D(16), mus, dt=0.5, n_steps=5)
    manifolds = {
        "cross-validated": fastrom.pod(runs, 3),
        "training": train(runs, 3, "coordinate", steps=5, progress=False),
    }
    for kind, manifold in manifolds.items():
        interpolant = fastrom.interpolate(manifold, runs)
        interpolant.save("saved")
        assert f"{kind} error" in repr(interpolant)
        assert f"interpolant, {kind} error {interpolant.error:.2e}" in run("info saved")


def test_the_stages_with_training_and_sampling(run, tmp_path):
    model, time = "--model Burgers1D:n=16", "--dt 0.5 --n-steps 20"
    run(f"collect {model} --mu 4.5,0.02 --mu 5,0.02 --mu 5.5,0.02 {time} --output s.h5")
    assert "sampled" in run(f"train s.h5 {model} --dim 2 --steps 500 --hyperreduce --output rom")
    assert printed_error(run(f"solve rom --mu 4.8,0.02 {time} --compare --output x.pvd")) < 0.02
    assert len(list((tmp_path / "x_steps").iterdir())) == 21


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info nothing.h5", "nothing.h5 does not exist"),
        ("solve flame-factored --mu 1,2,3 --dt 1 --n-steps 1", "mu has shape (3,)"),
        ("collect --model Burgers9D --mu 1 --steady --output s.h5", "cannot get a model"),
        ("demo --output nowhere/plot.png", "does not exist"),
    ],
)
def test_errors_are_one_line(run, line, message):
    text = run(line, status=1)
    assert message in text
    assert text.count("\n") == 1


DRIVEN_MODEL = """
import numpy as np
import fastrom

points = np.linspace(0, 1, 60)
model = fastrom.FunctionModel(
    lambda x, t, mu, u: u[0] - mu[0] * points * x**2, lambda mu: np.ones(60), n_inputs=1
)
"""


def test_reduce_solve_and_export_a_driven_model(run, tmp_path):
    (tmp_path / "driven.py").write_text(DRIVEN_MODEL)
    (tmp_path / "u.csv").write_text("feed;t\n0,2;0\n0,8;0,5\n0,4;1\n")
    run(
        "reduce --model driven.py:model --bounds 1,2 --input-bounds -0.1,1 --dt 0.02 --n-steps 50 "
        "--scheme bdf2 --report r.html --output m.fastrom"
    )
    (tmp_path / "driven.py").unlink()
    assert (
        printed_error(run("solve m.fastrom --mu 1.5 --inputs u.csv --compare --output s.npz"))
        < 1e-3
    )
    with np.load(tmp_path / "s.npz") as saved:  # The first unknown is the signal's integral.
        assert saved["states"][-1, 0] == pytest.approx(1.55, abs=3e-3)
    assert "is met" in run("info m.fastrom")
    run("export m.fastrom --probes 0,5 --output c")
    run("export m.fastrom --probes 0,5 --output m.fmu")
    assert (tmp_path / "c" / "rom.h").exists()
    assert b'"u_0"' in zipfile.ZipFile(tmp_path / "m.fmu").read("modelDescription.xml")


def test_from_pvd_runs_to_a_prediction_on_their_mesh(run):
    pyvista = pytest.importorskip("pyvista")
    example = Path(__file__).parents[2] / "examples" / "from_pvd"
    program = runpy.run_path(str(example / "write_runs.py"), run_name="__main__")
    lines = re.findall(r"(?m)^fastrom (.*)", (example / "predict.sh").read_text())
    described, *_ = map(run, lines)
    assert "temperature" in described
    reader = pyvista.get_reader("prediction.pvd")
    reader.set_active_time_point(10)
    found = reader.read()[0]
    np.testing.assert_array_equal(found.cells, program["plate"].cells)
    np.testing.assert_allclose(
        found["temperature"], program["temperature"](1, 0.145, 1.6), atol=0.1
    )
    assert "20 trajectories" in run("convert runs --mu-file parameters.csv --output s.h5")
