import re
import subprocess
import zipfile
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import fmpy
import numba
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import fastrom
from fastrom._exports.c_sources import RUNTIME
from fastrom._programs import arithmetic, opcodes
from fastrom.problems import Burgers1D
from simulators import euler, reactor

from .exported import STRICT, Instance, compile_c, library_of

pytestmark = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
MU, PROBES, TIME = (2.5e12, 5.85e3), np.arange(0, 8192, 172), {"dt": 1e-4, "scheme": "bdf2"}
HOSTILE = 'a */ "<&> %n é'
UNEVEN = np.tile([1, 0.7, 1, 0.1, 0.9], 8)


@pytest.fixture(scope="module")
def flame():
    return fastrom.pretrained("flame-factored")


@pytest.fixture(scope="module")
def flame_library(flame, tmp_path_factory):
    return library_of(flame, tmp_path_factory.mktemp("flame"), probes=PROBES)


@pytest.fixture(scope="module")
def tube():
    model = fastrom.FunctionModel(
        reactor.velocity,
        reactor.initial_state,
        n_inputs=1,
        outputs=lambda x, t, mu: [x[-1] ** 2 + t, x.mean()],
        fields={HOSTILE: slice(0, 5)},
    )
    model = fastrom.trace(model, [])
    signals = [lambda t, k=k: 0.8 + 0.25 * np.sin(k * t + k) for k in range(1, 5)]
    snapshots = fastrom.collect(
        model, [[]] * 4, dt=0.01, n_steps=150, scheme="bdf2", inputs=signals
    )
    return {
        name: fastrom.hyperreduce(
            fastrom.ReducedModel(model, fastrom.pod(snapshots, 14), name), snapshots, n_cells=50
        )
        for name in ("galerkin", "lspg")
    }


def stepped(rom, mu, steps, scheme, probes, inputs=None):
    stepper, path = fastrom.Stepper(rom, mu, scheme=scheme), []
    for i, dt in enumerate(steps):
        stepper.step(dt, inputs=None if inputs is None else inputs[i])
        path.append(stepper.outputs if probes is None else stepper.probe(probes))
    return np.array(path)


def test_the_flame_matches_python_in_two_threads(flame, flame_library):
    mus = MU, (3.2e12, 7.25e3)
    instances = [Instance(flame_library, mu) for mu in mus]
    with ThreadPoolExecutor(2) as pool:
        paths = list(pool.map(lambda each: each.run([1e-3] * 60, PROBES.size), instances))
    for mu, instance, path in zip(mus, instances, paths, strict=True):
        solution = fastrom.solve(flame, mu, n_steps=600, **TIME)
        assert fastrom.relative_error(path, solution.decode(rows=PROBES)[10::10]) < 3e-6
        assert instance("error_estimate") == pytest.approx(solution.error_estimate, rel=0.03)
        assert (instance("status"), instance("time")) == (0, pytest.approx(0.06))


def test_a_state_continues_exactly_and_faults_are_reported(flame_library):
    first, second = Instance(flame_library, MU), Instance(flame_library, (1e12, 7e3))
    assert (second("status"), second("message")[:19]) == (1, b"mu_0 reaches 1e+12,")
    first.run([1e-4] * 20, PROBES.size)
    state = first.read("get_state", first("state_size"))
    assert second("set_state", 0 * state) == 2
    assert second("set_state", state) == 0
    for bad in -1.0, np.nan, 1e300:
        assert second("step", bad, np.zeros(1)) == 2
    np.testing.assert_array_equal(*(each.run([1e-4] * 9, PROBES.size) for each in (first, second)))
    assert (first("step", 0.1, np.zeros(1)), first("message")[:9]) == (1, b"t reaches")
    first("set_parameters", np.array([1e12, -1e9]), 0.0)
    assert (first("step", 1e-4, np.zeros(1)), first("time")) == (2, 0.0)
    assert b"not finite" in first("message")


@pytest.mark.parametrize(
    ("projection", "scheme"),
    [("galerkin", "bdf2"), ("galerkin", "trapezoidal"), ("lspg", "bdf3"), ("lspg", "trapezoidal")],
)
def test_the_reactor_follows_its_input_on_unequal_steps(tube, projection, scheme, tmp_path):
    inputs, steps = 0.8 + 0.2 * np.sin(np.arange(40.0) / 5)[:, None], 0.01 * UNEVEN
    instance = Instance(library_of(tube[projection], tmp_path, dt=0.01, scheme=scheme), [])
    found = instance.run(steps, 2, inputs, "outputs")
    assert (
        fastrom.relative_error(found, stepped(tube[projection], [], steps, scheme, None, inputs))
        < 1e-6
    )


@pytest.fixture(scope="module")
def shock():
    from fastrom_training import train

    simulator, mus = euler.ShockTube(60), [(a, b) for a in (0.8, 1, 1.2) for b in (0.8, 1, 1.2)]
    model = fastrom.FunctionModel(
        simulator.velocity, simulator.initial_state, grid=60, n_channels=3
    )
    snapshots = fastrom.collect(model, mus, dt=2e-3, n_steps=60, scheme="rk4")
    return (
        model,
        snapshots,
        train(
            snapshots,
            3,
            "factored",
            activation="silu",
            modes=30,
            hidden=(24, 40),
            steps=1200,
            progress=False,
        ),
    )


@pytest.mark.parametrize(
    ("projection", "scheme", "n_regions"),
    [
        ("lspg", "bdf2", 4),
        ("galerkin", "rk4", 4),
        ("galerkin", "bdf2", 1),
        ("galerkin", "adams_bashforth2", 1),
    ],
)
def test_a_traced_euler_model_on_a_network(shock, projection, scheme, n_regions, tmp_path):
    model, snapshots, manifold = shock
    rom = fastrom.hyperreduce(
        fastrom.ReducedModel(model, manifold, projection),
        snapshots,
        n_cells=20,
        scheme=scheme,
        n_regions=n_regions,
    )
    steps, rows = 2e-3 * np.r_[UNEVEN, np.ones(25)], np.arange(180)
    found = Instance(
        library_of(rom, tmp_path, dt=2e-3, scheme=scheme, probes=rows), (0.9, 1.1)
    ).run(steps, 180)
    assert fastrom.relative_error(found, stepped(rom, (0.9, 1.1), steps, scheme, rows)) < 1e-5


def test_the_burgers_kernels_are_exported_from_their_own_source(tmp_path):
    snapshots = fastrom.collect(Burgers1D(32), [(4.5, 0.02), (5, 0.025)], dt=0.2, n_steps=30)
    line = fastrom.hyperreduce(
        fastrom.ReducedModel(Burgers1D(32), fastrom.pod(snapshots, 10)),
        snapshots,
        n_cells=24,
        method="gappy",
    )
    for i, (rom, dt, scheme) in enumerate(
        [
            (line, 0.2, "backward_euler"),
            (fastrom.pretrained("burgers2d-factored"), 0.05, "trapezoidal"),
        ]
    ):
        found = Instance(
            library_of(rom, tmp_path / str(i), dt=dt, scheme=scheme, probes=slice(32)), (4.7, 0.021)
        ).run([dt] * 30, 32)
        assert (
            fastrom.relative_error(found, stepped(rom, (4.7, 0.021), [dt] * 30, scheme, slice(32)))
            < 1e-5
        )


def test_every_operation_has_the_value_and_slopes_of_pythons(tmp_path):
    tables, points = (
        np.array([2, 0, 1, 3, 5.0]),
        list(product((0.3, -0.7, 1.0, 2.5, 0.0, -0.0, 1e300, np.inf, np.nan), repeat=2)),
    )
    cases = [(op, a, b) for op in opcodes.CODES.values() for a, b in points]
    (tmp_path / "fastrom_operations.h").write_text(arithmetic.c_cases())
    calls = "".join(
        f'r = apply(&p, {op}, {a}, {b}); printf("%.17g %.17g %.17g\\n", r.value, r.by_a, r.by_b);'
        for op, a, b in cases
    )
    (tmp_path / "a.c").write_text(
        '#include <stdio.h>\n#include "fastrom_program.c"\n'
        "#define inf INFINITY\n#define nan NAN\nint main(void) {"
        "double t[] = {2, 0, 1, 3, 5}; fastrom_program p = {.n_tables = 5, .tables = t}; result r;"
        + calls
        + "}"
    )
    compile_c("-I", RUNTIME, "-I", tmp_path, tmp_path / "a.c", "-o", tmp_path / "a")
    apply = numba.njit(lambda op, a, b: arithmetic.apply(op, a, b, tables, True))
    right = [apply(op, float(a), float(b)) for op, a, b in cases]
    np.testing.assert_allclose(
        np.loadtxt(subprocess.check_output(tmp_path / "a").splitlines()), right, rtol=1e-14
    )


def test_the_c_example_runs_clean_under_the_sanitisers_and_as_cpp(flame, tmp_path):
    fastrom.export_c(flame, tmp_path, probes=4176, name="flame")
    host = Path(__file__).parents[2] / "examples" / "embed_c" / "host.c"
    checks = "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    compile_c(
        "-x", "c++", "-Wall", "-Werror", "-I", tmp_path, "-c", host, "-o", tmp_path / "host.o"
    )
    compile_c(*STRICT, *checks, tmp_path / "host.o", *tmp_path.glob("*.c"), "-o", tmp_path / "host")
    printed = re.findall(r"T = (\S+)", subprocess.check_output(tmp_path / "host", text=True))
    right = fastrom.solve(flame, MU, n_steps=600, **TIME).decode(rows=4176)[100::100]
    np.testing.assert_allclose(np.array(printed, dtype=float), right, rtol=2e-5)


def test_inputs_regions_and_states_are_clean_under_the_sanitisers(tube, shock, tmp_path):
    model, snapshots, manifold = shock
    local = fastrom.hyperreduce(
        fastrom.ReducedModel(model, manifold), snapshots, n_cells=20, scheme="bdf3", n_regions=4
    )
    for name, rom in ("a", local), ("b", tube["galerkin"]), ("c", tube["lspg"]):
        fastrom.export_c(rom, tmp_path, probes=[0, 3], name=name)
    (tmp_path / "main.c").write_text("""#include <stdlib.h>
        #include "a.h"
        #include "b.h"
        #include "c.h"
        int run(const fastrom_model *model) {
            fastrom_instance *rom = fastrom_create(model);
            double u = 0.9, y[2], *state = malloc(8 * (size_t)fastrom_state_size(rom));
            int worst = 0;
            for (int i = 0; i < 30; i++) {
                fastrom_get_state(rom, state);
                worst |= fastrom_step(rom, i % 7 ? 4e-3 : 1e-4, &u);
                worst |= fastrom_outputs(rom, y) | fastrom_probes(rom, y);
                if (i % 5 == 0) worst |= fastrom_set_state(rom, state);
            }
            free(state), fastrom_destroy(rom);
            return worst & FASTROM_FAILED;
        }
        int main(void) { return run(a_model()) | run(b_model()) | run(c_model()); }
    """)
    compile_c(
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
        *tmp_path.glob("*.c"),
        "-o",
        tmp_path / "main",
    )
    assert subprocess.run(tmp_path / "main").returncode == 0


@pytest.fixture(scope="module")
def fmu(tube, tmp_path_factory):
    path = tmp_path_factory.mktemp("fmu") / "tube.fmu"
    fastrom.export_fmu(tube["lspg"], path, probes=[2], name=HOSTILE)
    return path


def test_fmpy_validates_runs_and_rebuilds_an_fmu(tube, fmu, tmp_path):
    from fmpy.build import build_platform_binary

    description = fmpy.read_model_description(fmu)
    assert (validate_fmu(str(fmu)), description.modelName) == ([], HOSTILE)
    assert HOSTILE in description.modelVariables[3].description
    right = fastrom.solve(tube["lspg"], [], dt=0.01, n_steps=50, scheme="bdf2", inputs=[0.9])
    with zipfile.ZipFile(fmu) as archive:
        archive.extractall(
            tmp_path, [name for name in archive.namelist() if "binaries" not in name]
        )
    build_platform_binary(tmp_path)
    for source in fmu, tmp_path:
        found = fmpy.simulate_fmu(
            str(source), stop_time=0.5, output_interval=0.05, start_values={"u_0": 0.9}
        )
        np.testing.assert_allclose(
            np.c_[found["y_0"], found["y_1"], found["y_2"]],
            np.c_[right.outputs, right.decode(rows=2)][::5],
            rtol=2e-6,
        )
    (source,) = tmp_path.glob("sources/*_all.c")  # against the standard's own declarations
    compile_c(
        *STRICT,
        "-DFMI2_FUNCTION_PREFIX=a_",
        "-I",
        Path(fmpy.__file__).parent / "c-code",
        "-fsyntax-only",
        source,
    )


def test_an_fmu_restores_resets_and_tells_its_host(flame, tmp_path):
    fastrom.export_fmu(flame, tmp_path / "flame.fmu", probes=[4176], **TIME)
    folder, log = fmpy.extract(tmp_path / "flame.fmu", tmp_path / "open"), []
    description = fmpy.read_model_description(folder)
    assert validate_fmu(str(tmp_path / "flame.fmu")) == []
    assert (
        float(description.modelVariables[1].max) == flame.manifold.coverage.parameters[:, 1].max()
    )
    unit = fmpy.instantiate_fmu(
        folder, description, logger=lambda *entry: log.append((entry[2], entry[4]))
    )

    def start(mu):
        unit.reset()
        unit.setReal([0, 1], mu)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        unit.doStep(0, 0.01234)

    def later():
        unit.doStep(0.01234, 0.0075)
        return unit.getReal([2])

    start(MU)
    saved, first = unit.serializeFMUState(unit.getFMUState()), later()
    start((1e12, 7e3))
    assert log[0][0] == 1 and b"mu_0 reaches 1e+12" in log[0][1]
    unit.setFMUState(unit.deserializeFMUState(saved))
    assert later() == first
    with pytest.raises(FMICallException):
        start((1e12, -1e9))
    assert log[-1][0] == 3 and b"not finite" in log[-1][1]
    unit.freeInstance()


def test_refusals_name_the_remedy_and_a_failed_export_keeps_the_old_file(
    flame, tmp_path, monkeypatch
):
    path = tmp_path / "a.fmu"
    path.write_text("old")
    for rom, options, message in [
        (fastrom.pretrained("flame-conv"), {}, "distill"),
        (fastrom.ReducedModel(flame.model, flame.manifold), {}, "hyperreduce"),
        (flame, {"scheme": "rk4"}, "multistep"),
        (flame, {"probes": [8192]}, "probes"),
        (flame, {}, "nothing to read"),
    ]:
        with pytest.raises(fastrom.InputError, match=message):
            fastrom.export_fmu(rom, path, **options)
    monkeypatch.setenv("CC", "false")
    with pytest.raises(fastrom.FastromError, match="working C99 compiler"):
        fastrom.export_fmu(flame, path, probes=0)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(fastrom.FastromWarning, match="only sources"):
        fastrom.export_fmu(flame, path, probes=0)
    assert validate_fmu(str(path)) == []
