"""Exports of what `reduce` returns, in C, in FMI hosts, for other platforms and in a browser."""

import json
import os
import re
import shutil
import subprocess
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import fastrom
from fastrom._command.main import main

from .exported import Instance, compile_c, library_of

MU, X = (0.8, 1.7), np.linspace(0, 1, 12)


@pytest.fixture(scope="module")
def projected():
    """Too small to gain from a sample, and with a fast start."""
    model = fastrom.FunctionModel(
        lambda u, t, mu: 9 * mu[0] * np.diff(np.pad(u, 1, "edge"), 2) - mu[1] * u**2,
        lambda mu: 1 + 9 * np.exp(-30 * (X - 0.5) ** 2),
        outputs=np.eye(12)[[3, 6]],
        parameters=("conductivity", "loss"),
        output_names=("mean", "sensor <b>"),
    )
    return fastrom.reduce(
        model,
        [(0.5, 1.5), (1, 2)],
        0.002,
        600,
        "bdf2",
        time_budget=600,
        progress=False,
        max_runs=30,
    )


def stepped(rom):
    """The outputs at t = 1.2, after the steps that an export takes."""
    return fastrom.solve(rom, MU, tolerance=1e-10).outputs[-1]


def test_a_fitted_rule_in_c_is_that_of_python(fitted, driven, tmp_path, rng):
    steps, inputs = rng.uniform(0.002, 0.03, 40), rng.random((40, 1))
    for rom, name in (fitted, "plain"), (driven, "driven"):
        instance = Instance(library_of(rom, tmp_path / name, probes=slice(40)), MU)
        stepper, expected = fastrom.Stepper(rom, MU), []
        for dt, u in zip(steps, inputs, strict=True):
            stepper.step(dt, inputs=u if rom is driven else None)
            expected.append(stepper.state)
        np.testing.assert_allclose(instance.run(steps, 40, inputs), expected, rtol=0, atol=1e-9)
        assert instance("error_estimate") == pytest.approx(stepper.error_estimate, 1e-6)


@pytest.mark.parametrize("kind", ["fitted", "projected"])
def test_an_fmu_has_the_users_names_and_runs_without_a_warning(kind, request, tmp_path):
    rom, path, log = request.getfixturevalue(kind), str(tmp_path / "rom.fmu"), []
    fastrom.export_fmu(rom, path, scheme="bdf2")
    assert validate_fmu(path) == []
    assert float(fmpy.read_model_description(path).defaultExperiment.stopTime) == pytest.approx(
        1.2, 1e-12
    )
    call = {
        "start_values": {"conductivity": MU[0], "loss": MU[1]},
        "logger": lambda *entry: log.append(entry),
    }
    whole, fine = (fmpy.simulate_fmu(path, output_interval=dt, **call) for dt in (1.2, 1.2 / 500))
    np.testing.assert_allclose(list(whole[-1])[1:], stepped(rom), 1e-5)
    np.testing.assert_allclose(fine["sensor <b>"][-1], stepped(rom)[1], 2e-3)
    assert log == []


def test_a_late_start_and_the_stop_time(projected, tmp_path):
    fastrom.export_fmu(projected, path := str(tmp_path / "rom.fmu"))
    about = fmpy.read_model_description(path)
    fmu = fmpy.instantiate_fmu(
        fmpy.extract(path, tmp_path / "files"), about, logger=lambda *_: None
    )
    fmu.setupExperiment(startTime=0.8, stopTime=0.9)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    fmu.doStep(0.8, 0.1)
    np.testing.assert_allclose(
        fmu.getReal([2, 3]), fastrom.solve(projected, (1, 1.5)).outputs[50], 2e-3
    )
    with pytest.raises(FMICallException):
        fmu.doStep(0.9, 0.1)


def test_sources_take_the_models_prefix_from_the_standards_header(fitted, tmp_path):
    fastrom.export_fmu(fitted, tmp_path / "left.fmu")
    zipfile.ZipFile(tmp_path / "left.fmu").extractall(tmp_path)
    (tmp_path / "fmi2Functions.h").write_text("prefix FMI2_FUNCTION_PREFIX\n")
    compile_c(
        "-E", "-w", f"-I{tmp_path}", tmp_path / "sources/fmi2_left_all.c", "-o", tmp_path / "out"
    )
    assert "prefix left_" in (tmp_path / "out").read_text()


def diffusion(u):
    return 9 * np.diff(np.pad(u, 1), 2)


# Each is a velocity, and the initial state.
HARD = {
    "a penalty": (
        lambda u, t, mu: diffusion(u) + (X == 0) * 1e11 * (mu[0] * np.sin(5 * t) - u),
        0 * X,
    ),
    "kinks": (lambda u, t, mu: diffusion(u) - 40 * mu[0] * np.maximum(u - 0.4, 0) - abs(u - X), X),
    "a stiff start": (lambda u, t, mu: diffusion(u) - 1e4 * mu[0] * (u**3 - X), 1 + X),
    "tiny units": (lambda u, t, mu: diffusion(u) - 1e9 * mu[0] * u**2, 1e-9 * X),
    "a large offset": (lambda u, t, mu: diffusion(u - 1e4) - mu[0] * (u - 1e4) ** 2, 1e4 + X),
    "rest, then a jump": (
        lambda u, t, mu: diffusion(u) + (t > 0.1) * mu[0] * X * (1 - u**2),
        0 * X,
    ),
}


@pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
@pytest.mark.parametrize("name", HARD)
def test_the_c_solver_is_that_of_python_on_hard_cases(name, projection, tmp_path):
    velocity, start = HARD[name]
    model = fastrom.trace(fastrom.FunctionModel(velocity, lambda mu: start), [1])
    runs = fastrom.collect(model, [[1], [2]], 0.02, 20, "bdf2")
    whole = fastrom.ReducedModel(model, fastrom.pod(runs, 6), projection)
    rom = fastrom.hyperreduce(whole, runs, n_cells=12)
    instance = Instance(library_of(rom, tmp_path, probes=slice(12)), [1.5])
    expected = fastrom.solve(rom, [1.5], 0.02, 20, "bdf2", tolerance=1e-9).states
    np.testing.assert_allclose(
        instance.run([0.02] * 20, 12), expected[1:], 0, 3e-5 * np.ptp(expected)
    )


def test_a_binary_from_the_cross_compiler(fitted, tmp_path):
    fastrom.export_fmu(fitted, path := str(tmp_path / "rom.fmu"), platforms=["linux64"])
    run = fmpy.simulate_fmu(path, start_values={"conductivity": MU[0], "loss": MU[1]})
    np.testing.assert_allclose(list(run[-1])[1:], stepped(fitted), 1e-9)
    with pytest.raises(fastrom.InputError, match="win64"):
        fastrom.export_fmu(fitted, path, platforms=["windows"])


@pytest.mark.skipif("ALL_PLATFORMS" not in os.environ, reason="takes minutes the first time")
def test_binaries_for_windows_and_macos(fitted, tmp_path):
    fastrom.export_fmu(fitted, tmp_path / "rom.fmu", platforms=("win64", "darwin64"))
    for name, start in {"win64/rom.dll": b"MZ", "darwin64/rom.dylib": b"\xca\xfe\xba\xbe"}.items():
        binary = zipfile.ZipFile(tmp_path / "rom.fmu").read(f"binaries/{name}")
        assert binary.startswith(start)
        assert b"fmi2DoStep" in binary


@pytest.mark.skipif("PYFMI_PYTHON" not in os.environ, reason="needs a Python with PyFMI")
@pytest.mark.parametrize("kind", ["fitted", "projected"])
def test_pyfmi(kind, request, tmp_path):
    fastrom.export_fmu(rom := request.getfixturevalue(kind), tmp_path / "rom.fmu")
    host = f"""
import pyfmi
for points in 500, 1:
    fmu = pyfmi.load_fmu("rom.fmu")
    fmu.set(["conductivity", "loss"], {list(MU)})
    fmu.simulate(options={{"ncp": points}})
    print("found", fmu.get("sensor <b>")[0])
"""
    text = subprocess.check_output(
        [os.environ["PYFMI_PYTHON"], "-c", host], cwd=tmp_path, text=True
    )
    fine, whole = map(float, re.findall(r"found (\S+)", text))
    assert whole == pytest.approx(stepped(rom)[1], 1e-5)
    assert fine == pytest.approx(whole, 2e-3)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize("kind", ["fitted", "projected"])
def test_the_page_in_a_browser(kind, request, tmp_path):
    rom, page = request.getfixturevalue(kind), tmp_path / "rom.html"
    rom.save(tmp_path / "rom")
    assert (
        main(["export", str(tmp_path / "rom"), "--name", "</title><i>", "--output", str(page)]) == 0
    )
    assert page.stat().st_size < 1e6
    reading = f"""<script>load().then((model) => {{
        model.start({list(MU)});
        model.step(1.2, []);
        add(document.body, "pre", JSON.stringify(model.outputs()));
    }})</script>"""
    page.write_text(page.read_text() + reading)
    shown = in_browser(page, "--dump-dom")
    np.testing.assert_allclose(
        json.loads(re.search(r"<pre>(.*)</pre>", shown)[1]), stepped(rom), 1e-5
    )
    assert "t = 1.2," in shown
    assert "<figcaption>sensor &lt;b&gt;" in shown
    assert "<i>" not in shown


def in_browser(page, *options):
    flags = "--headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking"
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={page.parent}/profile",
        "--virtual-time-budget=600000",
    ]
    return subprocess.run(
        [*command, *options, page.as_uri()], capture_output=True, text=True, timeout=200
    ).stdout
